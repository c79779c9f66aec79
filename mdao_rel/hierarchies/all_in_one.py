"""A hierarchy's declarations as one study of its chained models."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdao_rel.errors import InputError
from mdao_rel.events.algebra import prefixed
from mdao_rel.hierarchies.cascade.elements import Element
from mdao_rel.hierarchies.chain import ChainedModel, Stage
from mdao_rel.hierarchies.tree import Compilation
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.runner import ModelRunner
from mdao_rel.models.states.pairing import held_labels
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.studies.study import Study
from mdao_rel.variables import Layout, Variable, split_entry

_TOTAL = "objective"


class _Names:
    """What an element's inputs and outputs are called in the chained model."""

    def __init__(self, compiled: Compilation) -> None:
        self._linked = {m.key: own.members[0].label for own in compiled.links for m in own.members}
        self.repeats = {member.key for link in compiled.links for member in link.members[1:]}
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
        """A statistic keeps its name, as does the output of a limit state that is never run."""
        bound = element.bound
        is_statistic = name in element.space.declarations.statistics
        if is_statistic or bound.model.find_output(name)[0] not in bound.output_by_key:
            return f"{element.name}.{name}"
        return f"{element.name}.{bound.output(name).name}"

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
        runner = ModelRunner(bound.model, bound.inputs.by_key, bound.output_by_key)
        stages.append(Stage(element.name, runner, places, factors, shifts))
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
        lower, upper = map(quantity.in_declared_units, (lower, upper))
        renamed = replace(quantity.declared, name=label, units=quantity.units, scaling={})
        study._declared.design_vars[label] = replace(renamed, lower=lower, upper=upper)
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
            name = names.input(element, chance.name)
            study._random.append(replace(chance, name=name, units=units, also_feeds=()))
    for *pair, rho in own._correlations:
        bases = [split_entry(name)[0] for name in pair]
        a, b = (names.input(element, bases[k]) + pair[k][len(bases[k]) :] for k in (0, 1))
        study._correlations.append((a, b, rho))


def _add_requirements(study: Study, own: Study, element: Element, names: _Names) -> None:
    prefix = f"{element.name}."
    statistics = element.space.declarations.statistics

    def carried(declared: Mapping[str, Declaration]) -> dict[str, Declaration]:
        return {
            prefix + label: replace(d, name=names.output(element, d.name), alias=prefix + label)
            for label, d in declared.items()
        }

    study._limit_states |= carried(own._limit_states)
    merged = merged_declarations(own._model, own._declared)
    # The element's model solves its states, which leaves their bounds in place of equalities.
    solved = {label for _, labels in getattr(element.bound.model, "pairs", ()) for label in labels}
    constraints = element.space.declarations.constraints | merged.constraints
    study._declared.constraints |= carried(
        {n: c for n, c in constraints.items() if n not in solved}
    )
    held = held_labels(own._model, replace(merged, constraints=constraints), own._pairing)
    study.hold_at_means(*(prefix + label for label in sorted(held)))
    for name in statistics.keys() & own._declared.statistics.keys():
        s = statistics[name]
        order = s.order if s.method == "quadrature" else None
        of = names.output(element, s.of)
        study.add_statistic(prefix + name, of, mean=s.mean, std=s.std, method=s.method, order=order)
    for r in own._requirements.values():
        requirement = r.requirement._with_event(lambda event: prefixed(event, prefix))
        study.add_reliability_constraint(requirement, beta=r.beta, name=prefix + r.name)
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
