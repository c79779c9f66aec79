"""The probability of a union of terms, with its exact derivative, by conditional sampling.

Points are drawn inside each term in turn, and move smoothly with it. No point ever jumps in or out
of the count, so the estimate is differentiable even for singular correlations.
"""

from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.events.cover import Cover
from mdao_rel.methods.system.allocation import BLOCKS, PADDING, Allocation, Batch
from mdao_rel.methods.system.intersection import Draws
from mdao_rel.methods.system.normal import sobol_points
from mdao_rel.methods.system.weights import RAMP, Membership, Shares

# Student's t for seven degrees of freedom, two-sided, at 99.5%.
_COVERAGE = 4.0


@dataclass(frozen=True)
class Union:
    """A probability's logarithm and relative error. The arrays are zero unless asked for."""

    log_p: float
    error: float
    d_beta: np.ndarray  # of log_p
    d_directions: np.ndarray  # of log_p; meaningful only across each direction
    failed: np.ndarray  # each mode's probability of failure, given the union


def union_probability(
    cover: Cover,
    beta: np.ndarray,
    directions: np.ndarray,
    budget: int,
    *,
    full: bool,
    by_literal: bool = False,
) -> Union:
    """Estimate with about `budget` points. Without `full`, only the value and its error.

    `by_literal` draws inside single literals and keeps the points that are in the union. That
    suits terms that are very many and overlap heavily, but not a union much rarer than a literal.
    """
    estimator = _Tally(cover, beta, directions, budget, full, by_literal)
    allocation, dimension = estimator.allocation, directions.shape[1]
    longest = min(estimator.sampled.longest, dimension)
    uniforms, normals = sobol_points(allocation.pool, longest, dimension)
    for batch in allocation.batches():
        index = (batch.keys[:, None] ^ np.arange(batch.point_weights.shape[1])) % allocation.pool
        uniform = uniforms[index, : batch.plan.rank.max()]
        estimator.add(batch, uniform.swapaxes(1, 2), normals[index].swapaxes(1, 2))
    return estimator.result()


