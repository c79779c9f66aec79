"""Solves one element for the penalties of one cycle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.drivers.names import is_gradient_free
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import planning, thresholds, tracking
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.driving import DrivenProblem
from mdao_rel.groups.loop import Loop
from mdao_rel.groups.optimality import Optimality, alpha_terms
from mdao_rel.hierarchies.moments.components import MeritComp
from mdao_rel.hierarchies.moments.elements import FORMULATION, Element, End
from mdao_rel.hierarchies.moments.space import ElementSpace, Merit
from mdao_rel.models.design import Design
from mdao_rel.variables import Layout, Variable, openmdao_name

_PRECISIONS = 1e-13, 1e-4
_SEARCH_NOISE = 1e-10
# The square of the share of the forces on an element that may stay unbalanced.
_NO_GAIN = 2e-6


def _subproblem(element: Element, ends: Sequence[End], work_dir: str) -> "ElementProblem":
    problem = om.Problem(reports=False, work_dir=work_dir, group_by_pre_opt_post=False)
    problem.driver = element.driver
    model, space = problem.model, element.space
    step, promoted = space.step_comp()
    model.add_subsystem("step", step, promotes_outputs=promoted)
    reliability = element.add_analysis(model)
    objective = space.objective
    sources = [(space.output_name(objective), objective.entries.ravel(), objective.variable.units)]
    sources += [(end.source, end.entries, end.units) for end in ends]
    terms = Layout(Variable(f"term_{k}", np.zeros(len(s[1])), s[2]) for k, s in enumerate(sources))
    zeros = dict.fromkeys(("centre", "slope", "weight"), np.zeros(terms.size))
    model.add_subsystem("merit", MeritComp(terms=terms, **zeros))
    for name, (source, entries, _) in zip(terms.variables, sources, strict=True):
        model.connect(source, f"merit.{name}", src_indices=entries, flat_src_indices=True)
    bounds = {"lower": -1.0, "upper": 1.0} if is_gradient_free(element.driver) else {}
    model.add_design_var("step.step", **bounds)
    model.add_constraint("step.step:room", lower=0.0)
    model.add_objective("merit.merit")
    problem.setup()
    problem.final_setup()
    if len(element.constraints):
        reliability.freeze()
    return ElementProblem(problem, element.bound, space, reliability)


class ElementProblem(DrivenProblem):
    """Its driver moves a step, from which a component makes the parameters."""

    space: ElementSpace

    def set_design(self, p: Array) -> None:
        self.space.start_at(self.problem.model.step, p, (self.space.lower, self.space.upper))
        self.problem.set_val("step.step", 0.0)
        for name, value in self.bound.parameters.split(p).items():
            self.problem.set_val(openmdao_name(name), value)

    def _freezes_moments(self, state: CycleState) -> bool:
        return True

    def _prefetch(self, designs: list[dict[str, Array]]) -> None:
        comp, split = self.problem.model.step, self.bound.parameters.split
        named = (split(comp.parameters_at(design["step.step"])).items() for design in designs)
        super()._prefetch([{openmdao_name(n): np.atleast_1d(v) for n, v in p} for p in named])


class ElementSolver(Loop):
    """The loop of one element. The coordinator takes its steps, and `state` is where it stands.

    `ends` are the element's sides of its couplings. Aims, weights and values go end by end, in
    the units of the couplings.
    """

    space: ElementSpace
    most_oscillations = thresholds.MOST_ELEMENT_OSCILLATIONS

    def __init__(self, element: Element, ends: Sequence[End], p: Array, work_dir: str) -> None:
        self.element, self.ends = element, ends
        self.copies = {name: copy.value.ravel() for name, copy in element.copies.items()}
        driven = _subproblem(element, [end for end in ends if end.places is not None], work_dir)
        super().__init__(driven, Optimality(element.space, is_gradient_free=False))
        driven.set_design(p)
        self.state = self.start(FORMULATION)
        self._last_step, self._radius = 0.0, 1.0
        self._least_force = self._accuracy = np.inf

    @property
    def design(self) -> Design:
        return self.state.points.design

    @property
    def _searches(self) -> bool:
        return self.state.formulation._searches and len(self.element.constraints) > 0

    def value(self, end: End) -> Array:
        if end.places is None:
            return self.copies[end.source]
        return end.outward(self.space.linearized(self.design)[0][end.places])

    def objective(self) -> float:
        return float(self.space.linearized(self.design)[0][self.space.objective_place[0]])

    def objective_influence(self) -> float:
        return float(self.space.influence(self.design, self.space.objective_place)[0])

    def influence(self, end: End) -> Array:
        """How far the element's design variables move an end, when each moves by its scale."""
        assert end.places is not None
        return self.space.influence(self.design, end.places) * abs(end.factor)

    def compliance(self, held: Sequence[tuple[End, Array]], floor: float) -> tuple[float, Array]:
        """The element's force, and how far that would move each quantity with some ends held."""
        force = self.space.force(self.design, floor)
        places = [np.zeros(0, dtype=np.intp), *(np.asarray(end.places) for end, _ in held)]
        weights = [np.zeros(0), *(weight * end.factor**2 / force for end, weight in held)]
        slacks = self.state.points.slacks()
        springs = np.concatenate(places), np.concatenate(weights)
        return force, self.space.give(self.design, slacks, *springs)

    def deviations(self, end: End) -> Array:
        """The deviations of an end that is a random design variable, and else zeros."""
        assert end.places is not None
        inputs, count = self.element.bound.inputs, self.space.response_count
        deviations = np.zeros(count + len(self.design.p) + 1)
        places = inputs.parameter_of[inputs.columns]
        deviations[np.where(places < 0, -1, count + places)] = self.design.transform.deviations
        return deviations[end.places] * abs(end.factor)

    def rescale(self, targets: Sequence[tuple[End, Array]]) -> None:
        """Choose the design's scales for the present design, given those of the targets."""
        given = np.zeros(self.space.response_count + len(self.design.p))
        for end, scales in targets:
            given[end.places] = scales / abs(end.factor)
        gradients = self.state.points.index_gradients(self.state.points.near())
        self.space.rescale(self.design, gradients, given[self.space.response_count :])

    def penalize(self, sense: float, aims: Sequence[Array], weights: Sequence[Array]) -> None:
        """Make the merit `sense` times the objective, plus `weight * (value - aim)**2 / 2`."""
        space, values = self.space, self.space.linearized(self.design)[0]
        terms = [(space.objective_place, np.array([sense]), np.zeros(1))]
        pulls: dict[str, list[tuple[Array, Array]]] = {}
        for end, aim, weight in zip(self.ends, aims, weights, strict=True):
            if end.places is None:
                pulls.setdefault(end.source, []).append((aim, weight))
            else:
                slope = weight * (self.value(end) - aim) * end.factor
                terms.append((end.places, slope, weight * end.factor**2))
        places, slopes, curvatures = map(np.concatenate, zip(*terms, strict=True))
        space.merit = Merit(places, values[places], slopes, curvatures)
        # Nothing else depends on a copy, so its optimum is known without the driver.
        for name, pull in pulls.items():
            wanted, strength = zip(*pull, strict=True)
            self.copies[name] = np.average(wanted, axis=0, weights=strength)

    def solve(self, least_force: float, accuracy: float) -> None:
        """Minimise the merit to within `accuracy`, or to the limit of the model's noise."""
        self._least_force, self._accuracy = least_force, accuracy
        self.state = self.drive(self.prepare(self.state))
        self.state = self.state if self.state.message else self.update(self.state)
        if self.state.message:
            raise ConvergenceError(self.state.message)

    def prepare(self, state: CycleState) -> CycleState:
        force, is_first = self.space.force(self.design, self._least_force), state.driver_runs == 0
        self.space.whiten(self.design, force)
        self._zoom(is_first)
        if isinstance(driver := self.driven.problem.driver, SlsqpDriver):
            driver.forget_curvature()  # it was learnt in another basis
        noise = max(0.03 * state.noise(), _SEARCH_NOISE * self._searches)
        precision = max(float(np.clip(self._accuracy / force, *_PRECISIONS)), noise)
        points = planning.planned(state.points, at_means=is_first)
        return replace(state, points=points, precision=precision)

    def drive(self, state: CycleState) -> CycleState:
        state = super().drive(state)
        if self.driven.is_gradient_free:
            move = (self.driven.parameters() - self.design.p)[self.space.columns]
            step = np.linalg.lstsq(self.driven.problem.model.step.options["basis"], move)[0]
            self._last_step = self._radius * np.abs(step).max()
        return state

    def _should_be_at_rest(self, state: CycleState) -> bool:
        return False  # its points move for as long as its targets do

    def _zoom(self, is_first: bool) -> None:
        """Magnify the coming step for a driver whose tolerance cannot be set."""
        is_blind, self._radius = self.driven.is_gradient_free, 1.0
        if is_blind and is_first:
            self.space.span_bounds(self.design)
        elif is_blind or not isinstance(self.driven.problem.driver, SlsqpDriver):
            expected = self.space.expected_step(self.design, self.state.points.slacks())
            wanted = max(2 * expected, 1.5 * self._last_step) if is_blind else expected
            self._radius = float(np.clip(wanted, 1e-6 if is_blind else 1e-4, 1.0))
            self.space.zoom(self._radius, with_merit=not is_blind)

    def shortfalls(self, tolerance: float) -> list[str]:
        """A phrase for each requirement missed by over `tolerance`, and for each constraint."""
        phrases = self.judge.shortfalls(self.state, tolerance)
        return [f"in {self.element.name!r}, {phrase}" for phrase in phrases]

    def imbalance(self) -> float:
        """How far the last merit's optimality conditions are from holding, in tolerances."""
        state, slacks = self.state, self.state.points.slacks()
        if state.formulation._differentiates_alpha:
            for name, term in alpha_terms(state, np.inf).items():
                slacks[name] = slacks[name][0], slacks[name][1] + term
        enough = max(_NO_GAIN * (10 if self._searches else 1), state.noise())
        return self.judge.gain(state, slacks) / enough

    def move_to(self, p: Array) -> None:
        if not np.array_equal(p, self.design.p):
            self.driven.set_design(p)
            points = tracking.moved(self.state.points, self.element.bound.at(p), {})
            self.state = replace(self.state, points=points)

    def responses_hold(self) -> bool:
        """Whether the responses were rightly read from runs away from the means."""
        if not (holds := self.design.responses_hold()):
            self.space.forget()
        return holds

    def confirm_points(self) -> None:
        points = tracking.confirmed(tracking.searched(self.state.points))
        self.state = replace(self.state, points=points)

    def needs_alpha_terms(self) -> bool:
        """Whether a system's optimum moves with the sensitivity of its alphas, from now on used."""
        if before := self.element.constraints.systems and self.state.formulation:
            self.state = self.judge.with_alpha_terms(self.state)
            return self.state.formulation is not before
        return False

    def independent_variables(self) -> dict[str, Array]:
        """The parameters and frozen points from which the element's outputs follow."""
        problem = self.driven.problem
        self.space.responses.install(problem, self.design, True)
        names = [openmdao_name(name) for name in self.element.bound.parameters.slices]
        names += [name for name, _ in problem.list_indep_vars(out_stream=None)]
        return {name: problem.get_val(name) for name in names if name != "step.step"}
