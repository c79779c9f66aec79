"""The bounds of Wang et al. (2012): an interval for each run, and from those for each cumulant."""

import numpy as np
from scipy import optimize

from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.cumulants import k_slopes, k_statistics, standardized
from mdao_rel_fuzzy.search import candidates
from mdao_rel_fuzzy.surface import MarginSurface


class CumulantBox:
    """The range of each cumulant on its own, when every run may take its own parameters.

    Its points are cumulants of the margin in deviations from its mean at the middle of the box.
    """

    def __init__(self, surface: MarginSurface, lower: Array, upper: Array) -> None:
        points = candidates(lower, upper)
        self._middle = surface.replicates(points[0])
        mean, std, skewness, kurtosis = self._middle[0]
        margins = (surface.margins(points) - mean) / std
        # The control variate's correction at the middle, so that a crisp box gives the usual value.
        correction = np.array([0, 1, skewness, kurtosis]) - k_statistics(margins[0])
        least, most = margins.min(axis=0), margins.max(axis=0)
        self.lower, self.upper = correction + np.array(
            [[_extreme(order, sign, least, most) for order in range(4)] for sign in (1, -1)]
        )

    def moments(self, points: Array) -> Array:
        mean, std = self._middle[0, :2]
        # The ends of unrelated intervals can combine to a variance of nothing.
        cumulants = np.maximum(points, [-np.inf, 1e-6, -np.inf, -np.inf])
        return standardized(cumulants) * [std, std, 1, 1] + [mean, 0, 0, 0]

    def replicates(self, point: Array) -> Array:
        """The moments at a point, with the jackknife's scatter about them as at the middle."""
        (moments,), middle = self.moments(point[None]), self._middle
        rows = moments + middle - middle[0]
        rows[:, 1] = moments[1] * middle[:, 1] / middle[0, 1]
        return rows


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
