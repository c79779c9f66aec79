"""The probability that a margin of known moments has been used up by a random loss."""

from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_number
from mdao_rel_fuzzy.distributions import quantiles
from mdao_rel_fuzzy.tail import index_of, pearson_above, tail

_TABLE = np.linspace(-8, 8, 513)
# The panels follow both distributions, so that either may be far narrower than the other.
_LOSS_EDGES = np.linspace(-8, 8, 17)
_MARGIN_EDGES = np.array([-12, -8, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8, 12])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Chance(NamedTuple):
    """`fallback` is the share of the smaller probability that comes from the fallback."""

    failure: Array
    survival: Array
    fallback: Array

    @property
    def beta(self) -> Array:
        return index_of(self.failure, self.survival)


class Loss:
    """What a margin has lost by one time: a number, or a variable independent of the margin.

    The loss is integrated over its own standard normal variable, outside the saddlepoint. Its
    distribution may be far too skewed for four cumulants, and this costs no model runs.
    """

    def __init__(self, distribution: Any = 0.0, label: str = "The degradation") -> None:
        if np.isscalar(distribution) or isinstance(distribution, np.ndarray):
            self._table = np.full(1, as_number(distribution, label))
            return
        self._table = np.maximum.accumulate(quantiles(distribution, _TABLE, label))
        if not np.isfinite(self._table).all():
            raise mr.InputError(f"{label} is not finite within 8 deviations of its median.")
        with np.errstate(over="ignore"):  # the slopes underflow where the loss is all but zero
            self._quantile = interpolate.PchipInterpolator(_TABLE, self._table)

    def _rule(self, moments: Array) -> tuple[Array, Array]:
        """For each row of moments, losses in deviations from the mean margin, and their weights."""
        mean, std = moments[:, :1], moments[:, 1:2]
        if self._table[0] == self._table[-1]:
            return (self._table[0] - mean) / std, np.ones_like(mean)
        crossings = np.interp(mean + std * _MARGIN_EDGES, self._table, _TABLE)
        edges = np.sort(np.hstack([crossings, np.tile(_LOSS_EDGES, (len(moments), 1))]))
        half = np.diff(edges)[..., None] / 2
        nodes = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(moments), -1)
        weights = (half * _WEIGHTS).reshape(nodes.shape) * np.exp(-(nodes**2) / 2)
        return (self._quantile(nodes) - mean) / std, weights / weights.sum(axis=1, keepdims=True)

    def chance(self, moments: Array) -> Chance:
        """The probabilities of failure and survival for each row of moments."""
        z, weights = self._rule(moments)
        below, above, fallback, _ = tail(z, moments[:, 2:3], moments[:, 3:])
        failure, survival = (np.minimum(np.sum(weights * p, axis=1), 1.0) for p in (below, above))
        smaller = np.minimum(failure, survival)
        borrowed = np.sum(weights * fallback * np.minimum(below, above), axis=1)
        share = np.divide(borrowed, smaller, out=np.sum(weights * fallback, 1), where=smaller > 0)
        return Chance(failure, survival, share)

    def pearson_failure(self, moments: Array) -> Array:
        """The probability of failure by three cumulants alone, as a second opinion."""
        z, weights = self._rule(moments)
        return np.sum(weights * pearson_above(-z, -moments[:, 2:3]), axis=1)

    def failure_slopes(self, moments: Array) -> Array:
        """The derivatives of the probability of failure to one row of moments."""
        (z,), (weights,) = self._rule(moments[None])
        _, std, skewness, kurtosis = moments
        to_z, to_skewness, to_kurtosis = tail(z, skewness, kurtosis, slopes=True).slopes
        return np.array([-to_z / std, -to_z * z / std, to_skewness, to_kurtosis]) @ weights
