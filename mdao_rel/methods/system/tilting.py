"""How to sample an intersection of half-spaces: the order of the variables, and their shift.

A term is the set of standard normal points u with a_i . u >= b_i for each of its rows. Some rows
are pivots, and orthogonalising those gives the axes along which u is drawn, one after another.
A row that (nearly) depends on the pivots gets no axis, and bounds the last one that it involves.
The shift is the minimax tilt of Botev (2017), which keeps the weights level in the far tail.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import log_ndtr

from mdao_rel.arrays import Array, Indices
from mdao_rel.probability.distribution import hazard

# A row with less deviation than this left over would make a steep integrand as a pivot.
_LEAST_PIVOT = 0.05
_NEGLIGIBLE_COEFFICIENT = 1e-4
# A change of order moves the estimate by its error. So the written order is kept unless another
# row is clearly more restrictive, and the ties of a symmetric design do not sit on such a step.
_ORDER_PREFERENCE = 0.83
# Keeps the tilt finite when a term is empty.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Plan:
    """Terms padded to equally many rows. The first axis of every array runs over the terms."""

    rows: np.ndarray  # the literals, pivots first
    rank: np.ndarray  # the number of pivots
    axis: np.ndarray  # the axis that each row bounds, or -1 for padding
    scale: np.ndarray  # each row's coefficient on its axis, reduced where rows share the axis
    level: np.ndarray  # where each row cuts its axis, at the centre of the tilt
    pull: np.ndarray  # the centre of the tilt is the sum of pull_i a_i
    log_guess: np.ndarray  # roughly the term's probability
    log_bound: np.ndarray  # never less than the term's probability

    def __getitem__(self, terms: np.ndarray) -> "Plan":
        return Plan(*(getattr(self, field.name)[terms] for field in fields(self)))


def plan_terms(rows: np.ndarray, gram: np.ndarray, offsets: np.ndarray, dimension: int) -> Plan:
    """Plan the terms `rows`, given every literal's offset b and the products a_i . a_j.

    Short terms are padded with a literal that always holds: a = 0 and b far below zero.
    """
    each = np.arange(len(rows))[:, None]
    products = gram[rows[:, :, None], rows[:, None, :]]
    order, rank, factor = _pivots(products, offsets[rows], dimension)
    rows, factor = rows[each, order], factor[each, order]
    products, b = gram[rows[:, :, None], rows[:, None, :]], offsets[rows]

    involved = np.abs(factor) > _NEGLIGIBLE_COEFFICIENT
    axis = factor.shape[2] - 1 - np.argmax(involved[:, :, ::-1], axis=2)
    padding = ~involved.any(axis=2)
    axis[padding] = -1
    sharing = (axis[:, :, None] == axis[:, None, :]).sum(axis=2)
    scale = np.abs(factor[each, np.arange(rows.shape[1]), axis]) / np.sqrt(sharing)
    scale[padding] = 1.0

    level = _solve_levels(products, b, scale)
    rate = hazard(level)
    pull = rate / scale
    half_square = 0.5 * np.einsum("ki,kij,kj->k", pull, products, pull)
    log_bound = np.minimum(half_square - (pull * b).sum(axis=1), log_ndtr(-b.max(axis=1)))
    # Only the ridge, or rounding, lets rows meet so much farther out than any of them lies.
    log_bound[log_bound < -0.5 * b.shape[1] * (100 * (10 + np.abs(b).max(axis=1))) ** 2] = -np.inf
    log_guess = (log_ndtr(-level) + 0.5 * rate**2).sum(axis=1) - half_square
    return Plan(rows, rank, axis, scale, level, pull, np.minimum(log_guess, log_bound), log_bound)


def smooth_guess(rows: Indices, gram: Array, offsets: Array) -> tuple[Array, Array]:
    """A rougher `log_guess` that no order affects, and the pull that gives its derivatives.

    It is stationary in the pull, so its derivatives are -pull_i to b_i, and pull_i pull_j / 2 to
    each product a_i . a_j.
    """
    products, b = gram[rows[:, :, None], rows[:, None, :]], offsets[rows]
    level = _solve_levels(products, b, np.ones_like(b))
    pull = hazard(level)
    half_square = 0.5 * np.einsum("ki,kij,kj->k", pull, products, pull)
    own = log_ndtr(-level) + pull * (level - 0.5 * pull - b)
    return half_square + own.sum(axis=1), pull


def pull_adjoint(plan: Plan, products: Array, d_pull: Array) -> tuple[Array, Array]:
    """Carry a derivative to `pull` back to the offsets and to `scale`, by the tilt's equations."""
    rate, excess, slope = _hazard_terms(plan.level)
    jacobian = _jacobian(products, plan.scale, slope)
    through = np.linalg.solve(jacobian.transpose(0, 2, 1), (d_pull * slope / plan.scale)[..., None])
    d_offsets = through[..., 0]
    return d_offsets, d_offsets * (rate + excess - 1 / excess)


