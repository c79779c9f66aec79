"""Indices, probabilities and design points for the record of every iteration."""

from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.probability.distribution import log_normal_density


class ReadoutComp(om.ExplicitComponent):
    """Each row's `beta = target + performance / slope`, its `pf`, and `beta * direction`.

    For a performance measure this is an estimate, which is exact where the constraint is active.
    `slope` is the margin per unit of index.
    """

    def initialize(self) -> None:
        self.options.declare("shape", types=tuple, desc="The numbers of rows and of variables.")

    def setup(self) -> None:
        count, size = shape = self.options["shape"]
        for name, value in (("target", 0.0), ("performance", 0.0), ("slope", 1.0)):
            self.add_input(name, np.full(count, value))
        self.add_input("direction", np.zeros(shape))
        self.add_output("beta", shape=count, desc="Reliability index")
        self.add_output("pf", shape=count, desc="Probability of failure")
        self.add_output("design_point", shape=shape, desc="In standard normal space")
        rows, entries = np.arange(count), np.arange(count * size)
        scalars = ["target", "performance", "slope"]
        self.declare_partials(["beta", "pf"], scalars, rows=rows, cols=rows)
        self.declare_partials("design_point", scalars, rows=entries, cols=rows.repeat(size))
        self.declare_partials("design_point", "direction", rows=entries, cols=entries)

    def compute(self, inputs: Any, outputs: Any) -> None:
        slope = np.where(inputs["slope"] > 0, inputs["slope"], np.nan)
        outputs["beta"] = beta = inputs["target"] + inputs["performance"] / slope
        outputs["pf"] = special.ndtr(-beta)
        outputs["design_point"] = beta[:, None] * inputs["direction"]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        worth = 1 / np.where(inputs["slope"] > 0, inputs["slope"], np.inf)
        beta = inputs["target"] + inputs["performance"] * worth
        density = np.exp(log_normal_density(beta))
        to_slope = -inputs["performance"] * worth**2
        slopes = {"target": np.ones_like(beta), "performance": worth, "slope": to_slope}
        for name, slope in slopes.items():
            partials["beta", name], partials["pf", name] = slope, -density * slope
            partials["design_point", name] = (slope[:, None] * inputs["direction"]).ravel()
        partials["design_point", "direction"] = beta.repeat(self.options["shape"][1])
