"""From a first-order optimum to a design whose true probabilities meet their targets.

The design is optimised on surrogates, and then checked by the method that was asked for. Where no
surrogate can lead, the first-order targets are corrected until the checks meet the true ones.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import EventRequirement
from mdao_rel.methods.sampling.runs import FEWEST_RUNS
from mdao_rel.models.source import SURROGATE
from mdao_rel.progress import Progress
from mdao_rel.results.results import Estimate
from mdao_rel.studies.candidate import Candidate, State
from mdao_rel.studies.checks import SAMPLING, Checker, Verification
from mdao_rel.studies.steering import MOST_VARIABLES, Steering, StuckError
from mdao_rel.surrogates.budget import MisfitError, OutOfRunsError
from mdao_rel.surrogates.estimation import hand_over_note, unsampled_note

_MOST_STEERINGS, _MOST_CORRECTIONS = 5, 10
# A first look by sampling is enough to correct a target that is far off.
_ROUGH_COV = 0.06
# A surrogate whose index is this far from the checked one cannot lead the design.
_MISLED = 0.15
_FIRST_ORDER_ERROR = 1.0

Requirements = Sequence[ReliabilityConstraint]
Estimates = Mapping[str, Estimate]


def verify(
    asked: Verification,
    requirements: Requirements,
    found: Candidate[State],
    optimize: Callable[[State, dict[str, float]], Candidate[State]],
) -> Candidate[State]:
    """The optimum whose true probabilities meet their targets, with those estimates.

    `optimize` goes on from a state, for other first-order indices.
    """
    if not (found.success or _is_nearly_feasible(found)):
        return found
    if not requirements:
        return replace(found, message=f"{found.message} Nothing was sampled.")
    checker, movable = Checker.chosen(asked, found, requirements), found.movable
    are_events = all(isinstance(r.requirement, EventRequirement) for r in requirements)
    if movable is not None and are_events and 0 < len(movable.columns) <= MOST_VARIABLES:
        found, going_on = _steered(checker, requirements, found)
        if going_on is None:
            return found
        checker = going_on
    if not found.success:
        return replace(found, message=f"{found.message} Those indices are of first order.")
    return _corrected(checker, requirements, found, optimize)


def _is_nearly_feasible(found: Candidate[State]) -> bool:
    """Whether it misses a target by so little that the fault may be first order's own."""
    return -_FIRST_ORDER_ERROR < min(found.slacks.values(), default=0) < -thresholds.ACTIVE_SLACK


def _steered(
    checker: Checker, requirements: Requirements, found: Candidate[State]
) -> tuple[Candidate[State], Checker | None]:
    """The verified optimum; or else the latest candidate, and how corrections are to go on."""
    first, movable, is_audited = found, found.movable, checker.method == SURROGATE
    assert movable is not None
    with Progress("Verifying") as progress:
        steering = Steering(found, movable, requirements, checker.asked, progress)
        try:
            steering.start(is_audited=is_audited)
            for _ in range(_MOST_STEERINGS):
                slacks = steering.optimize()
                audited = steering.audited() if is_audited else {}
                found = first if steering.p is movable.p else movable.settled(steering.p)
                found = replace(found, slacks=slacks)
                checker = replace(checker, leads=steering.known_regions() if not audited else {})
                checked = audited or checker.estimates(found, requirements, checker.asked.cov)
                if not (off := _off(checker, found, requirements, checked)):
                    return _verdict(checker, found, requirements, checked, is_best=True), None
                if steering.heed({r.name: checked[r.name] for r in off}) > _MISLED:
                    break
        except OutOfRunsError:
            if is_audited:
                found = first if steering.p is movable.p else movable.settled(steering.p)
                return _unfinished(found, steering.what_is_known()), None
        except MisfitError as misfit:
            if is_audited and (checker.asked.max_runs or np.inf) < FEWEST_RUNS:
                return replace(found, success=False, message=unsampled_note(str(misfit))), None
            notes = (hand_over_note(str(misfit)),) * is_audited
            method = SAMPLING if is_audited else checker.method
            checker = replace(checker, method=method, notes=notes, leads=steering.known_regions())
        except (StuckError, ConvergenceError):  # a failed run that matters is met again below
            pass
    return found, checker


