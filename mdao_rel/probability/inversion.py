"""Quantiles from tail probabilities, for distributions that have no usable inverse."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mdao_rel.arrays import Array

_FARTHEST_SCORE = 38.5
_MOST_STEPS = 200


def normal_score(below: Array, above: Array) -> Array:
    """The standard normal value with these tail probabilities, from the smaller of the two."""
    score = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(np.clip(score, -_FARTHEST_SCORE, _FARTHEST_SCORE))


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]], goal: Array, low: Array, high: Array
) -> Array:
    """Where a rising function of flat arrays meets its goals, by Newton's method within brackets.

    It gives its values and slopes. An entry that has converged is left alone, so that no result
    depends on the others in its batch.
    """
    low, high = np.array(low, dtype=float), np.array(high, dtype=float)
    x, rows, last = (low + high) / 2, np.flatnonzero(low < high), high - low
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        here = x[rows]
        with np.errstate(all="ignore"):
            value, slope = function(here)
            excess = value - goal[rows]
            newton = here - excess / slope
        low[rows], high[rows] = np.where(excess < 0, [here, high[rows]], [low[rows], here])
        is_good = (low[rows] <= newton) & (newton <= high[rows])
        is_good &= np.abs(newton - here) < 0.6 * last[rows]
        x[rows] = np.where(is_good, newton, _middle(low[rows], high[rows]))
        last[rows] = np.where(is_good, np.abs(newton - here), np.inf)
        is_done = (np.abs(excess) < 1e-13) | (np.abs(x[rows] - here) <= 4e-16 * np.abs(here))
        x[rows[is_done & ~is_good]] = here[is_done & ~is_good]
        rows = rows[~is_done]
    return x


def _middle(low: Array, high: Array) -> Array:
    """Halfway in the exponent too, so that a bracket over many decades closes quickly."""
    is_wide = (low * high >= 0) & (np.abs(high - low) > 10 * np.minimum(np.abs(low), np.abs(high)))
    sizes = np.sqrt(np.maximum(np.abs([low, high]), 1e-300))
    return np.where(is_wide, np.sign(low + high) * sizes[0] * sizes[1], (low + high) / 2)
