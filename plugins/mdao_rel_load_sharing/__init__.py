"""Reliability and design of load-sharing systems, after Bala Subramaniyan, Pan and Du (2019).

The names in `__all__` are the public interface.

Attributes
----------
STRENGTH_INDICES : tuple of float
    The 14 reliability indices 8, 7, ..., -5 at which the components' input `strength` tabulates a
    member's strength. The entry for an index beta is the load that the member survives with
    probability Phi(beta).
"""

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
