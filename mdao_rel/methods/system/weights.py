"""Smooth stand-ins for counting: factors on a point's weight that never jump.

Both take each literal's excess over its limit, shaped (literals, terms, points).
"""

import numpy as np

from mdao_rel.events.cover import Cover

_FADE = 0.25
_TINY = 1e-290
# Half the width over which a point passes from outside the event to inside it.
RAMP = 0.1


class Shares:
    """The part of each point that its own term keeps, where other terms hold it too.

    The parts add up to 1, and a term's part fades to zero at its boundary. `rows` holds each
    term's literals, and may hold one past the last for padding. `excess` is overwritten.
    """

    def __init__(self, cover: Cover, rows: np.ndarray, excess: np.ndarray) -> None:
        self._cover, self._excess = cover, np.maximum(excess, 0.0, out=excess)
        self._weights = np.empty((len(excess) + 1, *excess.shape[1:]))
        self._weights[-1] = 1.0
        square = np.square(excess, out=self._weights[:-1])
        self._denominators = square + _FADE**2
        square /= self._denominators
        self._sums = cover.sums(self._weights[:-1])
        self._own = rows.T, np.arange(len(rows))
        self.values = (self._weights[self._own].prod(axis=0) + _TINY) / (self._sums[-1] + _TINY)

    def adjoint(self, d_log_values: np.ndarray) -> np.ndarray:
        # A weight's slope is 2 _FADE**2 excess / denominator**2.
        d_log_values = np.where(self._sums[-1] > _TINY, 2 * _FADE**2 * d_log_values, 0.0)
        d_weights = np.empty_like(self._weights)
        d_weights[-1] = 0.0
        d_sums = self._cover.gradient(self._weights[:-1], self._sums)
        d_excess = np.multiply(d_sums, -d_log_values / (self._sums[-1] + _TINY), out=d_weights[:-1])
        d_weights[self._own] += d_log_values / (self._weights[self._own] + _TINY)
        d_excess *= self._excess
        d_excess /= self._denominators
        d_excess /= self._denominators
        return d_excess


class Membership:
    """1 well inside the event and 0 well outside it.

    The ramp between them overshoots at both ends, so that its bias is of fourth order in RAMP.
    `sharper` has half the width, and shows how much bias is left.
    """

    def __init__(self, cover: Cover, excess: np.ndarray) -> None:
        self._excess = excess
        self.depth = cover.depth(excess)
        self.values, self.sharper = _ramp(self.depth / RAMP), _ramp(2 * self.depth / RAMP)

    def holding(self) -> np.ndarray:
        """Which literals hold. A point on the ramp outside stands for one on the boundary."""
        return self._excess >= np.minimum(self.depth, 0.0)

    def adjoint(self, d_values: np.ndarray) -> np.ndarray:
        square = np.minimum((self.depth / RAMP) ** 2, 1.0)
        slope = 15 / 32 * (3 - 10 * square + 7 * square**2) / RAMP
        deciding = self._excess == self.depth
        return deciding * (d_values * slope / deciding.sum(axis=0))


def _ramp(x: np.ndarray) -> np.ndarray:
    inside = 0.5 + x * (45 - 50 * x**2 + 21 * x**4) / 32
    return np.where(np.abs(x) < 1, inside, x > 0)
