"""The system index for any correlation, from the rarer of the event and its complement."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri_exp

from mdao_rel.arrays import Array
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system.solution import Solution
from mdao_rel.methods.system.union import Union, union_probability
from mdao_rel.probability.distribution import hazard

# Between these probabilities the estimate passes smoothly to that of the complement.
_BLEND_FROM, _BLEND_TO = 0.55, 0.8
_PATH_WORK = 2500
_MANY_TERMS = 6000
# Over the root of the effort, a relative error that needs no second opinion.
_GOOD_ERROR = 0.8


def sampled_solution(
    diagram: Diagram, beta: np.ndarray, directions: np.ndarray, effort: int, full: bool
) -> Solution:
    """Solve for finite indices, unit directions and an event that is not constant."""
    failure = _estimate(diagram, True, beta, directions, effort, full)
    pf = np.exp(min(failure.log_p, 0.0))
    if pf <= _BLEND_FROM:
        return _as_index(failure, 1.0, directions)
    survival = _estimate(diagram, False, beta, directions, effort, full)
    far = replace(_as_index(survival, -1.0, directions), importance=failure.failed)
    if pf >= _BLEND_TO:
        return far
    near = _as_index(failure, 1.0, directions)
    if not np.isfinite(far.index):
        return near
    t = (pf - _BLEND_FROM) / (_BLEND_TO - _BLEND_FROM)
    weight = t * t * (3 - 2 * t)
    # The weight moves with the first estimate, which therefore counts a little more or less.
    d_weight = -6 * t * (1 - t) / (_BLEND_TO - _BLEND_FROM) * pf * hazard(near.index)
    of_near = 1 - weight + d_weight * (far.index - near.index)
    return Solution(
        float((1 - weight) * near.index + weight * far.index),
        float((1 - weight) * near.error * pf / (1 - pf) + weight * far.error),
        of_near * near.d_beta + weight * far.d_beta,
        of_near * near.d_directions + weight * far.d_directions,
        failure.failed,
    )


def _estimate(
    diagram: Diagram, occurs: bool, beta: Array, directions: Array, effort: int, full: bool
) -> Union:
    """Sample in the way that suits the event's form."""
    cover = diagram.paths(occurs)
    # Disjoint terms are far more precise for each point, but longer and often more numerous.
    if cover.count == 1 or cover.count * cover.longest <= _PATH_WORK:
        budget = effort * min(max(cover.count, 8), 64) // 2
        return union_probability(cover, beta, directions, budget, full=full)
    cover = diagram.primes(occurs)
    size, dimension = len(cover.modes), directions.shape[1]
    cost = cover.size + size + dimension * (1.5 + size / 150) + 10 * cover.longest
    budget = int(effort * np.clip(min(4 * cover.count, 2e4 / cost), 7, 128))
    estimate = partial(union_probability, cover, beta, directions, budget, full=full)
    # A mode that appears both failed and not can bound a sliver, which a ramp would blur away.
    if cover.longest == 1 or len(np.unique(cover.modes)) < size:
        return estimate()
    many = cover.count > _MANY_TERMS
    first = estimate(by_literal=many)
    if first.error < _GOOD_ERROR / np.sqrt(effort):
        return first
    return min(first, estimate(by_literal=not many), key=lambda union: union.error)


def _as_index(union: Union, sign: float, directions: np.ndarray) -> Solution:
    index = -ndtri_exp(min(union.log_p, -1e-3))
    slope = -sign / hazard(index) if np.isfinite(index) else 0.0
    radial = (union.d_directions * directions).sum(axis=1, keepdims=True)
    across = union.d_directions - radial * directions
    slopes = slope * union.d_beta, slope * across
    return Solution(float(sign * index), union.error, *slopes, union.failed)
