"""An element as a stage: with its own memory, cache and differences, or as a bare model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import DerivativesRefused
from mdao_rel.hierarchies.chain.network import Stage, Use
from mdao_rel.hierarchies.elements import BoundElement
from mdao_rel.hierarchies.structure import naming
from mdao_rel.models.model import count_runs
from mdao_rel.models.runner import ModelRunner
from mdao_rel.variables import Layout

# Gives the name of the signal that feeds an element's input.
Feeder = Callable[[BoundElement, str], str]


def output_signal(element: BoundElement, name: str) -> str:
    """An output's signal starts with an equals sign, as it may have the name of an input."""
    return f"={element.name}.{element.bound.output(name).name}"


class _OneElement(Stage):
    def __init__(self, element: BoundElement, feeder: Feeder) -> None:
        bound, self.name = element.bound, element.name
        self.feeds = [(v, feeder(element, v.name)) for v in bound.inputs.by_key.values()]
        outputs = bound.outputs.variables.values()
        self.outputs = Layout(replace(v, name=f"={element.name}.{v.name}") for v in outputs)

    def _named(self, failure: str) -> str:
        return f"in the element {self.name!r}, {failure}" if failure else ""


class ElementStage(_OneElement):
    """It runs and differentiates the element alone, so no run is made for another's sake."""

    def __init__(self, element: BoundElement, feeder: Feeder) -> None:
        super().__init__(element, feeder)
        self.bound = bound = element.bound
        transform = bound.inputs.at(bound.parameters.values)
        self._first_scales, self._first_sizes = transform.scales, np.abs(transform.means)
        self._is_varied = np.isin(np.arange(len(transform.means)), bound.inputs.varied)
        self._is_moving = np.isin(np.arange(len(transform.means)), bound.inputs.moving)
        self._is_relative = self._first_sizes > 3 * self._first_scales

    @property
    def last_failure(self) -> str:
        return self._named(self.bound.evaluator.last_failure)

    def run(self, points: Array, use: Use) -> Array:
        with naming(self.name):
            if use is Use.SAMPLED:
                return self.bound.evaluator.run(points)
            return self.bound.evaluator.values(points, gradients_follow=use is Use.DIFFERENTIATED)

    def scales(self, points: Array) -> Array:
        """How far each input usually moves. They follow from the point, so that its runs recur."""
        sizes = np.abs(points)
        relative = np.maximum(sizes / np.where(self._is_relative, self._first_sizes, 1.0), 0.01)
        ratios = np.where(
            self._is_relative, relative, np.maximum(0.1 * sizes / self._first_scales, 1)
        )
        return self._first_scales * 2 ** np.round(np.log2(np.where(self._is_varied, ratios, 1.0)))

    def gains(self, points: Array, columns: Indices, nominal: Array) -> Array:
        """How some inputs at these points follow their nominal values.

        One that scatters in proportion to its value keeps its ratio, and another its offset.
        """
        inputs = self.bound.inputs
        relative = inputs.columns[: inputs.marginals.size][inputs.marginals.is_relative]
        is_relative = np.isin(columns, relative) & (nominal != 0)
        return np.where(is_relative, points[:, columns] / np.where(is_relative, nominal, 1.0), 1.0)

    def jacobians(self, points: Array, columns: Indices) -> Array:
        alike: dict[bytes, list[int]] = {}
        for row, scales in enumerate(self.scales(points)):
            alike.setdefault(scales.tobytes(), []).append(row)
        found = np.zeros((len(points), self.outputs.size, len(columns)))
        own = np.flatnonzero(self._is_moving[columns])
        with naming(self.name):
            differentiate = self.bound.runs.examined().jacobians
            for key, rows in alike.items():
                where = np.ix_(np.array(rows), np.arange(self.outputs.size), own)
                found[where] = differentiate(points[rows], columns[own], np.frombuffer(key))
        return found


class BareStage(_OneElement):
    """It can be sent to any worker. One that `counts` says how often a loop has run it."""

    def __init__(self, element: BoundElement, feeder: Feeder, *, counts: bool) -> None:
        super().__init__(element, feeder)
        bound, self._counts, self._failure = element.bound, counts, ""
        self.runner = ModelRunner(bound.model, bound.inputs.by_key, bound.output_by_key)
        # Derivatives that came with a run, until they are asked for.
        self._waiting: dict[bytes, Array] = {}

    @property
    def last_failure(self) -> str:
        return self._named(self._failure)

    def _linearized(self, points: Array) -> tuple[Array | None, Array]:
        with naming(self.name):
            runs = self.runner.linearize(points)
        if runs.jacobians is None:
            raise DerivativesRefused(f"in {self.name!r}, {runs.refusal}")
        if self._counts:
            count_runs(len(points) * (runs.values is not None), len(points))
        self._failure = runs.failure or self._failure
        return runs.values, runs.jacobians

    def run(self, points: Array, use: Use) -> Array:
        if use is Use.DIFFERENTIATED and self.runner.model.linearizes_by_running:
            values, jacobians = self._linearized(points)
            if values is not None:
                self._waiting = {points.tobytes(): jacobians}
                return values
        with naming(self.name):
            runs = self.runner.run(points)
        if self._counts:
            count_runs(len(points), 0)
        self._failure = runs.failure or self._failure
        return np.asarray(runs.values)

    def jacobians(self, points: Array, columns: Indices) -> Array:
        found = self._waiting.pop(points.tobytes(), None)
        return (self._linearized(points)[1] if found is None else found)[:, :, columns]
