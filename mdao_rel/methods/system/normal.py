"""The standard normal distribution far into its tails, and seeded quasi-random draws from it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from mdao_rel.probability.distribution import log_normal_density

_NO_UNDERFLOW = 30.0


class Truncated(NamedTuple):
    """Draws between `low` and `high` (None for no upper end), and the mass of that interval."""

    value: np.ndarray
    log_mass: np.ndarray
    low: np.ndarray
    high: np.ndarray | None
    uniform: np.ndarray

    def slopes(self, upper: bool) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `value` and of `log_mass` to one end of the interval."""
        end = self.high if upper and self.high is not None else self.low
        empty = np.isneginf(self.log_mass)
        at_end = np.where(empty, -np.inf, log_normal_density(end))
        share = 1 - self.uniform if upper else self.uniform
        # The caps only bind where rounding has taken over, at points of no weight.
        of_mass = np.exp(np.minimum(at_end - np.where(empty, 0.0, self.log_mass), 50.0))
        of_value = np.exp(np.minimum(np.log(share) + at_end - log_normal_density(self.value), 0.0))
        return of_value, of_mass if upper else -of_mass


def truncated(low: np.ndarray, high: np.ndarray | None, uniform: np.ndarray) -> Truncated:
    """The values above which lies the share `uniform` of each interval's mass."""
    if high is None and low.max() < _NO_UNDERFLOW:  # much quicker than in logarithms
        mass = ndtr(-low)
        return Truncated(-ndtri(uniform * mass), np.log(mass), low, None, uniform)
    if high is None:
        log_mass = log_ndtr(-low)
        return Truncated(-ndtri_exp(np.log(uniform) + log_mass), log_mass, low, None, uniform)
    # Mirror intervals in the lower tail, where the probabilities of exceedance round to 1.
    mirror = low + high < 0
    near, far = np.where(mirror, -high, low), np.where(mirror, -low, high)
    beyond_near = log_ndtr(-near)
    inside = -np.expm1(np.minimum(log_ndtr(-far) - beyond_near, 0.0))
    passed = np.where(mirror, uniform, 1 - uniform)
    value = -ndtri_exp(beyond_near + np.log1p(-passed * inside))
    with np.errstate(divide="ignore"):
        log_mass = beyond_near + np.log(inside)
    value = np.where(inside > 0, np.where(mirror, -value, value), 0.0)
    return Truncated(value, log_mass, low, high, uniform)


@lru_cache(maxsize=6)
def sobol_points(count: int, uniforms: int, normals: int) -> tuple[np.ndarray, np.ndarray]:
    """A fixed scrambled Sobol set, one point a row: its uniform and its normal coordinates."""
    from scipy.stats import qmc  # slow to import, and not needed for one-factor systems

    sobol = qmc.Sobol(uniforms + normals, bits=30, rng=np.random.default_rng(0))
    points = sobol.random(count)
    points += 2.0**-31  # never exactly 0
    parts = points[:, :uniforms].copy(), ndtri(points[:, uniforms:])
    for part in parts:
        part.flags.writeable = False
    return parts
