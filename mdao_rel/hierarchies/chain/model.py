"""All models of a hierarchy, run one after another as a single model."""

from collections.abc import Hashable, Sequence

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, unknown_name
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.loop import Loop
from mdao_rel.hierarchies.chain.network import Network, Use
from mdao_rel.hierarchies.chain.stages import BareStage
from mdao_rel.models.model import Derivatives, Model, Values
from mdao_rel.variables import Layout, Variable

TOTAL = "objective"
# Differences of the whole model pass through its loops, which must close all the better.
_LOOP_TOLERANCE = 1e-13
_SWEEPS = 8


class ChainedModel(Model):
    """Its outputs are those of all elements, and the sum of their objectives.

    A run counts as one, unless there is a loop: then each sweep round the first does.
    """

    linearizes_by_running = True

    def __init__(self, chain: Chain) -> None:
        looped = [name for name, stage in chain.stages.items() if isinstance(stage, Loop)]
        bare = {
            name: BareStage(element, chain.signal_of, counts=name in looped[:1])
            for name, element in chain.elements.items()
        }
        stages = dict.fromkeys(chain.joined(bare, _LOOP_TOLERANCE).values())
        self._bare, self._network = list(bare.values()), Network(chain.inputs, list(stages))
        layout = self._network.layout
        self._weights, self._constant, units = np.zeros(layout.size), 0.0, None
        if chain.paying:
            total, _, terms = chain.objective_terms()
            for name, (objective, _) in chain.paying.items():
                if (key := f"={name}.{objective.variable.name}") in layout.slices:
                    self._weights[layout.positions(key, objective.entries)] = terms[name][0]
                    self._constant += terms[name][0] * terms[name][1]
            units = total.units
        self._signals = Layout(
            [*layout.variables.values(), Variable(f"={TOTAL}", np.zeros(()), units)]
        )
        models = [stage.runner.model for stage in self._bare]
        self.derivatives = "supplied" if all(m.derivatives == "supplied" for m in models) else "fd"
        self.vectorized = all(model.vectorized for model in models)
        self.exchanges_files = any(model.exchanges_files for model in models)
        self.may_differ_on_workers = any(model.may_differ_on_workers for model in models)
        self.step = max(model.step or 0.0 for model in models) or None
        self._runs_per_point = _SWEEPS if looped else 1

    def refresh(self) -> Hashable:
        return tuple(stage.runner.model.refresh() for stage in self._bare)

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        if name not in self._network.inputs.variables:
            raise unknown_name("input", name, self._network.inputs.variables)
        return name, self._network.inputs.variables[name], None

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        if (key := f"={name}") not in self._signals.variables:
            known = [own[1:] for own in self._signals.variables if own.startswith("=")]
            raise unknown_name("output", name, known)
        return key, self._signals.variables[key]

    def check_can_travel(self) -> None:
        for stage in self._bare:
            stage.runner.model.check_can_travel()

    def _solved(self, inputs: Values, count: int, use: Use) -> Array:
        """All signals but the total, at `count` points."""
        layout = self._network.inputs
        x = np.tile(layout.values, (count, 1))
        for name, value in inputs.items():
            x[:, layout.slices[name]] = np.reshape(value, (count, -1))
        if np.isnan(signals := self._network.signals(x, use)).any():
            raise ConvergenceError(self._network.last_failure)
        return signals

    def _named(self, signals: Array) -> Values:
        whole = np.column_stack([signals, signals @ self._weights + self._constant])
        return self._signals.split(whole if self.vectorized else whole[0])

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        count = len(next(iter(inputs.values()))) if self.vectorized else 1
        return self._named(self._solved(inputs, count, Use.SAMPLED))

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        network, signals = self._network, self._solved(inputs, 1, Use.DIFFERENTIATED)
        rows = Layout(self._signals.variables[name] for name in outputs)
        seeds = [
            self._weights[None] if name == f"={TOTAL}" else network.seeds(network.places([name]))
            for name in outputs
        ]
        slopes = network.prices(signals[0], np.vstack(seeds), np.arange(network.inputs.size))
        if np.isnan(slopes).any():
            raise ConvergenceError(network.last_failure)
        columns = network.inputs.slices
        derivatives = {
            of: {n: slopes[rows.slices[of], columns[n]] for n in inputs} for of in outputs
        }
        return self._named(signals), derivatives
