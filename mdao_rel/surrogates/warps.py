"""Increasing maps of a margin that keep its zero, and under which it may be nearer to a plane."""

from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, Marks

NO_KNEE = 1e6
_LEAST_ARGUMENT = 1e-3


@dataclass(frozen=True, eq=False)
class Warps:
    """`log(1 + bend * g) / bend`, which makes a sum of a product, then `knee * asinh(. / knee)`.

    The second tames huge values, as near a pole. Both arrays broadcast with the margins.
    """

    bend: Array
    knee: Array

    def __call__(self, g: Array) -> tuple[Array, Array]:
        """The warped margins and their derivatives. Past the logarithm's pole they are level."""
        bend = np.where(self.bend == 0, 1e-30, self.bend)
        product = np.maximum(bend * g, _LEAST_ARGUMENT - 1)
        logs = np.log1p(product) / bend / self.knee
        return self.knee * np.arcsinh(logs), 1 / ((1 + product) * np.hypot(1, logs))

    @property
    def is_plain(self) -> Marks:
        return np.asarray((self.bend == 0) & (self.knee == NO_KNEE))


def bends_for(g: Array, gaps: Array) -> Array:
    """The bends whose poles lie these signed `gaps` beyond each mode's margins, and beyond zero."""
    below, above = np.minimum(g.min(axis=0), 0), np.maximum(g.max(axis=0), 0)
    return -1 / (np.where(gaps < 0, below, above) + gaps)
