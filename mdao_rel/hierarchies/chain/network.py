"""Stages that feed each other without a loop: their runs, their derivatives and their prices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.variables import Layout, Variable


class Use(Enum):
    """What becomes of a run: it may be asked for again, be differentiated next, or neither."""

    KEPT = auto()
    DIFFERENTIATED = auto()
    SAMPLED = auto()


@dataclass(frozen=True)
class Pricing:
    """An element at one point: its inputs, and what its outputs and inputs are worth to some rows.

    A price is the derivative of a row to a change made there, with all that follows from it.
    """

    element: str
    inputs: Array
    outputs: Array
    output_prices: Array
    input_prices: Array


class Stage(ABC):
    """`feeds` pairs each input with the signal that gives it. `outputs` are named as signals."""

    name: str
    feeds: Sequence[tuple[Variable, str]]
    outputs: Layout

    @property
    @abstractmethod
    def last_failure(self) -> str:
        """Why its latest failed run failed, or nothing."""

    @abstractmethod
    def run(self, points: Array, use: Use) -> Array:
        """The outputs at each row, with NaN where it fails."""

    @abstractmethod
    def jacobians(self, points: Array, columns: Indices) -> Array:
        """Derivatives as (points, outputs, columns)."""

    def pricings(self, x: Array, outputs: Array, prices: Array, to_x: Array) -> Iterator[Pricing]:
        """Those of the elements in it, given its own."""
        yield Pricing(self.name, x, outputs, prices, to_x)


@dataclass(frozen=True)
class _Wired:
    """A stage's inputs are `(signals[sources] + offset) * factor`, and its outputs `own`."""

    stage: Stage
    sources: Indices
    factor: Array
    offset: Array
    own: slice

    def inputs(self, signals: Array) -> Array:
        return (signals[..., self.sources] + self.offset) * self.factor


# For the points at which a stage was needed: the columns that can change, and its derivatives.
_Slopes = dict[int, tuple[Indices, Indices, Array]]
SideBySide = Callable[[Sequence[Callable[[], object]]], list]


def one_by_one(jobs: Sequence[Callable[[], object]]) -> list:
    return [job() for job in jobs]


