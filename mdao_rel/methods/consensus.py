"""The alternating method of multipliers for two blocks that must agree on some quantities.

The leading block and the following block each minimise their own objective plus
`multiplier * gap + weight * gap**2 / 2`, where `gap = leading - following`.
"""

from collections import deque

import numpy as np

from mdao_rel.arrays import Array

_MEMORY = 6
_LONGEST_LEAP = 10.0
_IMBALANCE = 10.0
_WEIGHT_RANGE = 1e9


class Consensus:
    """The multipliers and weights, with Anderson acceleration and a balance for each weight.

    A cycle is `lead`, with the leading block's answer, and then `follow`, with the other's.
    """

    def __init__(self, following: Array, weights: Array) -> None:
        self.following, self.weights = following, weights
        self.multipliers = np.zeros_like(weights)
        self._limits = weights / _WEIGHT_RANGE, weights * _WEIGHT_RANGE
        self._history: deque[Array] = deque(maxlen=_MEMORY)
        self._residual = np.inf

    def leading_aims(self) -> Array:
        """Where the penalty of the leading block is least."""
        return self.following - self.multipliers / self.weights

    def lead(self, leading: Array) -> Array:
        """Where the penalty of the following block is least, given the leading block's answer."""
        gaps, root = leading - self.following, np.sqrt(self.weights)
        residual = float(np.linalg.norm(root * gaps))
        if residual > 2 * self._residual:
            self._history.clear()
        self._residual = residual
        # Values and multipliers, unlike aims, stay true of the blocks when a weight changes.
        self._history.append(np.array([leading, self.multipliers, gaps, self.weights * gaps]))
        self._aims = leading + self.multipliers / self.weights
        if len(self._history) > 1:
            leap = self._leap(root)
            length = np.linalg.norm(root * leap)
            self._aims = self._aims + leap * min(1.0, _LONGEST_LEAP * residual / (length or 1.0))
        return self._aims

    def _leap(self, root: Array) -> Array:
        """The change of the aims to the mix of recent cycles in which the blocks agree best."""
        cycles = np.array(self._history)
        mismatch = np.hstack([cycles[:, 2] * root, cycles[:, 3] / root])
        changes = mismatch[:-1] - mismatch[-1]
        shares = np.linalg.lstsq(changes.T, -mismatch[-1], rcond=1e-6)[0]
        aims = cycles[:, 0] + cycles[:, 1] / self.weights
        leap: Array = shares @ (aims[:-1] - aims[-1])
        return leap

    def follow(self, following: Array) -> None:
        """Update the multipliers, and move each weight towards the follower's own stiffness."""
        multipliers, root = self.weights * (self._aims - following), np.sqrt(self.weights)
        pulled = np.abs(multipliers - self.multipliers) / root
        moved = np.abs(following - self.following) * root
        size = np.hypot(pulled, moved)
        matters = size > 0.05 * size.max(initial=0.0)
        factors = np.select(
            [matters & (pulled > _IMBALANCE * moved), matters & (moved > _IMBALANCE * pulled)],
            [2.0, 0.5],
            1.0,
        )
        self.weights = np.clip(self.weights * factors, *self._limits)
        self.following, self.multipliers = following, multipliers
