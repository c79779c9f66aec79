"""From declared pairs of states and equalities to a model that solves them, and what is left."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Indices, Marks
from mdao_rel.errors import InputError, listed, unknown_name
from mdao_rel.models.declarations import (
    Declaration,
    Declarations,
    InputDeclaration,
    RandomDeclaration,
)
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Model
from mdao_rel.models.modes import bounds_of
from mdao_rel.models.states import collocation
from mdao_rel.models.states.equations import Unknowns, not_square
from mdao_rel.models.states.model import StateModel
from mdao_rel.variables import Variable, split_entry

_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Pairing:
    """The user's word: `pairs` of states and equalities, and the equalities `held` at the means."""

    pairs: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = ()
    held: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        return [split_entry(name)[0] for names, _ in self.pairs for name in names]


def with_state_variables(
    model: Model, declarations: Declarations, pairing: Pairing, random: Sequence[RandomDeclaration]
) -> tuple[Declarations, list[str]]:
    """The declarations with every state as a design variable, and the names of all that may be."""
    keys = [model.find_input(name)[0] for name in pairing.variables]
    if random:
        whole = (n for names, _ in pairing.pairs for n in names if split_entry(n)[1] is None)
        kept = [model.find_input(name)[0] for name in whole]
        for chance in random:
            if chance.indices is None and model.find_input(chance.name)[0] in kept:
                raise _random_state([chance.name])
        declarations = collocation.with_free_ends(model, declarations, kept)
    known = {model.find_input(name)[0]: name for name in declarations.design_vars}
    added = {}
    for name, key in zip(pairing.variables, keys, strict=True):
        if key not in known:
            known[key], added[name] = name, Declaration(name)
    declarations = replace(declarations, design_vars=declarations.design_vars | added)
    found = collocation.state_variables(model, declarations) if random else []
    return declarations, list(dict.fromkeys([*(known[key] for key in keys), *found]))


def _random_state(names: Sequence[str]) -> InputError:
    return InputError(f"{listed(names)} is solved as a state, so it cannot be random as well.")


def find_equality(model: Model, name: str, declarations: Declarations) -> list[Declaration]:
    """The equalities that a name stands for: one by its label, or all on an output."""
    constraints = declarations.constraints
    if name in constraints:
        found = [constraints[name]]
    else:
        try:
            key = model.find_output(name)[0]
        except InputError:
            known = [label for label, c in constraints.items() if c.equals is not None]
            raise unknown_name("equality", name, known) from None
        outputs = (c for c in constraints.values() if c.name not in declarations.statistics)
        found = [c for c in outputs if model.find_output(c.name)[0] == key]
    equalities = [c for c in found if c.equals is not None]
    if found and not equalities:
        raise InputError(f"{name!r} is an inequality. Only an equality can be solved or held.")
    if any(c.name in declarations.statistics for c in equalities):
        raise InputError(f"{name!r} is a statistic, which has no value for a single sample.")
    return equalities


def held_labels(model: Model, declarations: Declarations, pairing: Pairing) -> set[str]:
    labels = set()
    for name in pairing.held:
        if not (found := find_equality(model, name, declarations)):
            known = [c.label for c in declarations.constraints.values() if c.equals is not None]
            raise unknown_name("equality", name, known)
        labels |= {equality.label for equality in found}
    return labels


