"""The probability of a union of terms, with its exact derivative, by conditional sampling.

Points are drawn inside each term in turn. A point that lies in several terms is shared between
them in proportion to weights that fade to zero at each term's boundary. So no point ever jumps in
or out of the count, and the estimate is differentiable even for singular correlations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp

from mdao_rel.events.cover import Cover
from mdao_rel.methods.system.intersection import Draws
from mdao_rel.methods.system.normal import hazard, sobol_points
from mdao_rel.methods.system.tilting import Plan, plan_terms

TERM_LIMIT = 6000
EQUAL_SHARES = 64
_BLOCKS = 8
# Student's t for seven degrees of freedom, two-sided, at 99.5%.
_COVERAGE = 4.0
_NEGLIGIBLE = np.log(1e-13)
_CHUNK = 1 << 18
_FADE = 0.25
_PADDING = -30.0
_TINY = 1e-290


@dataclass(frozen=True)
class Union:
    """A probability's logarithm and relative error; and on request its other properties."""

    log_p: float
    error: float
    d_beta: np.ndarray  # of log_p
    d_directions: np.ndarray  # of log_p; meaningful only across each direction
    failed: np.ndarray  # each mode's probability of failure, given the union


@dataclass(frozen=True)
class _Batch:
    plan: Plan
    keys: np.ndarray  # each term's own part of the Sobol set
    log_factor: np.ndarray  # of a term that stands for others
    point_weights: np.ndarray


def union_probability(
    cover: Cover, beta: np.ndarray, directions: np.ndarray, budget: int, full: bool
) -> Union:
    """Estimate with about `budget` points. Without `full`, only the value and its error."""
    a, b = cover.signs[:, None] * directions[cover.modes], cover.signs * beta[cover.modes]
    a, b = np.vstack([a, np.zeros(a.shape[1])]), np.append(b, _PADDING)
    batches, log_unit, skipped = _allocate(cover, a, b, budget)
    pool = _pool_size(budget, a.shape[1])
    uniforms, normals = sobol_points(pool, min(cover.longest, a.shape[1]), a.shape[1])

    total, blocks, squares = 0.0, np.zeros(_BLOCKS), 0.0
    d_a, d_b, failed = np.zeros_like(a), np.zeros_like(b), np.zeros_like(beta)
    for batch in batches:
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
        shares = None
        if not cover.disjoint:
            shares = _Shares(cover, rows, a @ points - b[:, None])
            values *= shares.values
        parts = values * batch.point_weights
        total += parts.sum()
        # The first half of the points carries at least half of a term's weight.
        blocks += values.reshape(len(rows), _BLOCKS, -1).mean(axis=2).sum(axis=0)
        squares += (parts.sum(axis=1) ** 2 * -np.expm1(-batch.log_factor)).sum()
        if not full:
            continue
        failed += (directions @ points > beta[:, None]) @ parts.ravel()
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
    spread = np.sqrt(blocks.var(ddof=1) / _BLOCKS + squares) / total
    error = _COVERAGE * spread + np.exp(min(skipped - log_p, 700.0)) + 1e-13
    return Union(float(log_p), float(error), d_beta, d_directions, failed / total)


class _Shares:
    """The part of each point that its own term keeps, from every literal's excess there."""

    def __init__(self, cover: Cover, rows: np.ndarray, excess: np.ndarray) -> None:
        self._cover = cover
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


def _power_of_two(limit: float) -> int:
    return 1 << int(np.log2(limit))


def _pool_size(budget: int, dimension: int) -> int:
    return _power_of_two(min(2 * budget, max(2**22 / dimension, 4096)))


