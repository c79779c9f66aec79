"""The probability of being in a set of states after many steps, or after a time, from state 0.

A continuous chain is uniformised (Jensen 1953). Every term is then non-negative, so small
probabilities keep their digits and repeated eigenvalues do no harm. Small chains are squared; large
ones stepped.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse, stats

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Indices

# A matrix and its derivative along one direction, if that is wanted.
_Dual: TypeAlias = tuple[Array, Array | None]

_BLOCK = 128
_DENSE = 64  # up to this many states, sparse products cost more than they save
_TAYLOR_TERMS = 16
_MOST_WORK = 5e10  # in sparse multiplications


class Transient:
    """`moves` holds the rates between different states, or the probabilities if `is_discrete`.

    `depth` is the most moves that a shortest path takes.
    """

    def __init__(
        self, moves: sparse.csr_array, spans: Array, is_discrete: bool, depth: int
    ) -> None:
        exits, size = moves.sum(axis=1), moves.shape[0]
        self.pace = 1.0 if is_discrete else max(exits.max(), 1 / spans.max())
        self._moves, self._stays = moves, np.maximum(1 - exits / self.pace, 0)
        self._counts, self._is_discrete, self._depth = spans * self.pace, is_discrete, depth
        most = self._counts.max()
        self._steps = int(most if is_discrete else most + 12 * np.sqrt(most) + depth + 30)
        stepping = self._steps * (moves.nnz + size + 8_000.0)
        squaring = len(spans) * (np.log2(most + 1) + 20) * (size**3 / 8 + 15_000.0)
        if min(stepping, squaring) > _MOST_WORK:
            raise mr.InputError(
                f"A chain of {size:,} states cannot be followed through {most:,.0f} steps. "
                "Shorten the mission, declare identical members as one kind, or use simulate."
            )
        self._squares = squaring < stepping

    @cached_property
    def _step(self) -> sparse.csr_array:
        return (self._moves / self.pace + sparse.diags_array(self._stays)).tocsr()

    @cached_property
    def _back(self) -> sparse.csr_array | Array:
        return self._dense_step.T if len(self._stays) <= _DENSE else self._step.T.tocsr()

    @cached_property
    def _dense_step(self) -> Array:
        return self._moves.toarray() / self.pace + np.diag(self._stays)

    def probabilities(self, sets: Array) -> Array:
        """(spans, sets), for sets given as columns of ones and zeros."""
        if self._squares:
            return np.array([self._power(count, None)[0][0] @ sets for count in self._counts])
        result, state = np.zeros((len(self._counts), sets.shape[1])), self._start()
        for first in range(0, self._steps + 1, _BLOCK):
            visited, state = self._advance(state)
            result += self._weights(self._counts[:, None], first) @ (visited @ sets)
        return result

    def gradient(
        self, span: int, members: Array, before: sparse.csr_array, rows: Indices, cols: Indices
    ) -> Array:
        """The derivatives of one probability to entries of Z, where a step is `before @ Z + ...`.

        What an entry gains, the diagonal of its row loses.
        """
        count = self._counts[span]
        if self._squares:
            # The adjoint of a polynomial's derivative is that derivative, transposed.
            along = self._power(count, np.outer(members, self._start()))[1]
            assert along is not None
            full = before.T @ along.T
            return full[rows, cols] - full[rows, rows]
        starts = [self._start()]
        for _ in range(self._steps // _BLOCK):
            starts.append(self._advance(starts[-1])[1])
        result, worth = np.zeros(len(rows)), np.zeros(len(members))
        for block, start in reversed(list(enumerate(starts))):
            visited = self._advance(start)[0] @ before
            weights = self._weights(count, block * _BLOCK)
            backwards = np.ascontiguousarray(visited)[::-1]
            for state, weight in zip(backwards, weights[::-1], strict=True):
                result += state[rows] * (worth[cols] - worth[rows])
                worth = weight * members + self._step @ worth
        return result

    def _start(self) -> Array:
        return np.eye(1, len(self._stays))[0]

    def _advance(self, state: Array) -> tuple[Array, Array]:
        visited = np.empty((_BLOCK, len(state)))
        for row in visited:
            row[:] = state
            state = _flushed(self._back @ state)
        return visited, state

    def _weights(self, counts: Array, first: int) -> Array:
        steps = first + np.arange(_BLOCK)
        return 1.0 * (steps == counts) if self._is_discrete else stats.poisson.pmf(steps, counts)

    def _power(self, count: float, direction: Array | None) -> _Dual:
        base: _Dual = self._dense_step, direction
        one = np.eye(len(base[0]))
        power = int(count)
        if not self._is_discrete:
            # So many slices that neither chance nor the longest path crowds moves into one.
            power = 2 ** int(np.ceil(np.log2(2 * max(count, self._depth))))
            base = _exponential(base, count / power)
        result: _Dual = one, None if direction is None else 0 * one
        while power:
            if power % 2:
                result = _stochastic(_product(result, base))
            if power := power // 2:
                base = _stochastic(_product(base, base))
        return result


def _flushed(values: Array) -> Array:
    """Without the entries that would turn subnormal, which is very slow."""
    return values * (values > 1e-290)


def _product(a: _Dual, b: _Dual) -> _Dual:
    if a[1] is None or b[1] is None:
        return _flushed(a[0] @ b[0]), None
    return _flushed(a[0] @ b[0]), _flushed(a[1] @ b[0] + a[0] @ b[1])


def _stochastic(matrix: _Dual) -> _Dual:
    """Rows scaled to add up to 1, lest squaring double their rounding error again and again."""
    return matrix[0] / matrix[0].sum(axis=1, keepdims=True), matrix[1]


def _exponential(step: _Dual, count: float) -> _Dual:
    """exp(count * (step - I)) for a count up to one half."""
    one = np.eye(len(step[0]))
    series: _Dual = one, None if step[1] is None else 0 * one
    for k in range(_TAYLOR_TERMS, 0, -1):
        value, slope = _product(step, series)
        series = one + value * (count / k), None if slope is None else slope * (count / k)
    return series[0] * np.exp(-count), None if series[1] is None else series[1] * np.exp(-count)
