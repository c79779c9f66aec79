"""Several models run one after another as a single model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, DerivativesRefused, unknown_name
from mdao_rel.execution.runs import Runs
from mdao_rel.hierarchies.cascade.elements import naming
from mdao_rel.models.model import Derivatives, Model, Values
from mdao_rel.models.runner import ModelRunner
from mdao_rel.variables import Layout, Variable

# The weight of each signal in the objective, and a constant.
Total = tuple[Array, float]


@dataclass(frozen=True)
class Stage:
    """An element's model, whose inputs are `signals[sources] * factor + shift`."""

    name: str
    runner: ModelRunner
    sources: Any
    factor: Array
    shift: Array


class ChainedModel(Model):
    """Stages from the bottom up. The signals are the inputs, each stage's outputs, and a total.

    An output's key starts with an equals sign, as it may have the name of an input.
    """

    linearizes_by_running = True

    def __init__(self, inputs: Layout, signals: Layout, stages: list[Stage], total: Total) -> None:
        self._inputs, self._signals, self._stages, self._total = inputs, signals, stages, total
        models = [stage.runner.model for stage in stages]
        self.derivatives = "supplied" if all(m.derivatives == "supplied" for m in models) else "fd"
        self.vectorized = all(model.vectorized for model in models)
        self.exchanges_files = any(model.exchanges_files for model in models)
        self.may_differ_on_workers = any(model.may_differ_on_workers for model in models)
        self.step = max(model.step or 0.0 for model in models) or None

    def refresh(self) -> Hashable:
        return tuple(stage.runner.model.refresh() for stage in self._stages)

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        if name not in self._inputs.variables:
            raise unknown_name("input", name, self._inputs.variables)
        return name, self._inputs.variables[name], None

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        if (key := f"={name}") not in self._signals.variables:
            known = [own[1:] for own in self._signals.variables if own.startswith("=")]
            raise unknown_name("output", name, known)
        return key, self._signals.variables[key]

    def check_can_travel(self) -> None:
        for stage in self._stages:
            stage.runner.model.check_can_travel()

    def _sweep(self, inputs: Values, count: int, slopes: Array | None) -> Array:
        """All signals at `count` points. Fills in `slopes`, their derivatives at a single one."""
        signals, start = np.tile(self._signals.values, (count, 1)), self._inputs.size
        for name, value in inputs.items():
            signals[:, self._inputs.slices[name]] = np.reshape(value, (count, -1))
        for stage in self._stages:
            points = signals[:, stage.sources] * stage.factor + stage.shift
            own = slice(start, start := start + stage.runner.outputs.size)
            runs = Runs()
            with naming(stage.name):
                if slopes is not None:
                    runs = stage.runner.linearize(points)
                    if runs.jacobians is None:
                        raise DerivativesRefused(f"in {stage.name!r}, {runs.refusal}")
                    slopes[own] = runs.jacobians[0] * stage.factor @ slopes[stage.sources]
                if runs.values is None and not runs.failure:
                    runs = stage.runner.run(points)
                if runs.failure:
                    raise ConvergenceError(runs.failure)
            signals[:, own] = runs.values
        weights, constant = self._total
        signals[:, -1] = signals @ weights + constant
        if slopes is not None:
            slopes[-1] = weights @ slopes
        return signals

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        count = len(next(iter(inputs.values()))) if self.vectorized else 1
        signals = self._sweep(inputs, count, None)
        return self._signals.split(signals if self.vectorized else signals[0])

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        slopes, rows = np.eye(self._signals.size, self._inputs.size), self._signals.slices
        signals = self._sweep(inputs, 1, slopes)
        columns = self._inputs.slices
        derivatives = {of: {n: slopes[rows[of], columns[n]] for n in inputs} for of in outputs}
        return self._signals.split(signals if self.vectorized else signals[0]), derivatives
