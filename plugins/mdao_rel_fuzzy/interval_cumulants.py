"""The bounds of Wang et al. (2012): an interval for each run, and from those for each cumulant."""

from itertools import product

import numpy as np
from scipy import optimize

from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.cumulants import k_slopes, k_statistics, rescaled, standardized
from mdao_rel_fuzzy.degradation import Loss
from mdao_rel_fuzzy.fuzzy_numbers import box
from mdao_rel_fuzzy.search import candidates
from mdao_rel_fuzzy.surface import MarginSurface


class CumulantBox:
    """The range of each cumulant on its own, when every run may take its own parameters."""

    def __init__(self, surface: MarginSurface, level: float) -> None:
        points = candidates(*box(surface.numbers, level))
        self._middle = surface.replicates(points[0])
        mean, std, skewness, kurtosis = self._middle[0]
        margins = (surface.margins(points) - mean) / std
        # The control variate's correction at the middle, so that a crisp box gives the usual value.
        correction = np.array([0, 1, skewness, kurtosis]) - k_statistics(margins[0])
        least, most = margins.min(axis=0), margins.max(axis=0)
        ends = [[_extreme(order, sign, least, most) for sign in (1, -1)] for order in range(4)]
        corners = correction + np.array(list(product(*ends)))
        self._corners = rescaled(standardized(corners[corners[:, 1] > 0]), mean, std)

    def widened(self, moments: Array, loss: Loss, side: int) -> Array:
        """The moments of the corner that takes the lower (0) or upper (1) bound farthest out.

        `moments` are those of the bound so far. The ends of unrelated intervals often combine to
        cumulants of no distribution; corners without a saddlepoint are passed over.
        """
        rows = np.vstack([moments[0], self._corners])
        chance = loss.chance(rows)
        is_usable = (chance.fallback < 0.5) | (np.arange(len(rows)) == 0)
        best = np.argmax(np.where(is_usable, chance.beta * (1 if side else -1), -np.inf))
        if best == 0:
            return moments
        # The jackknife's scatter about the corner is taken to be that at the middle.
        replicates = rows[best] + self._middle - self._middle[0]
        replicates[:, 1] = rows[best, 1] * self._middle[:, 1] / self._middle[0, 1]
        return replicates


def _extreme(order: int, sign: int, least: Array, most: Array) -> float:
    """One end of a k-statistic's range over the runs' intervals, by local search."""
    middle, count = (least + most) / 2, len(least)

    def objective(y: Array) -> tuple[float, Array]:
        return sign * count * k_statistics(y)[order], sign * count * k_slopes(y)[order]

    if np.array_equal(least, most):
        return float(k_statistics(middle)[order])
    downhill = np.where(objective(middle)[1] > 0, least, most)
    bounds = optimize.Bounds(least, most)
    searches = [
        optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds)
        for start in (middle, downhill)
    ]
    return sign * min(search.fun for search in searches) / count
