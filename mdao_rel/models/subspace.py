"""Differences along the few directions in which a random field moves, and not entry by entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from mdao_rel.arrays import Array, Indices
from mdao_rel.execution.evaluator import Evaluator


class Subspace:
    """Stands in for an evaluator, over steps from x along orthogonal directions.

    The first are the `columns` outside the fields, each by its scale. `fields` pairs their columns
    with the directions in which they can move.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        x: Array,
        columns: Indices,
        scales: Array,
        fields: Sequence[tuple[Indices, Array]],
    ) -> None:
        self._evaluator, self._x, self._scales = evaluator, x, scales
        self._plain = np.setdiff1d(columns, np.concatenate([own for own, _ in fields]))
        # A unit step moves a field's entries by about a deviation each.
        self._bases = [
            (own, linalg.orth(_unit_columns(moves / scales[own, None]), 1e-10) * np.sqrt(len(own)))
            for own, moves in fields
        ]
        self.size = len(self._plain) + sum(basis.shape[1] for _, basis in self._bases)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._evaluator, name)

    def _inputs(self, steps: Array) -> Array:
        moves, start = np.zeros((len(steps), len(self._x)), steps.dtype), len(self._plain)
        moves[:, self._plain] = steps[:, :start]
        for own, basis in self._bases:
            part = steps[:, start : (start := start + basis.shape[1])]
            moves[:, own] = np.einsum("nj,ij->ni", part, basis)
        return self._x + moves * self._scales

    def values(self, steps: Array, **options: Any) -> Array:
        return self._evaluator.values(self._inputs(steps))

    def run(self, steps: Array) -> Array:
        return self._evaluator.run(self._inputs(steps))

    def jacobian(self, slopes: Array) -> Array:
        """The least derivatives (outputs, x) that have these slopes along the directions."""
        found, start = np.zeros((len(slopes), len(self._x))), len(self._plain)
        found[:, self._plain] = slopes[:, :start]
        for own, basis in self._bases:
            part = slopes[:, start : (start := start + basis.shape[1])]
            found[:, own] = part @ basis.T / len(own)
        return found / self._scales


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1.0)
