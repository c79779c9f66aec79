"""Distributions with fuzzy parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_number, as_times
from mdao_rel_fuzzy.fuzzy_numbers import FuzzyNumber, box, most_plausible


class FuzzyLaw:
    """The distribution ``family(*args, **kwargs)``, of which any argument may be a fuzzy number.

    Each fuzzy number varies on its own wherever it is written. To move two parameters together,
    give a function of one fuzzy argument as the family.

    Parameters
    ----------
    family : callable
        A class such as `mdao_rel.Normal`, a constructor such as
        `mdao_rel.Weibull.from_shape_scale`, a continuous `scipy.stats` family, or any function that
        returns a distribution.
    *args : object
        The positional arguments of `family`. Any may be a fuzzy number, or a list that holds fuzzy
        numbers.
    **kwargs : object
        Its keyword arguments, which may be fuzzy in the same way.

    Raises
    ------
    InputError
        If `family` is not callable, or does not give a valid continuous distribution at the most
        plausible values and with each fuzzy number in turn at either end of its support.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> fz.FuzzyLaw(mr.Normal, fz.Interval(9, 11), std=2)
    FuzzyLaw(Normal, Interval(lower=9.0, upper=11.0), std=2)
    """

    def __init__(self, family: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(family):
            raise mr.InputError(
                f"FuzzyLaw takes a family and then its parameters, not {family!r}. "
                "Write, for example, FuzzyLaw(mr.Normal, Triangular(9, 10, 11), 2)."
            )
        self._family, self._args, self._kwargs = family, args, kwargs
        self._numbers = numbers_in([args, list(kwargs.values())])
        middle = most_plausible(self._numbers)
        self._at(middle)
        for end in box(self._numbers, 0.0):
            for values in np.where(np.eye(len(end), dtype=bool), end, middle):
                self._at(values)

    def __repr__(self) -> str:
        words = [*map(repr, self._args), *(f"{k}={v!r}" for k, v in self._kwargs.items())]
        family = getattr(self._family, "name", getattr(self._family, "__qualname__", "family"))
        return f"FuzzyLaw({', '.join([family, *words])})"

    def _at(self, values: Array) -> Any:
        args, named = crisp([self._args, list(self._kwargs.values())], iter(values))
        try:
            distribution = self._family(*args, **dict(zip(self._kwargs, named, strict=True)))
        except mr.InputError as error:
            raise mr.InputError(f"{self!r} fails at {values.tolist()}. {error}") from None
        check_distribution(distribution, f"{self!r} at {values.tolist()}")
        return distribution


@dataclass(frozen=True)
class GammaProcess:
    """Wear that grows by independent gamma increments (Abdel-Hameed 1975).

    At time t the wear has a gamma distribution of shape ``shape_rate * t**exponent``, and its mean
    is that shape times `scale`. Give the process to `GradualFailure` as its degradation.

    Parameters
    ----------
    shape_rate : float or fuzzy number
        The shape of the distribution at time 1.
    scale : float or fuzzy number
        The scale of the distribution, in the units of the margin.
    exponent : float or fuzzy number, default 1
        The power of the time with which the shape, and so the mean, grows.

    Raises
    ------
    InputError
        If a parameter is not positive, or is a fuzzy number whose support is not.

    Examples
    --------
    A margin of mean 20 and standard deviation 10 meets wear of shape 1 and scale 5 at time 10. That
    wear is exponential, so the reliability is Phi(2) - exp(-2) / 2.

    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> model = fz.FuzzyModel(mr.FunctionModel(lambda x: {"margin": x}, vectorized=True))
    >>> model.add_random_var("x", mr.Normal(20, 10))
    >>> model.add_limit_state("margin", lower=0)
    >>> part = fz.GradualFailure(model, "margin", fz.GammaProcess(shape_rate=0.1, scale=5))
    >>> round(part.reliability(10).at(10)[0], 3)
    0.91
    """

    shape_rate: float | FuzzyNumber
    scale: float | FuzzyNumber
    exponent: float | FuzzyNumber = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            label = f"{name} of GammaProcess"
            least = value.cut(0)[0] if isinstance(value, FuzzyNumber) else as_number(value, label)
            if least <= 0:
                raise mr.InputError(f"{label} must be positive, not {value!r}.")

    def __call__(self, time: float) -> FuzzyLaw | float:
        """Give the distribution of the wear at a time.

        Parameters
        ----------
        time : float
            The time in service, from 0 up.

        Returns
        -------
        FuzzyLaw or float
            The gamma distribution, or the number 0 at time 0.

        Raises
        ------
        InputError
            If the time is negative or not finite.
        """
        if as_times(time).item() == 0:
            return 0.0

        def wear(shape_rate: float, scale: float, exponent: float) -> mr.Distribution:
            return mr.Gamma.from_shape_scale(shape_rate * time**exponent, scale)

        return FuzzyLaw(wear, self.shape_rate, self.scale, self.exponent)


def numbers_in(value: Any) -> list[FuzzyNumber]:
    """The fuzzy numbers in a value, `FuzzyLaw` or nested list, in the order that `crisp` fills."""
    if isinstance(value, FuzzyNumber):
        return [value]
    if isinstance(value, FuzzyLaw):
        return value._numbers
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers_in(item)]
    return []


def crisp(value: Any, values: Iterator[float]) -> Any:
    """The same with each fuzzy number replaced by the next of `values`."""
    if isinstance(value, FuzzyNumber):
        return float(next(values))
    if isinstance(value, FuzzyLaw):
        return value._at(np.array([next(values) for _ in value._numbers]))
    if isinstance(value, list | tuple):
        return [crisp(item, values) for item in value]
    return value


def check_distribution(distribution: Any, label: str) -> None:
    if isinstance(distribution, mr.Distribution):
        return
    if not hasattr(getattr(distribution, "dist", None), "pdf"):
        raise mr.InputError(
            f"{label} is {distribution!r}, which is no continuous distribution. "
            "Give one such as mr.Normal(10, 2) or scipy.stats.gamma(2, scale=5)."
        )
    if np.isnan(distribution.support()).any():
        raise mr.InputError(f"{label} has parameters outside the domain of its family.")


def quantiles(distribution: Any, z: Array, label: str) -> Array:
    """The quantiles of a scalar distribution that match the standard normal quantiles z."""
    check_distribution(distribution, label)
    column = z[:, None]
    if isinstance(distribution, mr.Distribution):
        values = distribution.from_normal(column)
    else:
        tail = special.ndtr(-np.abs(column))
        values = np.where(column > 0, distribution.isf(tail), distribution.ppf(tail))
    if values.size != z.size:
        raise mr.InputError(f"{label} must be the distribution of one number, not of an array.")
    return values.ravel()
