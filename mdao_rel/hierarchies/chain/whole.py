"""One standard normal space for a whole hierarchy, and the views of its parts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.hierarchies.chain.all_in_one import (
    ChainedStudy,
    carried_requirement,
)
from mdao_rel.hierarchies.chain.binding import Element
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.loop import Loop
from mdao_rel.hierarchies.chain.views import Axes, View
from mdao_rel.hierarchies.structure import naming
from mdao_rel.models.declarations import CopulaDeclaration
from mdao_rel.models.design import Design
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.studies.compiling import at_design
from mdao_rel.variables import split_entry


class Whole:
    """One standard normal space for a chain, in which a linked input appears once.

    `views` has a view for each element. Those of a loop share one.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, study = chain, ChainedStudy(chain)
        self._model, self._order = study._model, {name: k for k, name in enumerate(chain.elements)}
        self._declared = own = at_design(study, study._declared, {}, None)[0]
        self.parameters = RandomInputs(
            self._model, own._inputs, own._random, own._dependences
        ).parameters
        self._known_views: dict[tuple[str, ...], View] = {}

    def _space_of(self, cone: Sequence[str]) -> tuple[RandomInputs, Axes]:
        """The inputs that feed some elements."""
        declared = self._declared
        signals = {signal for name in cone for _, signal in self.chain.own_stages[name].feeds}
        for k, chance in enumerate(declared._random):  # a joint distribution is taken whole
            if chance.members > 1 and chance.name in signals:
                first = k - chance.member
                signals |= {own.name for own in declared._random[first : first + chance.members]}
        joined = [(own, {split_entry(n)[0] for n in own.names}) for own in declared._dependences]
        for own, names in joined:  # and so is a copula
            signals |= names if isinstance(own, CopulaDeclaration) and names & signals else set()
        random = [chance for chance in declared._random if chance.name in signals]
        dependences = [own for own, names in joined if names <= signals]
        valued = [own for own in declared._inputs if own.name in signals]
        inputs = RandomInputs(self._model, valued, random, dependences)
        return inputs, {axis: k for k, axis in enumerate(inputs.axis_names)}

    @cached_property
    def views(self) -> dict[str, View]:
        return {name: self.view_of([name]) for name in self.chain.elements}

    def view_of(self, names: Iterable[str]) -> View:
        """The view that has the outputs of all these elements, and of those in their loops."""
        chain, in_order = self.chain, partial(sorted, key=self._order.__getitem__)
        stages = {chain.stages[name] for name in names}
        members = (own.members if isinstance(own, Loop) else [own] for own in stages)
        owners = tuple(in_order(member.name for own in members for member in own))
        if owners not in self._known_views:
            cone = in_order(chain.structure.cone(owners))
            given = owners, cone, self._space_of(cone), self.parameters
            self._known_views[owners] = View(chain, self._model, *given)
        return self._known_views[owners]

    def parameter_names(self, element: Element) -> dict[str, str]:
        """What the whole calls those parameters of an element that it does not receive."""
        inputs, chain = element.bound.inputs, self.chain
        bases = {*inputs.layout.variables, *inputs.random_names}
        names: dict[str, str] = {}
        for own in inputs.parameters.variables:
            base = own if own in bases else split_entry(own.rpartition(":")[0])[0]
            if base in bases:
                name = chain.signal_of(element, base) + own.removeprefix(base)
                names |= {own: name} if name in self.parameters.variables else {}
        return names

    def element_at(self, element: Element, p: Array) -> Design:
        """An element's own model at a design, with what the others give it at the means."""
        view, bound = self.views[element.name], element.bound
        signals, layout = view.signals(view.within(p).transform.means), view.network.layout
        parts = [np.zeros(0)]
        for variable, signal in self.chain.own_stages[element.name].feeds:
            factor, offset = variable.conversion_from(layout.variables[signal].units)
            parts.append((signals[layout.slices[signal]] + offset) * factor)
        own, places = bound.parameters.values, bound.inputs.parameter_of
        own[places[places >= 0]] = np.concatenate(parts)[places >= 0]
        return bound.at(own)

    def resolved(self, own: ReliabilityConstraint) -> tuple[ReliabilityConstraint, View]:
        """A requirement over the names of modes, and the view that has all of them."""
        view = self.view_of(name.partition(".")[0] for name in own.requirement.modes)
        with naming(view.owners[0]):
            view.require_randomness()
        return replace(own, requirement=own.requirement._with_event(view.modes.resolve)), view

    @cached_property
    def risks(self) -> dict[str, FollowedRisk]:
        """Those of the elements' failure costs, by the requirements that they imply."""
        units = self.chain.objective_terms()[0].units
        priced = ((own, view) for own, view in self.requirements() if own.cost)
        return {own.name: FollowedRisk(view, own, units, units) for own, view in priced}

    def requirements(self) -> list[tuple[ReliabilityConstraint, View]]:
        """Those of the elements from the top down, and then the hierarchy's own."""
        chain = self.chain
        own = [carried_requirement(chain, e, r) for e in chain.top_down for r in e.requirements]
        return [*map(self.resolved, [*own, *chain.structure.requirements.values()])]
