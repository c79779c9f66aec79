"""Checked test data, and what they say without any family."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Marks
from mdao_rel.errors import InputError

_FEWEST = 3
# A scatter below this share of the values is rounding.
_RESOLUTION = 1e-13


@dataclass(frozen=True, eq=False)
class Sample:
    """Sorted values at which tests failed, and those that the other tests outlasted."""

    failures: Array
    suspensions: Array

    def __len__(self) -> int:
        return len(self.failures) + len(self.suspensions)

    def _at_risk(self) -> Array:
        """How many tests still ran just before each failure. One suspended at that value did."""
        withdrawn = np.searchsorted(self.suspensions, self.failures)
        return (len(self) - np.arange(len(self.failures)) - withdrawn).astype(float)

    def ranks(self) -> Array:
        """Johnson's adjusted rank of each failure: 1, 2, 3, ... if no test was suspended."""
        at_risk = self._at_risk()
        return (len(self) + 1) * (1 - np.cumprod(at_risk / (at_risk + 1)))

    def misfit(self, survival: Array) -> float:
        """Hall and Wellner's distance of a survival function, at the failures, from Kaplan-Meier's.

        Without suspensions it is Kolmogorov's, times the root of the count. It is taken from the
        middle of each step, so that the ties of rounded data do not count against a fit.
        """
        _, first, tied = np.unique(self.failures, return_index=True, return_counts=True)
        at_risk = self._at_risk()[first]
        after = np.cumprod(1 - tied / at_risk)
        before = np.r_[1, after[:-1]]
        greenwood = np.r_[0, np.cumsum(tied[:-1] / (at_risk * (at_risk - tied))[:-1])]
        gaps = np.abs((before + after) / 2 - survival[first])
        return float(np.sqrt(len(self)) * np.max(gaps / (before * (1 + len(self) * greenwood))))


def checked_sample(values: Any, suspended: Any) -> Sample:
    numbers = _flat(values, "values", "iuf", "numbers").astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        raise InputError(
            f"values must be finite, but values[{bad[0]}] is {numbers[bad[0]]}. Leave a missing "
            "test out, and give one that never failed as suspended, at the value it reached."
        )
    stopped = np.zeros(len(numbers), bool) if suspended is None else _marks(suspended, len(numbers))
    if len(numbers) < _FEWEST:
        raise InputError(f"Too few values: a fit needs at least {_FEWEST}, not {len(numbers)}.")
    if stopped.all():
        raise InputError(
            f"All {len(numbers)} tests are suspended, and a fit needs failures. "
            "Suspended marks the tests that did not fail."
        )
    if different(np.sort(numbers)) == 1:
        raise InputError(
            f"The values are constant at {numbers[0]:g}, so there is no scatter to fit."
        )
    return Sample(np.sort(numbers[~stopped]), np.sort(numbers[stopped]))


def different(ordered: Array) -> int:
    """How many of some sorted values differ by more than rounding."""
    return 1 + int(np.sum(np.diff(ordered) > _RESOLUTION * np.abs(ordered[1:])))


def _flat(given: Any, label: str, kinds: str, wanted: str) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError(f"{label} has masked entries. Leave those tests out.")
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":  # as in a data frame of mixed columns
            array = np.array(array.tolist())
        if array.dtype.kind not in kinds:
            raise ValueError
    except ValueError:
        raise InputError(
            f"{label} must be a list or an array of {wanted}: {given!r:.80}."
        ) from None
    if np.squeeze(array).ndim > 1:
        raise InputError(f"{label} must have one entry for each test, not the shape {array.shape}.")
    return array.ravel()


def _marks(suspended: Any, count: int) -> Marks:
    marks = _flat(suspended, "suspended", "biuf", "True and False")
    if len(marks) != count:
        raise InputError(
            f"The lengths differ: {count} values, and {len(marks)} in suspended. "
            "Give True or False for each value."
        )
    if len(bad := np.flatnonzero(~np.isin(marks, (0, 1)))):
        raise InputError(
            f"suspended must be True or False for each value, but suspended[{bad[0]}] is "
            f"{marks[bad[0]]}."
        )
    return marks.astype(bool)
