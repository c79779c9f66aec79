"""Array types and the check that every numeric argument passes through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdao_rel.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Marks = NDArray[np.bool_]


def as_numbers(value: Any, label: str, *, allow_infinite: bool = False) -> Array:
    """A float copy of a number or an array of numbers, or an error that names the argument."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{label} must be a number or an array of numbers: {value!r}.") from None
    numbers = given.astype(float)
    if np.any(np.isnan(numbers) if allow_infinite else ~np.isfinite(numbers)):
        raise InputError(f"{label} must be finite: {value!r}.")
    return numbers


def as_number(value: Any, label: str) -> float:
    """One finite float, or an error that names the argument."""
    numbers = as_numbers(value, label)
    if numbers.size != 1:
        raise InputError(f"{label} must be one number: {value!r}.")
    return float(numbers.item())


def unit(vector: Array) -> Array:
    """Rows scaled to length one; a zero row stays zero."""
    length = np.sqrt((vector * vector).sum(axis=-1, keepdims=True))
    return vector / np.where(length > 0, length, 1.0)


def uneven_weights(count: int) -> Array:
    """Weights between 0.5 and 1 in size, so irregular that errors along them do not cancel."""
    positions = np.arange(count)
    return (-1.0) ** positions * (1 - 0.5 * (positions * 0.6180339887 % 1))
