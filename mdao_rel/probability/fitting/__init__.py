"""Distributions from test data, by maximum likelihood."""
