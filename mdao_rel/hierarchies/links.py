"""Checks that the members of a linking variable agree."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.elements import BoundElement, matching_units
from mdao_rel.hierarchies.structure import naming
from mdao_rel.variables import Variable


@dataclass(frozen=True)
class Member:
    """One element's input in a linking variable. `design` is set if it is a design variable."""

    element: BoundElement
    variable: Variable
    design: Quantity | None

    @property
    def key(self) -> tuple[str, str]:
        return self.element.name, self.variable.name

    @property
    def label(self) -> str:
        name = self.variable.name if self.design is None else self.design.declared.name
        return f"{self.element.name}.{name}"

    def __str__(self) -> str:
        return f"{self.variable.name!r} of {self.element.name!r}"


@dataclass(frozen=True)
class Link:
    """Inputs that are one. The first member lends it its name and units, also to `bounds`."""

    members: list[Member]
    is_random: bool
    bounds: tuple[Array, Array] | None


def resolve_link(named: Mapping[str, str], elements: Mapping[str, BoundElement]) -> Link:
    first, *others = members = [_member(elements[e], name) for e, name in named.items()]
    bounds = None if first.design is None else (first.design.lower, first.design.upper)
    marginal = _marginal(first, first.variable.value, 1.0, 0.0)
    for other in others:
        factor, offset = matching_units(first.variable, other.variable.units, first, other)
        shapes = first.variable.value.shape, other.variable.value.shape
        if shapes[0] != shapes[1] and not np.prod(shapes[0]) == np.prod(shapes[1]) == 1:
            raise InputError(f"{first} has shape {shapes[0]}, but {other} has shape {shapes[1]}.")
        if _varied(first) != _varied(other):
            raise InputError(
                f"{first} and {other} are linked, so both must be design variables, in the same "
                "entries, or neither."
            )
        theirs = _marginal(other, first.variable.value / factor - offset, factor, offset)
        if marginal[0] != theirs[0] or not np.allclose(marginal[1], theirs[1], rtol=1e-9, atol=0):
            raise InputError(f"{first} and {other} are linked, so they need the same distribution.")
        if bounds is not None and other.design is not None:
            lower, upper = (np.array([other.design.lower, other.design.upper]) + offset) * factor
            bounds = np.maximum(bounds[0], lower), np.minimum(bounds[1], upper)
            if np.any(bounds[0] > bounds[1]):
                raise InputError(f"The bounds of {other} leave no value that the others allow.")
    return Link(members, bool(marginal[0]), bounds)


def _member(element: BoundElement, name: str) -> Member:
    inputs = element.bound.inputs
    with naming(element.name):
        variable = inputs.by_key.get(inputs._model.find_input(name)[0])
        if variable is None or not np.isin(inputs.positions(name), inputs.moving).any():
            raise InputError(f"To be linked, {name!r} must be a design or a random variable.")
        if part := inputs._model.find_part(name):
            raise InputError(f"{name!r} is a part of {part[0]!r}. Link that variable.")
        if any(inputs.variable(given) is variable for given in element.received):
            raise InputError(f"{name!r} is another element's response, and cannot be linked.")
    design = next((v for v in element.variables if v.variable is variable), None)
    return Member(element, variable, design)


def _varied(member: Member) -> list[int]:
    return [] if member.design is None else member.design.entries.ravel().tolist()


def _marginal(
    member: Member, value: Array, factor: float, offset: float
) -> tuple[list[Any], Array]:
    """The form and the moments of each random entry, with a design variable moved to `value`."""
    inputs, p = member.element.bound.inputs, member.element.bound.parameters.values
    if member.design is not None:
        p[member.design.places] = value.ravel()[_varied(member)]
    transform, own = inputs.at(p), inputs.positions(member.variable.name).ravel()
    marginals, places = inputs.marginals, np.flatnonzero(np.isin(inputs.columns, own))
    if np.any(places >= marginals.size):
        raise InputError(f"{member} has a joint distribution, which cannot be linked.")
    kinds = [type(marginal) for marginal, count in marginals.marginals for _ in range(count)]
    is_relative = marginals.is_relative & (member.design is not None)
    forms = [(int(inputs.columns[k] - own[0]), kinds[k], bool(is_relative[k])) for k in places]
    # A quantile tells apart SciPy distributions of equal moments.
    tail = marginals.marginal_values(np.full(marginals.size, 2.0), transform.q)
    tail = transform.in_model_units(np.resize(tail, len(inputs.columns)))
    moments = (transform.means[own] + offset, transform.deviations[places], tail[places] + offset)
    return forms, factor * np.concatenate(moments)
