"""The components by which a hierarchy's OpenMDAO model shows the coordination by prices."""

from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.groups.requirement import Requirement
from mdao_rel.methods.form.confirmation import require_found
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.first_order import (
    FirstOrder,
    alpha_term,
    index_gradients,
    planes_of,
    pulls_on,
)
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Status, run_together
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.variables import Layout


class ChainedIndexComp(ModelComp):
    """A requirement's index `beta`, and each `mode_beta`, through all elements that reach it.

    While `frozen` is set, each mode is run at its `point` and has its `gradient` there, as the
    coordinator found them. Otherwise every design point is searched for.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("requirement", types=Requirement, recordable=False)

    def setup(self) -> None:
        super().setup()
        self._requirement: Requirement = self.options["requirement"]
        self._modes = np.array([self._bound.modes.position[n] for n in self._requirement.modes])
        shape = len(self._modes), self._bound.inputs.size
        self._add_own_input("frozen", 0.0, "Whether the points below are to be used")
        self._add_own_input("point", np.zeros(shape), "Where each mode is run")
        self._add_own_input("gradient", np.zeros(shape), "Of each margin, there")
        self.add_output("mode_beta", shape=shape[0], desc="Each mode's index")
        self.add_output("beta", desc="The requirement's index")
        for output in ("mode_beta", "beta"):
            self._declare_parameter_partials(output)

    def _points(self, inputs: Any) -> tuple[LimitStateFunction, list[DesignPoint]]:
        limit_state = self._limit_state(inputs)
        if inputs["frozen"][0]:
            values = limit_state.mode_values(u := np.array(inputs["point"]), self._modes).tolist()
            planes = zip(u, values, np.array(inputs["gradient"]), strict=True)
            return limit_state, [DesignPoint(*plane, Status.ESTIMATED) for plane in planes]
        searches = [find_design_point(Margin(limit_state, m), None, 1e-6) for m in self._modes]
        points = run_together(limit_state, searches)
        for mode, point in zip(self._modes, points, strict=True):
            require_found(limit_state, mode, point)
        return limit_state, points

    def _index(self, points: list[DesignPoint]) -> tuple[Array, FirstOrder]:
        beta, alpha = planes_of(points)
        beta = beta.clip(-MAX_INDEX, MAX_INDEX)
        return beta, self._requirement._first_order(beta, alpha)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["mode_beta"], found = self._index(self._points(inputs)[1])
        outputs["beta"] = found.beta

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        limit_state, points = self._points(inputs)
        slopes, found = index_gradients(limit_state, self._modes, points), self._index(points)[1]
        total, pulls = found.dbeta_dbeta @ slopes, pulls_on(points, found.dbeta_ddirection)
        if not inputs["frozen"][0] and len(own := np.flatnonzero(np.abs(pulls).max(axis=1) > 1e-6)):
            total += alpha_term(limit_state, self._modes[own], [points[k] for k in own], pulls[own])
        self._set_parameter_partials(partials, "mode_beta", slopes)
        self._set_parameter_partials(partials, "beta", total[None])


class PaymentComp(om.ExplicitComponent):
    """What an element owes for missing its targets: the sum of `price * (target - response)`."""

    def initialize(self) -> None:
        self.options.declare("responses", types=Layout, recordable=False, desc="Each flat.")

    def setup(self) -> None:
        for name, variable in self.options["responses"].variables.items():
            self.add_input(f"{name}:price", 0 * variable.value)
            for end in ("target", "response"):
                self.add_input(f"{name}:{end}", variable.value, units=variable.units)
        self.add_output("owed")
        self.declare_partials("owed", "*")

    def _terms(self, inputs: Any) -> dict[str, tuple[Array, Array]]:
        return {
            name: (inputs[f"{name}:price"], inputs[f"{name}:target"] - inputs[f"{name}:response"])
            for name in self.options["responses"].variables
        }

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["owed"] = sum(price @ gap for price, gap in self._terms(inputs).values())

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        for name, (price, gap) in self._terms(inputs).items():
            for end, slope in (("price", gap), ("target", price), ("response", -price)):
                partials["owed", f"{name}:{end}"] = slope
