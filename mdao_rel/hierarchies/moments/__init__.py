"""Probabilistic target cascading: each element in a problem of its own, and their coordination."""