class _Tally:
    """Running sums, in a unit that keeps the largest weight at 1 however small the probability."""

    def __init__(
        self,
        cover: Cover,
        beta: Array,
        directions: Array,
        budget: int,
        full: bool,
        by_literal: bool,
    ) -> None:
        self._cover, self._beta, self._directions = cover, beta, directions
        self._full, self._by_literal = full, by_literal
        self.sampled = cover.any_literal if by_literal else cover
        widening = RAMP if by_literal else 0.0
        self.a = np.vstack([cover.signs[:, None] * directions[cover.modes], 0 * directions[0]])
        self.b = np.append(cover.signs * beta[cover.modes] - widening, PADDING)
        self.allocation = Allocation(self.sampled, self.a, self.b, budget)
        self._d_log_share = np.zeros(self.allocation.count)
        self._log_unit = -np.inf
        self._total = self._bias = self._thinning_variance = 0.0
        self._blocks, self._failed = np.zeros(BLOCKS), np.zeros_like(beta)
        self._d_a, self._d_b = np.zeros_like(self.a), np.zeros_like(self.b)

    def add(self, batch: Batch, uniform: np.ndarray, normal: np.ndarray) -> None:
        cover, rows = self._cover, batch.plan.rows
        draws = Draws(batch.plan, self.a[rows], self.b[rows], uniform, normal)
        log_values = draws.log_weight + batch.log_factor[:, None]
        if not self._rescale(log_values.max()):
            return
        values = np.exp(log_values - self._log_unit)
        if cover.disjoint and not self._full:
            self._count(batch, values)
            return

        points = draws.points.swapaxes(0, 1).reshape(normal.shape[1], -1)
        inside, d_excess = None, None
        if cover.disjoint:
            parts = self._count(batch, values)
        else:
            parts, inside, d_excess = self._count_overlapping(batch, points, values)
        if self._full:
            self._count_failed(points, parts, inside)
            self._differentiate(draws, rows, points, parts, d_excess)

    def result(self) -> Union:
        cover, total, allocation = self._cover, self._total, self.allocation
        d_beta, d_directions = np.zeros_like(self._beta), np.zeros_like(self._directions)
        if total <= 0:
            # With terms that were not shown to be empty, the points may just have missed.
            error = np.inf if allocation.any_kept else 0.0
            return Union(-np.inf, error, d_beta, d_directions, np.zeros_like(d_beta))
        if self._full:
            d_a, d_b = allocation.adjoint(self._d_log_share)
            d_a, d_b = (d_a + self._d_a)[:-1] / total, (d_b + self._d_b)[:-1] / total
            np.add.at(d_beta, cover.modes, cover.signs * d_b)
            np.add.at(d_directions, cover.modes, cover.signs[:, None] * d_a)
        log_p = self._log_unit + np.log(total)
        variance = allocation.reuse * self._blocks.var(ddof=1) / BLOCKS
        spread = np.sqrt(variance + max(self._thinning_variance, 0.0))
        skipped = np.exp(min(allocation.log_skipped - log_p, 700.0))
        error = (_COVERAGE * spread + abs(self._bias)) / total + skipped + 1e-13
        return Union(float(log_p), float(error), d_beta, d_directions, self._failed / total)

    def _rescale(self, log_largest: float) -> bool:
        """Make room for a weight, and say whether there is any weight yet."""
        if log_largest > self._log_unit:
            shrink, self._log_unit = np.exp(self._log_unit - log_largest), log_largest
            self._total *= shrink
            self._bias *= shrink
            self._thinning_variance *= shrink**2
            for sums in (self._blocks, self._failed, self._d_a, self._d_b, self._d_log_share):
                sums *= shrink
        return self._log_unit > -np.inf

    def _count(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """Add the points' values, and return each one's part of the total."""
        parts = values * batch.point_weights
        self._total += parts.sum()
        self._d_log_share[batch.terms] = (values * batch.point_slopes).sum(axis=1)
        by_block = values.reshape(len(values), BLOCKS, -1).mean(axis=2)
        self._blocks += np.take_along_axis(by_block, batch.block_order, axis=1).sum(axis=0)
        self._thinning_variance -= parts.sum(axis=1) ** 2 @ np.expm1(-batch.log_factor)
        return parts

    def _count_overlapping(
        self, batch: Batch, points: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, Membership | None, np.ndarray | None]:
        """As `_count`, with the derivative of the total to each literal's excess at each point."""
        excess = self.a[:-1] @ points
        excess -= self.b[:-1, None]
        excess = excess.reshape(-1, *values.shape)
        inside = Membership(self._cover, excess - RAMP) if self._by_literal else None
        shares = Shares(self.sampled, batch.plan.rows, excess)
        values *= shares.values
        parts = self._count(batch, values if inside is None else values * inside.values)
        d_excess = shares.adjoint(parts) if self._full else None
        if inside is not None:
            values *= batch.point_weights
            self._bias += (values * (inside.values - inside.sharper)).sum()
            if d_excess is not None:
                d_excess += inside.adjoint(values)
        return parts, inside, d_excess

    def _count_failed(self, points: Array, parts: Array, inside: Membership | None) -> None:
        failed = self._directions @ points > self._beta[:, None]
        if inside is not None:
            holds = inside.holding().reshape(-1, parts.size)
            failed[self._cover.modes] = holds ^ (self._cover.signs < 0)[:, None]
        self._failed += failed @ parts.ravel()

    def _differentiate(
        self,
        draws: Draws,
        rows: np.ndarray,
        points: np.ndarray,
        parts: np.ndarray,
        d_excess: np.ndarray | None,
    ) -> None:
        d_points: np.ndarray | float = 0.0
        if d_excess is not None:
            d_excess = d_excess.reshape(len(d_excess), -1)
            self._d_a[:-1] += d_excess @ points.T
            self._d_b[:-1] -= d_excess.sum(axis=1)
            d_points = (self.a[:-1].T @ d_excess).reshape(-1, *parts.shape).swapaxes(0, 1)
        d_rows, d_offsets = draws.adjoint(parts, d_points)
        np.add.at(self._d_a, rows, d_rows)
        np.add.at(self._d_b, rows, d_offsets)
