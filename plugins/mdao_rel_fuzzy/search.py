"""Where in a box a cheap function is least and greatest."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from mdao_rel_fuzzy.checks import Array

_MOST_CORNER_AXES = 7
_STEP = 1e-6


@cache
def _pattern(size: int) -> Array:
    """The unit cube's centre, points spread through it, and its corners or a share of them."""
    inside = qmc.Sobol(size, scramble=False).random_base2(7 if size > _MOST_CORNER_AXES else 5)
    if size > _MOST_CORNER_AXES:
        return np.vstack([inside[1:32], np.ones(size), inside >= 0.5])
    return np.vstack([inside[1:], list(product((0.0, 1.0), repeat=size))])


def _placed(lower: Array, upper: Array, unit: Array) -> Array:
    """Rows of the unit cube, which has an axis for each side of some width, moved into the box."""
    free, points = upper > lower, np.tile(lower, (len(unit), 1))
    points[:, free] = lower[free] * (1 - unit) + upper[free] * unit
    return points


def candidates(lower: Array, upper: Array) -> Array:
    """Rows that cover a box, its centre first."""
    free = upper > lower
    if not free.any():
        return lower[None]
    return _placed(lower, upper, _pattern(int(free.sum())))


def extremes(
    function: Callable[[Array], Array],
    lower: Array,
    upper: Array,
    *,
    starts: Array | None = None,
    gradient: Callable[[Array], Array] | None = None,
) -> Array:
    """The point of the least value, and that of the greatest. `function` takes rows.

    The best candidate and the best one off the corners are each refined by a local search.
    Neither result is worse than any row of `starts`.
    """
    free = upper > lower
    if not free.any():
        return np.array([lower, lower])
    points = candidates(lower, upper)
    if starts is not None:
        points = np.vstack([points, np.clip(starts, lower, upper)])
    values, width = function(points), (upper - lower)[free]
    is_inside = np.count_nonzero((points > lower) & (points < upper), axis=1) > 0
    placed = partial(_placed, lower, upper)

    def objective(unit: Array, sign: float) -> tuple[float, Array]:
        if gradient is not None:
            point = placed(unit[None])
            return sign * function(point)[0], sign * gradient(point[0])[free] * width
        steps = np.where(unit > 0.5, -_STEP, _STEP)
        found = sign * function(placed(np.vstack([unit, unit + np.diag(steps)])))
        return found[0], (found[1:] - found[0]) / steps

    best = []
    # In units of the function's range, so that the search stops at a like precision on any box.
    scale = 1 / max(np.ptp(values), 1e-6)
    for sign in (scale, -scale):
        order = np.argsort(sign * values, kind="stable")
        point, least = points[order[0]], sign * values[order[0]]
        for start in dict.fromkeys([order[0], *order[is_inside[order]][:1]]):
            search = optimize.minimize(
                objective,
                (points[start] - lower)[free] / width,
                args=(sign,),
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(0, 1),
                options={"maxiter": 100, "gtol": 1e-5, "ftol": 1e-9},
            )
            if search.fun < least:
                point, least = placed(search.x[None])[0], search.fun
        best.append(point)
    return np.array(best)
