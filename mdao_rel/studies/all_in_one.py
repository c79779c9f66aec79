"""A hierarchy's models chained into one, and its declarations as one study of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.events.algebra import prefixed
from mdao_rel.groups.cascade.elements import Element, naming
from mdao_rel.models.model import Declaration, Derivatives, Model, Values
from mdao_rel.models.runner import Runner, Runs
from mdao_rel.models.variables import Layout, Variable, split_entry
from mdao_rel.studies.compiling import _merged
from mdao_rel.studies.hierarchy_tree import Compilation
from mdao_rel.studies.study import Study

_TOTAL = "objective"


@dataclass(frozen=True)
class _Stage:
    """An element's model, whose inputs are `signals[sources] * factor + shift`."""

    name: str
    runner: Runner
    sources: Any
    factor: Array
    shift: Array


class ChainedModel(Model):
    """Stages from the bottom up. The signals are the inputs, each stage's outputs, and a total.

    An output's key starts with an equals sign, as it may have the name of an input.
    """

    linearizes_by_running = True

    def __init__(
        self,
        inputs: Layout,
        signals: Layout,
        stages: Sequence[_Stage],
        total: tuple[Array, float],
    ) -> None:
        self._inputs, self._signals, self._stages, self._total = inputs, signals, stages, total
        models = [stage.runner.model for stage in stages]
        self.derivatives = "supplied" if all(m.derivatives == "supplied" for m in models) else "fd"
        self.vectorized = all(model.vectorized for model in models)
        self.exchanges_files = any(model.exchanges_files for model in models)
        self.step = max(model.step or 0.0 for model in models) or None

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
                    assert runs.jacobians is not None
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
        derivatives = {
            of: {wrt: slopes[rows[of], self._inputs.slices[wrt]] for wrt in inputs}
            for of in outputs
        }
        return self._signals.split(signals if self.vectorized else signals[0]), derivatives


class _Names:
    """What an element's inputs and outputs are called in the chained model."""

    def __init__(self, compiled: Compilation) -> None:
        self._linked = {
            (member.element.name, member.variable.name): link.members[0].label
            for link in compiled.links
            for member in link.members
        }
        self.repeats = {
            (member.element.name, member.variable.name)
            for link in compiled.links
            for member in link.members[1:]
        }
        self._elements = compiled.tree.elements

    def input(self, element: Element, name: str) -> str:
        """The signal that feeds an input; a child's output starts with an equals sign."""
        inputs = element.bound.inputs
        variable = inputs.variable(name)
        for given, (child, output) in element.received.items():
            if inputs.variable(given) is variable:
                return "=" + self.output(self._elements[child], output)
        design = (v.declared.name for v in element.space.variables if v.variable is variable)
        own = f"{element.name}.{next(design, variable.name)}"
        return self._linked.get((element.name, variable.name), own)

    def output(self, element: Element, name: str) -> str:
        if name in element.space.declarations.statistics:
            return f"{element.name}.{name}"
        return f"{element.name}.{element.bound.output(name).name}"

    def is_repeat(self, element: Element, name: str) -> bool:
        return (element.name, element.bound.inputs.variable(name).name) in self.repeats


def _chain(compiled: Compilation, names: _Names) -> ChainedModel:
    elements, inputs, outputs = compiled.tree.elements.values(), [], []
    for element in elements:
        for variable in element.bound.inputs.by_key.values():
            name = names.input(element, variable.name)
            if not (name.startswith("=") or names.is_repeat(element, variable.name)):
                inputs.append(replace(variable, name=name))
        for variable in element.bound.outputs.variables.values():
            outputs.append(replace(variable, name=f"={element.name}.{variable.name}"))
    total = Variable(f"={_TOTAL}", np.zeros(()), compiled.tree.paying[0].space.objective_units)
    signals, stages = Layout([*inputs, *outputs, total]), []
    for element in elements:
        bound, wires = element.bound, []
        for variable in bound.inputs.by_key.values():
            source = signals.variables[names.input(element, variable.name)]
            factor, offset = variable.conversion_from(source.units)
            places = signals.positions(source.name, np.arange(source.value.size))
            wires += [(place, factor, offset * factor) for place in places]
        places, factors, shifts = map(np.array, zip(*wires, strict=True))
        runner = Runner(
            bound._model, bound.inputs.by_key, list(bound._output_by_key), bound.outputs
        )
        stages.append(_Stage(element.name, runner, places, factors, shifts))
    weights, constant = np.zeros(signals.size), 0.0
    for name, (factor, offset) in compiled.tree.objective_weights().items():
        objective = compiled.tree.elements[name].space.objective
        if (key := f"={name}.{objective.variable.name}") in signals.slices:
            weights[signals.positions(key, objective.entries)] = factor
            constant += factor * offset
    return ChainedModel(Layout(inputs), signals, stages, (weights, constant))


