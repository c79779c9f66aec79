"""The named distributions. Each works from the nearer tail, and so is accurate to |z| = 37."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.errors import InputError
from mdao_rel.probability import shapes
from mdao_rel.probability.distribution import Distribution, Slopes, log_normal_density

_GUMBEL_SCALE_PER_STD = np.sqrt(6) / np.pi


def _positive(value: ArrayLike, label: str) -> Array:
    numbers = as_numbers(value, label)
    if np.any(numbers <= 0):
        raise InputError(f"{label} must be positive: {value!r}.")
    return numbers


def _exponential(z: Array) -> tuple[Array, Array]:
    """The unit exponential variable at z, and its slope."""
    log_survival = special.log_ndtr(-z)
    return -log_survival, np.exp(log_normal_density(z) - log_survival)


class _Named(Distribution):
    _is_named = _fixed_shape = True


class Normal(_Named):
    """The normal distribution.

    Parameters
    ----------
    mean : array_like, optional
        The mean. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return stats.norm(mean, std)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return mean + std * z

    def _score(self, x: Array, mean: Array, std: Array) -> Array:
        return np.asarray(np.clip((x - mean) / np.maximum(std, 1e-150), -37.0, 37.0))

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        one = np.ones(z.shape)
        return std * one, one, z


class Uniform(_Named):
    """The uniform distribution, which spans sqrt(3) deviations to either side of its mean.

    Parameters
    ----------
    mean : array_like, optional
        The mean. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    @classmethod
    def from_bounds(cls, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Make the distribution between two values.

        Parameters
        ----------
        lower, upper : array_like
            The ends.

        Returns
        -------
        Uniform
            The distribution.

        Raises
        ------
        InputError
            If `upper` is not above `lower`.
        """
        start = as_numbers(lower, "lower")
        width = _positive(as_numbers(upper, "upper") - start, "upper - lower")
        return cls(start + width / 2, width / np.sqrt(12))

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return stats.uniform(mean - np.sqrt(3) * std, np.sqrt(12) * std)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        radius = np.sign(z) * np.sqrt(3) * std
        return (mean + radius) - 2 * radius * special.ndtr(-np.abs(z))

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        slope = np.sqrt(12) * std * np.exp(log_normal_density(z))
        return slope, np.ones_like(z), np.sqrt(3) * special.erf(z / np.sqrt(2))


class Exponential(_Named):
    """The exponential distribution, shifted to fit both moments: it starts at `mean - std`.

    Parameters
    ----------
    mean : array_like, optional
        The mean. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    @classmethod
    def from_rate(cls, rate: ArrayLike, start: ArrayLike = 0.0) -> Self:
        """Make the distribution with the survival function ``exp(-rate * (x - start))``.

        Parameters
        ----------
        rate : array_like
            The hazard rate.
        start : array_like, optional
            The least value.

        Returns
        -------
        Exponential
            The distribution.

        Raises
        ------
        InputError
            If `rate` is not positive.
        """
        std = 1 / _positive(rate, "rate")
        return cls(as_numbers(start, "start") + std, std)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return stats.expon(mean - std, std)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return (mean - std) - std * special.log_ndtr(-z)

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        value, slope = _exponential(z)
        return std * slope, np.ones_like(z), value - 1


class Gumbel(_Named):
    """The Gumbel distribution of largest values.

    Parameters
    ----------
    mean : array_like, optional
        The mean. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    @classmethod
    def from_location_scale(cls, location: ArrayLike, scale: ArrayLike) -> Self:
        """Make the distribution function ``exp(-exp(-(x - location) / scale))``.

        Parameters
        ----------
        location, scale : array_like
            The mode, and the scale.

        Returns
        -------
        Gumbel
            The distribution.

        Raises
        ------
        InputError
            If `scale` is not positive.
        """
        width = _positive(scale, "scale")
        mean = as_numbers(location, "location") + np.euler_gamma * width
        return cls(mean, width / _GUMBEL_SCALE_PER_STD)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        scale = std * _GUMBEL_SCALE_PER_STD
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return mean - std * _GUMBEL_SCALE_PER_STD * (np.log(-special.log_ndtr(z)) + np.euler_gamma)

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        value, slope = _exponential(-z)
        standard = -_GUMBEL_SCALE_PER_STD * (np.log(value) + np.euler_gamma)
        return std * _GUMBEL_SCALE_PER_STD * slope / value, np.ones_like(z), standard


class _Positive(_Named):
    """A distribution whose value is its mean times a ratio that depends on z and the cov alone."""

    _positive = True
    _fixed_shape = False

    def _ratio(self, z: Array, cov: Array) -> Array:
        raise NotImplementedError

    def _ratio_slopes(self, z: Array, cov: Array, ratio: Array) -> tuple[Array, Array]:
        """The derivatives of the ratio to z and to the cov."""
        raise NotImplementedError

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return mean * self._ratio(z, std / mean)

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        cov = std / mean
        ratio = self._ratio(z, cov)
        to_z, to_cov = self._ratio_slopes(z, cov, ratio)
        return mean * to_z, ratio - cov * to_cov, to_cov


