"""Joins a study's declarations with its model's own, and binds them to the model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.model import Model
from mdao_rel.models.modes import as_declared, bounds_of, label_in
from mdao_rel.models.states.pairing import open_equalities, with_state_variables
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.studies.units import require_plain_units


class Compiled(NamedTuple):
    bound: BoundModel
    declarations: Declarations
    constraints: list[ReliabilityConstraint]  # over the names of modes
    unused: list[str]  # the limit states that none of them names


def compile_study(
    study: UncertainModel,
    declared: Declarations,
    starts: Mapping[str, Any],
    constraints: Sequence[ReliabilityConstraint],
    *,
    to_optimize: bool,
    design: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
    is_part: bool = False,
) -> Compiled:
    """A study that `is_part` of a hierarchy may leave the objective or the design to others."""
    uncertain, merged = at_design(study, declared, starts, design)
    events = [constraint.requirement._event for constraint in constraints]
    if to_optimize and not is_part:
        _check_complete(merged, any(constraint.cost for constraint in constraints))
    limits = {n: c for n, c in merged.constraints.items() if c.name not in declared.statistics}
    uncertain._limit_states = _named_limit_states(
        study._model, events, limits | study._limit_states
    )
    require_plain_units(study, declared, uncertain._limit_states.keys())
    uncertain, merged = uncertain._reduced(merged, starts, at_means=to_optimize)
    if to_optimize and not (merged.design_vars or is_part):
        raise InputError("There is nothing to optimise, as every design variable is a state.")
    left_open = open_equalities(uncertain._model, merged, study._pairing)
    responses = [*merged.objectives.values(), *merged.constraints.values()] if to_optimize else []
    named = {response.name for response in responses}
    merged.statistics = {n: s for n, s in declared.statistics.items() if n in named}
    responses = [
        *(response for response in responses if response.name not in merged.statistics),
        *study._responses.values(),
    ]
    bound = uncertain._bind(responses, at_means=to_optimize, resources=resources)
    bound.open_equalities = left_open if events or study._responses else {}
    for name, variable in merged.design_vars.items():
        if study._model.find_part(name):
            entries = bound.inputs.entries(name, variable.indices, variable.flat_indices)
            merged.design_vars[name] = replace(variable, indices=entries, flat_indices=True)
    if events or merged.statistics:
        bound.require_randomness()
    resolve = bound.modes.resolve
    resolved = [replace(c, requirement=c.requirement._with_event(resolve)) for c in constraints]
    if to_optimize:
        modes = {bound.modes.position[name] for c in resolved for name in c.requirement.modes}
        own = merged.constraints.values()
        rest = (c if c.name in merged.statistics else _unnamed_part(bound, c, modes) for c in own)
        merged.constraints = {constraint.label: constraint for constraint in rest if constraint}
    unused = [label for label in study._limit_states if label not in bound.modes.labels]
    return Compiled(bound, merged, resolved, unused)


def at_design(
    study: UncertainModel,
    declared: Declarations,
    starts: Mapping[str, Any],
    design: Mapping[str, Any] | None,
) -> tuple[UncertainModel, Declarations]:
    """A copy with every design variable and state as an input, and all the declarations."""
    uncertain, model = study._copy(), study._model
    merged = replace(merged_declarations(model, declared), statistics=declared.statistics)
    merged, _ = with_state_variables(model, merged, study._pairing, study._random)
    given = {_design_name(model, name, merged.design_vars): name for name in design or {}}
    for name, variable in merged.design_vars.items():
        uncertain._add_design_input(variable, starts.get(name))
        if design and name in given:
            path = given[name]
            uncertain._add_design_input(variable, design[path], name=path, follows_indices=True)
    return uncertain, merged


def _design_name(model: Model, name: str, design_vars: Mapping[str, Declaration]) -> str:
    """The name under which a design variable was declared, given any path to it."""
    if name in design_vars:
        return name
    with suppress(InputError):
        for own in design_vars:
            is_whole = not (model.find_part(own) or model.find_part(name))
            if is_whole and model.find_input(own)[0] == model.find_input(name)[0]:
                return own
    raise unknown_name("design variable", name, design_vars)


def merged_declarations(model: Model, declared: Declarations) -> Declarations:
    """The model's declarations, less those that the study makes again under any of their names."""
    model.refresh()
    own = model.declarations()
    replaced: dict[str, str] = {}
    for name in declared.design_vars:
        if (other := replaced.setdefault(model.find_input(name)[0], name)) != name:
            raise InputError(
                f"The design variables {other!r} and {name!r} have one source in the model. "
                "Declare that source once, with indices if need be."
            )
    kept = {n: v for n, v in own.design_vars.items() if model.find_input(n)[0] not in replaced}
    outputs = [c for c in declared.constraints.values() if c.name not in declared.statistics]
    again = {model.find_output(c.name)[0] for c in outputs if c.alias is None}
    constraints = {
        label: c
        for label, c in own.constraints.items()
        if label in declared.constraints or c.alias or model.find_output(c.name)[0] not in again
    }
    design_vars, objectives = kept | declared.design_vars, declared.objectives or own.objectives
    return Declarations(design_vars, objectives, constraints | declared.constraints)


def _check_complete(declarations: Declarations, has_risks: bool) -> None:
    if not declarations.design_vars:
        raise InputError("There is nothing to optimise. Declare an input with add_design_var.")
    if len(declarations.objectives) != 1 and (declarations.objectives or not has_risks):
        raise InputError(
            f"A study needs one objective, not {len(declarations.objectives)}. "
            "Declare it with add_objective."
        )


def _named_limit_states(
    model: Model, events: Sequence[Event], known: Mapping[str, Declaration]
) -> dict[str, Declaration]:
    """The limit states and inequality constraints that the events name."""
    named = {}
    for name in (name for event in events for name in event.names):
        label = label_in(as_declared(name, known, lambda n: model.find_output(n)[0]), known)
        if label is None:
            raise InputError(
                f"{unknown_name('limit state', name, known)} "
                "Declare an output's safe range with add_limit_state."
            )
        if known[label].equals is not None:
            raise InputError(
                f"{label!r} is an equality constraint, which has no safe range. "
                "Give it one with add_limit_state, under an alias."
            )
        named[label] = known[label]
    return named


def _unnamed_part(
    bound: BoundModel, constraint: Declaration, named: set[int]
) -> Declaration | None:
    """What stays deterministic of a constraint: the ends of its entries that no event names."""
    if constraint.equals is not None:
        return constraint
    output = bound.output(constraint.name)
    entries = output.select(constraint.indices, constraint.flat_indices).ravel()
    lower, upper = bounds_of(constraint, output)
    is_changed = False
    for k, entry in enumerate(entries.tolist()):
        for mode in named.intersection(bound.modes.of_entry(constraint.label, entry)):
            (lower if bound.modes.signs[mode] > 0 else upper)[k] = -np.inf * bound.modes.signs[mode]
            is_changed = True
    kept = np.isfinite(lower) | np.isfinite(upper)
    if kept.all() and not is_changed:
        return constraint
    if not kept.any():
        return None
    picked = replace(constraint, indices=entries[kept], flat_indices=True, scaling={})
    return replace(picked, lower=lower[kept], upper=upper[kept])
