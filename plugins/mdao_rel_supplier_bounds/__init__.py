"""Bounds on a system's probability of failure from what suppliers say about its parts.

The model is that of Cheng and Du (2016): the parts carry shares of one random load, and their
strengths are independent.
"""

from mdao_rel_supplier_bounds.bounds import Bounds, Scenario, pf_bounds
from mdao_rel_supplier_bounds.comparison import Comparison, compare_concepts
from mdao_rel_supplier_bounds.components import SharedLoadComp, SupplierBoundsComp
from mdao_rel_supplier_bounds.parts import Part
from mdao_rel_supplier_bounds.parts_list import read_parts
from mdao_rel_supplier_bounds.probability import SharedLoadProbability, shared_load_probability

__all__ = [
    "Bounds",
    "Comparison",
    "Part",
    "Scenario",
    "SharedLoadComp",
    "SharedLoadProbability",
    "SupplierBoundsComp",
    "compare_concepts",
    "pf_bounds",
    "read_parts",
    "shared_load_probability",
]
