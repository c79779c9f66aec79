"""Probabilities in few runs: Gaussian processes, active learning, and an audit by the model."""