class Network:
    """The signals are the `inputs`, and then the outputs of the stages, each after its sources.

    Stages read another signal in place of those in `rerouted`. Stages that do not depend on each
    other run side by side.
    """

    def __init__(
        self,
        inputs: Layout,
        stages: Sequence[Stage],
        side_by_side: SideBySide = one_by_one,
        rerouted: Mapping[str, str] | None = None,
    ) -> None:
        outputs = (v for stage in stages for v in stage.outputs.variables.values())
        self.inputs, self.layout = inputs, Layout([*inputs.variables.values(), *outputs])
        self.stages, self._side_by_side = stages, side_by_side
        self._wired: list[_Wired] = []
        # The stage that gives each signal, and for each stage all that it needs, itself included.
        self._giver = np.full(self.layout.size, -1)
        self._needs = np.eye(len(stages) + 1, len(stages), dtype=bool)
        depths, start = np.zeros(len(stages) + 1, dtype=int), inputs.size
        for k, stage in enumerate(stages):
            own = slice(start, start := start + stage.outputs.size)
            self._wired.append(wired := self._wire(stage, own, rerouted or {}))
            givers, self._giver[own] = np.unique(self._giver[wired.sources]), k
            self._needs[k] |= self._needs[givers].any(axis=0)
            depths[k] = 1 + depths[givers].max(initial=0)
        self._levels = [np.flatnonzero(depths == d).tolist() for d in range(1, depths.max() + 1)]

    def _wire(self, stage: Stage, own: slice, rerouted: Mapping[str, str]) -> _Wired:
        places, conversions = [np.zeros(0, dtype=np.intp)], [np.zeros((0, 2))]
        for variable, signal in stage.feeds:
            source = self.layout.variables[rerouted.get(signal, signal)]
            places.append(self.places([source.name]))
            conversions.append(
                np.tile(variable.conversion_from(source.units), (len(places[-1]), 1))
            )
        factor, offset = np.concatenate(conversions).T
        return _Wired(stage, np.concatenate(places), factor, offset, own)

    def places(self, names: Sequence[str]) -> Indices:
        """The places of some signals' entries."""
        parts = (self.layout.slices[name] for name in names)
        return np.array([k for part in parts for k in range(part.start, part.stop)], dtype=np.intp)

    def inputs_of(self, stage: Stage, signals: Array) -> Array:
        return self._wired[self.stages.index(stage)].inputs(signals)

    @property
    def last_failure(self) -> str:
        return next(filter(None, (stage.last_failure for stage in self.stages)), "")

    def needed_for(self, places: Indices, wanted: Marks) -> Marks:
        """The stages that each point needs, given which of these signals it wants."""
        return wanted.astype(np.float32) @ self._needs[self._giver[places]] > 0

    def signals(self, x: Array, use: Use, needed: Marks | None = None) -> Array:
        """All signals at each row. They are NaN after a failed run, and where not `needed`."""
        signals = np.full((len(x), self.layout.size), np.nan)
        signals[:, : self.inputs.size] = x

        def run(k: int) -> None:
            wired = self._wired[k]
            inputs = wired.inputs(signals)
            rows = ~np.isnan(inputs).any(axis=1)
            if (rows := rows if needed is None else rows & needed[:, k]).any():
                signals[rows, wired.own] = wired.stage.run(inputs[rows], use)

        for level in self._levels:
            self._side_by_side([partial(run, k) for k in level])
        return signals

    def _slopes(self, signals: Array, columns: Indices, *, spares: bool = True) -> _Slopes:
        """One that `spares` leaves out the derivatives to signals that the columns leave alone."""
        is_moved, slopes = (np.arange(self.layout.size) >= self.inputs.size) & (not spares), {}
        is_moved[columns] = True

        def differentiate(k: int) -> None:
            wired = self._wired[k]
            rows = np.flatnonzero(~np.isnan(signals[:, wired.own]).all(axis=1))
            if len(rows) and len(own := np.flatnonzero(is_moved[wired.sources])):
                found = wired.stage.jacobians(wired.inputs(signals[rows]), own)
                slopes[k] = rows, own, found
                is_moved[wired.own] |= (found != 0).any(axis=(0, 2))

        for level in self._levels:
            self._side_by_side([partial(differentiate, k) for k in level])
        return slopes

    def _prices(self, seeds: Array, slopes: _Slopes) -> Array:
        """The adjoint: from (points, rows, signals) of direct weights, to the total derivatives."""
        prices = seeds.copy()
        for k in sorted(slopes, reverse=True):
            wired, (rows, own, jacobians) = self._wired[k], slopes[k]
            given, is_lost = prices[rows, :, wired.own], np.isnan(jacobians)
            passed = given @ np.where(is_lost, 0.0, jacobians) * wired.factor[own]
            if is_lost.any():
                passed[(given != 0) @ is_lost] = np.nan
            where = np.ix_(rows, np.arange(prices.shape[1]), wired.sources[own])
            np.add.at(prices, where, passed)
        return prices

    def seeds(self, places: Indices) -> Array:
        """A row for each of these signals."""
        seeds = np.zeros((len(places), self.layout.size))
        seeds[np.arange(len(places)), places] = 1.0
        return seeds

    def jacobians(self, signals: Array, places: Indices, columns: Indices) -> Array:
        """The derivatives of some signals to some inputs, as (points, places, columns)."""
        seeds = np.repeat(self.seeds(places)[None], len(signals), axis=0)
        found = self._prices(seeds, self._slopes(signals, columns))[:, :, columns]
        found[np.isnan(signals[:, places])] = np.nan
        return found

    def prices(self, signals: Array, seeds: Array, columns: Indices) -> Array:
        """What every signal is worth to each row of `seeds`, at one point."""
        return self._prices(seeds[None], self._slopes(signals[None], columns))[0]

    def pricings(self, signals: Array, seeds: Array, columns: Indices) -> Iterator[Pricing]:
        """As `prices`, element by element. Of its own inputs, only the `columns` are priced."""
        slopes = self._slopes(signals[None], columns, spares=False)
        prices = self._prices(seeds[None], slopes)[0]
        for k, wired in enumerate(self._wired):
            if (own := prices[:, wired.own]).any():
                to_inputs = np.zeros((len(own), len(wired.sources)))
                if k in slopes:
                    to_inputs[:, slopes[k][1]] = own @ np.nan_to_num(slopes[k][2][0])
                given = wired.inputs(signals), signals[wired.own]
                yield from wired.stage.pricings(*given, own, to_inputs)
