"""Lifetime distributions fitted to rows of data: location-scale families in time or its log."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mdao_rel_fuzzy.checks import Array

LEAST_LIFETIMES, MOST_LIFETIMES = 3, 2000


@dataclass(frozen=True)
class Family:
    """Normal fits take the sample's mean and deviation, and Weibull the greatest likelihood."""

    is_logarithmic: bool
    is_weibull: bool

    def axis(self, times: Array | float) -> Array:
        """The time on the axis along which the distribution only shifts and stretches."""
        with np.errstate(divide="ignore"):
            return np.log(times) if self.is_logarithmic else np.asarray(times)

    def fit(self, lifetimes: Array) -> tuple[Array, Array]:
        """The location and scale for each row."""
        y = self.axis(lifetimes)
        if self.is_weibull:
            return _smallest_value_fit(y)
        return y.mean(axis=-1), y.std(axis=-1, ddof=1)

    def fit_slopes(self, lifetimes: Array) -> Array:
        """The derivatives of one row's location and scale to each lifetime."""
        (location, scale), count = self.fit(lifetimes), len(lifetimes)
        r = (self.axis(lifetimes) - location) / scale
        if self.is_weibull:
            # The likelihood equations, mean(e**r) = 1 and mean(r e**r - r) = 1, keep holding.
            to_r = np.array([np.exp(r), (1 + r) * np.exp(r) - 1])
            slopes = np.linalg.solve(np.column_stack([to_r.sum(axis=1), to_r @ r]), to_r)
        else:
            slopes = np.array([np.full(count, 1 / count), r / (count - 1)])
        return slopes / lifetimes if self.is_logarithmic else slopes

    def failure(self, standard: Array) -> Array:
        """The probability of failure by a time that is `standard` scales past the location."""
        if self.is_weibull:
            return -np.expm1(-np.exp(np.minimum(standard, 700)))
        return special.ndtr(standard)

    def moments(self, location: Array, scale: Array) -> Array:
        """The mean and the standard deviation of the lifetime."""
        if not self.is_logarithmic:
            return np.array([location, scale])
        if self.is_weibull:
            first, second = special.gammaln(1 + scale), special.gammaln(1 + 2 * scale)
        else:
            first, second = scale**2 / 2, 2 * scale**2
        mean = np.exp(location + first)
        return np.array([mean, mean * np.sqrt(np.expm1(second - 2 * first))])


FAMILIES = {
    "normal": Family(is_logarithmic=False, is_weibull=False),
    "lognormal": Family(is_logarithmic=True, is_weibull=False),
    "weibull": Family(is_logarithmic=True, is_weibull=True),
}


def _smallest_value_fit(y: Array) -> tuple[Array, Array]:
    top = y.max(axis=-1, keepdims=True)
    gap = top - y.mean(axis=-1, keepdims=True)
    below = (y - top) / gap
    # In these units the scale solves: scale = 1 + the mean of `below` under the weights.
    low, high, scale = np.zeros_like(top), np.ones_like(top), np.full_like(top, 0.5)
    for _ in range(100):
        weights = special.softmax(below / scale, axis=-1)
        mean = np.sum(weights * below, axis=-1, keepdims=True)
        excess = scale - 1 - mean
        if np.abs(excess).max() < 1e-14:
            break
        variance = np.sum(weights * (below - mean) ** 2, axis=-1, keepdims=True)
        low, high = np.where(excess < 0, scale, low), np.where(excess > 0, scale, high)
        newton = scale - excess / (1 + variance / scale**2)
        scale = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
    shift = scale * np.log(np.exp(below / scale).mean(axis=-1, keepdims=True))
    return (top + gap * shift)[..., 0], (gap * scale)[..., 0]
