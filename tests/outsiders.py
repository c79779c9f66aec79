"""The extensions of docs/architecture.md, and a few more, as an outside package would have them."""

import re
from pathlib import Path

import numpy as np

import mdao_rel as mr

_PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
for _block in re.findall(r"^```python\n(.*?)^```", _PAGE, re.S | re.M):
    if "class " in _block:
        exec(re.sub(r"(?m)^mr\.check_extension.*$", "", _block))
Logistic, Gusty, EitherCase = (globals()[name] for name in ("Logistic", "Gusty", "EitherCase"))
LinearIndex, LinearIndexComp = globals()["LinearIndex"], globals()["LinearIndexComp"]


class SharedError(mr.JointDistribution):
    """Two dimensions that one tool cuts too large or too small alike."""

    size, dimension = 2, 1

    def __init__(self, std):
        self.parameters = {"nominal": None, "std": std}

    def to_x(self, u, p):
        return p[:2] + p[2] * u

    def jacobians(self, u, p):
        ones = np.ones((len(u), 2, 1))
        return p[2] * ones, np.concatenate([ones * np.eye(2), ones * u[:, None]], axis=2)

    def moments(self, p):
        return p[:2], np.full(2, p[2])


class FixedPointComp(mr.FrozenFormComp):
    def setup(self):
        super().setup()
        self.add_input("u", np.zeros(self.shape[:2]))
        self.add_input("at", np.zeros(self.shape[0]))
        self.add_input("steepness", np.ones(self.shape[0]))

    def indices(self, inputs):
        return inputs["at"] + self.margins(inputs, inputs["u"])[0] / inputs["steepness"]

    def index_gradients(self, inputs):
        return self.margins(inputs, inputs["u"])[2] / inputs["steepness"][:, None]


class FixedPoint(mr.Formulation):
    """Runs the model at the frozen design points."""

    def component(self, **options):
        return FixedPointComp(**options)

    def freeze(self, points):
        rows = [(point.u, point.u @ point.alpha, point.slope) for point in points.nearest]
        return dict(zip(("u", "at", "steepness"), zip(*rows, strict=True), strict=True))
