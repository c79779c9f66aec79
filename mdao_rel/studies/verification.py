"""Samples the true model at an optimum, and corrects the targets until it meets them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import special

from mdao_rel.errors import InputError
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.methods.sampling import Goal
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.problem import AnalysisProblem

_MOST_ROUNDS = 10
# A first look is enough to correct a target that is far off.
_ROUGH_COV = 0.06


State = TypeVar("State")


@dataclass(frozen=True)
class Candidate(Generic[State]):
    """The end of an optimisation, of a study or a hierarchy, as verification sees it.

    `indices` are those that the optimisation worked with, and `slacks` how far they lie above
    the ones required. `pose` puts a requirement at this design to a sampler.
    """

    state: State
    success: bool
    message: str
    estimates: Mapping[str, Estimate]
    indices: Mapping[str, float]
    slacks: Mapping[str, float]
    pose: Callable[[ReliabilityConstraint], AnalysisProblem]


@dataclass(frozen=True)
class Verification:
    cov: float
    seed: int
    max_runs: int | None
    on_failure: str

    def __post_init__(self) -> None:
        # Refuse bad options now, and not after the optimisation.
        runs = 1000 if self.max_runs is None else self.max_runs
        Goal(cov=self.cov, seed=self.seed, max_runs=runs, on_failure=self.on_failure)


def requested_verification(
    verify: Any, seed: int, **options: Any
) -> tuple[Verification | None, dict[str, Any]]:
    """What the arguments of `optimize` ask for, and what a record keeps of them."""
    if not (verify is None or (np.ndim(verify) == 0 and verify in (True, False, "sampling"))):
        raise InputError(f"verify is True, False or 'sampling', not {verify!r}.")
    given = {name: value for name, value in options.items() if value is not None}
    if given and not verify:
        raise InputError(f"{next(iter(given))} has no use without verify=True.")
    settings = {"seed": seed, "verify": bool(verify), **given}
    if not verify:
        return None, settings
    cov, runs = given.get("verify_cov", 0.02), given.get("verify_runs")
    return Verification(cov, seed, runs, given.get("on_failure") or "stop"), settings


def verify(
    options: Verification,
    requirements: Sequence[ReliabilityConstraint],
    found: Candidate[State],
    optimize: Callable[[State, dict[str, float]], Candidate[State]],
) -> Candidate[State]:
    """The optimum whose sampled probabilities meet their targets, with those estimates.

    `optimize` goes on from a state, for other first-order indices.
    """
    goals = {r.name: r.beta for r in requirements}
    if not requirements:
        return replace(found, message=f"{found.message} Nothing was sampled.")

    def sample(constraint: ReliabilityConstraint, cov: float) -> Estimate:
        problem = found.pose(constraint)
        before = problem._analysis.bound.evaluator.evaluations
        if found.slacks[constraint.name] > thresholds.ACTIVE_SLACK:
            problem._stop_below = float(special.ndtr(-constraint.beta))
        own = constraint.requirement.sample(problem, **asdict(replace(options, cov=cov)))
        if own.interval is None or own.cov is None:
            raise InputError(f"The sample of {constraint.label} needs a cov and an interval.")
        return replace(own, evaluations=own.evaluations - before, gradient_evaluations=0)

    history: dict[str, list[tuple[float, float]]] = {r.name: [] for r in requirements}
    for round_ in range(_MOST_ROUNDS):
        sampled: dict[str, Estimate] = {}
        first = max(_ROUGH_COV * (round_ == 0), options.cov)
        for cov in sorted({first, options.cov}, reverse=True):
            sampled = {r.name: sample(r, cov) for r in requirements}
            off = [r for r in requirements if _is_off(r, sampled[r.name], found.slacks[r.name])]
            if off:
                break
        checked = {name: replace(found.estimates[name], sampled=sampled[name]) for name in sampled}
        found = replace(found, estimates=checked)
        if not off:
            return _verdict(found, requirements, sampled, options.cov)
        blind = [r for r in off if not np.isfinite(found.indices[r.name] + sampled[r.name].beta)]
        if blind or round_ == _MOST_ROUNDS - 1:
            break
        for r in off:
            history[r.name].append((found.indices[r.name], sampled[r.name].beta))
            goals[r.name] = _corrected(r.beta, history[r.name])
        if not (found := optimize(found.state, goals)).success:
            message = f"Sampling showed that {_listed(off, sampled)}, so targets were corrected. "
            return replace(found, message=message + found.message)
    missed = [r for r in off if sampled[r.name].beta < r.beta]
    cause = "first order cannot follow" if blind else f"{_MOST_ROUNDS} corrections did not mend"
    message = f"Sampling shows that {_listed(missed or off, sampled)}, which {cause}."
    return replace(found, success=False, message=message)


def _is_off(requirement: ReliabilityConstraint, sampled: Estimate, slack: float) -> bool:
    """Whether the target is below the confidence interval, or above it at a cost to the design."""
    assert sampled.interval is not None
    (low, high), target = sampled.interval, special.ndtr(-requirement.beta)
    return bool(low > target or (high < target and -np.inf < slack < thresholds.ACTIVE_SLACK))


def _corrected(target: float, history: list[tuple[float, float]]) -> float:
    """The first-order index that should give the target, from (first-order, sampled) pairs."""
    first_order, sampled = history[-1]
    slope = 1.0
    if len(history) > 1 and abs(run := first_order - history[-2][0]) > 0.15:
        slope = float(np.clip((sampled - history[-2][1]) / run, 0.3, 3))
    return first_order + float(np.clip((target - sampled) / slope, -1.5, 1.5))


def _listed(requirements: Sequence[ReliabilityConstraint], sampled: dict[str, Estimate]) -> str:
    return " and ".join(
        f"{r.name!r} has {sampled[r.name].pf / special.ndtr(-r.beta):.3g} times its target pf"
        for r in requirements
    )


def _verdict(
    found: Candidate[State],
    requirements: Sequence[ReliabilityConstraint],
    sampled: dict[str, Estimate],
    cov: float,
) -> Candidate[State]:
    """Success, unless an estimate is too rough to tell whether its target is met."""
    rough = [r for r in requirements if not (sampled[r.name].cov or 0) <= 1.5 * cov]
    limits = {r.name: max(sampled[r.name].interval or [0]) / special.ndtr(-r.beta) for r in rough}
    unsure = [repr(name) for name, share in limits.items() if share > 1]
    if unsure:
        message = (
            f"The design meets its targets to first order, but sampling of {', '.join(unsure)} "
            "ran out of runs before it could confirm that. Raise verify_runs or verify_cov."
        )
        return replace(found, success=False, message=message)
    message = "The design meets every requirement by sampling of the model, within 95% confidence."
    return replace(found, message=message)
