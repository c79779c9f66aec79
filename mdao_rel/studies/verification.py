"""Samples the true model at an optimum, and corrects the targets until it meets them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.errors import InputError
from mdao_rel.groups import thresholds
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.methods.sampling import Goal
from mdao_rel.models.bound import BoundModel
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.optimum import Optimum

_MOST_ROUNDS = 10
# A first look is enough to correct a target that is far off.
_ROUGH_COV = 0.06


def wants_verification(verify: Any) -> bool:
    """Whether a value of `verify` asks for sampling. Any other than the known ones is refused."""
    if verify is None or (np.ndim(verify) == 0 and verify in (True, False, "sampling")):
        return bool(verify)
    raise InputError(f"verify is True, False or 'sampling', not {verify!r}.")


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


def verify(
    options: Verification,
    bound: BoundModel,
    state: CycleState,
    estimates: dict[str, Estimate],
    optimize: Callable[[CycleState], Optimum],
) -> Optimum:
    """The optimum whose sampled probabilities meet their targets, with those estimates."""
    requirements, goals = state.points.constraints.declared, state.points.constraints.targets
    if not requirements:
        return replace(state, message=f"{state.message} Nothing was sampled."), estimates

    def sample(constraint: ReliabilityConstraint, cov: float) -> Estimate:
        before, points = bound.evaluator.evaluations, state.points
        problem = AnalysisProblem(bound, points.design, constraint.requirement, constraint.label)
        problem._points = points.confirmed
        if state.slack(constraint.name) > thresholds.ACTIVE_SLACK:
            problem._stop_below = float(special.ndtr(-constraint.beta))
        found = constraint.requirement.sample(problem, **asdict(replace(options, cov=cov)))
        if found.interval is None or found.cov is None:
            raise InputError(f"The sample of {constraint.label} needs a cov and an interval.")
        return replace(found, evaluations=found.evaluations - before, gradient_evaluations=0)

    history: dict[str, list[tuple[float, float]]] = {r.name: [] for r in requirements}
    for round_ in range(_MOST_ROUNDS):
        sampled: dict[str, Estimate] = {}
        first = max(_ROUGH_COV * (round_ == 0), options.cov)
        for cov in sorted({first, options.cov}, reverse=True):
            sampled = {r.name: sample(r, cov) for r in requirements}
            off = [r for r in requirements if _is_off(r, sampled[r.name], state.slack(r.name))]
            if off:
                break
        checked = {name: replace(estimates[name], sampled=sampled[name]) for name in sampled}
        if not off:
            return _verdict(state, requirements, sampled, options.cov), checked
        blind = [r for r in off if not np.isfinite(estimates[r.name].beta + sampled[r.name].beta)]
        if blind or round_ == _MOST_ROUNDS - 1:
            break
        for r in off:
            history[r.name].append((estimates[r.name].beta, sampled[r.name].beta))
            goals[r.name] = _corrected(r.beta, history[r.name])
        state, estimates = optimize(state.requiring(goals))
        if not state.success:
            message = f"Sampling showed that {_listed(off, sampled)}, so targets were corrected. "
            return replace(state, message=message + state.message), estimates
    missed = [r for r in off if sampled[r.name].beta < r.beta]
    cause = "first order cannot follow" if blind else f"{_MOST_ROUNDS} corrections did not mend"
    message = f"Sampling shows that {_listed(missed or off, sampled)}, which {cause}."
    return replace(state, success=False, message=message), checked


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
    state: CycleState,
    requirements: Sequence[ReliabilityConstraint],
    sampled: dict[str, Estimate],
    cov: float,
) -> CycleState:
    """Success, unless an estimate is too rough to tell whether its target is met."""
    rough = [r for r in requirements if not (sampled[r.name].cov or 0) <= 1.5 * cov]
    limits = {r.name: max(sampled[r.name].interval or [0]) / special.ndtr(-r.beta) for r in rough}
    unsure = [repr(name) for name, share in limits.items() if share > 1]
    if unsure:
        message = (
            f"The design meets its targets to first order, but sampling of {', '.join(unsure)} "
            "ran out of runs before it could confirm that. Raise verify_runs or verify_cov."
        )
        return replace(state, success=False, message=message)
    message = "The design meets every requirement by sampling of the model, within 95% confidence."
    return replace(state, message=message)
