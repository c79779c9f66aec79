"""Analyses a design: runs the elements in a chain, at the means and at each design point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError
from mdao_rel.groups import thresholds, tracking
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.mode_constraints import ModeConstraints, ReliabilityConstraint
from mdao_rel.groups.quantity import Quantity
from mdao_rel.groups.requirement import EventRequirement
from mdao_rel.hierarchies.chain.views import View, embedded
from mdao_rel.hierarchies.chain.whole import Whole
from mdao_rel.hierarchies.prices import following
from mdao_rel.hierarchies.prices.budget import Budget
from mdao_rel.hierarchies.prices.linearizing import Response, RowMaker, constraints_of
from mdao_rel.hierarchies.prices.rows import Key, Row, Standing, SystemPlanes
from mdao_rel.hierarchies.prices.variables import DesignVector
from mdao_rel.hierarchies.structure import naming
from mdao_rel.methods.form import first_order
from mdao_rel.methods.form.searches import DesignPoint
from mdao_rel.models.risk import Risk
from mdao_rel.probability.distribution import log_normal_density

# A mode that may fail is run no deeper in its failure than this, and extrapolated from there.
_DEEPEST = -3.0


@dataclass(frozen=True)
class Demand:
    """A requirement, the view that has all its modes, and where each of them is followed."""

    constraint: ReliabilityConstraint
    view: View
    places: Sequence[tuple[View, int]]
    budget: Budget | None


class Analyst:
    """Each mode is followed in the view of its own element, as a requirement of its own.

    `bounded` replaces constraints by their labels. `total` is the objective, with its `sense`.
    """

    def __init__(
        self, whole: Whole, design: DesignVector, bounded: Mapping[str, Quantity] | None = None
    ) -> None:
        self.whole, self.design, chain = whole, design, whole.chain
        self.views = list(dict.fromkeys(whole.views.values()))
        self.total, self.sense, terms = chain.objective_terms()
        if not design.size:
            raise InputError("There is nothing to optimise. Declare an input with add_design_var.")
        self._objectives: dict[View, list[Response]] = {view: [] for view in self.views}
        self._constraints: dict[View, list[Response]] = {view: [] for view in self.views}
        for name, element in chain.elements.items():
            view = whole.views[name]
            if element.objective is not None:
                source = chain.output_name(element, element.objective.declared.name)
                weight = self.sense * terms[name][0], terms[name][1]
                self._objectives[view].append(Response(name, element.objective, source, *weight))
            for own in constraints_of(chain, element, view):
                quantity = (bounded or {}).get(own.label, own.quantity)
                self._constraints[view].append(replace(own, quantity=quantity))
        # For each mode that a view follows: its requirement, its place there, and its name.
        self._followed: dict[View, list[tuple[str, int, str]]] = {view: [] for view in self.views}
        self.demands = {own.name: self._demand(own, view) for own, view in whole.requirements()}

    def _demand(self, own: ReliabilityConstraint, joint: View) -> Demand:
        places = []
        for k, mode in enumerate(own.requirement.modes):
            view = self.whole.views[element := mode.partition(".")[0]]
            with naming(element):
                view.require_randomness()
            places.append((view, len(self._followed[view])))
            self._followed[view].append((own.name, k, mode))
        is_single = own.requirement._is_single_mode
        return Demand(own, joint, places, None if is_single else Budget(own.requirement))

    def retarget(self, goals: Mapping[str, float]) -> None:
        for name, own in self.demands.items():
            self.demands[name] = replace(own, constraint=replace(own.constraint, beta=goals[name]))

    def _each(self, job: Callable[[View], object], views: Sequence[View]) -> list:
        return self.whole.chain.resources.side_by_side([partial(job, view) for view in views])

    def started(self, p: Array, required: Mapping[str, float]) -> Standing:
        """The first design, where each system's modes get equal targets."""

        def start(view: View) -> DesignPoints:
            each = enumerate(self._followed[view])
            modes = [
                ReliabilityConstraint(str(k), EventRequirement(m), 0.0, m) for k, (*_, m) in each
            ]
            return tracking.started(ModeConstraints(modes, view.modes), view.within(p))

        self._prepare(p)
        views = [view for view in self.views if self._followed[view]]
        points, levels = dict(zip(views, self._each(start, views), strict=True)), {}
        for name, demand in self.demands.items():
            if demand.budget is not None:
                beta, alpha = first_order.planes_of(self.planes(demand, points, p))
                levels[name] = demand.budget.first_levels(required[name], beta, alpha)
        return self.analysed(p, levels, Standing(p, p, levels, required, points, (), (), {}))

    def _prepare(self, p: Array) -> None:
        """What elements share is set up in order, so that running side by side changes nothing."""
        elements = self.whole.chain.elements.values()
        self.whole.chain.resources.side_by_side([own.bound.runs.examined for own in elements])
        for view in self.views:
            view.anchor(view.within(p))

    def analysed(
        self, p: Array, levels: Mapping[str, Array], before: Standing, roughness: float = 0.0
    ) -> Standing:
        """The standing at a design, with searches that start from the points of another."""
        self._prepare(p)
        radii = {name: self._radii(name, before) for name in self.demands}

        def follow(view: View) -> DesignPoints:
            targets, allowed = {}, {}
            for k, (name, place, _) in enumerate(self._followed[view]):
                target = levels[name][place] if name in levels else before.required[name]
                targets[str(k)] = float(np.clip(target, _DEEPEST, thresholds.FARTHEST_INDEX + 1))
                allowed[str(k)] = max(radii[name][place], roughness)
            return following.followed(before.points[view], view.within(p), targets, allowed)

        views = list(before.points)
        points = dict(zip(views, self._each(follow, views), strict=True))
        units = self.design.units(p)
        given = p, units, points, levels, before.required
        found = self._each(partial(self._rows, *given), self.views)
        parts, rows = ([row for own in found for row in own[k]] for k in (0, 1))
        parts += self._risk_parts(p, units)
        systems = {name: self._system(name, *given) for name in levels}
        return Standing(
            p, self.design.scaled(p), levels, before.required, points, parts, rows, systems
        )

    def again(self, standing: Standing) -> Standing:
        """A design analysed once more, for the points and the indices that it has been given."""
        return self.analysed(standing.p, standing.levels, standing)

    def woken(self, standing: Standing, trial: Standing) -> Standing | None:
        """A design analysed again, if the points at which another fails are news for it too.

        Its own search may have ended on a saddle, or have been spared as far from failure.
        """
        missed, points = {row.key for row in trial.rows if row.is_missed}, {}
        for view, own in standing.points.items():
            keys = [Key(name, place) for name, place, _ in self._followed[view]]
            leads = [s for s in trial.points[view].near() if keys[s.constraint] in missed]
            points[view] = following.with_news(own, leads)
        if all(points[view] is own for view, own in standing.points.items()):
            return None
        try:
            return self.again(replace(standing, points=points))
        except ConvergenceError:
            return None

    def _radii(self, name: str, before: Standing) -> Array:
        """How far from its design point each mode may be run."""
        if (budget := self.demands[name].budget) is None:
            return np.array([thresholds.FINEST_RADIUS])
        if name not in before.systems:
            return np.full(budget.size, thresholds.ROUGHEST_SEARCH)
        alpha = before.systems[name].alpha
        weights = budget.index(before.levels[name], alpha).dbeta_dbeta
        clusters = budget.clusters(alpha)
        together = np.bincount(clusters, np.abs(weights)).astype(float)
        return first_order.sharing_radii(together[clusters]) / 3

    def planes(
        self, demand: Demand, points: Mapping[View, DesignPoints], p: Array
    ) -> list[DesignPoint]:
        """The nearest point of each mode of a requirement, in the space that they share."""
        views = dict.fromkeys(view for view, _ in demand.places)
        known = {view: (points[view].nearest, view.embedding(demand.view, p)) for view in views}
        return [embedded(known[view][0][k], known[view][1]) for view, k in demand.places]

    def _system(
        self,
        name: str,
        p: Array,
        units: Array,
        points: Mapping[View, DesignPoints],
        levels: Mapping[str, Array],
        required: Mapping[str, float],
    ) -> SystemPlanes:
        demand, turning = self.demands[name], np.zeros(self.design.size)
        assert demand.budget is not None
        planes = self.planes(demand, points, p)
        alpha = first_order.planes_of(planes)[1]
        found = demand.budget.index(levels[name], alpha)
        weights, pulls = found.dbeta_dbeta, first_order.pulls_on(planes, found.dbeta_ddirection)
        within = {view: view.embedding(demand.view, p) for view, _ in demand.places}
        for k, (view, _) in enumerate(demand.places):  # an alpha turns only in its own view
            pulls[k] = within[view] @ pulls[k] @ within[view]
        for k in demand.budget.telling_pulls(pulls, weights, alpha):
            view, place = demand.places[k]
            own, point = points[view], points[view].nearest[place]
            modes, (designed, columns) = own.constraints.modes[[place]], self.design.seen_by(view)
            if not (point.support or own.limit_state.noise[modes].any()):
                pull = (within[view] @ pulls[k])[None]
                term = first_order.alpha_term(own.limit_state, modes, [point], pull)
                turning[columns] += term[designed] * units[columns]
        # Its samples are common to all designs, so little of a probability's error varies.
        density = max(float(np.exp(log_normal_density(found.beta))), 1e-300)
        error = thresholds.VARYING_SHARE * found.error / density
        tolerance = np.clip(error, thresholds.INDEX_TOLERANCE, thresholds.MOST_SAMPLING_NOISE)
        return SystemPlanes(alpha, turning, found.beta - required[name], float(tolerance))

    def plain_rows(self, p: Array, units: Array) -> tuple[list[Row], list[Row]]:
        """The parts of the objective and the deterministic constraints, without design points."""
        self._prepare(p)
        found = self._each(partial(self._rows, p, units, {}, {}, {}), self.views)
        parts, rows = ([row for own in found for row in own[k]] for k in (0, 1))
        return parts + self._risk_parts(p, units), rows

    @property
    def minimises_a_logarithm(self) -> bool:
        """Whether risks are the whole objective, which then spans orders of magnitude."""
        return not self.whole.chain.paying

    def _risk_parts(self, p: Array, units: Array) -> list[Row]:
        """Each adds its expected cost, or else its share of the logarithm of their sum."""
        views = {name: self.demands[name].view for name in self.whole.risks}
        if not views:
            return []

        def follow(view: View) -> dict[str, Risk]:
            own = (name for name in views if views[name] is view)
            return {name: self.whole.risks[name].at(view.within(p)) for name in own}

        each = self._each(follow, list(dict.fromkeys(views.values())))
        risks = {name: risk for own in each for name, risk in own.items()}
        logs = np.array([risk.log_value for risk in risks.values()])
        values = weights = np.exp(logs)
        if self.minimises_a_logarithm:
            weights = special.softmax(logs)
            values = weights * special.logsumexp(logs)
        return [
            RowMaker(views[name], self.design, p, units).risk(name, risk, value, weight)
            for (name, risk), value, weight in zip(risks.items(), values, weights, strict=True)
        ]

    def objective(self, standing: Standing) -> float:
        """The total as it was declared: in its own sense, and never a logarithm."""
        total = standing.objective
        return float(np.exp(total) if self.minimises_a_logarithm else self.sense * total)

    def _rows(
        self,
        p: Array,
        units: Array,
        points: Mapping[View, DesignPoints],
        levels: Mapping[str, Array],
        required: Mapping[str, float],
        view: View,
    ) -> tuple[list[Row], list[Row]]:
        """A view's parts of the objective, and its margins."""
        maker = RowMaker(view, self.design, p, units)
        parts = [row for own in self._objectives[view] for row in maker.objective(own)]
        margins = [row for own in self._constraints[view] for row in maker.constraint(own)]
        asked = []
        for name, place, _ in self._followed[view] if points else ():
            if (budget := self.demands[name].budget) is None:
                asked.append((Key(name, place), required[name], 1.0))
            else:
                asked.append((Key(name, place), levels[name][place], budget.polarity[place]))
        return parts, margins + (maker.modes(points[view], asked) if asked else [])
