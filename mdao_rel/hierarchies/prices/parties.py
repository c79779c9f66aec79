"""Those who bid in a cycle's market without a model: budgets, and the faces of a kink."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.budget import Budget
from mdao_rel.hierarchies.prices.market import Bidder
from mdao_rel.hierarchies.prices.rows import Row, Standing
from mdao_rel.methods.quasi_newton import damped_bfgs

# A system's index is met to this by its modes' targets.
_INDEX_TOLERANCE = 2e-5
# The targets have come to rest once a round moves them by this much, or by this share of the way.
_STILL, _STILL_SHARE = 1e-3, 0.2
# Over a longer move than this, the slopes of an index change by too large a factor to learn from.
_TELLING_MOVE = 0.3


class Party(ABC):
    """It has variables and rows of its own. `pull` is what it adds to the design's gradient."""

    pull: Array

    @abstractmethod
    def rows(self) -> tuple[Array, Array, Array]:
        """The values of its own rows, and their slopes to the design and to its variables."""

    @abstractmethod
    def slopes_of(self, rows: Sequence[Row]) -> Array:
        """The slopes of the elements' rows to its variables."""

    @abstractmethod
    def bidder(self, shares: Array, worth: float) -> Bidder:
        """Its model of itself, in units of the worth."""

    @abstractmethod
    def hear(self, change: Array, prices: Array, paid: Array) -> bool:
        """Take its step, its rows' prices, and what the elements' rows pay for its variables.

        Returns whether it has no more to say.
        """


class Allocation(Party):
    """A budget, with the planes that it has seen of its system's index.

    After each round it has the modes' `levels`, the index's `slack` there and its `price`, and
    what a better allocation might still `gain`.
    """

    def __init__(self, name: str, budget: Budget, standing: Standing, limit: float, price: float):
        self.name, self._budget, self.price, self.gain = name, budget, price, 0.0
        self._planes, self._required = standing.systems[name], standing.required[name]
        self._clusters = budget.clusters(self._planes.alpha)
        first = np.unique(self._clusters, return_index=True)[1]
        ends, start = budget.bounds(self._required)[:, first], np.full(len(first), np.inf)
        np.minimum.at(start, self._clusters, standing.levels[name])
        self._start, reach = np.clip(start, *ends), thresholds.LEVELS_PER_STEP * limit
        self._room = ends - self._start
        self._box = np.clip(self._room, -reach, reach)
        # A mode that a system can do without may be given up at once.
        for row in () if budget.is_series else filter(self._is_own, standing.rows):
            if row.slope > 0:
                own = self._clusters[row.key.entry]
                fall = max(row.value / row.slope, self._room[0, own])
                self._box[0, own] = min(self._box[0, own], fall)
        self.extremes = (self._start + self._box)[:, self._clusters]
        self._cuts: list[tuple[float, Array]] = []
        self._seen: list[tuple[Array, Array]] = []
        self._look_at(0 * start)

    def _is_own(self, row: Row) -> bool:
        return row.is_mode and row.name == self.name

    def _look_at(self, change: Array) -> bool:
        """Take the index's plane at some targets, and say whether the others foresaw it."""
        self.levels = (self._start + change)[self._clusters]
        found = self._budget.index(self.levels, self._planes.alpha)
        self._weights = found.dbeta_dbeta
        self.slack = min(found.beta - self._required, 50.0)
        slopes = np.bincount(self._clusters, self._weights).astype(float)
        errors = [value + own @ change - self.slack for value, own in self._cuts]
        # The index of a series is concave, so all its planes bound it. Another's may lie below it.
        self._cuts = [c for c, e in zip(self._cuts, errors, strict=True) if e > -_INDEX_TOLERANCE]
        self._cuts.append((self.slack - float(slopes @ change), slopes))
        self._seen.append((change, slopes))
        return abs(float(min(errors, default=np.inf))) < _INDEX_TOLERANCE

    def rows(self) -> tuple[Array, Array, Array]:
        values, slopes = map(np.array, zip(*self._cuts, strict=True))
        return values, np.tile(self._planes.turning, (len(values), 1)), slopes

    def slopes_of(self, rows: Sequence[Row]) -> Array:
        slopes = np.zeros((len(rows), len(self._start)))
        for k, row in enumerate(rows):
            if self._is_own(row):
                slopes[k, self._clusters[row.key.entry]] = -row.slope
        return slopes

    def bidder(self, shares: Array, worth: float) -> Bidder:
        bending = self._budget.curvature(self._weights, self._planes.alpha, self._clusters)
        for (first, before), (second, after) in pairwise(self._seen[-3:]):
            if 1e-6 < np.abs(second - first).max() < _TELLING_MOVE:
                bending = damped_bfgs(bending, second - first, before - after)
        curvature = max(self.price / worth, 1e-6) * bending
        return Bidder(-curvature @ self._seen[-1][0], curvature, self._box, shares)

    def hear(self, change: Array, prices: Array, paid: Array) -> bool:
        self.price, earned = float(prices.sum()), prices @ self.rows()[2]
        self.pull = -self.price * self._planes.turning
        # A mode's weight in the index falls by about its level for each unit that it rises.
        stiffness = thresholds.LEVELS_PER_STEP * (np.abs(earned) + np.abs(paid)) + 1e-300
        step = np.clip((earned + paid) / stiffness, *(self._room - change))
        self.gain = float((earned + paid) @ step)
        move = np.abs(change - self._seen[-1][0]).max()
        return self._look_at(change) and move <= max(_STILL, _STILL_SHARE * np.abs(change).max())


