"""Design of load-sharing systems. The names in `__all__` are the public interface."""

from mdao_rel_load_sharing.assessment import Assessment, assess
from mdao_rel_load_sharing.components import (
    ContinuousChainComp,
    DiscreteChainComp,
    StaticSystemComp,
)
from mdao_rel_load_sharing.fragility import STRENGTH_INDICES
from mdao_rel_load_sharing.simulation import simulate
from mdao_rel_load_sharing.study import LoadSharingStudy
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission

__all__ = [
    "STRENGTH_INDICES",
    "Assessment",
    "ContinuousChainComp",
    "DiscreteChainComp",
    "LoadSharingStudy",
    "LoadSharingSystem",
    "Mission",
    "StaticSystemComp",
    "assess",
    "simulate",
]
