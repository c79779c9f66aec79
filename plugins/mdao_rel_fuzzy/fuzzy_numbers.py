"""Fuzzy numbers, and the box of values that several of them allow at one level.

Fuzzy sets and their membership functions are due to Zadeh (1965).
"""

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
        """Find the interval of the values whose membership is at least `level`: the alpha-cut.

        Parameters
        ----------
        level : float
            The membership level, from 0 for the whole support to 1 for the most plausible values.

        Returns
        -------
        lower, upper : float
            The least and the greatest such value.

        Raises
        ------
        InputError
            If `level` is outside [0, 1].
        """
        lower, core_lower, core_upper, upper = self._knots
        slack = 1 - as_level(level)
        return (
            max(lower, core_lower - slack * (core_lower - lower)),
            min(upper, core_upper + slack * (upper - core_upper)),
        )

    def membership(self, x: ArrayLike) -> Array:
        """Evaluate the membership function, which says how plausible each value is.

        Parameters
        ----------
        x : array_like
            The values.

        Returns
        -------
        ndarray
            The membership of each value, from 0 to 1, in the shape of `x`.

        Raises
        ------
        InputError
            If a value is not a finite number.
        """
        lower, core_lower, core_upper, upper = self._knots
        values = as_numbers(x, "x")
        with np.errstate(divide="ignore", invalid="ignore"):
            rising = np.where(values < core_lower, (values - lower) / (core_lower - lower), 1.0)
            falling = np.where(values > core_upper, (upper - values) / (upper - core_upper), 1.0)
        return np.maximum(np.minimum(rising, falling), 0.0)


@dataclass(frozen=True)
class Triangular(FuzzyNumber):
    """A fuzzy number that is most plausibly `peak`, and never outside `lower` to `upper`.

    Parameters
    ----------
    lower, peak, upper : float
        The values, not widths, at which the membership starts to rise from 0, reaches 1, and is
        back at 0. It is linear between them.

    Raises
    ------
    InputError
        If a value is not a finite number, or the values are out of order.

    Examples
    --------
    >>> from mdao_rel_fuzzy import Triangular
    >>> power = Triangular(8, 10, 14)
    >>> power.cut(0.5)
    (9.0, 12.0)
    >>> power.membership([9, 10, 13]).tolist()
    [0.5, 1.0, 0.25]
    """

    lower: float
    peak: float
    upper: float

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        return self.lower, self.peak, self.peak, self.upper


@dataclass(frozen=True)
class Trapezoidal(FuzzyNumber):
    """A fuzzy number that is fully plausible over a core, and less so to either side of it.

    Parameters
    ----------
    lower : float
        The least possible value, from which the membership rises linearly.
    core_lower, core_upper : float
        The ends of the core, in which the membership is 1.
    upper : float
        The greatest possible value, at which the membership has fallen linearly to 0.

    Raises
    ------
    InputError
        If a value is not a finite number, or the values are out of order.

    Examples
    --------
    >>> from mdao_rel_fuzzy import Trapezoidal
    >>> Trapezoidal(0, 2, 4, 8).cut(0.5)
    (1.0, 6.0)
    """

    lower: float
    core_lower: float
    core_upper: float
    upper: float

    @property
    def _knots(self) -> tuple[float, float, float, float]:
        return self.lower, self.core_lower, self.core_upper, self.upper


@dataclass(frozen=True)
class Interval(FuzzyNumber):
    """A fuzzy number that lies anywhere from `lower` to `upper`, at every level.

    Parameters
    ----------
    lower, upper : float
        The ends of the interval.

    Raises
    ------
    InputError
        If a value is not a finite number, or the values are out of order.

    Examples
    --------
    >>> from mdao_rel_fuzzy import Interval
    >>> Interval(2, 3).cut(1)
    (2.0, 3.0)
    """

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
