"""The probability of a union of terms, with its exact derivative, by conditional sampling.

Points are drawn inside each term in turn. Where terms overlap, a point is shared between them in
proportion to weights that fade to zero at each term's boundary. So no point ever jumps in or out
of the count, and the estimate is differentiable even for singular correlations.
"""

from dataclasses import dataclass

import numpy as np

from mdao_rel.events.cover import Cover
from mdao_rel.methods.system.allocation import BLOCKS, PADDING, Allocation
from mdao_rel.methods.system.intersection import Draws
from mdao_rel.methods.system.normal import sobol_points

# Student's t for seven degrees of freedom, two-sided, at 99.5%.
_COVERAGE = 4.0
_FADE = 0.25
_TINY = 1e-290


@dataclass(frozen=True)
class Union:
    """A probability's logarithm and relative error; and on request its other properties."""

    log_p: float
    error: float
    d_beta: np.ndarray  # of log_p
    d_directions: np.ndarray  # of log_p; meaningful only across each direction
    failed: np.ndarray  # each mode's probability of failure, given the union


def union_probability(
    cover: Cover, beta: np.ndarray, directions: np.ndarray, budget: int, full: bool
) -> Union:
    """Estimate with about `budget` points. Without `full`, only the value and its error."""
    a, b = cover.signs[:, None] * directions[cover.modes], cover.signs * beta[cover.modes]
    a, b = np.vstack([a, np.zeros(a.shape[1])]), np.append(b, PADDING)
    allocation = Allocation(cover, a, b, budget)
    pool, log_unit = allocation.pool, allocation.log_largest
    uniforms, normals = sobol_points(pool, min(cover.longest, a.shape[1]), a.shape[1])

    total, blocks, squares = 0.0, np.zeros(BLOCKS), 0.0
    d_a, d_b, failed = np.zeros_like(a), np.zeros_like(b), np.zeros_like(beta)
    for batch in allocation.batches():
        rows, count = batch.plan.rows, batch.point_weights.shape[1]
        index = (batch.keys[:, None] ^ np.arange(count)) % pool
        uniform = uniforms[index, : batch.plan.rank.max()].swapaxes(1, 2)
        draws = Draws(batch.plan, a[rows], b[rows], uniform, normals[index].swapaxes(1, 2))
        points = draws.points.swapaxes(0, 1).reshape(a.shape[1], -1)
        log_values = draws.log_weight + batch.log_factor[:, None] - log_unit
        rise = log_values.max()
        if rise > 0 or (total == 0 and np.isfinite(rise)):
            # Keep the largest weight at 1, however far the probability underflows.
            shrink = np.exp(-max(rise, 0.0))
            total, blocks, squares = total * shrink, blocks * shrink, squares * shrink**2
            d_a, d_b, failed = d_a * shrink, d_b * shrink, failed * shrink
            log_unit, log_values = log_unit + rise, log_values - rise
        values = np.exp(log_values)
        excess = directions @ points - beta[:, None] if full or not cover.disjoint else np.empty(0)
        shares = None if cover.disjoint else _Shares(cover, rows, excess)
        if shares is not None:
            values *= shares.values
        parts = values * batch.point_weights
        total += parts.sum()
        by_block = values.reshape(len(rows), BLOCKS, -1).mean(axis=2)
        blocks += np.take_along_axis(by_block, batch.block_order, axis=1).sum(axis=0)
        squares += (parts.sum(axis=1) ** 2 * -np.expm1(-batch.log_factor)).sum()
        if not full:
            continue
        failed += (excess > 0) @ parts.ravel()
        d_points: np.ndarray | float = 0.0
        if shares is not None:
            d_excess = shares.adjoint(parts)
            d_a += d_excess @ points.T
            d_b -= d_excess.sum(axis=1)
            d_points = (a.T @ d_excess).reshape(-1, *parts.shape).swapaxes(0, 1)
        d_rows, d_offsets = draws.adjoint(parts, d_points)
        np.add.at(d_a, rows, d_rows)
        np.add.at(d_b, rows, d_offsets)

    d_beta, d_directions = np.zeros_like(beta), np.zeros_like(directions)
    if total == 0:
        return Union(-np.inf, np.inf, d_beta, d_directions, failed)
    np.add.at(d_beta, cover.modes, cover.signs * d_b[:-1] / total)
    np.add.at(d_directions, cover.modes, cover.signs[:, None] * d_a[:-1] / total)
    log_p = log_unit + np.log(total)
    spread = np.sqrt(allocation.reuse * blocks.var(ddof=1) / BLOCKS + max(squares, 0.0)) / total
    error = _COVERAGE * spread + np.exp(min(allocation.log_skipped - log_p, 700.0)) + 1e-13
    return Union(float(log_p), float(error), d_beta, d_directions, failed / total)


class _Shares:
    """The part of each point that its own term keeps, from every mode's excess there."""

    def __init__(self, cover: Cover, rows: np.ndarray, excess: np.ndarray) -> None:
        self._cover = cover
        excess = excess[np.append(cover.modes, 0)]
        excess[:-1][cover.signs < 0] *= -1
        self._excess = np.maximum(excess, 0.0, out=excess).reshape(len(excess), len(rows), -1)
        square = self._excess**2
        self._weights = square / (square + _FADE**2)
        self._weights[-1] = 1.0  # the padding
        self._sums = cover.sums(self._weights[:-1])
        self._own = rows.T, np.arange(len(rows))
        self.values = (self._weights[self._own].prod(axis=0) + _TINY) / (self._sums[-1] + _TINY)

    def adjoint(self, d_log_values: np.ndarray) -> np.ndarray:
        d_log_values = np.where(self._sums[-1] > _TINY, d_log_values, 0.0)
        d_weights = np.zeros_like(self._weights)
        d_weights[:-1] = self._cover.gradient(self._weights[:-1], self._sums)
        d_weights *= -d_log_values / (self._sums[-1] + _TINY)
        d_weights[self._own] += d_log_values / (self._weights[self._own] + _TINY)
        d_weights *= self._excess
        d_weights *= (1 - self._weights) ** 2
        d_weights *= 2 / _FADE**2
        return d_weights.reshape(len(d_weights), -1)
