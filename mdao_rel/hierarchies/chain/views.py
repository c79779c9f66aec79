"""Some elements' outputs as one bound model, over just the inputs that can reach them."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.groups.responses import Responses
from mdao_rel.hierarchies.chain.all_in_one import (
    bounded_couplings,
    carried,
    carried_statistics,
)
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.evaluator import NetworkDifferentiator, NetworkEvaluator
from mdao_rel.hierarchies.chain.loop import Loop
from mdao_rel.hierarchies.chain.network import Network, Pricing, Use
from mdao_rel.methods.form.searches import DesignPoint
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.design import Design
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Model
from mdao_rel.models.modes import Modes
from mdao_rel.models.outputs import ModelOutputs
from mdao_rel.variables import Layout

# The place in u of each variable, by the name that it has in every view.
Axes = dict[tuple[str, int], int]
# Sweeps of a loop for each sample, by which sampling sets its default budget.
_SWEEPS = 5


class _NetworkOutputs(ModelOutputs):
    def examined(self) -> Any:
        if not self._is_examined:
            self._is_examined = True
            self.measure(self._first_point)
        return self.differentiator

    def _subspace(self, *given: Any) -> None:
        """The elements differentiate their own models."""

    def measure(self, x: Array) -> None:
        differentiator: Any = self.differentiator
        differentiator.measure(x, self.inputs.moving)


class View(BoundModel):
    """The outputs of its `owners`. It runs them and the elements that feed them, and no others.

    So a part's limit state is searched in the part's own few variables, however large the whole.
    Those are its `cone`. `places` are those of its parameters among the whole's.
    """

    def __init__(
        self,
        chain: Chain,
        model: Model,
        owners: Sequence[str],
        cone: Sequence[str],
        space: tuple[RandomInputs, Axes],
        all_parameters: Layout,
    ) -> None:
        self.owners, self.cone, (self.inputs, self._axes) = owners, cone, space
        members = {name: chain.elements[name].bound for name in cone}
        stages = list(dict.fromkeys(chain.stages[name] for name in cone))
        self.parameters, self.model = self.inputs.parameters, copy(model)
        self.model.vectorized = all(member.model.vectorized for member in members.values())
        self.model._runs_per_point = sum(
            member.model._runs_per_point * (_SWEEPS if isinstance(chain.stages[name], Loop) else 1)
            for name, member in members.items()
        )
        slices = [all_parameters.slices[name] for name in self.parameters.slices]
        self.places: Indices = np.array([k for s in slices for k in range(s.start, s.stop)], int)
        self.network = Network(self.inputs.layout, stages, chain.resources.side_by_side)

        elements = [chain.elements[name] for name in owners]
        signals = [s for name in owners for s in chain.own_stages[name].outputs.variables]
        signals += [f"={source}" for e in elements for _, source, _ in bounded_couplings(chain, e)]
        variables = self.network.layout.variables
        self.output_by_key = {s: replace(variables[s], name=s[1:]) for s in signals}
        self.outputs, self.response_names = Layout(self.output_by_key.values()), []
        limit_states: dict[str, Declaration] = {}
        self.open_equalities = {}
        for element in elements:
            limit_states |= carried(chain, element, element.bound.modes._declared)
            self.open_equalities |= carried(chain, element, element.bound.open_equalities)
        limited = [(own, self.output(own.name), own.units) for own in limit_states.values()]
        self.modes = Modes(limited, self.outputs, lambda name: self.model.find_output(name)[0])

        # It stands in for an evaluator and a differentiator, which the elements have themselves.
        evaluator: Any = NetworkEvaluator(
            self.model, self.network, self.outputs, [*members.values()]
        )
        differentiator: Any = NetworkDifferentiator(evaluator, members)
        means = self.inputs.at(self.parameters.values).means
        self.evaluator = evaluator
        self.runs = _NetworkOutputs(evaluator, self.inputs, self.modes, means)
        self.runs.differentiator, self._latest, self.memory = differentiator, None, object()
        self.responses = Responses(
            self, [s for e in elements for s in carried_statistics(chain, e)]
        )

    def refresh(self, *, is_in_doubt: bool = False) -> None:
        """The elements forget their own runs."""
        self._latest, self.memory = None, object()

    def within(self, p: Array) -> Design:
        """The view at the parameters of the whole."""
        return self.at(p[self.places])

    def signals(self, x: Array) -> Array:
        return self.network.signals(x[None], Use.DIFFERENTIATED)[0]

    def pricings(self, x: Array, weights: Array) -> Iterator[Pricing]:
        """Each element's prices at a point, for rows of weights on the view's outputs."""
        evaluator: Any = self.evaluator
        signals = evaluator.signals(
            x[None], Use.DIFFERENTIATED, weights.any(axis=0, keepdims=True)
        )[0]
        seeds = weights @ self.network.seeds(evaluator.places)
        return self.network.pricings(signals, seeds, self.inputs.moving)

    def anchor(self, design: Design) -> None:
        """Have its own loop start from the means of a design, and measure its noise there."""
        x = design.transform.means
        if isinstance(stage := self.network.stages[-1], Loop):
            stage.anchor(self.network.inputs_of(stage, self.signals(x)))
        assert isinstance(self.runs, _NetworkOutputs)
        self.runs.measure(x)

    def _mixing(self, design: Design) -> Array:
        """The matrix that correlates its standard normal variables."""
        mixing, count = np.eye(self.inputs.size), self.inputs.marginals.size
        q = design.transform.q[: self.inputs.marginals._parameter_count]
        mixing[:count, :count] = self.inputs.marginals.correlate(np.eye(count), q).T
        return mixing

    def embedding(self, wider: "View", p: Array) -> Array:
        """The matrix, of orthonormal rows, that gives its u from that of a view that holds it."""
        rows = np.zeros((self.inputs.size, wider.inputs.size))
        rows[np.arange(len(rows)), [wider._axes[axis] for axis in self._axes]] = 1.0
        if not wider.inputs.marginals.correlations:
            return rows
        wanted = rows @ wider._mixing(wider.within(p))
        return np.asarray(np.linalg.solve(self._mixing(self.within(p)), wanted), dtype=float)


def embedded(point: DesignPoint, embedding: Array, places: Marks | None = None) -> DesignPoint:
    """A design point in the space of a wider view. `places` select its parameters among that's."""
    support = tuple((weight, u @ embedding) for weight, u in point.support)
    cases = tuple(own._replace(point=embedded(own.point, embedding)) for own in point.cases)
    to_p = None if point.to_p is None or places is None else point.to_p @ places
    u, gradient = point.u @ embedding, point.gradient @ embedding
    return replace(point, u=u, gradient=gradient, support=support, cases=cases, to_p=to_p)
