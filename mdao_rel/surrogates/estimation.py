"""One event's probability by a surrogate, or by sampling of the model where none fits."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.methods.form.joint_point import is_series
from mdao_rel.methods.sampling import Sampled, sample
from mdao_rel.methods.sampling.centres import Points
from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Goal
from mdao_rel.progress import Progress
from mdao_rel.surrogates.assessment import Assessment, Assessor, audit_reserve, require_auditable
from mdao_rel.surrogates.budget import Budget, MisfitError, OutOfRunsError
from mdao_rel.surrogates.design_slopes import correct_design_slopes, learn_design_slopes
from mdao_rel.surrogates.learner import Learner, Question
from mdao_rel.surrogates.source import Source
from mdao_rel.surrogates.surrogate import SurrogateLimitState

METHOD = "surrogate"
HANDED_OVER = "The model itself was sampled instead."


@dataclass(frozen=True, eq=False)
class Learnt:
    """An answer, and the learner that gave it or gave up."""

    answer: Assessment | Sampled
    learner: Learner

    @cached_property
    def with_design_slopes(self) -> SurrogateLimitState:
        """The surrogate, once it also knows how the inputs that are not random move it."""
        self.learner.budget.most = sys.maxsize  # the budget was for the estimate
        correct_design_slopes(self.learner, learn_design_slopes(self.learner, [METHOD]))
        return self.learner.limit_state(METHOD)


def learn_probability(
    source: Source, question: Question, goal: Goal, count: Callable[[], int]
) -> Learnt:
    """`count` gives the model's runs so far. The question goes by the name `METHOD`."""
    with Progress(f"Learning {str(question.event)[:24]}") as progress:
        budget = Budget(count, goal.max_runs, progress)
        budget.reserve = audit_reserve(goal.max_runs, 1, source.cost)
        assessor = Assessor(learner := Learner(source, {METHOD: question}, goal, budget))
        try:
            require_auditable(goal)
            learner.start()
            return Learnt(assessor.assess()[METHOD], learner)
        except OutOfRunsError:
            return Learnt(assessor.what_is_known()[METHOD], learner)
        except MisfitError as misfit:
            cause, budget.reserve = str(misfit), 0
    if budget.left < FEWEST_RUNS * source.cost:
        guess = learner.looks[METHOD].cloud.pf if learner.looks else 1.0
        return Learnt(
            Assessment(guess, float("inf"), (0.0, 1.0), (unsampled_note(cause),)), learner
        )
    rest = replace(goal, max_runs=budget.left)
    found = sample(
        source.limit_state,
        question.event,
        "auto",
        rest,
        count,
        None,
        known_regions(learner, METHOD),
    )
    return Learnt(replace(found, warnings=(*found.warnings, hand_over_note(cause))), learner)


def known_regions(learner: Learner, name: str) -> list[Array]:
    """What the runs have shown of where an event occurs, for sampling to start from."""
    if name not in learner.looks or learner.looks[name].cloud.level:
        return learner.leads[name]
    return [*learner.leads[name], *learner.samplers[name].search(learner.limit_state(name))]


def unsampled_note(cause: str) -> str:
    return f"No surrogate fits this model, as {cause}, and too few runs are allowed to sample it."


def hand_over_note(cause: str) -> str:
    return f"No surrogate fits this model, as {cause}. {HANDED_OVER}"


def leads_among(
    points: Points | None, modes: Sequence[int], event: Event, target: float | None
) -> list[Array]:
    """The known design points that may matter to an event, nearest first."""
    if points is None or not is_series(event):
        return []
    found = [point for mode in modes for point in points.get(mode, ())]
    within = 1.8 - special.ndtri(target) if target else min(p.beta for p in found) + 1.8
    each = [(p.beta, u) for p in found if 0 < p.beta < within for _, u in p.evaluation_points]
    return [u for _, u in sorted(each, key=lambda pair: pair[0]) if u.any()]
