"""Binds an element to its model, at the values that other elements give it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError, model_failure
from mdao_rel.events.algebra import series
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.quantity import Quantity, design_variable
from mdao_rel.groups.requirement import EventRequirement
from mdao_rel.groups.responses import Responses
from mdao_rel.hierarchies.elements import BoundElement, Offer, receiving
from mdao_rel.hierarchies.structure import Connection, Structure, naming
from mdao_rel.models.declarations import Declarations
from mdao_rel.studies.compiling import compile_study
from mdao_rel.variables import Variable

# By the label of each output that is passed on: its value, and how far it usually moves.
Offered = Mapping[str, tuple[Variable, Array]]


@dataclass(eq=False)
class Element(BoundElement):
    """`sense` is 1 for an objective that is minimised, -1 for the reverse, and 0 without one."""

    declarations: Declarations
    requirements: Sequence[ReliabilityConstraint]
    constraints: Sequence[Quantity]
    objective: Quantity | None
    sense: float
    unused: Sequence[str]

    @property
    def own_variables(self) -> list[Quantity]:
        return [own for own in self.variables if own.declared.name not in self.received]


def bind(
    structure: Structure,
    name: str,
    design: Mapping[str, Any],
    offered: Offered,
    resources: Resources,
) -> Element:
    declared = structure.elements[name]
    offers = [Offer(own, *offered[own.label]) for own in structure.into[name]]
    with naming(name):
        study, received = receiving(declared, offers, list(structure.passed[name]))
        asked = study._constraints
        if named := structure.named[name]:  # bound here, and required of the whole
            asked.append(ReliabilityConstraint("", EventRequirement(series(*named)), 0.0, ""))
        bound, merged, resolved, unused = compile_study(
            study,
            study._declared,
            study._starts,
            asked,
            to_optimize=True,
            design={own: value for own, value in design.items() if own not in received},
            resources=resources,
            is_part=True,
        )
        responses = Responses(bound, list(merged.statistics.values()))
        objectives = list(merged.objectives.values()) * declared.has_objective
        if len(objectives) > 1:
            raise InputError(f"It has {len(objectives)} objectives. Declare one.")
        objective, sense = responses.objective(*objectives) if objectives else (None, 0.0)
        return Element(
            name,
            bound,
            [design_variable(bound, own) for own in merged.design_vars.values()],
            {own: offer.connection for own, offer in received.items()},
            merged,
            resolved[: len(study._constraints)],
            [responses.resolve(own) for own in merged.constraints.values()],
            objective,
            sense,
            unused,
        )


def offers_of(structure: Structure, element: Element, *, with_slopes: bool) -> Offered:
    """Its passed outputs at the start. Only its slopes show how far they usually move."""
    bound, offers = element.bound, {}
    if not (passed := structure.passed[element.name]):
        return {}
    transform = bound.inputs.at(bound.parameters.values)
    x, scales = transform.means[None], transform.scales
    with naming(element.name):
        values = bound.outputs.split(bound.evaluator.values(x, gradients_follow=with_slopes)[0])
        if any(np.isnan(values[bound.output(name).name]).any() for name in passed):
            raise model_failure(bound.evaluator.last_failure, " at the starting design")
        slopes = bound.runs.jacobians(x, transform)[0] if with_slopes else np.zeros((1, 1))
    spreads = np.resize(np.linalg.norm(np.nan_to_num(slopes) * scales, axis=1), bound.outputs.size)
    for name in passed:
        output = bound.output(name)
        value, spread = values[output.name], bound.outputs.split(spreads)[output.name]
        offers[f"{element.name}.{name}"] = replace(output, value=value), usual_moves(value, spread)
    return offers


def received_by(element: BoundElement, name: str) -> Connection | None:
    """The connection that feeds an input, under any of its names."""
    inputs = element.bound.inputs
    if name in element.received:
        return element.received[name]
    variable = inputs.variable(name)
    if variable.name in element.received:
        return element.received[variable.name]
    others = (own for own in element.received if own not in inputs.layout.variables)
    return next((element.received[own] for own in others if inputs.variable(own) is variable), None)


def usual_moves(values: Array, spreads: Array | float = 0.0) -> Array:
    """How far a coupling usually moves. One that stands still is scaled as a design variable is."""
    sizes = np.abs(values)
    usual = 0.1 * np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return np.where(np.greater(spreads, 0), np.maximum(spreads, 1e-3 * sizes), usual)
