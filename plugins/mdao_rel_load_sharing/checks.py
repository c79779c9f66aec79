"""Array types, and the checks on numbers that the declarations share."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

import mdao_rel as mr

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise mr.InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole(value: Any, name: str) -> int:
    if not positive(value, name).is_integer():
        raise mr.InputError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def not_among(kind: str, name: Any, known: Iterable[str]) -> mr.InputError:
    names = list(known)
    listed = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
    return mr.InputError(f"Unknown {kind} {name!r}. Choose from {listed}.")


def quantiles(distribution: Any, z: Array) -> Array:
    """The values of a distribution that are exceeded as often as a standard normal exceeds z."""
    if isinstance(distribution, mr.Distribution):
        return distribution.from_normal(z)
    tail = ndtr(-np.abs(z))
    return np.where(z > 0, distribution.isf(tail), distribution.ppf(tail))


def check_distribution(value: Any, name: str) -> None:
    if not (isinstance(value, mr.Distribution) or hasattr(getattr(value, "dist", None), "pdf")):
        raise mr.InputError(
            f"{name} must be a distribution such as mdao_rel.Normal(100, 12), or a frozen "
            f"continuous one of scipy.stats; not {value!r}."
        )
    median = quantiles(value, np.zeros(1))
    if median.size != 1 or not 0 < median.item() < np.inf:
        raise mr.InputError(f"{name} must be one variable with a positive median, not {value!r}.")
