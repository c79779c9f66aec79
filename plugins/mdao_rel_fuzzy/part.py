"""What parts with gradual and with sudden failure share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel_fuzzy.band import ReliabilityBand
from mdao_rel_fuzzy.checks import Array, as_levels, as_times
from mdao_rel_fuzzy.doubts import announce

LEVELS = (0.0, 0.5, 1.0)


class Part(ABC):
    """Something whose reliability over time is a fuzzy number."""

    def reliability(self, times: ArrayLike = 0.0, levels: ArrayLike = LEVELS) -> ReliabilityBand:
        """Compute the interval of the reliability at each time and membership level.

        Parameters
        ----------
        times : float or array_like, default 0
            The times in service, from 0 up.
        levels : float or array_like, default (0, 0.5, 1)
            The membership levels. Level 0 allows every value of each fuzzy number, and level 1 only
            the most plausible ones.

        Returns
        -------
        ReliabilityBand
            The bounds, with a row for each level and a column for each time.

        Raises
        ------
        InputError
            If a time is negative or a level is outside [0, 1]. For a `GradualFailure`, also if the
            degradation is invalid at some time, or the limit state is not a single mode with a
            random margin.

        Warns
        -----
        ReliabilityWarning
            If the band has `warnings`.
        """
        band = self._band(as_times(times), as_levels(levels))
        announce(band.warnings)
        return band

    @abstractmethod
    def _band(self, times: Array, levels: Array) -> ReliabilityBand: ...


def inside_out(
    levels: Array, search: Callable[[float, Array | None], Array]
) -> Iterator[tuple[int, Array]]:
    """Each level's row and extreme points, from the highest level down.

    `search(level, starts)` is given the points of the level above, so that the intervals nest.
    """
    points = None
    for row in np.argsort(-levels):
        points = search(levels[row], points)
        yield int(row), points
