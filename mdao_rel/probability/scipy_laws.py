"""SciPy's continuous distributions, in all their forms, behind `Distribution`."""

from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Marks
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution, Slopes, log_normal_density
from mdao_rel.probability.inversion import increasing_root, normal_score

# Beyond this score a quantile is tested, and must come back to within this much.
_TRUSTED_SCORE, _ROUND_TRIP = 5.0, 1e-6
_KERNEL_NUMBERS = 2_000_000


class ScipyDistribution(Distribution):
    """A continuous distribution with the methods of a frozen one. Its moments are fixed."""

    _fixed_shape = True
    _parameters = property(lambda self: {})

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        median = np.asarray(frozen.median(), dtype=float)
        if not np.all(np.isfinite(median)):
            raise InputError(f"The parameters of {self!r} are outside its domain.")
        mean, std = frozen.mean(), frozen.std()
        self._has_variance = bool(np.all(np.isfinite(std)))
        # One without moments still needs a nominal value and a scale for difference steps.
        half_width = (frozen.isf(special.ndtr(-1)) - frozen.ppf(special.ndtr(-1))) / 2
        mean = np.where(np.isfinite(mean), mean, median)
        super().__init__(mean, np.where(np.isfinite(std), std, half_width))

    def __repr__(self) -> str:
        return described(self.frozen)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return getattr(self.frozen, "given", self.frozen)

    def _tails(self, x: Array) -> tuple[Array, Array, Array]:
        return self.frozen.cdf(x), self.frozen.sf(x), self.frozen.logpdf(x)

    def _score(self, x: Array, mean: Array, std: Array) -> Array:
        return normal_score(self.frozen.cdf(x), self.frozen.sf(x))

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        with np.errstate(all="ignore"):
            x = self._quantiles(z)
            if np.any(is_far := np.broadcast_to(np.abs(z) > _TRUSTED_SCORE, x.shape)):
                is_off = is_far & ~(np.abs(self._score(x, mean, std) - z) < _ROUND_TRIP)
                # Where the range ends, the value has merely rounded onto its end.
                ends = self.frozen.support()
                is_off &= ~np.isclose(x, np.where(z > 0, ends[1], ends[0]), 1e-9, 0) | np.isinf(x)
                x = np.where(is_off, self._inverted(z, is_off), x) if is_off.any() else x
        return x

    def _quantiles(self, z: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        return np.where(z > 0, self.frozen.isf(tail), self.frozen.ppf(tail))

    def _inverted(self, z: Array, is_wanted: Marks) -> Array:
        """Far quantiles by bisection of the tail probability, outwards from a trusted one."""
        z, (mean, std) = np.broadcast_to(z, is_wanted.shape), self._moments()
        side, inner = np.sign(z), self._quantiles(np.sign(z) * (_TRUSTED_SCORE - 0.5))
        low, high = np.full((2, *z.shape), np.reshape([-40.0, 300.0], (2, *[1] * z.ndim)))
        for _ in range(58):  # over the logarithm of the distance
            middle = (low + high) / 2
            is_short = side * (z - self._score(inner + side * std * np.exp(middle), mean, std)) > 0
            low, high = np.where(is_short, [middle, high], [low, middle])
        return np.asarray(inner + side * std * np.exp(low))

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        log_density = self.frozen.logpdf(self.value_at(z, mean, std))
        # The density is zero only where the value has rounded onto the end of its range.
        slope = np.exp(log_normal_density(z) - np.where(log_density > -np.inf, log_density, np.inf))
        return slope, np.zeros_like(z), np.zeros_like(z)


def described(law: Any) -> str:
    if hasattr(law, "dist"):
        words = [*map(str, law.args), *(f"{k}={v}" for k, v in law.kwds.items())]
        return f"scipy.stats.{law.dist.name}({', '.join(words)})"
    return str(law) if hasattr(law, "given") else f"scipy.stats.{type(law).__name__}(...)"


class AsFrozen:
    """One of SciPy's newer distributions, under the names of a frozen one's methods."""

    def __init__(self, given: Any) -> None:
        self.given, self.std = given, given.standard_deviation
        self.sf, self.ppf, self.isf = given.ccdf, given.icdf, given.iccdf

    def __getattr__(self, name: str) -> Any:
        if name not in ("cdf", "logpdf", "logpmf", "mean", "median", "support"):
            raise AttributeError(name)
        return getattr(self.given, name)

    def __str__(self) -> str:
        return "scipy.stats." + " ".join(str(self.given).split())


class KernelDensity:
    """A `gaussian_kde` of one variable, with a frozen distribution's methods."""

    def __init__(self, given: Any) -> None:
        if given.d != 1:
            raise InputError(f"A kernel density must be of one variable, not of {given.d}.")
        self.given, self._centres, self._weights = given, given.dataset[0], given.weights
        self._width = float(np.sqrt(given.covariance[0, 0]))

    def __str__(self) -> str:
        return f"scipy.stats.gaussian_kde({len(self._centres)} values, width={self._width:.6g})"

    def _summed(self, kernel: Any, x: Any) -> Array:
        flat = np.ravel(x)
        parts = np.array_split(flat, len(flat) * len(self._centres) // _KERNEL_NUMBERS + 1)
        each = (kernel((part[:, None] - self._centres) / self._width) for part in parts)
        return np.concatenate([(own * self._weights).sum(axis=1) for own in each]).reshape(
            np.shape(x)
        )

    def cdf(self, x: Any) -> Array:
        return self._summed(special.ndtr, x)

    def sf(self, x: Any) -> Array:
        return self._summed(lambda t: special.ndtr(-t), x)

    def logpdf(self, x: Any) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._summed(lambda t: np.exp(log_normal_density(t)), x) / self._width)

    def quantiles(self, z: Any) -> Array:
        def score(x: Array) -> tuple[Array, Array]:
            found = normal_score(self.cdf(x), self.sf(x))
            return found, np.exp(self.logpdf(x) - log_normal_density(found))

        flat = np.ravel(z).astype(float)
        ends = (end + self._width * flat for end in (self._centres.min(), self._centres.max()))
        return increasing_root(score, flat, *ends).reshape(np.shape(z))

    def ppf(self, tail: Any) -> Array:
        return self.quantiles(special.ndtri(tail))

    def isf(self, tail: Any) -> Array:
        return self.quantiles(-special.ndtri(tail))

    def median(self) -> Array:
        return self.quantiles(0.0)

    def mean(self) -> float:
        return float(self._weights @ self._centres)

    def std(self) -> float:
        return float(np.sqrt(self._weights @ (self._centres - self.mean()) ** 2 + self._width**2))


class KernelDistribution(ScipyDistribution):
    """Its quantiles are right in both tails as they are."""

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return np.asarray(self.frozen.quantiles(z))
