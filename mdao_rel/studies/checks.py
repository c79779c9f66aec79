"""How a design is to be verified, and the estimates by which it is."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Goal
from mdao_rel.models.source import SURROGATE
from mdao_rel.plugins import installed
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.methods import find_method
from mdao_rel.studies.candidate import Candidate
from mdao_rel.surrogates.audit import LEAST_COV
from mdao_rel.surrogates.estimation import HANDED_OVER

SAMPLING = "sampling"


@dataclass(frozen=True)
class Verification:
    """Without a `method`, a vectorised model is sampled and any other gets a surrogate."""

    method: str | None
    cov: float
    seed: int
    max_runs: int | None
    on_failure: str

    def __post_init__(self) -> None:
        # Refuse bad options now, and not after the optimisation.
        runs = 1000 if self.max_runs is None else self.max_runs
        fewest = FEWEST_RUNS if self.method == SAMPLING else 1
        Goal(**{**self.options, "max_runs": runs}, fewest_runs=fewest)

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("cov", "seed", "max_runs", "on_failure")}


def requested_verification(
    verify: Any, seed: int, **options: Any
) -> tuple[Verification | None, dict[str, Any]]:
    """What the arguments of `optimize` ask for, and what a record keeps of them."""
    is_plain = verify is None or (
        np.ndim(verify) == 0 and verify in (True, False, SAMPLING, SURROGATE)
    )
    if not (is_plain or (isinstance(verify, str) and verify in installed("methods"))):
        raise InputError(
            f"verify is True, False or 'sampling', 'surrogate' or a plugin's method, "
            f"not {verify!r}."
        )
    given = {name: value for name, value in options.items() if value is not None}
    if given and not verify:
        raise InputError(f"{next(iter(given))} has no use without verify=True.")
    method = verify if isinstance(verify, str) else None
    settings = {"seed": seed, "verify": method or bool(verify), **given}
    if not verify:
        return None, settings
    cov, runs = given.get("verify_cov", LEAST_COV), given.get("verify_runs")
    return Verification(method, cov, seed, runs, given.get("on_failure") or "stop"), settings


@dataclass(frozen=True)
class Checker:
    """Estimates by one `method`. Each gets the `notes` as warnings, and sampling the `leads`."""

    asked: Verification
    method: str
    notes: tuple[str, ...] = ()
    leads: Mapping[str, Sequence[Array]] = field(default_factory=dict)

    @staticmethod
    def chosen(
        asked: Verification, found: Candidate[Any], requirements: Sequence[ReliabilityConstraint]
    ) -> "Checker":
        models = (found.pose(r)._analysis.bound.evaluator.model for r in requirements)
        is_cheap = (
            all(model.vectorized for model in models) and (asked.max_runs or np.inf) >= FEWEST_RUNS
        )
        return Checker(asked, asked.method or (SAMPLING if is_cheap else SURROGATE))

    def estimates(
        self, found: Candidate[Any], requirements: Sequence[ReliabilityConstraint], cov: float
    ) -> dict[str, Estimate]:
        return {own.name: self._estimate(found, own, cov) for own in requirements}

    def _estimate(self, found: Candidate[Any], own: ReliabilityConstraint, cov: float) -> Estimate:
        problem, options = found.pose(own), {**self.asked.options, "cov": cov}
        before = problem._analysis.bound.evaluator.counts
        problem._leads = self.leads.get(own.name, ())
        if found.slacks[own.name] > thresholds.ACTIVE_SLACK:
            problem._stop_below = float(special.ndtr(-own.beta))
        if self.method in (SAMPLING, SURROGATE):
            options |= {"method": SURROGATE} if self.method == SURROGATE else {}
            estimate = own.requirement.sample(problem, **options)
            if estimate.interval is None or estimate.cov is None:
                raise InputError(f"The sample of {own.label} needs a cov and an interval.")
        else:
            method = find_method(self.method, own.requirement, {})
            taken = options.keys() & inspect.signature(method).parameters.keys()
            estimate = method(problem, **{n: options[n] for n in taken if options[n] is not None})
        runs = {name: max(getattr(estimate, name) - own, 0) for name, own in before.items()}
        return replace(estimate, warnings=(*estimate.warnings, *self.notes), **runs)

    def after(self, checked: Mapping[str, Estimate]) -> "Checker":
        """For another design. A model that no surrogate has fitted is sampled from now on."""
        notes = [w for own in checked.values() for w in own.warnings if w.endswith(HANDED_OVER)]
        if self.method == SURROGATE and notes:
            return replace(self, method=SAMPLING, notes=tuple(notes[:1]))
        return self

    def limits(self, estimate: Estimate) -> tuple[float, float]:
        """The 95% limits. A plugin's method that states no error is taken at its word."""
        factor = float(np.exp(min(1.96 * (estimate.cov or self.asked.cov), 700)))
        return estimate.interval or (estimate.pf / factor, estimate.pf * factor)

    def describe(self, checked: Mapping[str, Estimate]) -> str:
        if self.method not in (SAMPLING, SURROGATE):
            is_silent = any(own.cov is None and own.interval is None for own in checked.values())
            return f"the method {self.method!r}" + ", which states no error" * is_silent
        audit, sampling = (
            "a surrogate that fresh runs of the model have audited",
            "sampling of the model",
        )
        ways = {audit if own.method == SURROGATE else sampling for own in checked.values()}
        ways = {audit} if self.method == SURROGATE and not self.after(checked).notes else ways
        return f"{' or by '.join(sorted(ways))}, within 95% confidence"
