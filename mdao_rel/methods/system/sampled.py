"""The system index for any correlation, from the rarer of the event and its complement."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp

from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system.normal import hazard
from mdao_rel.methods.system.solution import Solution
from mdao_rel.methods.system.union import Union, union_probability

# Between these probabilities the estimate passes smoothly to that of the complement.
_BLEND_FROM, _BLEND_TO = 0.55, 0.8


def sampled_solution(
    diagram: Diagram, beta: np.ndarray, directions: np.ndarray, budget: int, full: bool
) -> Solution:
    """Solve for finite indices, unit directions and an event that is not constant."""
    failure = union_probability(diagram.failure_cover, beta, directions, budget, full)
    pf = np.exp(min(failure.log_p, 0.0))
    if pf <= _BLEND_FROM:
        return _as_index(failure, 1.0, directions)
    survival = union_probability(diagram.survival_cover, beta, directions, budget, full)
    far = replace(_as_index(survival, -1.0, directions), importance=failure.failed)
    if pf >= _BLEND_TO:
        return far
    near = _as_index(failure, 1.0, directions)
    if not np.isfinite(far.index):
        return near
    t = (pf - _BLEND_FROM) / (_BLEND_TO - _BLEND_FROM)
    weight = t * t * (3 - 2 * t)
    # The weight moves with the first estimate, which therefore counts a little more or less.
    d_weight = -6 * t * (1 - t) / (_BLEND_TO - _BLEND_FROM) * pf * hazard(np.float64(near.index))
    of_near = 1 - weight + d_weight * (far.index - near.index)
    return Solution(
        float((1 - weight) * near.index + weight * far.index),
        float((1 - weight) * near.error * pf / (1 - pf) + weight * far.error),
        of_near * near.d_beta + weight * far.d_beta,
        of_near * near.d_directions + weight * far.d_directions,
        failure.failed,
    )


def _as_index(union: Union, sign: float, directions: np.ndarray) -> Solution:
    index = -ndtri_exp(min(union.log_p, -1e-3))
    slope = -sign / hazard(index) if np.isfinite(index) else 0.0
    radial = (union.d_directions * directions).sum(axis=1, keepdims=True)
    across = union.d_directions - radial * directions
    return Solution(
        float(sign * index), union.error, slope * union.d_beta, slope * across, union.failed
    )
