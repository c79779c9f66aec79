"""Published reliability-based design problems, with their first-order optima."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import mdao_rel as mr


@dataclass
class Problem:
    """Minimise `f` with index `beta` on each entry of `g`, which is safe above zero."""

    function: Callable
    design: dict  # name: (lower, start, upper)
    random: dict
    beta: float
    optimum: float
    correlations: dict = field(default_factory=dict)

    def jacobian(self, **inputs):
        columns = {n: self.function(**{**inputs, n: v + 1e-30j}) for n, v in inputs.items()}
        return {y: {n: np.imag(c[y]) * 1e30 for n, c in columns.items()} for y in "fg"}

    def study(self, reliable=True, model=None):
        study = mr.Study(model or mr.FunctionModel(self.function, jac=self.jacobian))
        for name, (lower, start, upper) in self.design.items():
            study.add_design_var(name, val=start, lower=lower, upper=upper)
        for name, law in self.random.items():
            study.add_random_var(name, law)
        for (a, b), rho in self.correlations.items():
            study.set_correlation(a, b, rho)
        study.add_objective("f")
        study.add_constraint("g", lower=0)
        count = len(self.function(**dict.fromkeys(self.design | self.random, 1.0))["g"])
        for k in range(count * reliable):
            study.add_reliability_constraint(f"g[{k}]", beta=self.beta)
        return study


def two_variables(x1, x2):
    ellipse = (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120
    return {"f": x1 + x2, "g": np.array([x1**2 * x2 / 20, ellipse, 80 / (x1**2 + 8 * x2 + 5)]) - 1}


def wavy(x1, x2):
    along, across = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
    g = two_variables(x1, x2)["g"]
    g[1] = 1 - along**2 - along**3 + 0.6 * along**4 - across
    return {"f": -((x1 + x2 - 10) ** 2) / 30 - (x1 - x2 + 10) ** 2 / 120, "g": g}


def concave(x1, x2):
    g = (np.exp(0.8 * x1 - 1.2) + np.exp(0.7 * x2 - 0.6) - 5) / 10
    return {"f": (x1 + 2) ** 2 + (x2 + 2) ** 2 - 2 * x1 * x2, "g": np.array([g])}


def cantilever(w, t, R, E, X, Y):
    stress = 600 * (Y / t + X / w) / (w * t)
    deflection = 4e6 / (E * w * t) * np.sqrt((Y / t**2) ** 2 + (X / w**2) ** 2)
    return {"f": w * t, "g": 1 - np.array([stress / R, deflection / 2.2535])}


def short_column(b, h, P, M, Y):
    return {"f": b * h, "g": np.array([1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2])}


def _square(start=(5, 5), lower=0.0):
    return {"x1": (lower, start[0], 10), "x2": (lower, start[1], 10)}


def _both(law):
    return {"x1": law, "x2": law}


PROBLEMS = {
    "two variables, normal": Problem(
        two_variables, _square(), _both(mr.Normal(std=0.3)), 3, 6.725659
    ),
    "two variables, lognormal": Problem(
        two_variables, _square(lower=0.1), _both(mr.LogNormal(std=0.3)), 3, 6.586463
    ),
    "two variables, uniform": Problem(
        two_variables, _square(), _both(mr.Uniform(std=0.3)), 3, 6.324436
    ),
    "wavy limit state": Problem(wavy, _square(), _both(mr.Normal(std=0.3)), 3, -1.724735),
    "concave limit state": Problem(
        concave, _square((4, 5)), _both(mr.Normal(std=0.8)), 3, 40.80162
    ),
    "cantilever": Problem(
        cantilever,
        {"w": (1, 2.5, 10), "t": (1, 2.5, 10)},
        {
            "R": mr.Normal(4e4, 2e3),
            "E": mr.Normal(2.9e7, 1.45e6),
            "X": mr.Normal(500, 100),
            "Y": mr.Normal(1000, 100),
        },
        3,
        9.520251,
    ),
    "short column": Problem(
        short_column,
        {"b": (5, 10, 15), "h": (15, 15, 25)},
        {"P": mr.Normal(500, 100), "M": mr.Normal(2000, 400), "Y": mr.LogNormal(5, 0.5)},
        2.5,
        216.71245,
        {("P", "M"): 0.5},
    ),
}