class LogNormal(_Positive):
    """The lognormal distribution, by the moments of the variable and not of its logarithm.

    Parameters
    ----------
    mean : array_like, optional
        The mean, which is positive. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    @classmethod
    def from_log(cls, mu: ArrayLike, sigma: ArrayLike) -> Self:
        """Make the distribution from the moments of its natural logarithm.

        Parameters
        ----------
        mu, sigma : array_like
            The mean and the standard deviation of the logarithm.

        Returns
        -------
        LogNormal
            The distribution.

        Raises
        ------
        InputError
            If `sigma` is not positive.
        """
        variance = _positive(sigma, "sigma") ** 2
        mean = np.exp(as_numbers(mu, "mu") + variance / 2)
        return cls(mean, mean * np.sqrt(np.expm1(variance)))

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        variance = np.log1p((std / mean) ** 2)
        return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))

    def _ratio(self, z: Array, cov: Array) -> Array:
        variance = np.log1p(cov**2)
        return np.exp(np.sqrt(variance) * z - variance / 2)

    def _ratio_slopes(self, z: Array, cov: Array, ratio: Array) -> tuple[Array, Array]:
        sigma = np.sqrt(np.log1p(cov**2))
        cov_per_sigma = np.divide(cov, sigma, out=np.ones_like(cov), where=sigma > 0)
        return ratio * sigma, ratio * (z - sigma) * cov_per_sigma / (1 + cov**2)


class Weibull(_Positive):
    """The two-parameter Weibull distribution of smallest values, which starts at zero.

    Parameters
    ----------
    mean : array_like, optional
        The mean, which is positive. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    @classmethod
    def from_shape_scale(cls, shape: ArrayLike, scale: ArrayLike) -> Self:
        """Make the distribution with the survival function ``exp(-(x / scale) ** shape)``.

        Parameters
        ----------
        shape, scale : array_like
            The Weibull modulus, and the characteristic value.

        Returns
        -------
        Weibull
            The distribution.

        Raises
        ------
        InputError
            If either is not positive.
        """
        exponent = 1 / _positive(shape, "shape")
        mean = _positive(scale, "scale") * special.gamma(1 + exponent)
        return cls(mean, mean * shapes.weibull_cov(exponent)[0])

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        exponent = shapes.weibull_exponent(std / mean)
        return stats.weibull_min(1 / exponent, scale=mean / special.gamma(1 + exponent))

    def _ratio(self, z: Array, cov: Array) -> Array:
        exponent = shapes.weibull_exponent(cov)
        return np.exp(exponent * np.log(-special.log_ndtr(-z)) - special.gammaln(1 + exponent))

    def _ratio_slopes(self, z: Array, cov: Array, ratio: Array) -> tuple[Array, Array]:
        exponent = shapes.weibull_exponent(cov)
        value, slope = _exponential(z)
        to_exponent = ratio * (np.log(value) - special.digamma(1 + exponent))
        return ratio * exponent * slope / value, to_exponent / shapes.weibull_cov(exponent)[1]


class Gamma(_Positive):
    """The gamma distribution, which starts at zero.

    Parameters
    ----------
    mean : array_like, optional
        The mean, which is positive. Without it, the value of the model's input is the mean.
    std, cov : array_like, optional
        The standard deviation, or else the coefficient of variation.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.
    """

    # Below this cov the incomplete gamma function loses digits, and a series in the cov has none
    # left to gain.
    _NEARLY_NORMAL = 3e-3

    @classmethod
    def from_shape_scale(cls, shape: ArrayLike, scale: ArrayLike) -> Self:
        """Make the distribution with a density like ``x ** (shape - 1) * exp(-x / scale)``.

        Parameters
        ----------
        shape, scale : array_like
            The two parameters, whose product is the mean.

        Returns
        -------
        Gamma
            The distribution.

        Raises
        ------
        InputError
            If either is not positive.
        """
        k, theta = _positive(shape, "shape"), _positive(scale, "scale")
        return cls(k * theta, np.sqrt(k) * theta)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return stats.gamma((mean / std) ** 2, scale=std**2 / mean)

    def _ratio(self, z: Array, cov: Array) -> Array:
        shape = np.maximum(cov, self._NEARLY_NORMAL) ** -2.0
        tail = special.ndtr(-np.abs(z))
        exact = np.where(z > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail))
        series = shapes.gamma_series(z, cov)[0]
        return np.where(cov < self._NEARLY_NORMAL, series, exact / shape)

    def _ratio_slopes(self, z: Array, cov: Array, ratio: Array) -> tuple[Array, Array]:
        safe_cov = np.maximum(cov, self._NEARLY_NORMAL)
        shape = safe_cov**-2.0
        value = np.maximum(shape * ratio, np.finfo(float).tiny)
        log_density = (shape - 1) * np.log(value) - value - special.gammaln(shape)
        to_z = np.exp(log_normal_density(z) - log_density) / shape
        to_cov = 2 / safe_cov * (ratio - shapes.gamma_quantile_slope(value, shape))
        _, series_to_z, series_to_cov = shapes.gamma_series(z, cov)
        near = cov < self._NEARLY_NORMAL
        return np.where(near, series_to_z, to_z), np.where(near, series_to_cov, to_cov)
