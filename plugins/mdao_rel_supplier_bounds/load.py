"""The shared load, measured in units of its mean, and integration over it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

import mdao_rel as mr

Array = NDArray[np.float64]
Result = TypeVar("Result")

TINY = 1e-300
_NAMED = (mr.Normal, mr.LogNormal, mr.Gumbel, mr.Weibull, mr.Gamma, mr.Uniform, mr.Exponential)
LOAD_FAMILIES: dict[str, Callable[..., mr.Distribution]] = {f.__name__.lower(): f for f in _NAMED}
_MOST_NODES, _MOST_VALUES = 200_000, 10_000_000
_FARTHEST = 37


def index_of(pf: Any) -> Array:
    """The reliability index of a probability, finite even at 0 and 1."""
    return -ndtri(np.clip(pf, TINY, 1 - 1e-16))


def normal_density(z: Any) -> Array:
    return np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi)


class Load:
    """A load's distribution divided by its mean, at any cov.

    A named distribution keeps its family as the cov changes. Any other is stretched about its mean.
    """

    def __init__(self, load: Any) -> None:
        self._distribution = load
        std: Any
        if isinstance(load, mr.Distribution):
            if load.mean is None:
                raise mr.InputError(f"The load {load!r} needs a mean.")
            mean, std = load.mean, load.std if load.cov is None else load.cov * load.mean
        elif hasattr(getattr(load, "dist", None), "pdf"):
            mean, std = load.mean(), load.std()
        else:
            raise mr.InputError(
                f"The load is a distribution such as Normal(2000, 200), or a frozen continuous "
                f"scipy.stats distribution; not {load!r}."
            )
        if np.size(mean) != 1 or np.size(std) != 1:
            raise mr.InputError("The parts share one load, so its moments cannot be arrays.")
        self.mean, self.std = float(np.ravel(mean)[0]), float(np.ravel(std)[0])
        if not (0 < self.mean < np.inf and self.std < np.inf):
            raise mr.InputError(
                f"The load needs a positive mean and a finite std, not {self.mean:g} and "
                f"{self.std:g}. For a negative load, give its size."
            )
        self.is_normal = type(load) is mr.Normal

    def ratio(self, z: Array, cov: float) -> Array:
        """The load over its mean at the standard normal quantiles `z`."""
        if type(self._distribution) in _NAMED:
            return type(self._distribution)(1.0, cov).from_normal(z)
        return 1 + cov * self._standardised(z)

    def ratio_slope(self, z: Array, cov: float) -> Array:
        """The derivative of `ratio` to the cov."""
        if type(self._distribution) in _NAMED:
            return type(self._distribution)(1.0, cov).from_normal_slopes(z)[2]
        return self._standardised(z)

    def _standardised(self, z: Array) -> Array:
        if isinstance(self._distribution, mr.Distribution):
            values = self._distribution.from_normal(z)
        else:
            tail = ndtr(-np.abs(z))
            values = np.where(z > 0, self._distribution.isf(tail), self._distribution.ppf(tail))
        if np.isnan(values).any():
            raise mr.InputError("The load has no quantiles in its far tails. Use another family.")
        # Some SciPy families give infinite quantiles beyond 1e-16, where the weight is negligible.
        return np.clip((values - self.mean) / (self.std or 1.0), -1e30, 1e30)


@dataclass(frozen=True)
class Rule:
    """The trapezoid rule in the load's standard normal variable, from -half_width to half_width.

    On smooth integrands that vanish at both ends, halving the step squares the error.
    """

    step: float
    half_width: int

    @property
    def size(self) -> int:
        return 2 * round(self.half_width / self.step) + 1

    @property
    def z(self) -> Array:
        return np.linspace(-self.half_width, self.half_width, self.size)

    @property
    def weights(self) -> Array:
        return self.step * normal_density(self.z)


def _half_width_for(probability: float) -> int:
    """How far out the load's tails still matter to a probability."""
    return int(np.clip(np.ceil(index_of(1e-11 * probability)), 10, _FARTHEST))


def first_rule(
    load: Load, load_covs: Sequence[float], factors: Array, least_cov: Array, least_pf: float = 1.0
) -> Rule:
    """A rule that resolves the sharpest strength. `factors` has a (low, high) row for each part."""
    half_width = _half_width_for(least_pf)
    z = np.linspace(-half_width, half_width, 8 * half_width + 1)
    step = 0.125
    for cov in set(load_covs):
        x = load.ratio(z, cov)
        # A strength's distribution rises over a relative change of the load of about its cov.
        near = (x[1:] > 0.7 * factors[:, :1]) & (x[:-1] < 1.4 * factors[:, 1:])
        growth = 4 * np.diff(x) / np.maximum(x[1:], factors[:, :1])
        sharpness = np.max(near * growth / least_cov[:, None])
        step = min(step, 0.3 / max(sharpness, 1.0))
    return Rule(2.0 ** np.floor(np.log2(step)), half_width)


def settle(rule: Rule, parts: int, attempt: Callable[[Rule], tuple[Result, Array]]) -> Result:
    """The result of `attempt` on a rule that is fine and wide enough.

    Besides its result, `attempt` gives the integrands that must be accurate, one a row.
    """

    def affordable(rule: Rule) -> bool:
        return rule.size <= min(_MOST_NODES, _MOST_VALUES / parts)

    if not affordable(rule):
        raise mr.InputError(
            f"{parts:,} parts whose strengths scatter so much less than the load need "
            f"{rule.size:,} integration points each, which is past the limit. Raise the least cov."
        )
    while True:
        result, integrands = attempt(rule)
        terms = integrands * rule.weights
        totals = np.maximum(terms.sum(axis=1), TINY)
        error = np.max(np.abs(terms[:, ::2].sum(axis=1) - terms[:, 1::2].sum(axis=1)) / totals)
        half_width = max(rule.half_width, _half_width_for(totals.min()))
        better = replace(rule, half_width=half_width, step=rule.step / (2 if error > 1e-6 else 1))
        if better == rule:
            return result
        if not affordable(better):
            error = max(error, np.max(ndtr(-rule.half_width) / totals))
            if error > 1e-5:
                warnings.warn(
                    f"The integral over the load may be off by a share of {min(error, 1):.0e}: "
                    "its distribution is too rough, or the strengths scatter too little.",
                    mr.ReliabilityWarning,
                    stacklevel=4,
                )
            return result
        rule = better
