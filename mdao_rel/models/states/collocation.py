"""Pairs the states of Dymos's phases with their defects and linkages, undeclared."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Indices
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.model import Model
from mdao_rel.models.modes import bounds_of
from mdao_rel.models.openmdao.trajectories import PhaseState, phase_states
from mdao_rel.variables import Variable

# Flat entries by the key of an input, and the labels of the equalities that they solve.
Group = tuple[dict[str, Indices], list[str]]


def _states(model: Model) -> list[PhaseState]:
    return [] if model._problem is None else list(phase_states(model._problem))


def _variable(model: Model, source: str) -> Variable:
    state = model.find_output(source)[1]
    assert state is not None
    return state


def _equalities(model: Model, declarations: Declarations) -> dict[str, str]:
    """The source of each equality."""
    own = (c for c in declarations.constraints.values() if c.equals is not None)
    return {
        c.label: model.find_output(c.name)[0] for c in own if c.name not in declarations.statistics
    }


def _first(state: PhaseState, free: Mapping[str, Indices]) -> dict[str, Indices]:
    """The free entries that hold a state's first value."""
    source = state.ends[0] if any(state.ends) else state.nodes
    entries = free.get(source or "", np.zeros(0, dtype=np.intp))
    return (
        {source: entries[entries < state.size]} if source and np.any(entries < state.size) else {}
    )


def _free_entries(model: Model, declarations: Declarations) -> dict[str, Indices]:
    keyed = ((model.find_input(name), v) for name, v in declarations.design_vars.items())
    return {
        key: np.ravel(state.select(v.indices, v.flat_indices))
        for (key, state, _), v in keyed
        if state is not None and not model.find_part(v.name)
    }


def state_variables(model: Model, declarations: Declarations) -> list[str]:
    """The names of the design variables that may turn out to be states."""
    sources = {s for own in _states(model) for s in (own.nodes, own.rates, *own.ends)}
    return [name for name in declarations.design_vars if model.find_input(name)[0] in sources]


def with_free_ends(model: Model, declarations: Declarations, kept: Collection[str]) -> Declarations:
    """Make each fixed final value an equality, where the start and the controls decide it.

    Inputs whose keys are to be `kept` stay as they are.
    """
    design_vars, constraints = dict(declarations.design_vars), dict(declarations.constraints)
    if not (states := _states(model)):
        return declarations
    free, equalities = _free_entries(model, declarations), _equalities(model, declarations)
    for state in states:
        source = state.ends[1] or state.nodes
        is_collocated = state.nodes in free and any(map(state.has_defect, equalities.values()))
        if not (state.fixes_final and is_collocated and source) or {source, state.nodes} & {*kept}:
            continue
        if f"{state.label}[final]" in constraints:
            continue
        if _first(state, free) and not any(map(state.begins_at, equalities.values())):
            continue  # it is solved backwards from its end
        variable, label = _variable(model, source), f"{state.label}[final]"
        last = np.arange(variable.value.size)[-state.size :]
        fixed = Declaration(source, label, equals=variable.value.flat[last], units=variable.units)
        constraints[label] = replace(fixed, indices=last, flat_indices=True)
        name = next((n for n in design_vars if model.find_input(n)[0] == source), None)
        if name is None:
            name = f"{state.label.rpartition('.')[0]}.final_states:{state.name}"
            design_vars[name] = Declaration(name, units=variable.units)
            continue
        lower, upper = bounds_of(design_vars[name], variable)
        room = np.full(state.size, np.inf)
        design_vars[name] = replace(
            design_vars[name],
            lower=np.r_[lower, -room],
            upper=np.r_[upper, room],
            indices=np.r_[free[source], last],
            flat_indices=True,
            scaling={},
        )
    return replace(declarations, design_vars=design_vars, constraints=constraints)


def collocated_groups(
    model: Model, declarations: Declarations, taken: Mapping[str, Indices], used: Collection[str]
) -> Iterator[Group]:
    """The pairs that Dymos implies, without the entries that are `taken` and equalities `used`."""
    states = _states(model)
    free = _free_entries(model, declarations) if states else {}
    free = {key: np.setdiff1d(entries, taken.get(key, [])) for key, entries in free.items()}
    equalities = _equalities(model, declarations) if states else {}
    left = {label: source for label, source in equalities.items() if label not in used}
    for state in states:
        own = {s: free[s] for s in (state.nodes, state.rates, *state.ends) if s and s in free}
        defects = [label for label, source in left.items() if state.has_defect(source)]
        sizes = (_size(model, declarations.constraints[label]) for label in defects)
        first = _first(state, free)
        count = sum(map(len, own.values()))
        if not defects and count > state.size:  # its user holds them, or solves them otherwise
            continue
        if count > sum(sizes) and first:
            # Without a linkage, its first value is the optimiser's choice. A second one repeats.
            links = [label for label, source in left.items() if state.begins_at(source)][:1]
            defects += links
            own |= {} if links else {s: np.setdiff1d(own[s], part) for s, part in first.items()}
        if defects:
            left = {label: source for label, source in left.items() if label not in defects}
            yield {source: entries for source, entries in own.items() if len(entries)}, defects


def _size(model: Model, equality: Declaration) -> int:
    return _variable(model, equality.name).select(equality.indices, equality.flat_indices).size
