"""Monte Carlo, importance sampling and subset simulation of any event."""

from mdao_rel.methods.sampling.choice import METHODS, Sampled, sample
from mdao_rel.methods.sampling.runs import Goal

__all__ = ["METHODS", "Goal", "Sampled", "sample"]
