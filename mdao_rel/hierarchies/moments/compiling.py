"""Compiles a tree of elements for the cascade of moments, from the bottom up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mdao_rel.errors import InputError
from mdao_rel.execution.resources import Resources
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.elements import Offer
from mdao_rel.hierarchies.links import Link, resolve_link
from mdao_rel.hierarchies.moments.binding import compile_element, couple_link, offers_of
from mdao_rel.hierarchies.moments.elements import Coupling, Element, Tree
from mdao_rel.hierarchies.structure import Drivers, Structure, naming, passes_nothing


@dataclass(frozen=True)
class Compilation:
    """A compiled hierarchy, with what it was made from."""

    tree: Tree
    structure: Structure
    links: Sequence[Link]
    resources: Resources

    def top_down(self) -> list[Element]:
        return [self.tree.elements[name] for name in self.structure.top_down]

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


def compile_cascade(
    structure: Structure,
    drivers: Drivers,
    start: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
) -> Compilation:
    _require_a_tree(structure)
    _require_no_tails(structure)
    depths, resources = structure.depths, resources or Resources()
    starts = structure.by_element(start)
    elements: dict[str, Element] = {}
    couplings: list[Coupling] = []
    offers: dict[str | None, list[Offer]] = {}
    for name in sorted(structure.elements, key=lambda name: -depths[name]):
        own = structure.elements[name]
        with naming(name):
            given = offers.get(name, []), list(structure.passed[name]), elements
            settings = drivers.made_for(own), starts[name], resources
            elements[name], below = compile_element(own, depths[name], *given, *settings)
            upwards = [c for c in structure.into.get(own.parent or "", []) if c.source == name]
            offers.setdefault(own.parent, []).extend(offers_of(elements[name], upwards))
        couplings += below
    resolved = [resolve_link(members, elements) for members in structure.links]
    couplings += [coupling for link in resolved for coupling in couple_link(link, elements)]
    shared = [[member.key for member in link.members] for link in resolved if link.is_random]
    tree = Tree(elements, couplings, shared)
    _check_whole(tree)
    return Compilation(tree, structure, resolved, resources)


def _require_a_tree(structure: Structure) -> None:
    causes = [
        f"{own.label!r} goes to {own.target!r}, which is not its parent"
        for own in structure.connections
        if structure.elements[own.source].parent != own.target
    ]
    labels = [own.label for own in structure.connections]
    causes += [f"{label!r} feeds two inputs" for label in labels if labels.count(label) > 1]
    causes += [
        f"the requirement {name!r} is the hierarchy's own" for name in structure.requirements
    ]
    if len(tops := [name for name, depth in structure.depths.items() if depth == 0]) > 1:
        causes.append(f"both {tops[0]!r} and {tops[1]!r} lack a parent")
    if causes:
        raise InputError(
            f"method='moments' only passes responses up one tree, but {causes[0]}. Use the default "
            "method."
        )


def _require_no_tails(structure: Structure) -> None:
    for name, element in structure.elements.items():
        statistics = element.study._declared.statistics.values()
        causes = [f"the {s.method} {s.name!r}" for s in statistics if s.level is not None]
        causes += [f"a failure cost on {c.label!r}" for c in element.study._failure_costs.values()]
        if causes:
            raise InputError(
                f"method='moments' passes only means and deviations, which cannot give "
                f"{causes[0]} of the element {name!r}. Use the default method."
            )


def _check_whole(tree: Tree) -> None:
    coupled = {coupling.response.element for coupling in tree.couplings}
    for element in tree.elements.values():
        if element.parent is not None and element.name not in coupled:
            raise passes_nothing(element.name, element.parent)
    tree.objective_weights()
