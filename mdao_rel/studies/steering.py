"""Moves a first-order optimum to the best design that meets its targets on surrogates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.methods.sampling import Goal
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.source import SURROGATE, ModelSource, goal_for
from mdao_rel.probability.distribution import hazard
from mdao_rel.progress import Progress
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.true_estimates import audited_fields
from mdao_rel.studies.candidate import Candidate, Movable
from mdao_rel.studies.checks import Verification
from mdao_rel.surrogates.assessment import (
    CLOUD_SHARE,
    Assessment,
    Assessor,
    audit_reserve,
    require_auditable,
)
from mdao_rel.surrogates.audit import LEAST_COV
from mdao_rel.surrogates.budget import Budget
from mdao_rel.surrogates.descent import Linearized, Local, descend
from mdao_rel.surrogates.design_slopes import correct_design_slopes, learn_design_slopes
from mdao_rel.surrogates.estimation import known_regions
from mdao_rel.surrogates.learner import Learner, Question
from mdao_rel.surrogates.smooth import SmoothIndex
from mdao_rel.surrogates.source import Data

# Beyond so many, the dense subproblems take longer than the models are likely to.
MOST_VARIABLES = 300
_MOST_ROUNDS = 14
# A round moves no input of a surrogate by more than so many of its scales, and no design variable
# by more than this share of its own. Rounds that end on the first limit double it.
_REACH, _LONGEST_STEP = 1.0, 0.3
# A share of those limits, and a change of an index.
_SHORT_STEP, _SMALL_CHANGE = 0.15, 0.04
# In the scales of the design: that of a designed input of a surrogate, and the first curvature.
_INPUT_SCALE, _FIRST_CURVATURE = 0.1, 0.3
# Design slopes are taken again once an input has moved by this share of its scale.
_SAME_SLOPES = 0.5
# Each round takes gains that are this much larger for the noise of its samples.
_WEARINESS = 1.6
# How far a mode without scatter is kept from its limit, in what one scale changes of it.
_CLEARANCE = 2e-5


class StuckError(Exception):
    """No design was found that is on target, though the surrogates may be right."""


class _Part:
    """The surrogate of one model, for the requirements on it."""

    def __init__(
        self, movable: Movable[Any], questions: Mapping[str, Question], goal: Goal, budget: Budget
    ) -> None:
        self._bound, self.places = movable.models[next(iter(questions))]
        self._names = list(dict.fromkeys(n for own in questions.values() for n in own.event.names))
        # Which of its parameters each design variable is.
        self.selection = (self.places[:, None] == movable.columns).astype(float)
        self._scales = _INPUT_SCALE * self.selection @ movable.scales
        self.learner = Learner(self.source_at(movable.p), questions, goal, budget)
        self.assessor = Assessor(self.learner)
        # The runs that gave each event's design slopes, and the inputs' centre at that time.
        self._slope_runs: dict[str, Data] = {}
        self._sloped_at = self.learner.source.centre

    def learn(self) -> None:
        """Learn the events at this design, and how the design moves those that are near."""
        learner, source = self.learner, self.learner.source
        if np.any(np.abs(source.centre - self._sloped_at) > _SAME_SLOPES * source.scales):
            self._slope_runs, self._sloped_at = {}, source.centre
        self.assessor.learn()
        near = (name for name, look in learner.looks.items() if not look.cloud.level)
        self._slope_runs |= learn_design_slopes(
            learner, [n for n in near if n not in self._slope_runs]
        )
        self.assessor.learn()
        correct_design_slopes(learner, self._slope_runs)

    def source_at(self, p: Array) -> ModelSource:
        given = self._bound, p[self.places], self._names
        return ModelSource(*given, with_design=True, least_scales=self._scales)


class Steering:
    """It stands at the parameters `p`. `offsets` are added to the surrogates' own `indices`."""

    def __init__(
        self,
        found: Candidate[Any],
        movable: Movable[Any],
        requirements: Sequence[ReliabilityConstraint],
        asked: Verification,
        progress: Progress,
    ) -> None:
        self._movable, self.p = movable, movable.p
        self._problems = {r.name: found.pose(r) for r in requirements}
        costliest = max(
            (b for b, _ in movable.models.values()), key=lambda b: b.model._runs_per_point
        )
        self._goal = goal = goal_for(costliest, SURROGATE, **asked.options)
        self._targets = {r.name: r.beta for r in requirements}
        self.budget = Budget(movable.spent, goal.max_runs, progress)
        self.budget.reserve = audit_reserve(
            goal.max_runs, len(requirements), int(goal.runs_per_sample)
        )
        by_model: dict[BoundModel, dict[str, Question]] = {}
        for r in requirements:
            problem, target = self._problems[r.name], float(special.ndtr(-r.beta))
            own = by_model.setdefault(movable.models[r.name][0], {})
            own[r.name] = problem._question(problem.event, target)
        learning = replace(goal, cov=max(goal.cov, LEAST_COV)), self.budget
        self._parts = [_Part(movable, own, *learning) for own in by_model.values()]
        self.assessors = [part.assessor for part in self._parts]
        self._cov, self._curvature = min(goal.cov, LEAST_COV), np.eye(len(movable.columns))
        self._curvature *= _FIRST_CURVATURE
        self.offsets = dict.fromkeys(self._targets, 0.0)
        self.indices: dict[str, float] = {}

    def start(self, *, is_audited: bool) -> None:
        if is_audited:
            require_auditable(self._goal)
        for part in self._parts:
            part.learner.start()

    def optimize(self) -> dict[str, float]:
        """Move until no surrogate asks for more, and give each requirement's slack."""
        reach, patience = _REACH, 1.0
        for _ in range(_MOST_ROUNDS):
            smooth = self._smooth_indices()
            units = self._units(reach)
            start, scaling = self.p[self._movable.columns], units / self._movable.scales
            targets = np.array([self._targets[name] for name in smooth])
            found = descend(
                partial(self._local, smooth, units),
                np.clip((self._movable.bounds - start) / units, -1, 1),
                self._curvature * np.outer(scaling, scaling),
                self._cov / hazard(targets),
                patience,
            )
            self._curvature = found.hessian / np.outer(scaling, scaling)
            length, before = (
                np.abs(found.step).max(initial=0),
                np.array([self.indices[n] for n in smooth]),
            )
            after = targets + found.slacks - [self.offsets[name] for name in smooth]
            if length > 1e-7:
                self._move(self._stepped(units * found.step))
            elif not found.is_feasible:
                break
            # So short a step needs no new sample, whose noise would only ask for another.
            change = np.abs(after - before)[found.prices > 0].max(initial=0)
            if found.is_feasible and length < _SHORT_STEP and change < _SMALL_CHANGE:
                self.indices |= dict(zip(smooth, after.tolist(), strict=True))
                if not sum(assessor.guard() for assessor in self.assessors):
                    return self._slacks(dict(zip(smooth, found.prices, strict=True)))
            elif length > 0.99:
                reach *= 2
            else:
                patience /= _WEARINESS
        raise StuckError

    def audited(self) -> dict[str, Estimate]:
        return self._estimates(Assessor.assess)

    def what_is_known(self) -> dict[str, Estimate]:
        return self._estimates(Assessor.what_is_known)

    def _estimates(self, of: Callable[[Assessor], Mapping[str, Assessment]]) -> dict[str, Estimate]:
        found = {n: (own, a.learner) for a in self.assessors for n, own in of(a).items()}
        estimates = {}
        for name, problem in self._problems.items():
            own, learner = found[name]
            if own.cloud is not None:
                self.indices[name] = float(-special.ndtri(own.cloud.pf))
            runs: dict[str, Any] = {
                "evaluations": self.budget.uses.total(),
                "gradient_evaluations": 0,
            }
            estimates[name] = problem.estimate(
                **audited_fields(own, problem.event, problem._analysis.bound, learner), **runs
            )
        return estimates

    def heed(self, checked: Mapping[str, Estimate]) -> float:
        """Offset the indices to agree with these estimates, and give the largest offset."""
        for name, own in checked.items():
            self.offsets[name] = float(np.nan_to_num(own.beta - self.indices.get(name, np.inf)))
        return max(map(abs, self.offsets.values()))

    def known_regions(self) -> dict[str, list[Array]]:
        learners = (assessor.learner for assessor in self.assessors)
        return {name: known_regions(own, name) for own in learners for name in own.questions}

    def _stepped(self, change: Array) -> Array:
        p, columns = self.p.copy(), self._movable.columns
        p[columns] = np.clip(p[columns] + change, *self._movable.bounds)
        return p

    def _move(self, p: Array) -> None:
        self.p = p
        for part in self._parts:
            part.learner.move(part.source_at(p))

    def _smooth_indices(self) -> dict[str, tuple[_Part, SmoothIndex]]:
        smooth = {}
        for part in self._parts:
            part.learn()
            learner = part.learner
            for name, look in learner.looks.items():
                cloud, beta, question = look.cloud, None, learner.questions[name]
                if not cloud.level:
                    cov = CLOUD_SHARE * question.wanted_cov(cloud.pf, self._cov)
                    cloud = learner.samplers[name].precise(learner.limit_state(name), cov)
                self.indices[name] = float(-special.ndtri(min(cloud.pf, 1 - 1e-9)))
                if not cloud.level:
                    beta = self.indices[name] + self.offsets[name]
                smooth[name] = part, SmoothIndex(cloud, question.event, beta, learner.rng)
        return smooth

    def _units(self, reach: float) -> Array:
        """The longest step in each design variable."""
        scales, influence = self._movable.scales, np.zeros(len(self._movable.scales))
        for part in self._parts:
            source = part.learner.source
            origin = np.zeros((len(source.scales), source.limit_state.size))
            moves = source.gradients_to_p(origin, np.diag(1 / source.scales))
            influence = np.maximum(influence, np.abs(moves @ (part.selection * scales)).max(0))
        return scales / np.maximum(influence / reach, 1 / _LONGEST_STEP)

    def _local(
        self, smooth: Mapping[str, tuple[_Part, SmoothIndex]], units: Array, step: Array
    ) -> Local:
        p = self._stepped(units * step)
        plain = self._movable.linearized(p)
        plain = replace(plain, gradient=plain.gradient * units, normals=plain.normals * units)
        sources, indices = {part: part.source_at(p) for part in self._parts}, []
        for name, (part, index) in smooth.items():
            limit_state = part.learner.limit_state(name, sources[part])
            indices.append(index.about(limit_state, (part.selection * units), self._targets[name]))
        for part, source in sources.items():
            plain = self._with_certain_modes(plain, part, source, units)
        return plain, indices

    def _with_certain_modes(
        self, plain: Linearized, part: _Part, source: ModelSource, units: Array
    ) -> Linearized:
        """A safe mode that nothing random reaches is a constraint."""
        if not len(modes := np.flatnonzero(part.learner.constants > 0)):
            return plain
        model, origin = source.limit_state, np.zeros((len(modes), source.limit_state.size))
        margins = model.mode_values(origin, modes)
        normals = model.sensitivities(origin, modes) @ (part.selection * units)
        clearance = _CLEARANCE * np.linalg.norm(normals * self._movable.scales / units, axis=1)
        return Linearized(
            plain.gradient,
            np.r_[plain.rooms, margins - clearance],
            np.vstack([plain.normals, normals]),
            np.r_[plain.tolerances, 0.9 * clearance],
            np.r_[plain.is_equality, np.zeros(len(modes), dtype=bool)],
        )

    def _slacks(self, prices: Mapping[str, float]) -> dict[str, float]:
        """An index without a price is free to fall, however near its target it stands."""
        spare = {n: self.indices.get(n, np.inf) - target for n, target in self._targets.items()}
        least = 2 * thresholds.ACTIVE_SLACK
        return {n: 0.0 if prices.get(n, 0) > 0 else max(own, least) for n, own in spare.items()}
