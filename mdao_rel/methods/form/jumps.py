"""The nearest failing point of a margin that jumps, found from its sign alone."""

from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.design_point import crossing
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, snapped

_MOST_VARIABLES = 20
_MEMORY = 0.5
_SETTLED = 3e-4


def descend_without_slopes(margin: Margin, start: Array) -> Search[DesignPoint]:
    """The cross-entropy method for the least distance, from a point beyond the surface.

    It takes some hundred runs for each variable, and is not tried with many of them.
    """
    size = len(start)
    sign = 1.0 if (yield from margin.value(np.zeros(size))) > 0 else -1.0
    if size > _MOST_VARIABLES:
        return DesignPoint(start, 0.0, -sign * unit(start), Status.STALLED)
    outward = replace(margin, sign=sign * margin.sign)
    rng, count = np.random.default_rng(size), 8 + 4 * size
    elite = (yield from crossing(outward, start, 0.01))[None]
    covariance = 0.25 * np.eye(size)
    for _ in range(60 * size):
        centre, radii = elite.mean(axis=0), np.linalg.norm(elite, axis=1)
        if len(elite) == count and np.ptp(radii) < _SETTLED:
            break
        trials = snapped(rng.multivariate_normal(centre, covariance, 8 * count, method="eigh"))
        # Only a point nearer than the worst of the elite can join it, so only those are run.
        if len(elite) == count:
            trials = trials[np.linalg.norm(trials, axis=1) < radii[-1]]
        if len(trials := trials[: 2 * count]):
            trials = trials[(yield from outward.values(trials)) <= 0]
        elite = np.concatenate([elite, trials])
        elite = elite[np.argsort(np.linalg.norm(elite, axis=1))[:count]]
        # Measured from the old centre, the spread grows along the way that the elite travels.
        moves = elite - centre
        covariance = _MEMORY * covariance + (1 - _MEMORY) * 1.5 * moves.T @ moves / len(moves)
    nearest = yield from crossing(outward, elite[0], _SETTLED)
    return DesignPoint(nearest, 0.0, -sign * unit(nearest), on_jump=True)
