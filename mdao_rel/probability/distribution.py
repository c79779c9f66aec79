"""What every distribution offers: a map from a standard normal variable, with its slopes."""

from abc import ABC, abstractmethod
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
    """A law given by the moments of the variable itself.

    Without `mean` it is centred on the value of the model's input, so that a design variable
    moves it. `cov` gives `std = cov * abs(mean)`, and `std=0` is a constant. Arrays give each
    entry of an array input its own moments.
    """

    _positive: ClassVar[bool] = False
    # True where the moments only shift and stretch the law, so that they leave correlations alone.
    _fixed_shape: ClassVar[bool] = True
    # True where the class and the moments say everything, so that one law can stand for another.
    _is_named: ClassVar[bool] = False

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
    ) -> None:
        law = type(self).__name__
        if (std is None) == (cov is None):
            raise InputError(f"{law} needs its scatter as either std or cov, and not both.")
        self.mean = None if mean is None else as_numbers(mean, f"The mean of {law}")
        self.std = None if std is None else as_numbers(std, f"The std of {law}")
        self.cov = None if cov is None else as_numbers(cov, f"The cov of {law}")
        if np.any(self._scatter < 0):
            raise InputError(
                f"The {self._scatter_name} of {law} is negative: {self._scatter.tolist()}. "
                "Give a positive value, or 0 for a constant."
            )
        if self.mean is not None:
            self._check_mean(self.mean, law)

    @property
    def _scatter_name(self) -> str:
        return "std" if self.cov is None else "cov"

    @property
    def _scatter(self) -> Array:
        scatter: Array = getattr(self, self._scatter_name)
        return scatter

    def _check_mean(self, mean: Array, label: str) -> None:
        if self._positive and np.any(mean <= 0):
            raise InputError(
                f"The mean of {label} must be positive, as all its values are: {mean.tolist()}. "
                "For a negative quantity, make its size the random variable."
            )
        if self.cov is not None and np.any(self.cov) and not np.any(mean):
            raise InputError(f"{label} has mean 0, so cov gives it no scatter. Give std instead.")

    def __repr__(self) -> str:
        given = {"mean": self.mean, "std": self.std, "cov": self.cov}
        words = [f"{key}={value.tolist()}" for key, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(words)})"

    def _moments(self) -> tuple[Array, Array]:
        if self.mean is None:
            raise InputError(f"{self!r} has no mean of its own. Give it one.")
        return self.mean, self._scatter * (1 if self.cov is None else np.abs(self.mean))

    def from_normal(self, z: ArrayLike) -> Array:
        """The value that is exceeded as often as a standard normal variable exceeds z."""
        return self._value(*np.broadcast_arrays(np.asarray(z, dtype=float), *self._moments()))

    def from_normal_slopes(self, z: ArrayLike) -> Slopes:
        """The derivatives of `from_normal` to z, to the mean and to the std."""
        return self._slopes(*np.broadcast_arrays(np.asarray(z, dtype=float), *self._moments()))

    def to_scipy(self) -> Any:
        """The same law as a frozen `scipy.stats` distribution."""
        mean, std = self._moments()
        if not np.all(std > 0):
            raise InputError(f"{self!r} is a constant, which SciPy has no continuous law for.")
        return self._frozen(mean, std)

    @abstractmethod
    def _frozen(self, mean: Array, std: Array) -> Any: ...

    @abstractmethod
    def _value(self, z: Array, mean: Array, std: Array) -> Array:
        """`from_normal` at any moments."""

    @abstractmethod
    def _slopes(self, z: Array, mean: Array, std: Array) -> Slopes:
        """The derivatives of `_value` to z, mean and std, each of the shape of z."""


class ScipyDistribution(Distribution):
    """A frozen continuous `scipy.stats` distribution, used as it is: its moments are fixed."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        median = np.asarray(frozen.median(), dtype=float)
        if not np.all(np.isfinite(median)):
            raise InputError(f"The parameters of {self!r} are outside its domain.")
        mean, std = frozen.mean(), frozen.std()
        self.has_variance = bool(np.all(np.isfinite(std)))
        # A law without moments still needs a nominal value and a scale for difference steps.
        half_width = (frozen.isf(special.ndtr(-1)) - frozen.ppf(special.ndtr(-1))) / 2
        super().__init__(
            np.where(np.isfinite(mean), mean, median), np.where(np.isfinite(std), std, half_width)
        )

    def __repr__(self) -> str:
        words = [*map(str, self.frozen.args), *(f"{k}={v}" for k, v in self.frozen.kwds.items())]
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(words)})"

    def _frozen(self, mean: Array, std: Array) -> Any:
        return self.frozen

    def _value(self, z: Array, mean: Array, std: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        return np.where(z > 0, self.frozen.isf(tail), self.frozen.ppf(tail))

    def _slopes(self, z: Array, mean: Array, std: Array) -> Slopes:
        log_density = self.frozen.logpdf(self._value(z, mean, std))
        # The density is zero only where the value has rounded onto the end of its range.
        slope = np.exp(log_normal_density(z) - np.where(log_density > -np.inf, log_density, np.inf))
        return slope, np.zeros_like(z), np.zeros_like(z)


def as_distribution(law: Any) -> Distribution:
    """One of the package's distributions as it is, or a frozen SciPy one wrapped."""
    if isinstance(law, Distribution):
        return law
    if hasattr(law, "dist") and hasattr(law.dist, "pdf"):
        return ScipyDistribution(law)
    if hasattr(law, "icdf"):
        raise InputError(
            "SciPy's newer distribution classes are not supported. Give a frozen one, such as "
            "scipy.stats.norm(10, 2)."
        )
    raise InputError(
        f"{law!r} is not a continuous distribution with its parameters set. "
        "Give one such as Normal(10, 2) or scipy.stats.beta(2, 5)."
    )
