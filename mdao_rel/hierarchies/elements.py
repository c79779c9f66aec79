"""Compiles one element of a hierarchy, with its children's responses as inputs."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from openmdao.core.driver import Driver

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.hierarchies.cascade.elements import Coupling, Element, parameter_end, response_end
from mdao_rel.hierarchies.cascade.space import ElementSpace
from mdao_rel.models.declarations import Declaration, Statistic
from mdao_rel.models.model import ModelWrapper
from mdao_rel.probability.marginals import Normal
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.studies.study import Study
from mdao_rel.variables import Variable, difference_units


@dataclass(frozen=True)
class DeclaredElement:
    """`responses` maps the element's outputs to its parent's inputs."""

    name: str
    study: Study
    parent: str | None
    responses: Mapping[str, str]
    driver: str | Driver | None
    moments: str
    has_objective: bool


@dataclass(frozen=True)
class Offer:
    """A child's output for its parent's input `to`, with its moments at the starting design."""

    child: Element
    output: str
    to: str
    mean: Variable
    std: Array | None

    def __str__(self) -> str:
        return f"the response {self.output!r} of {self.child.name!r}"


def offers_of(element: Element, declared: DeclaredElement) -> list[Offer]:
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

    return [Offer(element, name, to, *moments(name)) for name, to in declared.responses.items()]


def compile_element(
    declared: DeclaredElement,
    depth: int,
    offers: Sequence[Offer],
    driver: Driver,
    start: Mapping[str, Any],
    resources: Resources,
) -> tuple[Element, list[Coupling]]:
    """The element, and its couplings with the responses of its children."""
    study = _twin(declared.study)
    study._model = ModelWrapper(study._model, declared.name)  # the elements share one cache
    taken: dict[str, Offer] = {}
    received = {_receive(study, offer, taken): offer for offer in offers}
    for output in declared.responses:
        if output not in study._responses:
            study.add_response(output)
    has_objective = _ensure_objective(study, declared)
    bound, declarations, constraints, _ = study._compile(design=start, resources=resources)
    for output in declared.responses if bound.inputs.size else ():
        for moment, weights in (("mean", (1.0, 0.0)), ("std", (0.0, 1.0))):
            name = f"{output}:{moment}"
            declarations.statistics[name] = Statistic(name, output, *weights, declared.moments, 3)
    passed = [] if bound.inputs.size else list(declared.responses)
    deviations = [f"{name}:std" for name, offer in received.items() if offer.std is not None]
    element = Element(
        declared.name,
        declared.parent,
        depth,
        bound,
        ElementSpace(bound, declarations, passed, deviations, has_objective),
        ModeConstraints(constraints, bound.modes),
        driver,
        {name: (offer.child.name, offer.output) for name, offer in received.items()},
    )
    return element, [c for name, offer in received.items() for c in _couple(element, name, offer)]


def _twin(study: Study) -> Study:
    """A copy to declare more in, which holds its model's own declarations too."""
    twin = study._copy()
    assert isinstance(twin, Study)
    merged = merged_declarations(study._model, study._declared)
    statistics = copy(study._declared.statistics)
    twin._declared = replace(merged, objectives=dict(merged.objectives), statistics=statistics)
    twin._starts = copy(study._starts)
    return twin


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


def _receive(study: Study, offer: Offer, taken: dict[str, Offer]) -> str:
    """Declare an input as a target for a response. Returns the name that it goes by."""
    model, design_vars = study._model, study._declared.design_vars
    try:
        key, state, units = model.find_input(offer.to)
    except InputError as error:
        raise InputError(f"There is no input for {offer}. {error}") from None
    if part := model.find_part(offer.to):
        raise InputError(f"{offer.to!r} is a part of {part[0]!r}, and {offer} needs a whole input.")
    if taken.setdefault(key, offer) is not offer:
        raise InputError(
            f"The input {offer.to!r} gets both {taken[key]} and {offer}. Give each its own, as in "
            f"responses={{{offer.output!r}: 'another_input'}}."
        )
    names = [chance.name for chance in study._random]
    names += [name.partition("[")[0] for pair in study._correlations for name in pair[:2]]
    if any(model.find_input(name)[0] == key for name in names):
        raise InputError(
            f"{offer.to!r} is {offer}, so its distribution and correlations come from there. "
            "Do not declare them here."
        )
    same = (v for v in design_vars.values() if model.find_input(v.name)[0] == key)
    bounded = next(same, Declaration(offer.to))
    if bounded.indices is not None or bounded.is_integer:
        raise InputError(f"{offer.to!r} is {offer}, so it takes bounds but no indices or integers.")
    name = bounded.name
    stated = [given.units for given in study._inputs if given.name == name]
    units = bounded.units or model.find_input(name)[2] or next(filter(None, stated), None)
    if state is None:
        units, known = units or offer.mean.units, model.default(name)
        known = known if known is not None and known.size > 1 else offer.mean.value
    else:
        units, known = units or state.units, state.value
    factor, offset = matching_units(offer.mean, units, str(offer), f"the input {offer.to!r}")
    if known.shape != offer.mean.value.shape and not known.size == offer.mean.value.size == 1:
        raise InputError(
            f"The input {offer.to!r} has shape {known.shape}, but {offer} has shape "
            f"{offer.mean.value.shape}."
        )
    shape = () if known.size == 1 and state is None else known.shape
    design_vars[name] = replace(bounded, units=units, scaling={})
    study._starts[name] = (offer.mean.value / factor - offset).reshape(shape)
    if offer.std is not None:
        study.add_random_var(name, Normal(std=offer.std.reshape(shape) / factor), units=units)
    return name


def matching_units(
    variable: Variable, units: str | None, first: object, second: object
) -> tuple[float, float]:
    """The conversion from `units` to those of a variable, neither of which is ever guessed."""
    try:
        if (units is None) == (variable.units is None):
            return variable.conversion_from(units)
    except InputError:
        pass
    raise InputError(
        f"The units of {first} are {variable.units!r}, and those of {second} are {units!r}. Both "
        "need units that convert, or none. A function states them in add_response, "
        "add_design_var or add_random_var."
    )


def _couple(parent: Element, name: str, offer: Offer) -> list[Coupling]:
    entries, label = np.arange(offer.mean.value.size), f"{offer.child.name}.{offer.output}"
    mean = replace(offer.mean, name=f"{label}:mean")
    own = parent.bound.inputs.variable(name).name
    target = parameter_end(parent, own, entries, mean)
    if offer.std is None:
        return [Coupling(mean, "mean", target, response_end(offer.child, offer.output))]
    std = Variable(f"{label}:std", offer.std, difference_units(mean.units))
    deviation = parameter_end(parent, f"{name}:std", entries, std)
    return [
        Coupling(mean, "mean", target, response_end(offer.child, f"{offer.output}:mean")),
        Coupling(std, "std", deviation, response_end(offer.child, f"{offer.output}:std")),
    ]
