"""The loads that a member carries with given reliability indices, as a component."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import optimize

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array
from mdao_rel_load_sharing.fragility import STRENGTH_INDICES

_TOLERANCE = 1e-9
_MOST_DOUBLINGS = 20


class StrengthComp(om.ExplicitComponent):
    """For each of `STRENGTH_INDICES`, the `strength`: the load at which `measure` gives zero.

    A row of `start` that holds a unit vector alpha makes no search. `strength` has partials to the
    model's parameters, and `direction` has none.
    """

    def initialize(self) -> None:
        declare = self.options.declare
        declare("measure", types=mr.PerformanceMeasureComp, recordable=False, desc="Of one mode.")
        declare("load", types=str, desc="The name of its input that is the load.")
        declare("units", default=None, desc="The units of that input.")
        declare("parameters", types=list, desc="The model's other inputs.")

    def own_name(self, name: str) -> str:
        return self.options["measure"].own_name(name)

    @property
    def mode_names(self) -> list[str]:
        return self.options["measure"].mode_names

    def setup(self) -> None:
        measure, parameters = self.options["measure"], self.options["parameters"]
        self._inner = inner = om.Problem(reports=False)
        inner.model.add_subsystem("measure", measure, promotes=["*"])
        inner.setup(mode="rev")
        inner.final_setup()
        self._first_guess = inner.get_val(self.options["load"]).item()
        self._latest: tuple[bytes, tuple[Array, Array]] | None = None
        known, count = measure.get_io_metadata("input", ["units"]), len(STRENGTH_INDICES)
        for name in parameters:
            self.add_input(name, inner.get_val(name).copy(), units=known[name]["units"])
        shape = count, inner.get_val(self.own_name("start")).shape[1]
        self.add_input(self.own_name("start"), np.zeros(shape))
        self.add_output(self.own_name("direction"), np.zeros(shape))
        self.add_output(self.own_name("strength"), shape=count, units=self.options["units"])
        if parameters:
            self.declare_partials(self.own_name("strength"), parameters)

    def _rows(self, inputs: Any) -> Iterator[int]:
        """Each row in turn, with the inner problem set to it."""
        start = self.own_name("start")
        for name in self.options["parameters"]:
            self._inner.set_val(name, inputs[name])
        for row, index in enumerate(STRENGTH_INDICES):
            self._inner.set_val(start, inputs[start][[row]])
            self._inner.set_val(self.own_name("target"), index)
            yield row

    def _margin(self, load: float) -> float:
        self._inner.set_val(self.options["load"], load)
        self._inner.model.run_solve_nonlinear()
        return self._inner.get_val(self.own_name("performance")).item()

    def _solve(self, inputs: Any) -> tuple[Array, Array]:
        """Strengths and alphas, remembered only so that the partials need not repeat them."""
        key = inputs.asarray().tobytes()
        if self._latest is None or self._latest[0] != key:
            strengths, alphas = zip(*map(self._solve_row, self._rows(inputs)), strict=True)
            self._latest = key, (np.array(strengths), np.vstack(alphas))
        return self._latest[1]

    def _solve_row(self, row: int) -> tuple[float, Array]:
        alphas = {}

        @cache
        def margin(load: float) -> float:
            value = self._margin(load)
            alphas[load] = self._inner.get_val(self.own_name("direction")).copy()
            return value

        strength = _zero_of(margin, self._first_guess)
        if strength is None:
            raise mr.ConvergenceError(
                f"No load brings {self.mode_names[0]!r} to its limit at the index "
                f"{STRENGTH_INDICES[row]:g}. The margin must fall as the load rises; write it as "
                "capacity - load."
            )
        margin(strength)
        return strength, alphas[strength]

    def compute(self, inputs: Any, outputs: Any) -> None:
        strength, direction = self.own_name("strength"), self.own_name("direction")
        outputs[strength], outputs[direction] = self._solve(inputs)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        strengths, parameters = self._solve(inputs)[0], self.options["parameters"]
        margin, load = self.own_name("performance"), self.options["load"]
        for row in self._rows(inputs):
            self._margin(strengths[row])
            slopes = self._inner.compute_totals([margin], [load, *parameters])
            for name in parameters:
                to_name = -slopes[margin, name] / slopes[margin, load]
                partials[self.own_name("strength"), name][row] = to_name[0]


def _zero_of(margin: Callable[[float], float], near: float) -> float | None:
    """The load at which a falling margin is zero, from a positive guess; None if none is found."""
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
    return None
