"""Arguments as clean numbers, or an error that names them."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mdao_rel as mr

Array = NDArray[np.float64]


def as_numbers(value: Any, label: str) -> Array:
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise mr.InputError(f"{label} must be numeric and finite, not {value!r}.")
    return numbers.astype(float)


def as_number(value: Any, label: str) -> float:
    numbers = as_numbers(value, label)
    if numbers.size != 1:
        raise mr.InputError(f"{label} must be one number, not {value!r}.")
    return numbers.item()


def as_list(value: Any, label: str) -> Array:
    numbers = np.atleast_1d(as_numbers(value, label))
    if numbers.ndim > 1 or numbers.size == 0:
        raise mr.InputError(f"{label} must be a number or a flat list of numbers, not {value!r}.")
    return numbers


def as_levels(levels: Any) -> Array:
    numbers = as_list(levels, "A membership level")
    for level in numbers[(numbers < 0) | (numbers > 1)]:
        raise mr.InputError(
            f"The membership level {level:g} is outside [0, 1]. "
            "Level 0 gives the widest interval, and level 1 the most plausible values."
        )
    return numbers


def as_level(level: Any) -> float:
    return as_levels(as_number(level, "The membership level")).item()


def as_times(times: Any) -> Array:
    numbers = as_list(times, "A time")
    for time in numbers[numbers < 0]:
        raise mr.InputError(f"The time {time:g} is negative. Service starts at time 0.")
    return numbers


def as_count(value: Any, label: str, least: int, most: int) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and least <= int(value) <= most):
        raise mr.InputError(f"{label} is a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def check_choice(value: Any, label: str, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise mr.InputError(f"{label} is {' or '.join(map(repr, choices))}, not {value!r}.")
