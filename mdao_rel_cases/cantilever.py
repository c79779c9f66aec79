"""The lightest cantilever with index 3 against both yielding and deflection (inches, pounds)."""

import mdao_rel as mr

LENGTH = 100.0
MOST_DEFLECTION = 2.2535


def beam(w: float, t: float, R: float, E: float, X: float, Y: float) -> dict[str, float]:
    """Width, thickness, yield strength, modulus, and the two loads at the tip."""
    stress = 6 * LENGTH * (Y / (w * t**2) + X / (w**2 * t))
    deflection = 4 * LENGTH**3 / (E * w * t) * ((Y / t**2) ** 2 + (X / w**2) ** 2) ** 0.5
    return {"area": w * t, "stress_ratio": stress / R, "deflection": deflection}


def build(beta: float = 3.0) -> mr.Study:
    study = mr.Study(beam)
    study.add_design_var("w", val=2.5, lower=1, upper=10)
    study.add_design_var("t", val=2.5, lower=1, upper=10)
    study.add_random_var("R", mr.Normal(40e3, 2e3))
    study.add_random_var("E", mr.Normal(29e6, 1.45e6))
    study.add_random_var("X", mr.Normal(500, 100))
    study.add_random_var("Y", mr.Normal(1000, 100))
    study.add_objective("area")
    study.add_limit_state("stress_ratio", upper=1)
    study.add_limit_state("deflection", upper=MOST_DEFLECTION)
    study.add_reliability_constraint("stress_ratio", beta=beta)
    study.add_reliability_constraint("deflection", beta=beta)
    return study