def all_in_one(compiled: Compilation) -> Study:
    names = _Names(compiled)
    study = Study(_chain(compiled, names))
    bounds = {link.members[0].label: link.bounds for link in compiled.links}
    for label, (_, quantity) in compiled.design_vars().items():
        lower, upper = bounds.get(label) or (quantity.lower, quantity.upper)
        study._declared.design_vars[label] = replace(
            quantity.declared,
            name=label,
            lower=quantity.in_declared_units(lower),
            upper=quantity.in_declared_units(upper),
            units=quantity.units,
            scaling={},
        )
    for element in compiled.top_down():
        own = compiled.declared[element.name].study
        _add_chance(study, own, element, names)
        _add_requirements(study, own, element, names)
    _add_objective(study, compiled, names)
    return study


def _add_chance(study: Study, own: Study, element: Element, names: _Names) -> None:
    for chance in own._random:
        if not names.is_repeat(element, chance.name):
            units = element.bound.inputs.units_of(chance.name, chance.units)
            study._random.append(
                replace(chance, name=names.input(element, chance.name), units=units)
            )
    for *pair, rho in own._correlations:
        bases = [split_entry(name)[0] for name in pair]
        a, b = (
            names.input(element, base) + n[len(base) :] for n, base in zip(pair, bases, strict=True)
        )
        study._correlations.append((a, b, rho))


def _add_requirements(study: Study, own: Study, element: Element, names: _Names) -> None:
    prefix = f"{element.name}."
    statistics = element.space.declarations.statistics

    def carried(declared: Mapping[str, Declaration]) -> dict[str, Declaration]:
        """Those on outputs that the element runs; a limit state that no event names is not."""
        bound = element.bound
        return {
            prefix + label: replace(d, name=names.output(element, d.name), alias=prefix + label)
            for label, d in declared.items()
            if d.name in statistics or bound._model.find_output(d.name)[0] in bound._output_by_key
        }

    study._limit_states |= carried(own._limit_states)
    study._declared.constraints |= carried(_merged(own._model, own._declared).constraints)
    for name in statistics.keys() & own._declared.statistics.keys():
        s = statistics[name]
        order = s.order if s.method == "quadrature" else None
        options = {"mean": s.mean, "std": s.std, "method": s.method, "order": order}
        study.add_statistic(prefix + name, names.output(element, s.of), **options)  # type: ignore[arg-type]
    for r in own._requirements.values():
        study.add_reliability_constraint(
            prefixed(r.event, prefix), beta=r.beta, name=prefix + r.name
        )
    for target in element.space.variables:
        is_bounded = np.isfinite([target.lower, target.upper]).any()
        if target.declared.name in element.received and is_bounded:
            output = names.input(element, target.declared.name)[1:]
            lower, upper = map(target.in_declared_units, (target.lower, target.upper))
            alias = f"{output}:bounds"
            study.add_constraint(output, lower, upper, alias=alias, units=target.units)


def _add_objective(study: Study, compiled: Compilation, names: _Names) -> None:
    first, *others = paying = compiled.tree.paying
    if not others:
        declared = first.space.objective.declared
        name = names.output(first, declared.name)
        study._declared.objectives[name] = replace(declared, name=name, alias=None)
        return
    for element in paying:
        if element.space.objective.declared.name in element.space.declarations.statistics:
            raise InputError(
                f"The objective of {element.name!r} is a statistic, which the all-in-one problem "
                "cannot add to others. Pass the outputs up, and take the statistic of their sum."
            )
    study.add_objective(_TOTAL, scaler=first.space.sense)