def _pivots(
    products: np.ndarray, b: np.ndarray, dimension: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cholesky factors that take the most restrictive row first: (order, rank, factor)."""
    count, size = b.shape
    each = np.arange(count)
    factor = np.zeros((count, size, min(size, dimension)))
    variance, distance = products.diagonal(axis1=1, axis2=2).copy(), b.copy()
    place = np.tile(np.arange(size, 2 * size), (count, 1))
    rank = np.zeros(count, dtype=int)
    for j in range(factor.shape[2]):
        free = variance > _LEAST_PIVOT**2
        going = free.any(axis=1)
        if not going.any():
            break
        deviation = np.sqrt(np.where(free, variance, 1.0))
        score = np.where(free, distance / deviation, -np.inf)
        pivot = np.argmax(score >= score.max(axis=1, keepdims=True) - _ORDER_PREFERENCE, axis=1)
        explained = (factor[:, :, :j] @ factor[each, pivot, :j, None])[..., 0]
        column = (products[each, pivot] - explained) * (going / deviation[each, pivot])[:, None]
        factor[:, :, j] = column
        variance -= column**2
        distance -= column * hazard(score[each, pivot])[:, None]
        place[each[going], pivot[going]] = j
        rank += going
    return np.argsort(place, axis=1), rank, factor


def _hazard_terms(level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The hazard, its excess over `level` and its derivative, free of cancellation."""
    rate = hazard(level)
    far = level > 100
    inverse = 1 / np.where(far, level, 1.0)
    excess = np.where(far, inverse * (1 - 2 * inverse**2 + 10 * inverse**4), rate - level)
    return rate, excess, np.minimum(rate * excess, 1.0)


def _jacobian(products: np.ndarray, scale: np.ndarray, slope: np.ndarray) -> np.ndarray:
    jacobian = products * (slope / scale)[:, None, :]
    diagonal = np.arange(scale.shape[1])
    jacobian[:, diagonal, diagonal] += scale * (1 - slope) + _RIDGE * slope / scale
    return jacobian


def _solve_levels(products: np.ndarray, b: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Newton's method for a centre that clears each row by the mean of its truncated axis.

    Any tilt gives an unbiased estimate, so a term that does not converge only loses precision.
    """
    if b.shape[1] == 1:
        return b.copy()

    def residual(terms: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, excess, slope = _hazard_terms(level)
        pull = rate / scale[terms]
        reached = (products[terms] @ pull[..., None])[..., 0] + _RIDGE * pull
        return reached - b[terms] - scale[terms] * excess, slope

    level = np.minimum(b, b * scale)
    active = np.arange(len(b))
    miss, slope = residual(active, level)
    tolerance = 1e-10 * (1 + np.abs(b).max(axis=1))
    for _ in range(80):
        jacobian = _jacobian(products[active], scale[active], slope)
        step = -np.linalg.solve(jacobian, miss[..., None])[..., 0]
        before = np.linalg.norm(miss, axis=1)
        for _ in range(30):
            miss, slope = residual(active, level[active] + step)
            after = np.linalg.norm(miss, axis=1)
            # Some growth is allowed, since a strict descent crawls when rows enter and leave.
            worse = after > 4 * before + tolerance[active]
            if not worse.any():
                break
            step[worse] *= 0.25
        level[active] += step
        rounding = 1e-14 * (np.abs(level[active]) / scale[active]).max(axis=1)
        going = after > tolerance[active] + rounding
        active, miss, slope = active[going], miss[going], slope[going]
        if not len(active):
            break
    return level