def _allocate(
    cover: Cover, a: np.ndarray, b: np.ndarray, budget: int
) -> tuple[Iterator[_Batch], float, float]:
    """Batches to sample, and the logarithms of the largest term and of all that is left out."""
    gram = a @ a.T
    if cover.count <= TERM_LIMIT:
        terms, log_factor = cover.terms, np.zeros(cover.count)
    else:
        terms, log_factor = _draw_terms(cover, gram[:-1, :-1], b[:-1])
    sizes = np.array([len(term) for term in terms])
    # Padding short terms wastes less than planning each length apart, while the terms are few.
    classes = np.ceil(sizes / 12) if len(terms) <= EQUAL_SHARES else sizes
    groups = []
    for kind in np.unique(classes):
        same = np.flatnonzero(classes == kind)
        size = sizes[same].max()
        for members in np.array_split(same, min(len(same), 1 + len(same) * size**2 // 2**21)):
            rows = np.array([terms[i] + (len(b) - 1,) * (size - sizes[i]) for i in members])
            groups.append((members, plan_terms(rows, gram, b, a.shape[1])))
    log_guess, log_bound = log_factor.copy(), log_factor.copy()
    for members, plan in groups:
        log_guess[members] += plan.log_guess
        log_bound[members] += plan.log_bound
    largest = log_guess.max()
    kept = log_bound >= largest + _NEGLIGIBLE
    skipped = np.logaddexp.reduce(log_bound[~kept], initial=-np.inf)

    pool = _pool_size(budget, a.shape[1])
    if len(terms) <= EQUAL_SHARES:
        wanted = np.full(len(terms), float(_power_of_two(max(budget / len(terms), _BLOCKS))))
    else:
        share = np.exp(0.75 * (log_guess - largest))
        wanted = budget * share / share.sum()
    exponent = np.log2(np.clip(wanted, _BLOCKS, pool))
    # Bit-reversed numbers give the terms separate blocks of the Sobol set while it lasts.
    bits = np.arange(int(np.log2(pool)))
    keys = ((np.arange(len(terms))[:, None] >> bits) & 1) @ (1 << bits[::-1])
    width = max(cover.size, *a.shape)

    def batches() -> Iterator[_Batch]:
        for members, plan in groups:
            power = np.ceil(exponent[members]).astype(int)
            for level in np.unique(power[kept[members]]):
                same, count = np.flatnonzero(kept[members] & (power == level)), 1 << int(level)
                step = max(_CHUNK // (count * width), 1)
                for start in range(0, len(same), step):
                    chosen = same[start : start + step]
                    own = members[chosen]
                    weights = _point_weights(exponent[own], count)
                    yield _Batch(plan[chosen], keys[own], log_factor[own], weights)

    return batches(), float(largest), float(skipped)


def _point_weights(exponent: np.ndarray, count: int) -> np.ndarray:
    """Weights that fade the second half of the points in, so that more points make no jump."""
    grown = exponent - np.log2(count) + 1
    blend = (grown * grown * (3 - 2 * grown))[:, None]
    return np.where(np.arange(count) < count // 2, 2 - blend, blend) / count


def _draw_terms(
    cover: Cover, gram: np.ndarray, b: np.ndarray
) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """A sample of terms too many to list, and the logarithm of how many each stands for.

    Likely terms are clusters of correlated literals. So a literal is picked first, and then a term
    by the probabilities of the other literals given that one.
    """
    # Rounded, so that the sample holds still under small changes.
    b, gram = np.round(b * 4 + 0.13) / 4, np.round(gram * 64) / 64
    deviation = np.sqrt(np.maximum(1 - gram**2, 0.1))
    given = log_ndtr((gram * hazard(b) - b[:, None]) / deviation)
    log_weights = np.hstack([given, 0.5 * given, log_ndtr(-b)[:, None]])
    log_totals = cover.log_sums(log_weights)[-1]
    likely = log_ndtr(-b) + np.minimum(log_totals[: len(b)], 0.0)
    likely = np.exp(likely - logsumexp(likely))
    mixture = np.concatenate([0.6 * likely, 0.3 * likely, [0.1]]) + 1e-300
    rng = np.random.default_rng(0)
    positions = (np.arange(TERM_LIMIT) + 0.5) / TERM_LIMIT
    columns = np.searchsorted(np.cumsum(mixture), positions)
    drawn = cover.draw(log_weights, columns, rng)
    drawn = np.unique(drawn, axis=0)
    log_chance = logsumexp(drawn @ log_weights - log_totals + np.log(mixture), axis=1)
    # Weigh each distinct term by its chance of being drawn at all (Horvitz and Thompson).
    log_expected = log_chance + np.log(TERM_LIMIT)
    rare = log_expected < -30
    log_drawn = np.log(-np.expm1(-np.exp(np.where(rare, 0.0, log_expected))))
    terms = [tuple(np.flatnonzero(row).tolist()) for row in drawn]
    return terms, -np.where(rare, log_expected, log_drawn)
