"""Constraints at the further points at which modes have been seen to fail."""

from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.correction import CorrectingComp
from mdao_rel.methods.form.searches import snapped


class FurtherPointsComp(CorrectingComp):
    """Each row's `performance`: the corrected margin of its `mode` at its `anchor`, plus `offset`.

    Which modes need such rows shows only as a study goes on, so they are chosen by an input. A
    row whose mode is negative is a spare, and gives 1.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("rows", types=int, desc="How many points it can hold.")

    def setup(self) -> None:
        super().setup()
        count, size = self.options["rows"], self._bound.inputs.size
        self._add_own_input("mode", np.full(count, -1.0), "The place of each row's mode")
        self._add_own_input("anchor", np.zeros((count, size)), "Where each row is run")
        self._add_own_input("offset", np.zeros(count), "Added to each row")
        self.add_output(self.own_name("performance"), np.ones(count), desc="In units of an index")
        self._declare_parameter_partials("performance")
        self._declare_sparse("performance", "offset", rows := np.arange(count), rows)
        self._declare_sparse("performance", "anchor", rows.repeat(size), np.arange(count * size))
        self._add_correction(count, "performance")

    def _in_use(self, inputs: Any) -> tuple[Indices, Array, Indices]:
        """The rows that are no spares, their points and their modes."""
        modes, anchors = self._read(inputs, "mode", "anchor")
        rows = np.flatnonzero(modes > -0.5)
        return rows, snapped(anchors[rows]), modes[rows].round().astype(np.intp)

    def compute(self, inputs: Any, outputs: Any) -> None:
        (rows, u, modes), (performance,) = self._in_use(inputs), self._read(outputs, "performance")
        performance[:] = 1.0
        if len(rows):
            corrected = self._corrected(
                inputs, rows, self._limit_state(inputs).mode_values(u, modes)
            )
            performance[rows] = corrected + inputs[self.own_name("offset")][rows]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        (rows, u, modes), of = self._in_use(inputs), self.own_name("performance")
        limit_state, count = self._limit_state(inputs), self.options["rows"]
        to_u, to_p = np.zeros((count, limit_state.size)), np.zeros((count, len(limit_state.p)))
        margins = np.zeros(0)
        if len(rows):
            margins, slopes = (
                limit_state.mode_values(u, modes),
                limit_state.mode_derivatives(u, modes),
            )
            to_u[rows], to_p[rows] = self._corrected_slopes(inputs, rows, *slopes)
        self._set_parameter_partials(partials, "performance", to_p)
        self._set_correction_partials(inputs, partials, "performance", rows, margins)
        partials[of, self.own_name("anchor")] = to_u.ravel()
        partials[of, self.own_name("offset")] = np.bincount(rows, minlength=count)
