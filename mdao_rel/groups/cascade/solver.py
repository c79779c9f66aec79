"""Solves one element for the penalties of one cycle."""

from collections.abc import Sequence

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.components.cascade import MeritComp
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.groups.cascade.elements import Element, End
from mdao_rel.groups.cascade.space import ElementSpace, Merit
from mdao_rel.groups.formulations import SingleLoopGroup
from mdao_rel.groups.problem import is_gradient_free
from mdao_rel.groups.steps import Outcome, Steps
from mdao_rel.models.bound import Margins
from mdao_rel.models.inputs import openmdao_name
from mdao_rel.models.variables import Layout, Variable

_PRECISIONS = 1e-13, 1e-4
_SEARCH_NOISE = 1e-10
# The square of the share of the forces on an element that may stay unbalanced.
_NO_GAIN = 2e-6
# Early on, directions also move because the targets do.
_MOST_SWINGS = 8


def _subproblem(
    element: Element, ends: Sequence[End], work_dir: str
) -> tuple[om.Problem, SingleLoopGroup]:
    problem = om.Problem(
        driver=element.driver, reports=False, work_dir=work_dir, group_by_pre_opt_post=False
    )
    model, space = problem.model, element.space
    step, promoted = space.step_comp()
    model.add_subsystem("step", step, promotes_outputs=promoted)
    reliability = element.add_analysis(model)
    objective = space.objective
    sources = [(space.output_name(objective), objective.entries.ravel(), objective.variable.units)]
    sources += [(end.source, end.entries, end.units) for end in ends]
    terms = Layout(
        Variable(f"term_{k}", np.zeros(len(entries)), units)
        for k, (_, entries, units) in enumerate(sources)
    )
    zeros = dict.fromkeys(("centre", "slope", "weight"), np.zeros(terms.size))
    model.add_subsystem("merit", MeritComp(terms=terms, **zeros))
    for name, (source, entries, _) in zip(terms.variables, sources, strict=True):
        model.connect(source, f"merit.{name}", src_indices=entries, flat_src_indices=True)
    bounds = {"lower": -1.0, "upper": 1.0} if is_gradient_free(element.driver) else {}
    model.add_design_var("step.step", **bounds)
    model.add_constraint("step.step:room", lower=0.0)
    model.add_objective("merit.merit")
    if "singular_jac_behavior" in element.driver.options:
        element.driver.options["singular_jac_behavior"] = "ignore"
    problem.setup()
    problem.final_setup()
    if len(element.rows):
        reliability.freeze()
    return problem, reliability


