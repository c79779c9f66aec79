"""Sampled estimates, reported by name."""

from typing import TYPE_CHECKING

from mdao_rel.errors import unknown_name
from mdao_rel.methods.sampling import METHODS, Goal, sample
from mdao_rel.methods.sampling.runs import default_max_runs
from mdao_rel.studies.first_order import Points
from mdao_rel.studies.results import Estimate

if TYPE_CHECKING:
    from mdao_rel.studies.analysis import AnalysisProblem


def sample_event(
    problem: "AnalysisProblem",
    method: str = "auto",
    *,
    cov: float = 0.05,
    seed: int = 0,
    max_runs: int | None = None,
    on_failure: str = "stop",
    points: Points | None = None,
    stop_below: float | None = None,
) -> Estimate:
    """Sample the model until the estimate's c.o.v. is `cov`, or `max_runs` runs are spent.

    `points` are design points by mode, to be used instead of a first search. Sampling also ends
    once the upper confidence limit is under `stop_below`. The result's `method` is the one that
    gave the estimate. If no failure is seen, its `pf` is the upper limit and its `cov` infinite.
    """
    if method not in METHODS:
        raise unknown_name("sampling method", method, METHODS)
    problem._bound.require_randomness()
    evaluator, event = problem._bound.evaluator, problem.event
    goal = Goal(
        cov=cov,
        seed=seed,
        max_runs=default_max_runs(evaluator.model.vectorized) if max_runs is None else max_runs,
        on_failure=on_failure,
        stop_below=stop_below,
    )
    sampled = sample(problem._margins, event, method, goal, lambda: evaluator.spent, points)
    importance = {}
    if sampled.tally is not None:
        importance = dict(zip(event.names, map(float, sampled.tally.importance), strict=True))
    return problem.estimate(
        sampled.method,
        sampled.pf,
        cov=sampled.cov,
        interval=sampled.interval,
        failed_runs=sampled.failed_runs,
        warnings=sampled.warnings,
        importance=importance,
    )
