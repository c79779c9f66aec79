"""A hierarchy in numerical form: its elements, and the couplings that must close between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.groups.reliability_group import ReliabilityGroup
from mdao_rel.hierarchies.elements import BoundElement, objective_weights
from mdao_rel.hierarchies.moments.space import ElementSpace
from mdao_rel.variables import Variable, openmdao_name

# The coordination tests the design points after every cycle, so they are always searched for.
FORMULATION = FORMULATIONS["sora"]


@dataclass(eq=False)
class Element(BoundElement):
    """`copies` are the linking variables that it holds for its children without using them."""

    parent: str | None
    depth: int
    space: ElementSpace
    constraints: ModeConstraints
    driver: Driver
    copies: dict[str, Variable] = field(default_factory=dict)

    def add_analysis(self, group: om.Group) -> ReliabilityGroup:
        """Add the components that give the element's responses and reliability to a group."""
        # Without free targets, the layout suits every driver.
        reliability = ReliabilityGroup(model=self.bound, constraints=self.constraints)
        reliability.options.update({"free_targets": False, "prefix": f"{self.name}:"})
        FORMULATION._lay_out(reliability)
        if len(self.constraints):
            parameters = [openmdao_name(name) for name in self.bound.parameters.slices]
            group.add_subsystem("reliability", reliability, promotes_inputs=parameters)
        self.space.add_responses(group)
        return reliability


@dataclass(frozen=True, eq=False)
class End:
    """What one element holds of a coupling: some `entries` of the variable `source` of its group.

    `places` are those in the element's responses followed by its parameters; a copy has none.
    `(value + offset) * factor` is in the units of the coupling.
    """

    element: str
    source: str
    units: str | None
    entries: Indices
    places: Indices | None
    factor: float = 1.0
    offset: float = 0.0

    def outward(self, own: Array) -> Array:
        return (own + self.offset) * self.factor

    def inward(self, shared: Array) -> Array:
        return shared / self.factor - self.offset


@dataclass(frozen=True, eq=False)
class Coupling:
    """A parent's target, and the response of a child that must come to equal it.

    `variable` has the coupling's label, shape and units. A deviation's coupling comes straight
    after its mean's. The couplings of one linking variable have its `family` and its `bounds`.
    """

    variable: Variable
    kind: Literal["mean", "std", "link"]
    target: End
    response: End
    family: str = ""
    bounds: tuple[Array, Array] | None = None


def parameter_end(element: Element, name: str, entries: Indices, shared: Variable) -> End:
    """The end at some entries of a parameter, in the units of `shared`."""
    parameters = element.bound.parameters
    units, flat = parameters.variables[name].units, np.ravel(entries)
    places = element.space.response_count + parameters.positions(name, flat)
    factor, offset = shared.conversion_from(units)
    return End(element.name, openmdao_name(name), units, flat, places, factor, offset)


def response_end(element: Element, name: str) -> End:
    """The end at an output or a moment, in its own units."""
    variable, start = element.space.responses.locate(name)
    entries = np.arange(variable.value.size)
    places = start + entries
    return End(element.name, element.space.source_of(name), variable.units, entries, places)


@dataclass(frozen=True, eq=False)
class Tree:
    """Elements with every child before its parent, and their couplings.

    `shared` lists each group of random inputs that are one, as pairs of element and input.
    """

    elements: dict[str, Element]
    couplings: Sequence[Coupling]
    shared: Sequence[Sequence[tuple[str, str]]]

    @property
    def breadth(self) -> int:
        """The number of elements without children."""
        return len(self.elements.keys() - {element.parent for element in self.elements.values()})

    @property
    def paying(self) -> list[Element]:
        """The elements with an objective, from the top down."""
        return [e for e in reversed(self.elements.values()) if e.space.sense]

    def objective_weights(self) -> dict[str, tuple[float, float]]:
        """The factor and offset that bring each element's objective into the first one's terms."""
        return objective_weights({e.name: (e.space.objective, e.space.sense) for e in self.paying})
