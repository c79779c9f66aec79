"""Distributions and the Nataf transform."""
