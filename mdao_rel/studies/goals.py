"""From an optimum with quantiles or failure costs to one at which they are confirmed or checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.quantiles import FollowedQuantile
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.models.design import Design
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis, report
from mdao_rel.studies.candidate import Candidate, State
from mdao_rel.studies.checks import Verification
from mdao_rel.studies.risk_checks import RiskChecks, Risks
from mdao_rel.studies.verification import verify

_MOST_CONFIRMATIONS, _MOST_CORRECTIONS = 4, 6


@dataclass(frozen=True)
class Goals(Generic[State]):
    """The quantiles and the risks of a problem, each with the way to its design from a state.

    `optimize` goes on from a state, for other first-order indices of the requirements.
    """

    quantiles: Sequence[tuple[FollowedQuantile, Callable[[State], Design]]]
    risks: Risks[State]
    requirements: Sequence[ReliabilityConstraint]
    optimize: Callable[[State, dict[str, float]], Candidate[State]]

    @property
    def _followed(self) -> list[tuple[FollowedQuantile | FollowedRisk, Callable[[State], Design]]]:
        return [*self.quantiles, *self.risks]

    def forget(self) -> None:
        for followed, _ in self._followed:
            followed.forget()

    def reached(self, found: Candidate[State], asked: Verification | None) -> Candidate[State]:
        """The final design from the first optimum. A risk's estimate goes by its constraint."""
        found, checked = self._confirmed(found), dict[str, Estimate]()
        if asked is not None and not self._held(found):
            found, checked = self._verified(found, asked)
        return self._judged(self._estimated(found, checked), asked is not None)

    def _again(self, state: State, indices: dict[str, float]) -> Candidate[State]:
        return self._confirmed(self.optimize(state, indices))

    def _confirmed(self, found: Candidate[State]) -> Candidate[State]:
        """Go on for as long as confirmation finds what the searches have missed."""
        for _ in range(_MOST_CONFIRMATIONS):
            try:
                news = [
                    followed.confirm(design(found.state)) for followed, design in self._followed
                ]
                if not any(news):
                    return found
                found = self.optimize(found.state, {})
            except ConvergenceError as error:
                return _failed(found, f"The design could not be confirmed. {error}")
        return _failed(found, "The design points did not settle. Check the design by sampling.")

    def _verified(
        self, found: Candidate[State], asked: Verification
    ) -> tuple[Candidate[State], dict[str, Estimate]]:
        """Correct the risks until they are the checked ones, at a design that meets its targets."""
        required = [own for own in self.requirements if own.cost is None]
        if not self.risks:
            return verify(asked, required, found, self._again), {}
        if required and not found.success:  # which may be the fault of first order
            found = verify(asked, required, found, self._again)
        if not found.success:
            return found, {}
        checks = RiskChecks(self.risks, asked, found)
        checks.check(found)
        for _ in range(_MOST_CORRECTIONS):
            checks.correct_slopes(found)
            found = self._again(found.state, {})
            if required:
                found = verify(asked, required, found, self._again)
            if not found.success:
                return found, {}
            if not (off := checks.check(found)):
                return replace(found, message=f"{found.message} {checks.notes()}"), checks.estimates
        message = (
            f"The true probability of {listed(off)} did not settle in {_MOST_CORRECTIONS} "
            "corrections, as first order cannot follow it."
        )
        return _failed(found, message), checks.estimates

    def _estimated(
        self, found: Candidate[State], checked: Mapping[str, Estimate]
    ) -> Candidate[State]:
        estimates = dict(found.estimates)
        for risk, at in self.risks:
            own, design = risk.constraint, at(found.state)
            analysis = Analysis(risk.bound, design, own.requirement, own.label)
            try:
                confirmed, counts_all = risk.confirmed(design), risk.priced.index is None
                estimate = report(
                    analysis, confirmed.points, confirmed.linear, counts_all=counts_all
                )
            except ConvergenceError as error:
                estimate = replace(estimates[own.name], target_beta=None)
                found = _failed(found, f"The design could not be confirmed. {error}")
            estimates[own.name] = replace(estimate, sampled=checked.get(own.name))
        return replace(found, estimates=estimates)

    def _held(self, found: Candidate[State]) -> list[str]:
        """The events that only their implied requirement keeps from failing more often."""
        own = (risk.constraint for risk, _ in self.risks)
        return [c.label for c in own if found.indices[c.name] < thresholds.ACTIVE_SLACK]

    def _judged(self, found: Candidate[State], was_verified: bool) -> Candidate[State]:
        """With all that speaks against the design, and all that was not shown of it."""
        if held := self._held(found):
            rule = "An event with a failure cost is held to a probability of at most 0.5."
            cause = (
                f"The objective would gain if {listed(held)} failed more often than not. Raise "
                "the cost, or add a reliability constraint."
            )
            found = replace(
                found, success=False, message=f"{cause if found.success else found.message} {rule}"
            )
        for risk, at in self.risks:
            if (cost := risk.priced.cost_at(at(found.state))) < 0:
                label = risk.constraint.label
                found = _failed(found, f"The failure cost of {label!r} is negative: {cost:.3g}.")
        notes = []
        for quantile, at in self.quantiles if found.success else ():
            if was_verified:  # which has moved the design
                quantile.confirm(at(found.state))
            found = _failed(found, " ".join(quantile.faults[:2])) if quantile.faults else found
            notes += quantile.doubts[:2]
        if found.success and self.risks and not was_verified:
            notes.append("The risk of failure is first order's, at confirmed design points.")
            priced = (risk.constraint for risk, _ in self.risks)
            if doubted := [own.label for own in priced if found.estimates[own.name].warnings]:
                notes.append(f"The estimate of {listed(doubted)} has warnings.")
        if found.success and self.quantiles:
            names = listed(quantile.statistic.name for quantile, _ in self.quantiles)
            unchecked = ", and verify does not check quantiles" * was_verified
            notes.append(f"The figures for {names} are first-order ones{unchecked}.")
        return replace(found, message=" ".join([found.message, *notes]))


def _failed(found: Candidate[State], message: str) -> Candidate[State]:
    """An earlier failure keeps its own message."""
    return replace(found, success=False, message=message) if found.success else found
