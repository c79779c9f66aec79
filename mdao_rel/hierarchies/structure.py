"""What a hierarchy declares, and the checks that need no run of a model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from openmdao.core.driver import Driver
from scipy import sparse

from mdao_rel import openmdao_internals as internals
from mdao_rel.drivers.names import make_driver
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.states.pairing import with_state_variables
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.studies.study import Study

# The names that a hierarchy's OpenMDAO model has besides its elements.
OWN_NAMES = ("gaps", "multipliers", "total")


@contextmanager
def naming(element: str) -> Iterator[None]:
    """Say in which element an error arose."""
    try:
        yield
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"In the element {element!r}: {error}") from None
    except Exception as error:
        error.add_note(f"This was in the element {element!r}.")
        raise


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
class Connection:
    """The `output` of the element `source` is the `input` of the element `target`."""

    source: str
    output: str
    target: str
    input: str

    @property
    def label(self) -> str:
        return f"{self.source}.{self.output}"

    def __str__(self) -> str:
        return f"the response {self.output!r} of {self.source!r}"


@dataclass(frozen=True)
class Drivers:
    """The driver of the elements that have none of their own, with its options and the seed."""

    driver: str | Driver = "slsqp"
    options: Mapping[str, Any] | None = None
    seed: int = 0

    def made_for(self, element: DeclaredElement) -> Driver:
        """A driver belongs to one problem, so each element gets its own copy of an instance."""
        has_own = element.driver is not None
        driver = element.driver if has_own else self.driver
        if not isinstance(driver, str) and internals.is_used(driver):
            raise InputError(
                "Its driver has been used in a problem or has a recorder, and cannot be copied. "
                "Give a new one, and record the hierarchy as a whole."
            )
        return make_driver(deepcopy(driver), self.seed, None if has_own else self.options)


class Structure:
    """Elements, and all that joins them.

    Each of `links` has a linking variable's name in each of its elements. `requirements` are the
    hierarchy's own, over names such as "wing.g". `connections` begin with the responses.
    """

    def __init__(
        self,
        elements: Mapping[str, DeclaredElement],
        connections: Sequence[Connection],
        links: Sequence[Mapping[str, str]],
        requirements: Mapping[str, ReliabilityConstraint],
    ) -> None:
        self.elements, self.links, self.requirements = elements, links, requirements
        self.depths = _depths(elements)
        self.top_down = sorted(elements, key=self.depths.__getitem__)
        self.connections = [
            Connection(own.name, output, own.parent, given)
            for own in elements.values()
            if own.parent is not None
            for output, given in own.responses.items()
        ] + list(connections)
        self.into: dict[str, list[Connection]] = {name: [] for name in elements}
        self.passed: dict[str, dict[str, None]] = {name: {} for name in elements}
        for own in self.connections:
            for end in {own.source, own.target} - elements.keys():
                raise unknown_name(f"element in the connection of {own.label!r}:", end, elements)
            self.into[own.target].append(own)
            self.passed[own.source][own.output] = None
        # The limit states of each element that the hierarchy's requirements name.
        self.named: dict[str, list[str]] = {name: [] for name in elements}
        for name in (n for own in requirements.values() for n in own.requirement.modes):
            element, _, limit_state = name.partition(".")
            if element not in elements or not limit_state:
                hint = "A hierarchy names a limit state with its element, as in 'wing.stress'."
                raise InputError(f"{unknown_name('element', element, elements)} {hint}")
            self.named[element].append(limit_state)
        self._check_links()
        self._check_children()
        own_names = {f"{e.name}.{n}" for e in elements.values() for n in e.study._requirements}
        for name in own_names & requirements.keys():
            raise InputError(f"There is a requirement {name!r} already. Give this one a name.")

    def _check_links(self) -> None:
        seen = set()
        for element, name in (member for members in self.links for member in members.items()):
            if element not in self.elements:
                kind = f"element of the linking variable {name!r}:"
                raise unknown_name(kind, element, self.elements)
            with naming(element):
                key = element, self.elements[element].study._model.find_input(name)[0]
                if key in seen:
                    raise InputError(
                        f"{name!r} is linked twice. List all its elements in one call."
                    )
            seen.add(key)

    def _check_children(self) -> None:
        """A child that nothing joins to the rest is almost surely a slip."""
        linked = {name for members in self.links for name in members}
        parents = {own.parent for own in self.elements.values()}
        for name, own in self.elements.items():
            is_joined = self.passed[name] or self.into[name] or self.named[name]
            if own.parent is not None and not (is_joined or name in linked or name in parents):
                raise passes_nothing(name, own.parent)

    def blocks(self) -> list[list[str]]:
        """The elements that feed each other round a loop, or else one, after all that feed them."""
        names, place = list(self.elements), {name: k for k, name in enumerate(self.elements)}
        edges = np.reshape([(place[c.source], place[c.target]) for c in self.connections], (-1, 2))
        graph = sparse.coo_array((np.ones(len(edges)), edges.T.astype(int)), (len(names),) * 2)
        block_of = sparse.csgraph.connected_components(graph, connection="strong")[1].tolist()
        members: dict[int, list[str]] = {}
        for name, block in zip(names, block_of, strict=True):
            members.setdefault(block, []).append(name)
        needs = {
            block: sorted({block_of[place[c.source]] for n in own for c in self.into[n]} - {block})
            for block, own in members.items()
        }
        return [members[block] for block in TopologicalSorter(needs).static_order()]

    def cone(self, names: Sequence[str]) -> frozenset[str]:
        """These elements, and all whose outputs reach them."""
        found, waiting = set(names), list(names)
        while waiting:
            fresh = {own.source for own in self.into[waiting.pop()]} - found
            found |= fresh
            waiting += fresh
        return frozenset(found)

    def design_vars(self, name: str) -> dict[str, Declaration]:
        """An element's design variables and states."""
        study = self.elements[name].study
        with naming(name):
            merged = merged_declarations(study._model, study._declared)
            given = study._model, merged, study._pairing, study._random
            return with_state_variables(*given)[0].design_vars

    def by_element(self, design: Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
        """A design's values by element. A linking variable's serves all who use its units."""
        values: dict[str, dict[str, Any]] = {name: {} for name in self.elements}
        if not design:
            return values
        units = {
            f"{name}.{own}": declared.units or element.study._model.find_input(own)[2]
            for name, element in self.elements.items()
            for own, declared in self.design_vars(name).items()
        }
        given = dict(design)
        for label in given.keys() - units.keys():
            raise unknown_name("design variable", label, units)
        for members in self.links:
            labels = [f"{element}.{name}" for element, name in members.items()]
            for first in [label for label in labels if label in design][:1]:
                for other in (n for n in labels if n in units and units[n] == units[first]):
                    given.setdefault(other, design[first])
        for label, value in given.items():
            element, _, name = label.partition(".")
            values[element][name] = value
        return values


def passes_nothing(child: str, parent: str) -> InputError:
    return InputError(
        f"The element {child!r} passes nothing to {parent!r}. Name its responses, or link one of "
        "its design variables."
    )


def _depths(declared: Mapping[str, DeclaredElement]) -> dict[str, int]:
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
                    f"The hierarchy has a cycle: {loop}. Join models that feed each other with "
                    "connect instead."
                )
            line.append(parent)
        depths[name] = len(line) - 1
    return depths
