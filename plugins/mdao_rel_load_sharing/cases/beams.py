"""The model that the three cases share: two I-beams under 600 kN (centimetres, kilonewtons)."""

from typing import Any

import mdao_rel as mr
from mdao_rel_load_sharing import LoadSharingStudy, LoadSharingSystem, Mission

YIELD_STRESS = 16.0


def beam(x1: Any, x2: Any, load: Any) -> dict[str, Any]:
    """One beam of height x1 and wall thickness x2, and the section of the pair as their cost."""
    web = x1 - 2 * x2
    stiffness = x2 * web**3 + 2 * x1 * x2 * (4 * x2**2 + 3 * x1 * web)
    # A margin in stress would have a pole at x2 = 0, and count a negative thickness as safe.
    capacity = YIELD_STRESS * stiffness / (300 * x1)
    return {"cost": 2 * (3 * x1 * x2 - 2 * x2**2), "beam": capacity - load}


def beams_study(mission: Mission, reliability: float, rule: str) -> LoadSharingStudy:
    system = LoadSharingSystem({"beam": 2}, load=600.0, rule=rule)
    study = LoadSharingStudy(mr.FunctionModel(beam, vectorized=True), system)
    study.add_design_var("x1", val=45.0, lower=30, upper=55)
    study.add_design_var("x2", val=1.4, lower=0.9, upper=2)
    study.add_random_var("x1", mr.Normal(std=2.025))
    study.add_random_var("x2", mr.Normal(std=0.225))
    study.add_objective("cost")
    study.add_limit_state("beam", lower=0)
    study.add_mission_constraint(mission, reliability=reliability)
    return study
