"""The sampling methods by name, and how "auto" chooses among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import ConvergenceError
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.probes import scouts_around
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling.centres import Points, find_centres, overlooked_centres
from mdao_rel.methods.sampling.estimator import Batch, RunningEstimator
from mdao_rel.methods.sampling.fitting import Cluster
from mdao_rel.methods.sampling.importance import (
    clusters_among,
    clusters_beyond,
    importance_sampling,
)
from mdao_rel.methods.sampling.monte_carlo import estimator_of, monte_carlo
from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Goal, Runs
from mdao_rel.methods.sampling.subset import PILOT_SIZE, Ladder, climb, subset_simulation
from mdao_rel.progress import Progress

METHODS = ("auto", "monte-carlo", "importance", "subset")
# What importance sampling spends on finding its regions and on its first batches.
_OVERHEAD = 400
MEDIANS_FAIL = (
    "The medians fail, so no search was made for regions of failure farther out, and the "
    "true probability may be higher. Check with method='monte-carlo'."
)


@dataclass(frozen=True)
class Sampled:
    """An estimate by the `method` that was used in the end.

    If no failure was seen, `pf` is an upper bound, `cov` is infinite and `estimator` is None.
    """

    method: str
    pf: float
    cov: float
    interval: tuple[float, float]
    failed_runs: int
    warnings: tuple[str, ...]
    estimator: RunningEstimator | None
    margin: EventMargin


@dataclass(frozen=True)
class _Outcome:
    """With `is_bound`, the estimator is of a wider event that contains the one asked for."""

    method: str
    estimator: RunningEstimator
    is_bound: bool = False
    warnings: tuple[str, ...] = ()


def sample(
    limit_state: LimitStateFunction,
    event: Event,
    method: str,
    goal: Goal,
    count: Callable[[], int],
    points: Points | None = None,
    leads: Sequence[Array] = (),
) -> Sampled:
    """Estimate an event's probability. `count` gives the model's runs so far.

    `leads` are the nearest points of regions of failure that are known beside the design points.
    """
    with Progress(f"Sampling {str(event)[:24]}") as progress:
        runs = Runs(limit_state, event, goal, count, progress)
        if method == "monte-carlo":
            outcome = _Outcome(method, monte_carlo(runs))
        elif method == "subset":
            outcome = _by_subsets(runs, *_pilot_ladder(runs, None))
        else:
            outcome = _adaptively(runs, points, leads, may_switch=method == "auto")
            outcome = _doubted(outcome) if not runs.is_origin_safe() else outcome
    return _report(runs, outcome)


def _adaptively(
    runs: Runs, points: Points | None, leads: Sequence[Array], *, may_switch: bool
) -> _Outcome:
    goal, pilot = runs.goal, None
    is_origin_safe = runs.is_origin_safe()
    if may_switch and ((points is None and runs.left > _OVERHEAD) or not is_origin_safe):
        pilot = runs.run_plain(min(FEWEST_RUNS, runs.left) // 2)
        plain = estimator_of(pilot)
        if plain.hits >= 5 and plain.trials_for(goal.cov) < _OVERHEAD + 1.5 / goal.cov**2:
            return _Outcome("monte-carlo", monte_carlo(runs, pilot))
    centres = find_centres(runs, points, _within(goal), leads=leads) if is_origin_safe else []
    if centres:
        clusters, rough_pf = clusters_beyond(runs, centres)
        if outcome := _by_importance(runs, points, centres, clusters, rough_pf, may_switch):
            return outcome
    # No design point shows the way, so let the levels of subset simulation find the failures.
    ladder, first = _pilot_ladder(runs, pilot)
    is_rare = ladder.levels or (not may_switch and ladder.estimator.pf < 0.5)
    if ladder.has_arrived and is_rare and runs.left > _OVERHEAD:
        clusters = clusters_among(ladder.estimator.failures()[0].u, 0.3 if ladder.levels else 1.0)
        if outcome := _by_importance(runs, points, [], clusters, ladder.estimator.pf, may_switch):
            return outcome
    return _by_subsets(runs, ladder, first)


def _doubted(outcome: _Outcome) -> _Outcome:
    """An event that is rare though it occurs at the medians had no search for its regions."""
    if outcome.method == "monte-carlo" or outcome.estimator.pf >= 0.5:
        return outcome
    return replace(outcome, warnings=(*outcome.warnings, MEDIANS_FAIL))


def _within(goal: Goal) -> float:
    """The index beyond which no region is of interest."""
    return max(1 - special.ndtri(goal.stop_below), 1.0) if goal.stop_below else np.inf


def _by_importance(
    runs: Runs,
    points: Points | None,
    centres: list[Array],
    clusters: list[Cluster],
    rough_pf: float,
    may_switch: bool,
) -> _Outcome | None:
    """Sample the clusters, which stem from `centres` if any, and again if regions were left out."""
    hopeless = _subset_spread(rough_pf) if may_switch else np.inf
    if not (first := importance_sampling(runs, clusters, rough_pf, hopeless)):
        return None
    estimator, fitted = first
    if not (further := overlooked_centres(runs, points, _within(runs.goal), centres, estimator.pf)):
        return _Outcome("importance", estimator)
    added, added_pf = clusters_beyond(runs, further)
    # Half of the draws for each, since a design point says little of what its region holds.
    if whole := importance_sampling(runs, [*fitted, *added], estimator.pf + min(added_pf, 0.5)):
        return _Outcome("importance", whole[0])
    nearest = np.linalg.norm(further, axis=1).min()
    warning = (
        f"There is failure {nearest:.2g} standard deviations out, in a region that could not be "
        "sampled, so the true probability may be far higher. Allow more runs."
    )
    return _Outcome("importance", estimator, warnings=(warning,))


def _subset_spread(pf: float) -> float:
    """About how many runs subset simulation takes for a c.o.v. of one."""
    return 40 * max(-np.log10(max(pf, 1e-300)), 1.0) ** 2


def _pilot_ladder(runs: Runs, pilot: Batch | None) -> tuple[Ladder, Batch]:
    batches = [pilot] if pilot else []
    # To show that an event is rare enough takes less than to estimate it.
    size = PILOT_SIZE // 2 if runs.goal.stop_below else PILOT_SIZE
    wanted = int(np.clip(runs.left // 8, FEWEST_RUNS, size)) - sum(map(len, batches))
    if count := min(wanted, runs.left):
        batches.append(runs.run_plain(count))
    if not batches:
        raise ConvergenceError(
            f"No failure was seen in max_runs={runs.goal.max_runs} runs. Allow more of them."
        )
    first = Batch.joined(batches)
    return climb(runs, first), first


def _by_subsets(runs: Runs, ladder: Ladder, first: Batch) -> _Outcome:
    is_flat = ladder.estimator.pf == 1
    if not ladder.levels and (ladder.has_arrived or is_flat or runs.left < len(first)):
        # The pilot has rescaled the modes, and depths must compare across batches.
        return _Outcome("monte-carlo", monte_carlo(runs, runs.batch(first.u, first.by_mode)))
    estimator = subset_simulation(runs, ladder) if ladder.has_arrived else ladder.estimator
    return _Outcome("subset", estimator, not ladder.has_arrived, _missed_regions(runs, estimator))


def _missed_regions(runs: Runs, estimator: RunningEstimator) -> tuple[str, ...]:
    """A warning if failure lies nearer than the chains came: the margin can lead them astray."""
    nearest = np.linalg.norm(estimator.failures()[0].u, axis=1).min()
    radius = min(nearest, -special.ndtri(min(estimator.pf, 0.5))) - 0.2
    scouts = radius * np.unique(unit(scouts_around(runs.size, 1.0)).round(8), axis=0)
    if radius < 1 or runs.left <= len(scouts) or not runs.is_origin_safe():
        return ()
    if np.all(runs.run(scouts).margin > 0):
        return ()
    return (
        f"There is failure {radius:.2g} standard deviations out, in a region that the chains "
        "missed, so the true probability may be far higher. Use method='importance'.",
    )


def _report(runs: Runs, outcome: _Outcome) -> Sampled:
    estimator, goal, warnings = outcome.estimator, runs.goal, list(outcome.warnings)
    runs.check_failed_runs(estimator.broken_pf, estimator.pf)
    if runs.failed:
        warnings.append(
            f"{runs.failed:,} model runs failed and were counted as failures. They make up "
            f"{estimator.broken_pf / (estimator.pf or 1.0):.1%} of the probability."
        )
    pf, cov, interval = estimator.pf, estimator.cov, estimator.interval
    is_bound = outcome.is_bound or estimator.hits == 0
    if is_bound:
        pf, cov, interval = interval[1], np.inf, (0.0, interval[1])
    is_settled = goal.is_low_enough(interval[1])
    if is_bound and not is_settled:
        warnings.append(
            f"Too few failures were seen in {runs.spent:,} runs for an estimate. The probability "
            "given is an upper confidence limit."
        )
    elif not is_settled and (cov > goal.cov or not estimator.is_telling):
        warnings.append(
            f"max_runs={goal.max_runs:,.0f} ended the sampling at a c.o.v. of {cov:.2g} from "
            f"{estimator.hits:,} failures, where {goal.cov:g} was asked for. Allow more runs."
        )
    seen = None if is_bound else estimator
    doubts = tuple(warnings)
    return Sampled(outcome.method, pf, cov, interval, runs.failed, doubts, seen, runs.margin)
