"""The expected cost of a failure event, and the objective that such costs add to."""

from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.components.base import ModelComp
from mdao_rel.models.risk import MOST_STARTS, IndexCorrection, PricedEvent, Risk

_CORRECTION = "shifts", "offset", "tilt", "anchor"


class RiskComp(ModelComp):
    """An event's `beta` and `pf`, its expected cost `risk`, and the logarithm `log_risk` of that.

    Every run searches for the design points from `start`, and tests them if `confirms` is one.
    The other inputs are those of an `IndexCorrection`, which gives it a checked probability.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("priced", types=PricedEvent, recordable=False)
        self.options.declare("units", None, types=str, allow_none=True)

    def setup(self) -> None:
        super().setup()
        shape = MOST_STARTS, len(self.options["priced"].modes), self._bound.inputs.size
        self._add_own_input("start", np.zeros(shape), "Where each mode's searches begin")
        self._add_own_input("confirms", 1.0, "Whether to look for further design points")
        self._add_own_input("shifts", np.zeros(shape[1]), "Added to each mode's index")
        self._add_own_input("offset", 0.0, "The true index less the first-order one")
        zeros = np.zeros(self._bound.parameters.size)
        self._add_own_input("tilt", zeros, "Likewise for their gradients")
        self._add_own_input("anchor", zeros, "The parameters at which those were checked")
        for name in ("beta", "pf", "risk", "log_risk"):
            units = self.options["units"] if name == "risk" else None
            self.add_output(self.own_name(name), shape=1, units=units)
            self._declare_parameter_partials(name)
            self.declare_partials(self.own_name(name), [*map(self.own_name, _CORRECTION)])

    def _risk(self, inputs: Any) -> Risk:
        start, confirms = self._read(inputs, "start", "confirms")
        shifts, offset, tilt, anchor = self._read(inputs, *_CORRECTION)
        correction = IndexCorrection(shifts, float(offset[0]), tilt, anchor)
        given = start, bool(confirms[0] > 0.5), correction
        return Risk(self.options["priced"], self._design(inputs), *given)

    def compute(self, inputs: Any, outputs: Any) -> None:
        risk = self._risk(inputs)
        values = risk.beta, risk.pf, np.exp(risk.log_value), risk.log_value
        for name, value in zip(("beta", "pf", "risk", "log_risk"), values, strict=True):
            outputs[self.own_name(name)] = value

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        risk = self._risk(inputs)
        moved = self._design(inputs).p - risk.correction.anchor
        to_anchor = -risk.tilt_share * risk.correction.tilt
        to_correction = risk.shift_gradient(), 1.0, risk.tilt_share * moved, to_anchor
        # Each has the derivative to the index last.
        of_beta, of_log = np.r_[risk.index_gradient, 1], np.r_[risk.log_gradient, -risk.hazard]
        for name, slopes in (
            ("beta", of_beta),
            ("pf", -risk.hazard * risk.pf * of_beta),
            ("risk", np.exp(risk.log_value) * of_log),
            ("log_risk", of_log),
        ):
            self._set_parameter_partials(partials, name, slopes[None, :-1])
            for wrt, own in zip(_CORRECTION, to_correction, strict=True):
                partials[self.own_name(name), self.own_name(wrt)] = slopes[-1] * own


class ExpectedCostComp(om.ExplicitComponent):
    """The `total` of the input `objective` and the risks, which count against its `sense`.

    With a sense of zero there is no objective, and `log_total` is the logarithm of the risks.
    """

    def initialize(self) -> None:
        self.options.declare("count", types=int, desc="The inputs are log_risk_1, log_risk_2, ...")
        self.options.declare("sense", types=float)
        self.options.declare("units", None, types=str, allow_none=True)

    def setup(self) -> None:
        self._names = [f"log_risk_{k + 1}" for k in range(self.options["count"])]
        for name in self._names:
            self.add_input(name)
        self.add_output("total", units=self.options["units"])
        if self.options["sense"]:
            self.add_input("objective", units=self.options["units"])
            self.declare_partials("total", "objective", val=1.0)
        else:
            self.add_output("log_total")
        self.declare_partials("*", self._names)

    def compute(self, inputs: Any, outputs: Any) -> None:
        log_total = special.logsumexp([inputs[name][0] for name in self._names])
        if sense := self.options["sense"]:
            outputs["total"] = inputs["objective"] + sense * np.exp(log_total)
        else:
            outputs["total"], outputs["log_total"] = np.exp(log_total), log_total

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        logs, sense = np.array([inputs[name][0] for name in self._names]), self.options["sense"]
        for name, risk, share in zip(self._names, np.exp(logs), special.softmax(logs), strict=True):
            partials["total", name] = (sense or 1.0) * risk
            if not sense:
                partials["log_total", name] = share
