"""Coordination by prices, whose fixed point is the first-order optimum of the whole."""
