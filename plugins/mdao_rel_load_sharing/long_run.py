"""A chain's mean time to failure and steady state, by elimination without subtraction.

Both come from excursions that leave state 0 and return to it. Each also gives vectors `stay` and
`worth`: its derivative to the rate from i to j is `stay[i] * (worth[j] - worth[i])`.

The elimination is the GTH algorithm of Grassmann, Taksar and Heyman (1985).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from mdao_rel_load_sharing.checks import Array, Indices, Mask

_PANEL = 256
# Keeps the mean stay finite in a state whose exits have underflowed.
_LEAST_EXIT = 1e-140


def time_to_failure(moves: sparse.csr_array, is_down: Mask) -> tuple[float, Array, Array]:
    """Infinite beyond 1e100, or where the chain can rest in a state whose exits underflow."""
    inner = np.flatnonzero(~is_down)[1:]
    excursion, falls, first = _Excursion(moves, inner), moves @ (1.0 * is_down), _first_row(moves)
    lasts, fails = np.zeros(len(is_down)), 1.0 * is_down
    ones = np.ones(len(inner))
    lasts[inner], fails[inner] = excursion.solve(np.column_stack([ones, falls[inner]])).T
    rate = max(float(first @ fails), _LEAST_EXIT)
    mean = float(1 + first @ lasts) / rate
    stays = excursion.stays() / rate if mean < 1e100 else np.zeros(len(is_down))
    if mean >= 1e100 or stays @ (moves.sum(axis=1) < 1e10 * _LEAST_EXIT) > 1e-9 * mean:
        return np.inf, 0 * stays, 0 * stays
    return mean, stays, lasts - fails * mean


def unavailability(moves: sparse.csr_array, is_down: Mask) -> tuple[float, Array, Array]:
    inner = np.arange(1, len(is_down))
    excursion = _Excursion(moves, inner)
    steady = excursion.stays()
    steady /= steady.sum()
    share = float(steady @ is_down)
    excess = np.where(is_down, steady @ ~is_down, -share)
    return share, steady, np.append(0.0, excursion.solve(excess[inner, None]))


def _first_row(moves: sparse.csr_array) -> Array:
    return moves[[0]].toarray()[0]


class _Excursion:
    """Solves with (exits - moves) on the `inner` states.

    Each pivot is summed from the rates that leave its state, as in the GTH algorithm.
    Ordinary elimination would find it by subtraction, and lose a rare failure among fast repairs.
    """

    def __init__(self, moves: sparse.csr_array, inner: Indices) -> None:
        self._first, self._inner = _first_row(moves), inner
        is_outer = np.ones(moves.shape[0])
        is_outer[inner] = 0
        within, leak = moves[inner][:, inner], np.maximum((moves @ is_outer)[inner], _LEAST_EXIT)
        self._triangle = None
        self._panels: list[tuple[slice, slice, Array]] = []
        if len(inner) > _PANEL and sparse.tril(within).nnz == 0:
            self._triangle = (sparse.diags_array(within.sum(axis=1) + leak) - within).tocsr()
            return
        self._rates = rates = within.toarray()
        for start in range(0, len(inner), _PANEL):
            here, rest = slice(start, start + _PANEL), slice(start + _PANEL, None)
            inverse = _inverse(rates[here, here], leak[here] + rates[here, rest].sum(axis=1))
            onward = rates[rest, here] @ inverse
            rates[rest, rest] += onward @ rates[here, rest]
            leak[rest] += onward @ leak[here]
            self._panels.append((here, rest, inverse))

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        if self._triangle is not None:
            triangle = self._triangle.T if transposed else self._triangle
            return spsolve_triangular(triangle, right, lower=transposed)
        rates, x = self._rates.T if transposed else self._rates, right.astype(float)
        panels = [(a, b, inverse.T if transposed else inverse) for a, b, inverse in self._panels]
        for here, rest, inverse in panels:
            x[rest] += rates[rest, here] @ (inverse @ x[here])
        for here, rest, inverse in reversed(panels):
            x[here] = inverse @ (x[here] + rates[here, rest] @ x[rest])
        return x

    def stays(self) -> Array:
        """The time spent in each state for each unit of time in state 0."""
        stays = np.eye(1, len(self._first))[0]
        stays[self._inner] = self.solve(self._first[self._inner], transposed=True)
        return stays


def _inverse(rates: Array, leak: Array) -> Array:
    """The mean time in each state before leaking out, from each. The diagonal is ignored."""
    if len(leak) == 1:
        return 1 / np.maximum(leak[:, None], _LEAST_EXIT)
    a, b = slice(len(leak) // 2), slice(len(leak) // 2, None)
    first = _inverse(rates[a, a], leak[a] + rates[a, b].sum(axis=1))
    into, out = rates[b, a] @ first, first @ rates[a, b]
    second = _inverse(rates[b, b] + into @ rates[a, b], leak[b] + into @ leak[a])
    return np.block([[first + out @ second @ into, out @ second], [second @ into, second]])
