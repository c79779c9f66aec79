"""The inputs with which a run at one point stands in for a mode at another."""

from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.base import ModelComp


class CorrectingComp(ModelComp):
    """A component whose rows use `gain * margin + tilt @ parameters` in place of a margin."""

    def _add_correction(self, count: int, *outputs: str) -> None:
        rows, width = np.arange(count), max(self._bound.parameters.size, 1)
        self._add_own_input("gain", np.ones(count), "Multiplies the margin of a frozen row")
        self._add_own_input("tilt", np.zeros((count, width)), "Adds a slope to the parameters")
        for of in outputs:
            self._declare_sparse(of, "gain", rows, rows)
            self._declare_sparse(of, "tilt", rows.repeat(width), np.arange(count * width))

    def _correction(self, inputs: Any, rows: Indices) -> tuple[Array, Array, Array]:
        p, (gain, tilt) = self._design(inputs).p, self._read(inputs, "gain", "tilt")
        return gain[rows], tilt[rows, : len(p)], p

    def _corrected(self, inputs: Any, rows: Indices, margins: Array) -> Array:
        gain, tilt, p = self._correction(inputs, rows)
        return gain * margins + tilt @ p

    def _corrected_slopes(
        self, inputs: Any, rows: Indices, to_u: Array, to_p: Array
    ) -> tuple[Array, Array]:
        gain, tilt, _ = self._correction(inputs, rows)
        return gain[:, None] * to_u, gain[:, None] * to_p + tilt

    def _set_correction_partials(
        self, inputs: Any, partials: Any, of: str, rows: Indices, margins: Array, factor: Any = 1.0
    ) -> None:
        """`factor` is the derivative of the output's `rows` to the corrected margins."""
        to_gain, to_tilt = (partials[self.own_name(of), self.own_name(n)] for n in ("gain", "tilt"))
        p, to_tilt = self._design(inputs).p, to_tilt.reshape(len(to_gain), -1)
        to_gain[:], to_tilt[:] = 0.0, 0.0
        to_gain[rows], to_tilt[rows, : len(p)] = factor * margins, np.multiply.outer(factor, p)
