"""The formulations of reliability-based design, as OpenMDAO groups."""
