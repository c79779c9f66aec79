"""Reliability-based design for OpenMDAO."""
