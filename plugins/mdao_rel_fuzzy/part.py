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
        """The interval of the reliability at each time and membership level."""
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
