"""The probability of an event over correlated normal margins."""

from mdao_rel.methods.system.bounds import system_bounds
from mdao_rel.methods.system.index import system_index
from mdao_rel.methods.system.probability import system_probability

__all__ = ["system_bounds", "system_index", "system_probability"]
