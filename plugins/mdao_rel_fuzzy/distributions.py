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
    """The distribution `family(*args, **kwargs)`, of which any argument may be a fuzzy number.

    `family` is a class such as `mr.Normal`, a constructor such as `mr.Weibull.from_shape_scale`, a
    continuous `scipy.stats` family, or any function that returns a distribution. A list may
    hold fuzzy numbers too. Each fuzzy number varies on its own wherever it is written; to move
    two parameters together, give a function of one fuzzy argument.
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
    """Wear with independent increments: gamma of shape `shape_rate * t**exponent` at time t.

    Its mean is that shape times `scale`. Any of the three may be a fuzzy number.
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
        """The distribution of the wear at a time."""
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
