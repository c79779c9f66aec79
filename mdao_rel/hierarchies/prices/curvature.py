"""The curvature of the Lagrangian, as the elements learn it from their own steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.rows import Row, Standing
from mdao_rel.methods.quasi_newton import damped_bfgs, damped_change

# Shares of its element's mean force, and of the whole's, below which no variable's force is put.
_OF_ELEMENT, _OF_WHOLE = 0.03, 1e-3
# An element that has moved less than this share of the others sees mostly what they did to it.
_OWN_MOVE = 0.2


@dataclass(frozen=True)
class Prices:
    """What a unit of each row's margin, and of each system's index, is worth of the objective."""

    rows: Sequence[tuple[Row, float]]
    systems: Mapping[str, float]

    def imbalance(self, standing: Standing) -> Array:
        """The gradient of the Lagrangian at a design."""
        gradient: Array = standing.slopes[0].copy()
        for row, price in self.rows:
            gradient[row.columns] -= price * standing.like(row).gradient
        for name, price in self.systems.items():
            gradient -= price * standing.systems[name].turning
        return gradient

    def forces(self, standing: Standing) -> Array:
        """The sum of the sizes of all that pulls at each variable."""
        forces: Array = standing.slopes[1].copy()
        for row, price in self.rows:
            forces[row.columns] += np.abs(price * standing.like(row).gradient)
        return forces


class Curvature:
    """A matrix for each block of variables, and a few `links` for what one does to another.

    A link is a combination of all steps, whose square counts with its sign. They are the terms of
    a limited-memory BFGS update. Everything is learnt anew at the latest prices, since early prices
    are far off. `plain` is the diagonal that all start from, which is exact for first powers.
    """

    def __init__(
        self,
        blocks: Mapping[str, Indices],
        standing: Standing,
        pairs: Sequence[tuple[Standing, Standing]],
        prices: Prices,
        worth: float,
    ) -> None:
        size, self._columns = len(standing.z), blocks
        self.plain = prices.forces(standing) + _OF_WHOLE * worth / size
        is_free = np.zeros(size, dtype=bool)
        for own in blocks.values():
            self.plain[own] += _OF_ELEMENT * self.plain[own].mean()
            is_free[own] = True
        self.blocks = {name: np.diag(self.plain[own]) for name, own in blocks.items()}
        self.links, self.signs = np.zeros((0, size)), np.zeros(0)

        def is_near(pair: tuple[Standing, Standing]) -> bool:
            offsets = (np.abs(own.z - standing.z)[is_free].max(initial=0) for own in pair)
            return min(offsets) < thresholds.FARTHEST_PAIR

        near = list(filter(is_near, pairs[-thresholds.MOST_PAIRS :]))
        gradients = {own: prices.imbalance(own) for own in {own for pair in near for own in pair}}
        secants = [
            ((b.z - a.z) * is_free, (gradients[b] - gradients[a]) * is_free) for a, b in near
        ]
        secants = [(move, change) for move, change in secants if np.abs(move).max() > 1e-8]
        for secant in secants:
            self._learn_apart(*secant)
        for secant in secants:
            self._learn_together(*secant)

    def _learn_apart(self, move: Array, change: Array) -> None:
        usual = np.sqrt(np.sum(self.plain * move**2) / np.sum(self.plain * (move != 0)))
        for name, own in self._columns.items():
            step, bend, root = move[own], change[own], np.sqrt(self.plain[own])
            is_own = np.abs(step).max() > _OWN_MOVE * usual
            if is_own and step @ bend > 0.2 * np.linalg.norm(step * root) * np.linalg.norm(
                bend / root
            ):
                self.blocks[name] = damped_bfgs(self.blocks[name], step, bend)

    def _learn_together(self, move: Array, change: Array) -> None:
        expected = self.times(move)
        if (predicted := move @ expected) > 1e-6 * (move * self.plain) @ move:
            change = damped_change(move, change, expected)
            links = change / np.sqrt(move @ change), expected / np.sqrt(predicted)
            self.links, self.signs = np.vstack([self.links, *links]), np.r_[self.signs, 1.0, -1.0]

    def times(self, step: Array) -> Array:
        product: Array = (self.signs * (self.links @ step)) @ self.links
        for name, own in self._columns.items():
            product[own] += self.blocks[name] @ step[own]
        return product
