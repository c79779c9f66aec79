"""Fuzzy numbers, and the box of values that several of them allow at one level."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_level, as_number, as_numbers


@dataclass(frozen=True)
class FuzzyNumber:
    """A value whose membership rises linearly to 1, stays there, and falls linearly again."""

    def __post_init__(self) -> None:
        kind, names = type(self).__name__, [field.name for field in fields(self)]
        values = [as_number(getattr(self, name), f"{name} of {kind}") for name in names]
        for name, value in zip(names, values, strict=True):
            object.__setattr__(self, name, value)
        if values != sorted(values):
            raise mr.InputError(
                f"{self!r} is out of order. It needs {' <= '.join(names)}, "
                "each a value and not a width."
            )

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        raise NotImplementedError

    def cut(self, level: float) -> tuple[float, float]:
        """The least and the greatest value whose membership reaches `level`."""
        lower, core_lower, core_upper, upper = self._knots
        slack = 1 - as_level(level)
        return (
            max(lower, core_lower - slack * (core_lower - lower)),
            min(upper, core_upper + slack * (upper - core_upper)),
        )

    def membership(self, x: ArrayLike) -> Array:
        """How plausible each value is, from 0 to 1."""
        lower, core_lower, core_upper, upper = self._knots
        values = as_numbers(x, "x")
        with np.errstate(divide="ignore", invalid="ignore"):
            rising = np.where(values < core_lower, (values - lower) / (core_lower - lower), 1.0)
            falling = np.where(values > core_upper, (upper - values) / (upper - core_upper), 1.0)
        return np.maximum(np.minimum(rising, falling), 0.0)


@dataclass(frozen=True)
class Triangular(FuzzyNumber):
    """Most plausibly `peak`, and never outside `lower` to `upper`."""

    lower: float
    peak: float
    upper: float

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        return self.lower, self.peak, self.peak, self.upper


@dataclass(frozen=True)
class Trapezoidal(FuzzyNumber):
    """Fully plausible from `core_lower` to `core_upper`, and never outside `lower` to `upper`."""

    lower: float
    core_lower: float
    core_upper: float
    upper: float

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        return self.lower, self.core_lower, self.core_upper, self.upper


@dataclass(frozen=True)
class Interval(FuzzyNumber):
    """Anywhere from `lower` to `upper`, at every level."""

    lower: float
    upper: float

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        return self.lower, self.lower, self.upper, self.upper


def box(numbers: Sequence[FuzzyNumber], level: float) -> tuple[Array, Array]:
    """The lower and the upper ends of the numbers' cuts."""
    lower, upper = np.array([number.cut(level) for number in numbers]).reshape(-1, 2).T
    return lower, upper


def most_plausible(numbers: Sequence[FuzzyNumber]) -> Array:
    lower, upper = box(numbers, 1.0)
    return (lower + upper) / 2
