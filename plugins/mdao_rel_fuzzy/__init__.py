"""Reliability over time with fuzzy random variables and the saddlepoint method.

The approach is that of Wang, Huang, Li, Pang and Xiao (2012).
"""

from mdao_rel_fuzzy.band import ReliabilityBand, WeibullFit
from mdao_rel_fuzzy.components import FuzzyReliabilityComp, FuzzySystemComp
from mdao_rel_fuzzy.distributions import FuzzyLaw, GammaProcess
from mdao_rel_fuzzy.fuzzy_numbers import Interval, Trapezoidal, Triangular
from mdao_rel_fuzzy.gradual import GradualFailure
from mdao_rel_fuzzy.method import TailProbability, tail_probability
from mdao_rel_fuzzy.model import FuzzyModel
from mdao_rel_fuzzy.sudden import FittedLifetime, SuddenFailure
from mdao_rel_fuzzy.system import system_reliability

__all__ = [
    "FittedLifetime",
    "FuzzyLaw",
    "FuzzyModel",
    "FuzzyReliabilityComp",
    "FuzzySystemComp",
    "GammaProcess",
    "GradualFailure",
    "Interval",
    "ReliabilityBand",
    "SuddenFailure",
    "TailProbability",
    "Trapezoidal",
    "Triangular",
    "WeibullFit",
    "system_reliability",
    "tail_probability",
]
