"""What every way of integrating an event returns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

_TOLERATED_ERROR = 0.03


@dataclass(frozen=True)
class Solution:
    """A system's generalised reliability index. The arrays are zero unless they were asked for."""

    index: float
    error: float  # relative to the smaller of pf and 1 - pf
    d_beta: np.ndarray  # of the index
    d_directions: np.ndarray  # of the index, for unit directions
    importance: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def pf(self) -> float:
        return float(ndtr(-self.index))

    @property
    def pf_error(self) -> float:
        if self.error == np.inf:
            return 1.0
        tail = float(ndtr(-abs(self.index)))
        return min(self.error * tail, 1.0) + 1e-15 * self.pf

    @property
    def warnings(self) -> tuple[str, ...]:
        # Beyond 8 only the index is of use, and it is far less sensitive than the probability.
        radius = abs(self.index)
        if self.error == np.inf:
            return (
                *self.notes,
                f"No sampled point lay {'in' if self.index > 0 else 'outside'} the event, so pf is "
                f"given as {self.pf:.0f} without proof. Look for modes that exclude each other.",
            )
        if self.error <= (_TOLERATED_ERROR if radius < 8 else 0.01 * radius**2):
            return self.notes
        doubt = f"The system probability {self.pf:.3g} is uncertain by {self.pf_error:.1g}."
        return *self.notes, f"{doubt} Check it by sampling, or simplify the event."
