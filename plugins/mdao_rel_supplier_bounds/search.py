"""The strengths that give one bound under a load of one cov: proven corners, else a search.

Two strengths of one family with the same pf have distribution functions that cross once, the one
with less scatter from below. Swapping them changes the system's probability by the mean, over
the load, of their difference times the part's Birnbaum importance. That importance falls with the
load for a part in series with the rest and rises for one in parallel, which fixes the sign of the
change for any distribution of the load and whatever the other parts are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

import mdao_rel as mr
from mdao_rel_supplier_bounds.load import Array
from mdao_rel_supplier_bounds.region import UPPER, Limits, Region
from mdao_rel_supplier_bounds.strength import Indices
from mdao_rel_supplier_bounds.structure import Structure

_MOST_SEARCHED, _MOST_NODES = 200, 3_000
_LEVELS, _STARTS, _ALL_CORNERS_UP_TO = 9, 16, 6
_BATCH_VALUES = 2_000_000
_GAIN = 1e-14  # a smaller relative gain is rounding


@dataclass(frozen=True, eq=False)
class Extreme:
    """The strengths at one side's bound. `free` are the parts without a proven corner."""

    structure: Structure
    region: Region
    side: int
    factor: Array
    cov: Array
    free: Indices

    @property
    def proven(self) -> bool:
        return not len(self.free)

    @cached_property
    def failure(self) -> Array:
        """Each part's chance of failing at each node of the load."""
        strengths = self.region.strengths
        return strengths.failure(strengths.every, self.factor, self.cov)

    @cached_property
    def system_failure(self) -> Array:
        return self.structure.diagram.probability(self.failure.T)

    @cached_property
    def leverage(self) -> Array:
        """The derivatives of `pf` to the entries of `failure`."""
        return self.structure.diagram.birnbaum(self.failure.T).T * self.region.strengths.weights

    @cached_property
    def pf(self) -> float:
        return min(float(self.system_failure @ self.region.strengths.weights), 1.0)


def has_proven_corner(structure: Structure, limits: Limits) -> NDArray[np.bool_]:
    """The parts whose place at either bound is known, whatever the load."""
    # With a range of pf, a parallel part trades a higher pf against less scatter.
    return structure.in_series | (structure.in_parallel & (limits.pf[:, 0] == limits.pf[:, 1]))


def find_corner(structure: Structure, region: Region, side: int) -> Extreme:
    """Each part at its proven corner, and any other where it would be in parallel."""
    low, high = region.covs.T
    cov = np.where(structure.in_series == (side == UPPER), high, low)
    free = np.flatnonzero(~has_proven_corner(structure, region.limits) & (high - low >= 1e-12))
    if len(free) > _MOST_SEARCHED or (len(free) and structure.diagram.size > _MOST_NODES):
        raise mr.InputError(
            f"This event needs a search over {len(free):,} parts and {structure.diagram.size:,} "
            f"nodes of its decision diagram; the limits are {_MOST_SEARCHED} and {_MOST_NODES:,}. "
            "Bound its subsystems one by one."
        )
    factor = region.factor(side, region.strengths.every, cov)
    return Extreme(structure, region, side, factor, cov, free)


def find_extreme(structure: Structure, region: Region, side: int) -> Extreme:
    """The least or the greatest probability of failure that the region allows."""
    corner = find_corner(structure, region, side)
    if corner.proven:
        return corner
    cov = corner.cov.copy()
    cov[corner.free] = _Search(corner).best_covs()
    return replace(corner, factor=region.factor(side, region.strengths.every, cov), cov=cov)


