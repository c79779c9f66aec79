"""The load that a member carries with a given reliability index, as a component."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import optimize

import mdao_rel as mr

_TOLERANCE = 1e-9
_MOST_DOUBLINGS = 20


class _Outputs(dict[str, np.ndarray]):
    """Stands in for OpenMDAO's outputs, where assigning fills an array."""

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value


class StrengthComp(mr.PerformanceMeasureComp):
    """The `strength` of one mode: the load at which its performance is zero.

    The load's input is only the first guess. With a direction in `start` nothing is searched.
    `strength` has partials to the model's parameters, and the other outputs have none.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("load", types=str, desc="The name of the input that is the load.")
        self.options.declare("units", default=None, desc="The units of that input.")
        self.options.declare("parameters", types=list, desc="The model's other inputs.")

    def setup(self) -> None:
        super().setup()
        self.add_output(self.own_name("strength"), units=self.options["units"])
        self._latest: tuple[bytes, float] | None = None

    def setup_partials(self) -> None:
        self._parameters = self.options["parameters"]
        if self._parameters:
            self.declare_partials(self.own_name("strength"), self._parameters)

    def _at(self, inputs: Any, load: float) -> dict[str, Any]:
        return {**dict(inputs.items()), self.options["load"]: np.array([load])}

    def _measure(self, inputs: Any, load: float) -> _Outputs:
        direction = np.zeros_like(inputs[self.own_name("start")])
        names = self.own_name("performance"), self.own_name("direction")
        outputs = _Outputs(zip(names, (np.zeros(1), direction), strict=True))
        super().compute(self._at(inputs, load), outputs)
        return outputs

    def _strength(self, inputs: Any) -> float:
        """Remembered for the last inputs only to spare the partials a second search."""
        key = inputs.asarray().tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._find_strength(inputs)
        return self._latest[1]

    def _find_strength(self, inputs: Any) -> float:
        @cache
        def margin(load: float) -> float:
            return float(self._measure(inputs, load)[self.own_name("performance")][0])

        near = float(inputs[self.options["load"]][0])
        factor = 2.0 if margin(near) > 0 else 0.5
        far = near * factor
        slope = (margin(far) - margin(near)) / (far - near)
        if slope < 0:  # most margins are linear in the load
            guess = near - margin(near) / slope
            with suppress(om.AnalysisError):
                if abs(margin(guess) / slope) <= _TOLERANCE * max(near, abs(guess)):
                    return guess
        for _ in range(_MOST_DOUBLINGS):
            if margin(near) * margin(far) <= 0:
                return optimize.brentq(margin, near, far, xtol=_TOLERANCE * near)
            near, far = far, far * factor
        raise mr.ConvergenceError(
            f"No load brings {self.mode_names[0]!r} to its limit at the index "
            f"{self.options['beta']:g}. The margin must fall as the load rises; write it as "
            "capacity - load."
        )

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs[self.own_name("strength")] = strength = self._strength(inputs)
        for name, value in self._measure(inputs, strength).items():
            outputs[name] = value

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        slopes: dict[tuple[str, str], Any] = {}
        super().compute_partials(self._at(inputs, self._strength(inputs)), slopes)
        performance = self.own_name("performance")
        to_load = slopes[performance, self.options["load"]]
        for name in self._parameters:
            partials[self.own_name("strength"), name] = -slopes[performance, name] / to_load
