"""A model bound to its declarations: what the components and the loop work on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.execution.evaluator import Evaluator
from mdao_rel.execution.resources import Resources
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.design import Approximation, Design
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Model
from mdao_rel.models.modes import Modes
from mdao_rel.models.outputs import ModelOutputs
from mdao_rel.models.runner import ModelRunner
from mdao_rel.variables import Variable


class BoundModel:
    """The inputs, outputs, failure modes, counts and memory of one study of a model.

    A function shows the shapes of its outputs only when run. That first run is made where it
    will be needed anyway: `at_means`, or else at the origin of standard normal space.
    """

    approximation: Approximation | None = None
    # The equalities that neither a state solves nor the user holds at the means.
    open_equalities: Mapping[str, Declaration] = MappingProxyType({})

    def __init__(
        self,
        model: Model,
        inputs: RandomInputs,
        limit_states: Mapping[str, Declaration],
        responses: Iterable[Declaration] = (),
        *,
        at_means: bool = False,
        resources: Resources | None = None,
        first: Array | None = None,
    ) -> None:
        inputs.check_scatter()
        self.model, self.inputs, self.parameters = model, inputs, inputs.parameters
        self.revision, responses = model.refresh(), list(responses)
        self.response_names = [response.name for response in responses]
        outputs: dict[str, Variable | tuple[str, str | None]] = {}
        for declared in [*responses, *limit_states.values()]:
            key, state = model.find_output(declared.name)
            if state is not None:
                outputs.setdefault(key, replace(state, name=declared.name))
            elif outputs.get(key, (key, None)) == (key, None):
                outputs[key] = declared.name, declared.units
        model.check_inputs(list(inputs.by_key))
        model.check_outputs(list(outputs))
        transform = inputs.at(self.parameters.values)
        is_second = first is not None
        if first is None:
            first = transform.means if at_means else transform.to_x(np.zeros(inputs.size))
        runner = ModelRunner(model, inputs.by_key, outputs)
        self.evaluator = Evaluator(
            runner, first, resources or Resources(), trusts_workers=is_second
        )
        self.outputs = self.evaluator.outputs
        self.output_by_key = dict(zip(outputs, self.outputs.variables.values(), strict=True))
        limited = [(own, self.output(own.name), own.units) for own in limit_states.values()]
        self.modes = Modes(limited, self.outputs, lambda name: model.find_output(name)[0])
        if self.evaluator.audit is not None:
            self.evaluator.audit.margins = self.modes.margins
        self.runs = ModelOutputs(self.evaluator, inputs, self.modes, first)
        self.runs.needs_responses = at_means
        self.runs.response_rows = self.entries_of(self.response_names).rows
        self._latest: Design | None = None
        # Replaced whenever runs are forgotten, for those who keep results of their own.
        self.memory = object()

    def for_responses(self, responses: Iterable[Declaration], first: Array) -> "BoundModel":
        """The model for other outputs, which will be run at `first`."""
        resources = self.evaluator.resources
        return BoundModel(self.model, self.inputs, {}, responses, resources=resources, first=first)

    def output(self, name: str) -> Variable:
        key = self.model.find_output(name)[0]
        if key not in self.output_by_key:
            raise unknown_name("response", name, self.outputs.variables)
        return self.output_by_key[key]

    def entries_of(self, names: Iterable[str]) -> Modes:
        """Every entry of some outputs, as a mode whose margin is the entry itself."""
        declared = [(Declaration(name, lower=0.0), self.output(name), None) for name in names]
        return Modes(declared, self.outputs)

    def refresh(self, *, is_in_doubt: bool = False) -> None:
        """Forget every run, if the user has changed the model since, or may have."""
        if (revision := self.model.refresh()) != self.revision or is_in_doubt:
            self.runs.forget(examination=revision != self.revision)
            self.revision, self._latest, self.memory = revision, None, object()

    def at(self, p: Array) -> Design:
        """The model at these parameters."""
        latest = self._latest
        if latest is None or p.tobytes() != latest.p.tobytes():
            transform = self.inputs.at(p.copy())
            latest = self._latest = Design(self.runs, transform, self.modes, self.approximation)
        return latest

    def require_randomness(self) -> None:
        if self.inputs.size == 0:
            raise InputError("Nothing is random yet. Declare an input with add_random_var.")
