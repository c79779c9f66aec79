"""What every distribution offers: a map from a standard normal variable, with its slopes."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.errors import InputError

Slopes = tuple[Array, Array, Array]


def log_normal_density(z: Array | float) -> Array:
    return -0.5 * np.square(z) - 0.5 * np.log(2 * np.pi)


def hazard(z: Array | float) -> Array:
    """The normal density at z over the probability beyond it, which is also the mean there."""
    return np.sqrt(2 / np.pi) / special.erfcx(np.maximum(z, -25.0) / np.sqrt(2))


class Distribution(ABC):
    """The distribution of one variable, given by the moments of the variable itself.

    Subclass it for a family of your own: write `value_at` and `slopes_at`, and try the class with
    `check_extension`. It can then be centred on a design variable, and correlated with others. A
    further parameter, such as a shape, is an attribute that your own ``__init__`` sets.

    Parameters
    ----------
    mean : array_like, optional
        The mean. Without it the distribution is centred on the value of the model's input, so
        that a design variable moves it. An array gives each entry of an input its own.
    std : array_like, optional
        The standard deviation. Zero makes a constant.
    cov : array_like, optional
        The coefficient of variation, in place of `std`, which is then ``cov * abs(mean)``.

    Raises
    ------
    InputError
        If both or neither of `std` and `cov` are given, or a moment is impossible.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> float(mr.Normal(100, cov=0.2).from_normal(3))
    160.0
    """

    _positive = False
    _has_variance = True
    # True where the moments only shift and stretch it, so that they leave correlations alone.
    _fixed_shape = False
    # False where the mean and the std are those of another distribution, from which it is made.
    _states_its_moments: ClassVar[bool] = True
    # True where the class and the moments say everything, so that one object can stand for another.
    _is_named: ClassVar[bool] = False

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
    ) -> None:
        kind = type(self).__name__
        if (std is None) == (cov is None):
            raise InputError(f"{kind} needs its scatter as either std or cov, and not both.")
        self.mean = None if mean is None else as_numbers(mean, f"The mean of {kind}")
        self.std = None if std is None else as_numbers(std, f"The std of {kind}")
        self.cov = None if cov is None else as_numbers(cov, f"The cov of {kind}")
        if np.any(self._spread < 0):
            raise InputError(
                f"The {self._spread_name} of {kind} is negative: {self._spread.tolist()}. "
                "Give a positive value, or 0 for a constant."
            )
        if self.mean is not None:
            self._check_mean(self.mean, kind)

    @property
    def _spread_name(self) -> str:
        return "std" if self.cov is None else "cov"

    @property
    def _spread(self) -> Array:
        scatter: Array = getattr(self, self._spread_name)
        return scatter

    @property
    def _parameters(self) -> dict[str, Array | None]:
        return {"mean": self.mean, self._spread_name: self._spread}

    def _check_mean(self, mean: Array, label: str) -> None:
        if self._positive and np.any(mean <= 0):
            raise InputError(
                f"The mean of {label} must be positive, as all its values are: {mean.tolist()}. "
                "For a negative quantity, make its size the random variable."
            )
        if self.cov is not None and np.any(self.cov) and not np.any(mean):
            raise InputError(f"{label} has mean 0, so cov gives it no scatter. Give std instead.")

    def _check_moments(self, mean: Array, std: Array) -> None:  # noqa: B027
        """Raise if it cannot have these moments, for a reason other than their signs."""

    def _score(self, x: Array, mean: Array, std: Array) -> Array:
        """The inverse of `value_at`, by bisection."""
        shape = np.broadcast_shapes(np.shape(x), np.shape(mean), np.shape(std))
        low, high = np.full(shape, -37.0), np.full(shape, 37.0)
        for _ in range(56):
            is_short = self.value_at(middle := (low + high) / 2, mean, std) < x
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return (low + high) / 2

    def _tails(self, x: Array) -> tuple[Array, Array, Array]:
        """The probabilities below and above x, and the logarithm of the density there."""
        if self._frozen is not None:
            return self._frozen.cdf(x), self._frozen.sf(x), self._frozen.logpdf(x)
        z = self._score(x, *self._moments())
        slope = np.maximum(self.from_normal_slopes(z)[0], 1e-300)
        log_density = np.where(np.abs(z) < 36, log_normal_density(z) - np.log(slope), -np.inf)
        return special.ndtr(z), special.ndtr(-z), log_density

    @cached_property
    def _frozen(self) -> Any:
        with suppress(InputError):
            return self.to_scipy()

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None and k[0] != "_"}
        words = [f"{key}={np.asarray(value).tolist()}" for key, value in given.items()]
        return f"{type(self).__name__}({', '.join(words)})"

    def _moments(self) -> tuple[Array, Array]:
        if self.mean is None:
            raise InputError(f"{self!r} has no mean of its own. Give it one.")
        return self.mean, self._spread * (1 if self.cov is None else np.abs(self.mean))

    def from_normal(self, z: ArrayLike) -> Array:
        """Give the value that is exceeded as often as a standard normal variable exceeds z.

        Parameters
        ----------
        z : array_like
            Values of the standard normal variable.

        Returns
        -------
        ndarray
            The quantiles.

        Raises
        ------
        InputError
            If the distribution has no mean of its own.
        """
        return self.value_at(*np.broadcast_arrays(np.asarray(z, dtype=float), *self._moments()))

    def from_normal_slopes(self, z: ArrayLike) -> Slopes:
        """Differentiate `from_normal`.

        Parameters
        ----------
        z : array_like
            Values of the standard normal variable.

        Returns
        -------
        to_z, to_mean, to_std : ndarray
            The derivatives.
        """
        return self.slopes_at(*np.broadcast_arrays(np.asarray(z, dtype=float), *self._moments()))

    def to_scipy(self) -> Any:
        """Give the same distribution as a frozen one of `scipy.stats`.

        Returns
        -------
        scipy.stats.rv_frozen
            The distribution.

        Raises
        ------
        InputError
            If it has no mean of its own, is a constant, or has no counterpart in SciPy.
        """
        mean, std = self._moments()
        if not np.all(std > 0):
            raise InputError(f"{self!r} is a constant, which SciPy has no distribution for.")
        return self._scipy_at(mean, std)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        raise InputError(f"{self!r} has no counterpart in SciPy. Override its to_scipy.")

    @abstractmethod
    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        """Give `from_normal` at any moments.

        Parameters
        ----------
        z : ndarray
            Values of the standard normal variable, up to 37 in size.
        mean, std : ndarray
            The moments, which broadcast against `z`.

        Returns
        -------
        ndarray
            The quantiles, in the shape of `z`.
        """

    @abstractmethod
    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        """Differentiate `value_at`.

        Parameters
        ----------
        z, mean, std : ndarray
            As for `value_at`.

        Returns
        -------
        to_z, to_mean, to_std : ndarray
            The derivatives, each in the shape of `z`.
        """