class Reduction:
    """Takes the states out of a problem. `inputs` hold them still, with their first guesses."""

    def __init__(
        self, model: Model, declarations: Declarations, inputs: RandomInputs, pairing: Pairing
    ) -> None:
        self._model, self._declarations, self._inputs = model, declarations, inputs
        self._by_key = {model.find_input(n)[0]: v for n, v in declarations.design_vars.items()}
        self._entries: dict[str, Indices] = {}
        self._equalities: dict[str, Declaration] = {}
        self._pairs: list[tuple[Sequence[str], Sequence[str]]] = []
        held = held_labels(model, declarations, pairing)
        for names, solves in pairing.pairs:
            found = (
                find_equality(model, name, declarations) or [Declaration(name, equals=0.0)]
                for name in solves
            )
            self._add([*map(self._declared, names)], [c for own in found for c in own])
        for label in held & self._equalities.keys():
            raise InputError(f"{label!r} is both solved by a state and held at the means.")
        used = held | self._equalities.keys()
        given = model, declarations, dict(self._entries), used
        for entries, labels in collocation.collocated_groups(*given) if inputs.size else ():
            self._add(entries.items(), [declarations.constraints[label] for label in labels])

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def _declared(self, named: str) -> tuple[str, Indices]:
        """The key of a state's variable, and those of its flat entries that the name picks."""
        name, index = split_entry(named)
        variable = self._by_key[key := self._model.find_input(name)[0]]
        if variable.is_integer or self._inputs.variable(name).is_integer:
            raise InputError(f"{name!r} takes whole numbers, so it cannot solve an equality.")
        free, picked = self._own_entries(variable), self._inputs.entries(name, index).ravel()
        if index is not None and not np.isin(picked, free).all():
            raise InputError(f"{named!r} has entries that its design variable leaves fixed.")
        return key, picked[np.isin(picked, free)]

    def _own_entries(self, variable: Declaration | InputDeclaration) -> Indices:
        return self._inputs.entries(variable.name, variable.indices, variable.flat_indices).ravel()

    def _add(self, states: Iterable[tuple[str, Indices]], equalities: list[Declaration]) -> None:
        names, count = [], 0
        for key, entries in states:
            known = self._entries.get(key, entries[:0])
            names.append(name := self._by_key[key].name)
            if np.isin(entries, known).any():
                raise InputError(f"{name!r} is a state in two pairs. Declare it once.")
            self._entries[key], count = np.r_[known, entries], count + len(entries)
        for equality in equalities:
            if equality.label in self._equalities:
                raise InputError(f"{equality.label!r} is solved in two pairs. Declare it once.")
            self._equalities[equality.label] = equality
        labels = [equality.label for equality in equalities]
        self._pairs.append((names, labels))
        # A function shows the sizes of its outputs only when it is run.
        outputs = [(self._model.find_output(c.name)[1], c) for c in equalities]
        sizes = [state.select(c.indices, c.flat_indices).size for state, c in outputs if state]
        if len(sizes) == len(outputs) and sum(sizes) != count:
            raise not_square(names, count, labels, sum(sizes))

    def _is_state(self, variable: Declaration | InputDeclaration) -> Marks:
        """For each entry that a declaration picks, whether it is a state."""
        states = self._entries.get(
            self._model.find_input(variable.name)[0], np.zeros(0, dtype=np.intp)
        )
        return np.isin(self._own_entries(variable), states)

    def _named(self, name: str) -> Variable:
        return Variable(name, np.zeros(self._inputs.entries(name).shape))

    def _part(self, variable: Declaration, marks: Marks) -> Declaration:
        """A declaration of some of the entries that it picks."""
        named = self._named(variable.name)
        lower, upper = bounds_of(variable, named)
        indices = named.select(variable.indices, variable.flat_indices).ravel()[marks]
        scaling = {name: value for name, value in variable.scaling.items() if np.size(value) == 1}
        picked = replace(variable, indices=indices, flat_indices=True, scaling=scaling)
        return replace(picked, lower=lower[marks], upper=upper[marks])

    def model(self, *, at_means: bool) -> StateModel:
        """`at_means` says where the first run will be, or else it is at the medians."""
        inputs, transform = self._inputs, self._inputs.at(self._inputs.parameters.values)
        start = transform.means if at_means else transform.to_x(np.zeros(inputs.size))
        scales, parts = transform.scales, []
        for key in self._entries:
            variable = self._by_key[key]
            own = self._part(variable, self._is_state(variable))
            places = inputs.positions(own.name, own.indices, True)
            units = inputs.units_of(own.name, own.units)
            factor, offset = inputs.variable(own.name).conversion_from(units)
            parts.append((places, (own.lower + offset) * factor, (own.upper + offset) * factor))
            start[places] = np.clip(start[places], *parts[-1][1:])
            # An entry that starts at zero, or at round-off, is taken to be as large as the others.
            sizes = np.abs(start[places]) * (np.abs(start[places]) > _ROUND_OFF)
            is_telling = sizes > _ROUND_OFF * sizes.max()
            usual = sizes.max() or min(0.1 * np.min(parts[-1][2] - parts[-1][1]), 1.0) or 1.0
            scales[places] = 0.1 * np.where(is_telling, sizes, usual)
        columns, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        if len(random := np.intersect1d(columns, inputs.columns)):
            raise _random_state([inputs.layout.label(column) for column in random.tolist()])
        unknowns = Unknowns(inputs.by_key, columns, lower, upper, start, scales, inputs.moving)
        given = [*self._equalities.values()], self._declarations.design_vars, self._pairs
        return StateModel(self._model, unknowns, *given)

    def remaining_inputs(self, declared: Sequence[InputDeclaration]) -> list[InputDeclaration]:
        remaining = []
        for own in declared:
            if not (is_state := self._is_state(own)).any():
                remaining.append(own)
            elif not is_state.all():
                indices = self._named(own.name).select(own.indices, own.flat_indices).ravel()
                value = self._inputs.as_named(own.name, self._inputs.layout.values, None, own.units)
                picked = replace(own, indices=indices[~is_state], flat_indices=True)
                remaining.append(replace(picked, value=value, follows_indices=False))
        return remaining

    def remaining_declarations(self) -> Declarations:
        """What is left to a driver. The states' bounds still hold at the means, as constraints."""
        whole, design_vars = self._declarations, {}
        constraints = {n: c for n, c in whole.constraints.items() if n not in self._equalities}
        for name, variable in whole.design_vars.items():
            if self._model.find_input(name)[0] not in self._entries:
                design_vars[name] = variable
                continue
            if not (is_state := self._is_state(variable)).all():
                design_vars[name] = self._part(variable, ~is_state)
            is_bounded = np.isfinite(bounds_of(variable, self._named(name))).any(axis=0)
            if (is_state & is_bounded).any():
                own = replace(self._part(variable, is_state & is_bounded), scaling={})
                constraints[f"{name}:bounds"] = replace(own, alias=f"{name}:bounds")
        return replace(whole, design_vars=design_vars, constraints=constraints)


def open_equalities(
    model: Model, declarations: Declarations, pairing: Pairing
) -> Mapping[str, Declaration]:
    """Those of the remaining equalities that are not held at the means on purpose."""
    held = held_labels(model, declarations, pairing)
    return {
        label: c
        for label, c in declarations.constraints.items()
        if c.equals is not None and label not in held and c.name not in declarations.statistics
    }
