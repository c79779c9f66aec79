"""A hierarchy's bound elements, and the names by which their signals go."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.expected_cost import units_of_costs
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.binding import Element, bind, offers_of, received_by
from mdao_rel.hierarchies.chain.loop import STALLED, TOLERANCE, Loop, torn_signals
from mdao_rel.hierarchies.chain.loop_start import LoopStart
from mdao_rel.hierarchies.chain.network import SideBySide, Stage, one_by_one
from mdao_rel.hierarchies.chain.stages import ElementStage, output_signal
from mdao_rel.hierarchies.elements import BoundElement, objective_weights
from mdao_rel.hierarchies.links import resolve_link
from mdao_rel.hierarchies.structure import Structure
from mdao_rel.variables import Layout, Variable

# A noisy loop may stay this many times its noise from closing.
_NOISE_WIDTH = 10.0


class Chain:
    """`elements` come each after those that feed it, as far as loops allow.

    The whole has one of the `inputs` for each that no element gives, and for all members of a
    linking variable. `stages` has the stage that runs each element: its own, or its loop.
    """

    def __init__(
        self,
        structure: Structure,
        design: Mapping[str, Any] | None = None,
        resources: Resources | None = None,
    ) -> None:
        self.structure, self.resources = structure, resources or Resources()
        self.elements: dict[str, Element] = {}
        self._offered: dict[str, tuple[Variable, Array]] = {}
        designs = structure.by_element(design)
        self._blocks = [self._bind(block, designs) for block in structure.blocks()]
        self.top_down = [self.elements[name] for name in structure.top_down]
        self.links = [resolve_link(members, self.elements) for members in structure.links]
        self._linked = {m.key: own.members[0].label for own in self.links for m in own.members}
        self._repeats = {member.key for link in self.links for member in link.members[1:]}
        self.own_stages = {n: ElementStage(e, self.signal_of) for n, e in self.elements.items()}
        self.stages = self.joined(self.own_stages, TOLERANCE, self.resources.side_by_side)
        self.inputs = Layout(
            replace(variable, name=signal)
            for name, stage in self.own_stages.items()
            for variable, signal in stage.feeds
            if not (signal.startswith("=") or (name, variable.name) in self._repeats)
        )

    def _bind(self, block: list[str], designs: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Bind an element or those of a loop, and return them in the order in which they run."""
        structure, trials = self.structure, []
        if any(own.source in block for own in structure.into[block[0]]):
            start = LoopStart(structure, block, designs, self._offered, self.resources)
            block, trials = start.order, start.trials
            self._offered |= start.offered
        for name in block:
            element = bind(structure, name, designs[name], self._offered, self.resources)
            for trial in (own for own in trials if own.name == name):
                element.bound.evaluator.charge(trial.bound.evaluator)
            self.elements[name] = element
            self._offered |= offers_of(structure, element, with_slopes=True)
        return block

    def joined(
        self, stages: Mapping[str, Stage], tolerance: float, side_by_side: SideBySide = one_by_one
    ) -> dict[str, Stage]:
        """For each element its stage, or the loop that its stage is in."""
        joined: dict[str, Stage] = {}
        for block in self._blocks:
            members = [stages[name] for name in block]
            if torn_signals(members):
                start, noise = self._couplings_of(block)
                stalled = max(STALLED, _NOISE_WIDTH * noise)
                members = [Loop(members, start, max(tolerance, noise), stalled, side_by_side)]
            joined |= dict.fromkeys(block, members[0])
        return joined

    def _couplings_of(self, block: list[str]) -> tuple[dict[str, tuple[Array, Array]], float]:
        """The start and the least size of each signal that a loop passes, and their worst noise."""
        start, worst = {}, 0.0
        for element in map(self.elements.__getitem__, block):
            noise = element.bound.outputs.split(element.bound.runs.examined().noise)
            for output in self.structure.passed[element.name]:
                mean, moves = self._offered[f"{element.name}.{output}"]
                start[output_signal(element, output)] = mean.value, moves
                worst = max(worst, np.max(noise[mean.name] / np.maximum(np.abs(mean.value), moves)))
        return start, float(worst)

    def signal_of(self, element: BoundElement, name: str) -> str:
        """The signal that feeds an input."""
        if (connection := received_by(element, name)) is not None:
            return output_signal(self.elements[connection.source], connection.output)
        variable = element.bound.inputs.variable(name)
        design = (own.declared.name for own in element.variables if own.variable is variable)
        own = f"{element.name}.{next(design, variable.name)}"
        return self._linked.get((element.name, variable.name), own)

    def output_name(self, element: Element, name: str) -> str:
        """A statistic keeps its name, as does the output of a limit state that is never run."""
        bound, is_statistic = element.bound, name in element.declarations.statistics
        if is_statistic or bound.model.find_output(name)[0] not in bound.output_by_key:
            return f"{element.name}.{name}"
        return output_signal(element, name)[1:]

    def is_repeat(self, element: Element, name: str) -> bool:
        """Whether an input is a linking variable that goes by another element's name."""
        return (element.name, element.bound.inputs.variable(name).name) in self._repeats

    def design_vars(self) -> dict[str, tuple[Element, Quantity]]:
        """By label. A linking variable is its first member's, within the bounds of all."""
        bounds = {link.members[0].label: link.bounds for link in self.links}
        found = {}
        for element in self.top_down:
            for own in element.own_variables:
                if not self.is_repeat(element, own.declared.name):
                    label = f"{element.name}.{own.declared.name}"
                    lower, upper = bounds.get(label) or (own.lower, own.upper)
                    found[label] = element, replace(own, lower=lower, upper=upper)
        return found

    @property
    def paying(self) -> dict[str, tuple[Quantity, float]]:
        """Each objective with its sense, from the top down."""
        return {e.name: (e.objective, e.sense) for e in self.top_down if e.objective is not None}

    def objective_terms(self) -> tuple[Variable, float, dict[str, tuple[float, float]]]:
        """The total, its sense, and the factor and offset of each element's part in it."""
        priced = [(e.bound, own) for e in self.top_down for own in e.requirements if own.cost]
        if priced and not self.paying:
            units = next(filter(None, (units_of_costs(b, [own]) for b, own in priced)), None)
            return Variable("objective", np.zeros(()), units), 1.0, {}
        weights = objective_weights(paying := self.paying)
        first, sense = next(iter(paying.values()))
        return (
            Variable("objective", np.zeros(()), first.units or first.variable.units),
            sense,
            weights,
        )

    def count(self, what: Callable[[Any], int], names: Iterable[str] | None = None) -> int:
        """The sum of something that the elements' evaluators count."""
        chosen = self.elements if names is None else names
        return sum(what(self.elements[name].bound.evaluator) for name in chosen)