def _corrected(
    checker: Checker,
    requirements: Requirements,
    found: Candidate[State],
    optimize: Callable[[State, dict[str, float]], Candidate[State]],
) -> Candidate[State]:
    is_held = {r.name: found.slacks[r.name] < thresholds.ACTIVE_SLACK for r in requirements}
    goals = {r.name: r.beta for r in requirements}
    goals |= {n: own for n, own in found.indices.items() if is_held[n] and np.isfinite(own)}
    history: dict[str, list[tuple[float, float]]] = {r.name: [] for r in requirements}
    for round_ in range(_MOST_CORRECTIONS):
        checked: Estimates = {}
        first = max(_ROUGH_COV * (round_ == 0 and checker.method == SAMPLING), checker.asked.cov)
        for cov in sorted({first, checker.asked.cov}, reverse=True):
            checked = checker.estimates(found, requirements, cov)
            if off := _off(checker, found, requirements, checked):
                break
        if not off:
            return _verdict(checker, found, requirements, checked, is_best=False)
        blind = [r for r in off if not np.isfinite(found.indices[r.name] + checked[r.name].beta)]
        if blind or round_ == _MOST_CORRECTIONS - 1:
            break
        for r in off:
            history[r.name].append((found.indices[r.name], checked[r.name].beta))
            goals[r.name] = _next_goal(r.beta, history[r.name])
        if not (found := optimize(found.state, goals)).success:
            shown = f"{_subject(checked)} showed that {_excesses(off, checked)}"
            return replace(found, message=f"{shown}, so targets were corrected. {found.message}")
        checker = checker.after(checked)
    missed = [r for r in off if checked[r.name].beta < r.beta]
    cause = (
        "first order cannot follow" if blind else f"{_MOST_CORRECTIONS} corrections did not mend"
    )
    message = f"{_subject(checked)} shows that {_excesses(missed or off, checked)}, which {cause}."
    return replace(_with(found, checked), success=False, message=message)


def _with(found: Candidate[State], checked: Estimates) -> Candidate[State]:
    each = checked.items()
    return replace(found, estimates={n: replace(found.estimates[n], sampled=e) for n, e in each})


def _off(
    checker: Checker, found: Candidate[State], requirements: Requirements, checked: Estimates
) -> Requirements:
    """Those whose target is below the confidence interval, or above it at a cost to the design."""

    def is_off(requirement: ReliabilityConstraint) -> bool:
        low, high = checker.limits(checked[requirement.name])
        target, slack = special.ndtr(-requirement.beta), found.slacks[requirement.name]
        return bool(low > target or (high < target and -np.inf < slack < thresholds.ACTIVE_SLACK))

    return list(filter(is_off, requirements))


def _next_goal(target: float, history: list[tuple[float, float]]) -> float:
    """The first-order index that should give the target, from (first-order, true) pairs."""
    first_order, sampled = history[-1]
    slope = 1.0
    if len(history) > 1 and abs(run := first_order - history[-2][0]) > 0.15:
        slope = float(np.clip((sampled - history[-2][1]) / run, 0.3, 3))
    return first_order + float(np.clip((target - sampled) / slope, -1.5, 1.5))


def _subject(checked: Estimates) -> str:
    return "The audit" if all(e.method == SURROGATE for e in checked.values()) else "Sampling"


def _excesses(requirements: Requirements, checked: Estimates) -> str:
    return " and ".join(
        f"{r.name!r} has {checked[r.name].pf / special.ndtr(-r.beta):.3g} times its target pf"
        for r in requirements
    )


def _unfinished(found: Candidate[State], known: Estimates) -> Candidate[State]:
    message = (
        "The surrogate ran out of runs before it could confirm a design. This is the latest, with "
        "what is known of it. Raise verify_runs or verify_cov."
    )
    return replace(_with(found, known), success=False, message=message)


def _verdict(
    checker: Checker,
    found: Candidate[State],
    requirements: Requirements,
    checked: Estimates,
    *,
    is_best: bool,
) -> Candidate[State]:
    """Success, unless an estimate is too rough to tell whether its target is met."""
    rough = [r for r in requirements if not (checked[r.name].cov or 0) <= 1.5 * checker.asked.cov]
    limits = {r.name: checker.limits(checked[r.name])[1] / special.ndtr(-r.beta) for r in rough}
    if unsure := [name for name, share in limits.items() if share > 1]:
        message = (
            f"The design may meet its targets, but the check of {listed(unsure)} ran out of runs "
            "before it could confirm that. Raise verify_runs or verify_cov."
        )
        return replace(_with(found, checked), success=False, message=message)
    message = f"The design meets every requirement by {checker.describe(checked)}."
    if not is_best:
        message += " It is the first-order optimum for corrected targets, and may not be the best."
    return replace(_with(found, checked), success=True, message=message)
