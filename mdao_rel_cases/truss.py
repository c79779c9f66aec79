"""The lightest six-bar truss for a target probability of collapse, which is two bars yielding.

Example 2 of Nguyen, Song and Paulino, Journal of Mechanical Design 132 (2010), with a third of
its printed strength, which is what its tables need. Areas in 1000 mm2 times MPa give kN. The
first two bars are the diagonals.
"""

from typing import Any

import numpy as np

import mdao_rel as mr

LENGTHS = np.array([2**0.5, 2**0.5, 1, 1, 1, 1])
LOAD_SHARES = np.array([0.707, 0.707, 0.5, 0.5, 0.5, 0.5])
LAWS = {"normal": mr.Normal, "lognormal": mr.LogNormal}
# How each design variable sets the six areas.
AREAS = {"tied": np.repeat(np.eye(2), [2, 4], axis=0), "free": np.eye(6)}


def truss_study(law: str, rho: float, areas: str) -> mr.Study:
    """The truss with the limit state `yields`. `overloaded` is the margin at twice the load."""
    for setting, value, choices in (("law", law, LAWS), ("areas", areas, AREAS)):
        if value not in choices:
            raise mr.InputError(f"{setting} is {' or '.join(map(repr, choices))}, not {value!r}.")
    ties = AREAS[areas]

    def truss(area: Any, strength: Any, load: Any) -> dict[str, Any]:
        capacity = ties @ area * strength
        return {
            "weight": LENGTHS @ ties @ area,
            "yields": capacity - LOAD_SHARES * load,
            "overloaded": capacity - 2 * LOAD_SHARES * load,
        }

    def derivatives(area: Any, strength: Any, load: Any) -> dict[str, Any]:
        capacity = {"area": strength[:, None] * ties, "strength": np.diag(ties @ area)}
        return {
            "weight": {"area": LENGTHS @ ties},
            "yields": {**capacity, "load": -LOAD_SHARES},
            "overloaded": {**capacity, "load": -2 * LOAD_SHARES},
        }

    study = mr.Study(mr.FunctionModel(truss, jac=derivatives))
    study.add_design_var("area", val=np.full(ties.shape[1], 18.0), lower=0, upper=30)
    study.add_random_var("strength", LAWS[law](np.full(6, 745 / 3), 62 / 3))
    study.add_random_var("load", LAWS[law](4450, 445))
    study.set_correlation("strength", "strength", rho)
    study.add_objective("weight")
    study.add_limit_state("yields", lower=0)
    return study


def build(law: str = "normal", rho: float = 0.0, areas: str = "tied", pf: float = 1e-3) -> mr.Study:
    """`law` may be "lognormal", `rho` correlates the strengths, and `areas` may be "free"."""
    study = truss_study(law, rho, areas)
    study.add_reliability_constraint(mr.at_least(2, "yields"), pf=pf, name="collapse")
    return study
