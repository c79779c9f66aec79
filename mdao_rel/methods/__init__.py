"""The numerics, in standard normal space."""
