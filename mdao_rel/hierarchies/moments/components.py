"""The small components of target cascading: an element's step and its merit."""

from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.variables import Layout, openmdao_name


class StepComp(om.ExplicitComponent):
    """A model's parameters as `origin + basis @ step`, so that a driver sees a round problem.

    Bounds on the parameters are then no bounds on the step. They become `room`, which must not
    be negative, and the parameters are clipped so that the model never runs outside them. A
    clipped parameter keeps its slope, which shows a driver the way back.
    """

    def initialize(self) -> None:
        declare = self.options.declare
        declare("parameters", types=Layout, recordable=False)
        declare("columns", types=np.ndarray, desc="The parameters that the step moves.")
        declare("origin", types=np.ndarray, desc="All parameters at a step of zero.")
        declare("basis", types=np.ndarray, desc="The change of each column with each step.")
        declare("box", types=np.ndarray, desc="The finite lower and upper bounds of the columns.")
        declare("scales", types=np.ndarray, desc="The unit of each column's room.")

    def setup(self) -> None:
        parameters, columns = self.options["parameters"], self.options["columns"]
        self.add_input("step", np.zeros(len(columns)))
        self.add_output("step:room", np.ones(2 * len(columns)))
        self.declare_partials("step:room", "step")
        self._moved = {}
        for name, variable in parameters.variables.items():
            own, part = openmdao_name(name), parameters.slices[name]
            self.add_output(f"p:{own}", np.atleast_1d(variable.value), units=variable.units)
            if np.any((columns >= part.start) & (columns < part.stop)):
                self.declare_partials(f"p:{own}", "step")
                self._moved[f"p:{own}"] = part

    def _design(self, step: Array) -> Array:
        design: Array = self.options["origin"][self.options["columns"]]
        return design + self.options["basis"] @ step

    def parameters_at(self, step: Array) -> Array:
        p: Array = self.options["origin"].copy()
        p[self.options["columns"]] = np.clip(self._design(step), *self.options["box"])
        return p

    def compute(self, inputs: Any, outputs: Any) -> None:
        design, (lower, upper) = self._design(inputs["step"]), self.options["box"]
        outputs["step:room"] = np.ravel([design - lower, upper - design] / self.options["scales"])
        p = self.parameters_at(inputs["step"])
        for name, value in self.options["parameters"].split(p).items():
            outputs[f"p:{openmdao_name(name)}"] = value

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        basis = self.options["basis"]
        scaled = basis / self.options["scales"][:, None]
        partials["step:room", "step"] = np.vstack([scaled, -scaled])
        jacobian = np.zeros((self.options["parameters"].size, len(basis)))
        jacobian[self.options["columns"]] = basis
        for name, part in self._moved.items():
            partials[name, "step"] = jacobian[part]


class MeritComp(om.ExplicitComponent):
    """The sum of `slope * d + weight * d**2 / 2` over all inputs, with `d = input - centre`."""

    def initialize(self) -> None:
        self.options.declare("terms", types=Layout, recordable=False, desc="The inputs, flat.")
        for name in ("centre", "slope", "weight"):
            self.options.declare(name, types=np.ndarray)

    def setup(self) -> None:
        for name, variable in self.options["terms"].variables.items():
            self.add_input(name, variable.value, units=variable.units)
        self.add_output("merit")
        self.declare_partials("merit", "*")

    def _distance(self, inputs: Any) -> Array:
        distance: Array = self.options["terms"].join(inputs) - self.options["centre"]
        return distance

    def compute(self, inputs: Any, outputs: Any) -> None:
        distance = self._distance(inputs)
        slope, weight = self.options["slope"], self.options["weight"]
        outputs["merit"] = distance @ (slope + weight * distance / 2)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        slopes = self.options["slope"] + self.options["weight"] * self._distance(inputs)
        for name, part in self.options["terms"].slices.items():
            partials["merit", name] = slopes[part]