def _held_off(error: float, difference: Array, move: Array) -> float:
    """How far from the present face of a kink another is taken to pass."""
    return max(abs(error), thresholds.LOCALITY * float(np.abs(difference) @ np.abs(move)))


def other_faces(standing: Standing, others: Sequence[Standing]) -> list[Row]:
    """The rows of designs nearby that may be other faces of a kink, as in a bundle method."""
    faces = []
    for other in others:
        for row in (own for own in other.rows if not own.is_equality):
            here, move = standing.like(row), (standing.z - other.z)[row.columns]
            if (
                np.linalg.norm(difference := row.gradient - here.gradient)
                > thresholds.KINK * here.norm
            ):
                error = (
                    row.expected(standing.z - other.z, other.levels, standing.levels) - here.value
                )
                value = here.value + _held_off(error, difference, move)
                faces.append(replace(row, value=value, slope=here.slope))
    return faces


class ObjectiveFaces(Party):
    """Likewise for the objective. Its variable is the `lift` of the highest over the present one.

    `gain` is what the distances of the faces that are priced are worth.
    """

    def __init__(self, standing: Standing, others: Sequence[Standing], worth: float) -> None:
        errors, slopes, least = [], [], thresholds.KINK * np.linalg.norm(standing.slopes[1])
        for other in others:
            move, difference = standing.z - other.z, other.slopes[0] - standing.slopes[0]
            if np.linalg.norm(difference) > least:
                error = other.objective + other.slopes[0] @ move - standing.objective
                errors.append(_held_off(error, difference, move))
                slopes.append(-difference)
        self._errors, self._worth = np.array(errors) / worth, worth
        self._slopes = np.reshape(slopes, (-1, len(standing.z))) / worth
        self.lift, self.gain, self.pull = 0.0, 0.0, 0 * standing.z

    def __bool__(self) -> bool:
        return bool(len(self._errors))

    def rows(self) -> tuple[Array, Array, Array]:
        return self._errors, self._slopes, np.ones((len(self._errors), 1))

    def slopes_of(self, rows: Sequence[Row]) -> Array:
        return np.zeros((len(rows), 1))

    def bidder(self, shares: Array, worth: float) -> Bidder:
        highest = np.abs(self._slopes).sum(axis=1).max() * thresholds.WIDEST_LIMIT
        return Bidder(np.ones(1), np.zeros((1, 1)), np.array([[0.0], [highest]]), shares)

    def hear(self, change: Array, prices: Array, paid: Array) -> bool:
        self.lift, self.gain = self._worth * float(change[0]), float(prices @ self._errors)
        self.pull = -prices @ self._slopes
        return True
