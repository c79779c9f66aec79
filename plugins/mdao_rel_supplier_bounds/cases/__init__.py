"""Worked examples of the bounds from supplier data."""
