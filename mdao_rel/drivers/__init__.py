"""The OpenMDAO drivers that have names."""
