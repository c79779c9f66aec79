"""Compiles one element for the cascade of moments, and couples it with its children."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from openmdao.core.driver import Driver

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.hierarchies.elements import Offer, receiving
from mdao_rel.hierarchies.links import Link
from mdao_rel.hierarchies.moments.elements import (
    Coupling,
    Element,
    End,
    parameter_end,
    response_end,
)
from mdao_rel.hierarchies.moments.space import ElementSpace
from mdao_rel.hierarchies.structure import Connection, DeclaredElement
from mdao_rel.models.declarations import Declaration, Statistic
from mdao_rel.studies.study import Study
from mdao_rel.variables import Variable, difference_units, openmdao_name


def offers_of(element: Element, connections: Sequence[Connection]) -> list[Offer]:
    bound, responses = element.bound, element.space.responses
    design = bound.at(bound.parameters.values)
    values = responses.values(design)

    def read(name: str) -> Variable:
        variable, start = responses.locate(name)
        value = values[start : start + variable.value.size]
        if np.isnan(value).any():
            raise design.exact.failure(" at the starting design")
        return replace(variable, value=value.reshape(variable.value.shape))

    def moments(name: str) -> tuple[Variable, Array | None]:
        if not bound.inputs.size:
            return read(name), None
        return read(f"{name}:mean"), read(f"{name}:std").value

    return [Offer(own, *moments(own.output)) for own in connections]


def compile_element(
    declared: DeclaredElement,
    depth: int,
    offers: Sequence[Offer],
    outputs: Sequence[str],
    children: Mapping[str, Element],
    driver: Driver,
    start: Mapping[str, Any],
    resources: Resources,
) -> tuple[Element, list[Coupling]]:
    """The element, and its couplings with the responses of its children."""
    study, received = receiving(declared, offers, outputs)
    has_objective = _ensure_objective(study, declared)
    bound, declarations, constraints, _ = study._compile(design=start, resources=resources)
    for output in outputs if bound.inputs.size else ():
        for moment, weights in (("mean", (1.0, 0.0)), ("std", (0.0, 1.0))):
            name = f"{output}:{moment}"
            declarations.statistics[name] = Statistic(name, output, *weights, declared.moments, 3)
    passed = [] if bound.inputs.size else list(outputs)
    deviations = [f"{name}:std" for name, offer in received.items() if offer.std is not None]
    space = ElementSpace(bound, declarations, passed, deviations, has_objective)
    element = Element(
        declared.name,
        bound,
        space.variables,
        {name: offer.connection for name, offer in received.items()},
        declared.parent,
        depth,
        space,
        ModeConstraints(constraints, bound.modes),
        driver,
    )
    pairs = ((children[offer.connection.source], name, offer) for name, offer in received.items())
    return element, [coupling for pair in pairs for coupling in _couple(element, *pair)]


def _ensure_objective(study: Study, declared: DeclaredElement) -> bool:
    """Whether the element has an objective. If not, an output that is run anyway stands in."""
    own = study._declared
    if own.objectives and declared.has_objective:
        return True
    outputs = [*study._responses.values(), *own.constraints.values(), *study._limit_states.values()]
    outputs += own.objectives.values()
    if not outputs:
        raise InputError("It has no objective, constraint or response, and so nothing to do.")
    first = outputs[0]
    stand_in = Declaration(first.name, indices=0, flat_indices=True, units=first.units)
    own.objectives = {first.name: stand_in}
    return False


def _couple(parent: Element, child: Element, name: str, offer: Offer) -> list[Coupling]:
    entries, label = np.arange(offer.mean.value.size), offer.connection.label
    output = offer.connection.output
    mean = replace(offer.mean, name=f"{label}:mean")
    own = parent.bound.inputs.variable(name).name
    target = parameter_end(parent, own, entries, mean)
    if offer.std is None:
        return [Coupling(mean, "mean", target, response_end(child, output))]
    std = Variable(f"{label}:std", offer.std, difference_units(mean.units))
    deviation = parameter_end(parent, f"{name}:std", entries, std)
    return [
        Coupling(mean, "mean", target, response_end(child, f"{output}:mean")),
        Coupling(std, "std", deviation, response_end(child, f"{output}:std")),
    ]


def couple_link(link: Link, elements: Mapping[str, Element]) -> list[Coupling]:
    """A coupling on every edge between the members and their nearest common ancestor.

    An element on the way that is no member gets a copy to hold.
    """
    first = link.members[0]
    if first.design is None:
        return []
    entries = first.design.entries
    shared = replace(first.variable, name=first.label, value=first.variable.value.ravel()[entries])
    keys = (member.key for member in link.members)
    ends = {name: parameter_end(elements[name], own, entries, shared) for name, own in keys}
    labels = {member.element.name: member.label for member in link.members}
    couplings, waiting = [], set(ends)
    for name, element in elements.items():  # from the bottom up
        if name not in waiting or len(waiting) == 1:
            continue
        assert element.parent is not None
        if element.parent not in ends:
            source = f"{openmdao_name(first.label)}:target"
            elements[element.parent].copies[source] = shared
            every = np.arange(entries.size)
            ends[element.parent] = End(element.parent, source, shared.units, every, None)
        variable = replace(shared, name=labels.get(name, f"{name}.{first.label}"))
        sides = ends[element.parent], ends[name]
        couplings.append(Coupling(variable, "link", *sides, first.label, link.bounds))
        waiting = waiting - {name} | {element.parent}
    return couplings
