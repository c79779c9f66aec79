"""Checks that a hierarchy's declarations form a tree, and compiles it from the bottom up."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from openmdao.core.driver import Driver

from mdao_rel import openmdao_internals as internals
from mdao_rel.drivers.names import make_driver
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.cascade.elements import Coupling, Element, Tree, naming
from mdao_rel.hierarchies.elements import (
    DeclaredElement,
    Offer,
    compile_element,
    matching_units,
    offers_of,
)
from mdao_rel.hierarchies.links import Link, couple_link, resolve_link
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.variables import Variable

Declared = Mapping[str, DeclaredElement]
# For each linking variable, its name in each of its elements.
Links = Sequence[Mapping[str, str]]


@dataclass(frozen=True)
class Compilation:
    """A compiled hierarchy, with what it was made from."""

    tree: Tree
    declared: Declared
    links: Sequence[Link]
    resources: Resources

    def top_down(self) -> list[Element]:
        return sorted(map(self.tree.elements.__getitem__, self.declared), key=lambda e: e.depth)

    def design_vars(self) -> dict[str, tuple[Element, Quantity]]:
        """By label, without the targets. A linking variable is its first member's."""
        repeats = {member.label for link in self.links for member in link.members[1:]}
        return {
            label: (element, quantity)
            for element in self.top_down()
            for quantity in element.space.variables
            if quantity.declared.name.removesuffix(":std") not in element.received
            and (label := f"{element.name}.{quantity.declared.name}") not in repeats
        }


def compile_hierarchy(
    declared: Declared,
    links: Links,
    *,
    driver: str | Driver = "slsqp",
    driver_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
) -> Compilation:
    depths, resources = _depths(declared), resources or Resources()
    _check_links(links, declared)
    starts = _starts(start or {}, declared, links)
    elements: dict[str, Element] = {}
    couplings: list[Coupling] = []
    offers: dict[str | None, list[Offer]] = {}
    for name in sorted(declared, key=lambda name: -depths[name]):
        own = declared[name]
        # A driver belongs to one problem, so each element gets its own copy of an instance.
        chosen = (driver, driver_options) if own.driver is None else (own.driver, None)
        with naming(name):
            made = make_driver(_unused(chosen[0]), seed, chosen[1])
            given = offers.get(name, []), made, starts[name], resources
            elements[name], below = compile_element(own, depths[name], *given)
            offers.setdefault(own.parent, []).extend(offers_of(elements[name], own))
        couplings += below
    resolved = [resolve_link(members, elements) for members in links]
    couplings += [coupling for link in resolved for coupling in couple_link(link, elements)]
    shared = [[member.key for member in link.members] for link in resolved if link.is_random]
    tree = Tree(elements, couplings, shared)
    _check_whole(tree)
    return Compilation(tree, declared, resolved, resources)


def _unused(driver: str | Driver) -> str | Driver:
    if not isinstance(driver, str) and internals.is_used(driver):
        raise InputError(
            "Its driver has been used in a problem or has a recorder, and cannot be copied. Give "
            "a new one, and record the hierarchy as a whole."
        )
    return deepcopy(driver)


def _depths(declared: Declared) -> dict[str, int]:
    if not declared:
        raise InputError("The hierarchy has no element yet. Declare them with add_element.")
    depths = {}
    for name in declared:
        line = [name]
        while (parent := declared[line[-1]].parent) is not None:
            if parent not in declared:
                raise unknown_name(f"parent of {line[-1]!r}:", parent, declared)
            if parent in line:
                loop = " is a child of ".join(map(repr, [*line[line.index(parent) :], parent]))
                raise InputError(
                    f"The hierarchy has a cycle: {loop}. Models that feed each other belong in "
                    "one element, with a solver."
                )
            line.append(parent)
        depths[name] = len(line) - 1
    if len(tops := [name for name, depth in depths.items() if depth == 0]) > 1:
        raise InputError(f"Both {tops[0]!r} and {tops[1]!r} lack a parent. Only the top may.")
    return depths


def _check_links(links: Links, declared: Declared) -> None:
    seen = set()
    for element, name in (member for members in links for member in members.items()):
        if element not in declared:
            raise unknown_name(f"element of the linking variable {name!r}:", element, declared)
        with naming(element):
            if (key := (element, declared[element].study._model.find_input(name)[0])) in seen:
                raise InputError(f"{name!r} is linked twice. List all its elements in one call.")
        seen.add(key)


def _starts(start: Mapping[str, Any], declared: Declared, links: Links) -> dict[str, Any]:
    """Starting values by element. That of a linking variable serves all who use its units."""
    known: dict[str, Any] = {}
    for name, study in ((name, element.study) for name, element in declared.items()):
        variables = merged_declarations(study._model, study._declared).design_vars
        known |= {f"{name}.{own}": variable for own, variable in variables.items()}
    given = dict(start)
    for label in given.keys() - known.keys():
        raise unknown_name("design variable", label, known)
    for members in links:
        first, *others = (f"{element}.{name}" for element, name in members.items())
        for other in others if first in start else ():
            if other in known and _units(other, known, declared) == _units(first, known, declared):
                given.setdefault(other, start[first])
    starts: dict[str, dict[str, Any]] = {name: {} for name in declared}
    for label, value in given.items():
        element, _, name = label.partition(".")
        starts[element][name] = value
    return starts


def _units(label: str, known: Mapping[str, Any], declared: Declared) -> str | None:
    element, _, name = label.partition(".")
    return known[label].units or declared[element].study._model.find_input(name)[2]


def _check_whole(tree: Tree) -> None:
    coupled = {coupling.response.element for coupling in tree.couplings}
    for element in tree.elements.values():
        if element.parent is not None and element.name not in coupled:
            raise InputError(
                f"The element {element.name!r} passes nothing to {element.parent!r}. Name its "
                "responses, or link one of its design variables."
            )
    if not tree.paying:
        raise InputError("No element has an objective. Declare one with add_objective.")
    first, *others = tree.paying
    total = Variable("", first.space.objective.lower, first.space.objective_units)
    for other in others:
        labels = (f"the objective of {element.name!r}" for element in (first, other))
        matching_units(total, other.space.objective.variable.units, *labels)