class ElementSolver(Steps):
    """Each solve is one run of the element's driver at frozen directions, and their refresh.

    `ends` are the element's sides of its couplings. Aims, weights and values go end by end, in
    the units of the couplings.
    """

    _space: ElementSpace

    def __init__(self, element: Element, ends: Sequence[End], p: Array, work_dir: str) -> None:
        self.element, self.ends = element, ends
        self.copies = {name: copy.value.ravel() for name, copy in element.copies.items()}
        problem, group = _subproblem(
            element, [end for end in ends if end.places is not None], work_dir
        )
        for name, value in element.bound.parameters.split(p).items():
            problem.set_val(openmdao_name(name), value)
        super().__init__(problem, element.bound, element.space, group, problem.run_driver, None)
        self.is_driver_done = False
        self._gradient_free, self._freezes_moments = False, True
        self._moved, self._swings, self._last_step, self._radius = np.inf, 0, 0.0, 1.0

    @property
    def margins(self) -> Margins:
        return self._tracker.margins

    def _set_design(self, p: Array) -> None:
        space = self._space
        space.start_at(self._problem.model.step, p, (space.lower, space.upper))
        self._problem.set_val("step.step", 0.0)
        for name, value in self._bound.parameters.split(p).items():
            self._problem.set_val(openmdao_name(name), value)

    def _prefetch(self, designs: list[dict[str, Array]]) -> None:
        comp, split = self._problem.model.step, self._bound.parameters.split
        named = (split(comp.parameters_at(design["step.step"])).items() for design in designs)
        super()._prefetch([{openmdao_name(n): np.atleast_1d(v) for n, v in p} for p in named])

    def value(self, end: End) -> Array:
        if end.places is None:
            return self.copies[end.source]
        return end.outward(self._space.linearized(self.margins)[0][end.places])

    def objective(self) -> float:
        return float(self._space.linearized(self.margins)[0][self._space.objective_place[0]])

    def objective_reach(self) -> float:
        return float(self._space.reach(self.margins, self._space.objective_place)[0])

    def reach(self, end: End) -> Array:
        """How far the element's design variables move an end, when each moves by its scale."""
        assert end.places is not None
        return self._space.reach(self.margins, end.places) * abs(end.factor)

    def compliance(
        self, held: Sequence[tuple[End, Array]], least_force: float
    ) -> tuple[float, Array]:
        """The element's force, and how far that would move each quantity with some ends held."""
        force = self._space.force(self.margins, least_force)
        places = [np.zeros(0, dtype=np.intp), *(np.asarray(end.places) for end, _ in held)]
        weights = [np.zeros(0), *(weight * end.factor**2 / force for end, weight in held)]
        reserves = list(self._reserves().values())
        return force, self._space.give(
            self.margins, reserves, np.concatenate(places), np.concatenate(weights)
        )

    def scatter(self, end: End) -> Array:
        """The deviations of an end that is a random design variable, and else zeros."""
        assert end.places is not None
        inputs, count = self._bound.inputs, self._space.response_count
        deviations = np.zeros(count + len(self.margins.p) + 1)
        places = inputs.parameter_of[inputs.columns]
        deviations[np.where(places < 0, -1, count + places)] = self.margins.scatter.deviations
        return deviations[end.places] * abs(end.factor)

    def rescale(self, targets: Sequence[tuple[End, Array]]) -> None:
        """Choose the design's scales for the present design, given those of the targets."""
        given = np.zeros(self._space.response_count + len(self.margins.p))
        for end, scales in targets:
            given[end.places] = scales / abs(end.factor)
        gradients = self._tracker.index_gradients(self._tracker.near())
        self._space.rescale(self.margins, gradients, given[self._space.response_count :])

    def penalize(self, sense: float, aims: Sequence[Array], weights: Sequence[Array]) -> None:
        """Make the merit `sense` times the objective, plus `weight * (value - aim)**2 / 2`."""
        space, values = self._space, self._space.linearized(self.margins)[0]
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
        tracker, space = self._tracker, self._space
        is_first = self.count == 0
        force = space.force(self.margins, least_force)
        space.whiten(self.margins, force)
        tracker.plan(0.0, at_means=is_first)
        self._zoom(is_first)
        noise = max(0.03 * self._blur(), _SEARCH_NOISE * self._searches)
        precision = max(float(np.clip(accuracy / force, *_PRECISIONS)), noise)
        step = self._problem.model.step.options
        if isinstance(self._problem.driver, SlsqpDriver):
            self._problem.driver._curvature = None  # it was learnt in another basis
        self.is_driver_done, _ = self._drive(precision)
        move = (self._parameters() - self.margins.p)[space.columns]
        if is_gradient_free(self._problem.driver):
            self._last_step = self._radius * np.abs(np.linalg.lstsq(step["basis"], move)[0]).max()
        self._moved, earlier = self._follow(), self._moved
        # Frozen directions swing to and fro on a strongly concave limit state.
        self._swings = self._swings + 1 if self._moved > max(0.7 * earlier, 0.05) else 0
        self._searches |= self._swings >= _MOST_SWINGS
        tracker.search(min(0.03 * self._moved, 0.1))

    def _zoom(self, is_first: bool) -> None:
        """Magnify the coming step for a driver whose tolerance cannot be set."""
        driver, space = self._problem.driver, self._space
        is_blind, self._radius = is_gradient_free(driver), 1.0
        if is_blind and is_first:
            space.span_bounds(self.margins)
        elif is_blind or not isinstance(driver, SlsqpDriver):
            expected = space.expected_step(self.margins, list(self._reserves().values()))
            wanted = max(2 * expected, 1.5 * self._last_step) if is_blind else expected
            self._radius = float(np.clip(wanted, 1e-6 if is_blind else 1e-4, 1.0))
            space.zoom(self._radius, with_merit=not is_blind)

    def shortfalls(self, slack: float) -> list[str]:
        """A phrase for each requirement missed by more than `slack`, and for each constraint."""
        return [f"in {self.element.name!r}, {phrase}" for phrase in self._shortfalls(slack)]

    def blur(self) -> float:
        return self._blur()

    def imbalance(self) -> float:
        """How far the last merit's optimality conditions are from holding, in tolerances."""
        reserves, standings = self._reserves(), self._tracker.standings()
        for system in self._rows.systems if self._turns else ():
            turning = self._tracker.turning(standings[system.name], self._rows.of[system.name])
            if turning is not None:
                reserve, gradient = reserves[system.name]
                reserves[system.name] = reserve, gradient + turning
        gain = self._space.gain(self.margins, list(reserves.values()))
        return gain / max(_NO_GAIN * (10 if self._searches else 1), self._blur())

    def move_to(self, p: Array) -> None:
        if not np.array_equal(p, self.margins.p):
            self._set_design(p)
            self._tracker.revisit(self._bound.at(p), {})

    def responses_hold(self) -> bool:
        """Whether the responses were rightly read from runs away from the means."""
        if not (holds := self.margins.responses_hold()):
            self._space.forget()
        return holds

    def confirm(self) -> None:
        self._tracker.search()
        self._tracker.confirm()

    def needs_turning(self) -> bool:
        """Whether a system's optimum moves with the turning of its directions, from now on used."""
        return bool(self._rows.systems) and not self._stays_optimal(True, 2)

    def independent_variables(self) -> dict[str, Array]:
        """The parameters and frozen directions from which the element's outputs follow."""
        problem = self._problem
        self._space.responses.install(problem, self.margins, True)
        names = [openmdao_name(name) for name in self._bound.parameters.slices]
        names += [name for name, _ in problem.list_indep_vars(out_stream=None)]
        return {name: problem.get_val(name) for name in names if name != "step.step"}

    def outcome(self) -> Outcome:
        return self._outcome(True, "")