class _Search:
    """Ascent from many starts on a grid of covs, and then on finer and finer grids.

    The system's probability is linear in each part's distribution function, so one pass through
    the diagram gives the exact gain of every move of any one part.
    """

    def __init__(self, corner: Extreme) -> None:
        self._corner, self._free = corner, corner.free
        self._region, self._side = corner.region, corner.side
        self._low, self._high = corner.region.covs[corner.free].T
        self._bend = corner.region.bend(corner.side, corner.free)

    def best_covs(self) -> Array:
        grid = np.column_stack([np.geomspace(self._low, self._high, _LEVELS).T, self._bend])
        # Every other node is enough to tell the summits apart.
        choices, scores = self._ascend(self._curves(grid), self._starts(), stride=2)
        # The grid's coarseness could hide which of a few nearly equal summits is the highest.
        rounded = np.round(scores / (np.abs(scores).max() or 1), 9)
        _, distinct = np.unique(rounded, return_index=True)
        close = [k for k in distinct[::-1][:3] if scores[k] >= scores.max() - 0.02 * abs(scores[k])]
        rows = np.arange(len(self._free))
        summits = [self._polish(grid[rows, choices[k]]) for k in close]
        return max(summits, key=lambda summit: summit[1])[0]

    def _starts(self) -> Indices:
        count, top = len(self._free), _LEVELS - 1
        rng = np.random.default_rng(0)
        if count <= _ALL_CORNERS_UP_TO:
            corners = np.array(list(product((0, top), repeat=count)))
        else:
            corners = top * (rng.random((_STARTS, count)) < np.linspace(0, 1, _STARTS)[:, None])
        levels = np.repeat(np.arange(2, top, 2)[:, None], count, axis=1)
        return np.vstack([corners, levels, rng.integers(_LEVELS, size=(4, count))])

    def _curves(self, grid: Array) -> Array:
        """The chance of failing by part, by cov in its row of the grid, and by node."""
        # Covs that were clipped to a corner repeat, and each costs a root.
        pairs, which = np.unique(self._free[:, None] + 1j * grid, return_inverse=True)
        part, cov = pairs.real.astype(np.intp), pairs.imag
        factor = self._region.factor(self._side, part, cov)
        return self._region.strengths.failure(part, factor, cov)[which.reshape(grid.shape)]

    def _assess(self, curves: Array, choices: Indices, stride: int) -> tuple[Array, Array]:
        """For each row of choices: its score, and the gain of each move of each part."""
        diagram, curves = self._corner.structure.diagram, curves[..., ::stride].copy()
        weights = stride * self._region.strengths.weights[::stride]
        batch = max(1, _BATCH_VALUES // (len(weights) * max(diagram.size, len(diagram.names))))
        scores, gains = [], []
        for some in np.split(choices, range(batch, len(choices), batch)):
            failure = np.repeat(self._corner.failure[:, None, ::stride], len(some), axis=1)
            failure[self._free] = curves[np.arange(len(curves))[:, None], some.T]
            system, _, importance = diagram.analyse(np.moveaxis(failure, 0, -1))
            leverage = np.moveaxis(importance, -1, 0)[self._free] * weights
            effect = np.moveaxis(leverage @ curves.transpose(0, 2, 1), 1, 0)
            scores.append(system @ weights)
            gains.append(effect - np.take_along_axis(effect, some[..., None], axis=2))
        return self._side * np.concatenate(scores), self._side * np.concatenate(gains)

    def _ascend(self, curves: Array, starts: Indices, stride: int = 1) -> tuple[Indices, Array]:
        """From each start, the choices that no move of one part improves, and their scores."""
        choices = starts.copy()
        scores, gains = self._assess(curves, choices, stride)
        # Moving many parts at once is quick but may overshoot; then fewer are moved.
        boldness = np.full(len(choices), len(self._free))
        while True:
            best = gains.max(axis=2)
            useful = best > _GAIN * np.abs(scores)[:, None]
            rows = np.flatnonzero(useful.any(axis=1) & (boldness > 0))
            if not len(rows):
                return choices, scores
            rank = np.argsort(np.argsort(-best[rows], axis=1), axis=1)
            move = useful[rows] & (rank < boldness[rows, None])
            trials = np.where(move, gains[rows].argmax(axis=2), choices[rows])
            distinct, which = np.unique(trials, axis=0, return_inverse=True)
            assessed = self._assess(curves, distinct, stride)
            new_scores, new_gains = (each[which.ravel()] for each in assessed)
            better = new_scores > scores[rows]
            kept = rows[better]
            choices[kept], scores[kept] = trials[better], new_scores[better]
            gains[kept] = new_gains[better]
            boldness[rows[~better]] = move[~better].sum(axis=1) // 2

    def _polish(self, cov: Array) -> tuple[Array, float]:
        spacing = np.log(self._high / self._low)[:, None] / (_LEVELS - 1)

        def step(cov: Array, offsets: Array) -> tuple[Array, float, Array]:
            near = cov[:, None] * np.exp(spacing * offsets)
            near = np.clip(near, self._low[:, None], self._high[:, None])
            grid = np.column_stack([cov, self._bend, near])
            choices, scores = self._ascend(self._curves(grid), np.zeros((1, len(cov)), np.intp))
            moved = grid[np.arange(len(cov)), choices[0]]
            return moved, scores[0], np.abs(np.log(moved / cov)) / spacing[:, 0]

        # Most summits are corners, which one look at every scale confirms.
        scales = 8.0 ** -np.arange(1, 5)
        cov, score, distance = step(cov, np.concatenate([scales, -scales]))
        radius = 1.0 if distance.any() else 0.0
        for _ in range(200):
            if radius < 1e-6:
                break
            cov, score, distance = step(cov, radius * np.linspace(-1, 1, 12))
            if distance.max() < 0.9 * radius:
                radius /= 5
        return cov, score
