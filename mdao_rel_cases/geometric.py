"""Kim's geometric programme as a system over two subsystems, solved by target cascading."""

import mdao_rel as mr

Slopes = dict[str, dict[str, float]]

# The paper's own. With --method prices, this is solved to its first-order optimum.
DEFAULT_METHOD = "moments"
# The deterministic optimum, to two decimals.
START = {"x4": 0.76, "x5": 0.87, "x7": 0.94, "x8": 0.97, "x9": 0.87, "x10": 0.8, "x11": 1.3}
START |= {"x12": 0.84, "x13": 1.76, "x14": 1.55}


def system(x3: float, x4: float, x5: float, x6: float, x7: float) -> dict[str, float]:
    f = x3**2 + x4**-2 + 2 * x5**2 + x6**2 + x7**2
    return {"f": f, "g1": (x3**-2 + x4**2) / x5**2, "g2": (x5**2 + x6**-2) / x7**2}


def system_slopes(x3: float, x4: float, x5: float, x6: float, x7: float) -> Slopes:
    g1, g2 = (x3**-2 + x4**2) / x5**2, (x5**2 + x6**-2) / x7**2
    return {
        "f": {"x3": 2 * x3, "x4": -2 / x4**3, "x5": 4 * x5, "x6": 2 * x6, "x7": 2 * x7},
        "g1": {"x3": -2 / (x3**3 * x5**2), "x4": 2 * x4 / x5**2, "x5": -2 * g1 / x5},
        "g2": {"x5": 2 * x5 / x7**2, "x6": -2 / (x6**3 * x7**2), "x7": -2 * g2 / x7},
    }


def left(x8: float, x9: float, x10: float, x11: float) -> dict[str, float]:
    x3 = (x8**2 + x9**-2 + x10**-2 + x11**2) ** 0.5
    return {"x3": x3, "g3": (x8**2 + x9**2) / x11**2, "g4": (x8**-2 + x10**2) / x11**2}


def left_slopes(x8: float, x9: float, x10: float, x11: float) -> Slopes:
    x3, g3, g4 = left(x8, x9, x10, x11).values()
    return {
        "x3": {"x8": x8 / x3, "x9": -(x9**-3) / x3, "x10": -(x10**-3) / x3, "x11": x11 / x3},
        "g3": {"x8": 2 * x8 / x11**2, "x9": 2 * x9 / x11**2, "x11": -2 * g3 / x11},
        "g4": {"x8": -2 / (x8**3 * x11**2), "x10": 2 * x10 / x11**2, "x11": -2 * g4 / x11},
    }


def right(x11: float, x12: float, x13: float, x14: float) -> dict[str, float]:
    x6 = (x11**2 + x12**2 + x13**2 + x14**2) ** 0.5
    return {"x6": x6, "g5": (x11**2 + x12**-2) / x13**2, "g6": (x11**2 + x12**2) / x14**2}


def right_slopes(x11: float, x12: float, x13: float, x14: float) -> Slopes:
    x6, g5, g6 = right(x11, x12, x13, x14).values()
    return {
        "x6": {"x11": x11 / x6, "x12": x12 / x6, "x13": x13 / x6, "x14": x14 / x6},
        "g5": {"x11": 2 * x11 / x13**2, "x12": -2 / (x12**3 * x13**2), "x13": -2 * g5 / x13},
        "g6": {"x11": 2 * x11 / x14**2, "x12": 2 * x12 / x14**2, "x14": -2 * g6 / x14},
    }


def build(beta: float = 3.0, std: float = 0.1, derivatives: bool = True) -> mr.Hierarchy:
    studies = []
    for function, slopes, design, limits in (
        (system, system_slopes, ("x4", "x5", "x7"), ("g1", "g2")),
        (left, left_slopes, ("x8", "x9", "x10", "x11"), ("g3", "g4")),
        (right, right_slopes, ("x11", "x12", "x13", "x14"), ("g5", "g6")),
    ):
        study = mr.Study(mr.FunctionModel(function, slopes if derivatives else None))
        for name in design:
            study.add_design_var(name, val=START[name], lower=0.4, upper=5)
            if name in ("x8", "x11"):
                study.add_random_var(name, mr.Normal(std=std))
        for name in limits:
            study.add_limit_state(name, upper=1)
            study.add_reliability_constraint(name, beta=beta)
        studies.append(study)
    studies[0].add_objective("f")

    hierarchy = mr.Hierarchy()
    hierarchy.add_element("system", studies[0])
    hierarchy.add_element("left", studies[1], parent="system", responses=["x3"])
    hierarchy.add_element("right", studies[2], parent="system", responses=["x6"])
    hierarchy.add_linking_var("x11", ["left", "right"])
    return hierarchy
