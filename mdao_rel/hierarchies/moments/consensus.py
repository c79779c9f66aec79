"""The alternating method of multipliers for two blocks that must agree on some quantities.

The leading block and the following block each minimise their own objective plus
`multiplier * gap + weight * gap**2 / 2`, where `gap = leading - following`.

The method is that of Gabay and Mercier (1976), with the acceleration of Anderson (1965).
"""

from collections import deque

import numpy as np

from mdao_rel.arrays import Array

_MEMORY = 6
_LONGEST_LEAP = 5.0
_FASTEST_CHANGE = 4.0
_PATIENCE = 8
_CORRECTION = 8.0
_IMBALANCE = 10.0


class Consensus:
    """The multipliers and weights, with Anderson acceleration.

    A cycle is `lead`, with the leading block's answer, `follow`, with the other's, and `reweigh`.
    """

    def __init__(self, following: Array, weights: Array) -> None:
        self.following, self.weights = following, weights
        self.multipliers = np.zeros_like(weights)
        self._corrections, self._effort = np.ones_like(weights), np.zeros((2, len(weights)))
        self._stalled, self._least_error = 0, np.inf
        self._history: deque[Array] = deque(maxlen=_MEMORY)
        self._residual = np.inf

    def leading_aims(self) -> Array:
        """Where the penalty of the leading block is least."""
        return self.following - self.multipliers / self.weights

    def plan(self, leading: Array) -> Array:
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
            # For convex blocks the solution lies beyond the plain step, so never leap back.
            leap -= min(float(leap @ (self.weights * gaps)), 0.0) / (residual**2 or 1.0) * gaps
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
        """Update the multipliers, given the following block's answer."""
        multipliers, root = self.weights * (self._aims - following), np.sqrt(self.weights)
        pulled, moved = (multipliers - self.multipliers) / root, (following - self.following) * root
        self._effort += np.abs([pulled, moved])
        self.following, self.multipliers = following, multipliers

    def reweigh(self, stiffness: Array, error: float) -> None:
        """Move the weights towards the estimated stiffness of one side, where they work best.

        If `error` has stopped falling, the estimates are corrected by what the follower did: a
        weight grows if its multiplier changed while its value stood still, and the reverse.
        """
        self._stalled = 0 if error <= 0.5 * self._least_error else self._stalled + 1
        if self._stalled == _PATIENCE:
            pulled, moved = self._effort
            matters = pulled + moved > 0.05 * np.max(pulled + moved)
            self._corrections[matters & (pulled > _IMBALANCE * moved)] *= _CORRECTION
            self._corrections[matters & (moved > _IMBALANCE * pulled)] /= _CORRECTION
        if self._stalled % _PATIENCE == 0:
            self._stalled, self._least_error, self._effort = 0, error, 0 * self._effort
        change = stiffness * self._corrections / self.weights
        self.weights = self.weights * np.clip(change, 1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
