"""From an optimum with quantiles or failure costs to one at which they are confirmed or checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
from scipy import special

from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.quantiles import FollowedQuantile
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.models.design import Design
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis, report
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.candidate import Candidate, State
from mdao_rel.studies.checks import Checker, Verification
from mdao_rel.studies.verification import verify

_MOST_CONFIRMATIONS, _MOST_CORRECTIONS = 4, 8
# A risk that is off by this factor costs about a thousandth of itself in the optimum.
_CLOSE_FACTOR = 1.05


@dataclass(frozen=True)
class Goals(Generic[State]):
    """The quantiles and the risks of a problem, each with the way to its design from a state.

    `optimize` goes on from a state, for other first-order indices of the requirements.
    """

    quantiles: Sequence[tuple[FollowedQuantile, Callable[[State], Design]]]
    risks: Sequence[tuple[FollowedRisk, Callable[[State], Design]]]
    requirements: Sequence[ReliabilityConstraint]
    optimize: Callable[[State, dict[str, float]], Candidate[State]]

    def forget(self) -> None:
        for followed, _ in (*self.quantiles, *self.risks):
            followed.forget()

    def reached(self, found: Candidate[State], asked: Verification | None) -> Candidate[State]:
        """The final design from the first optimum. A risk's estimate goes by its constraint."""
        found, checked = self._confirmed(found), dict[str, Estimate]()
        if asked is not None and found.success and not self._held(found):
            found, checked = self._verified(found, asked)
        return self._judged(self._estimated(found, checked), asked is not None)

    def _again(self, state: State, indices: dict[str, float]) -> Candidate[State]:
        return self._confirmed(self.optimize(state, indices))

    def _confirmed(self, found: Candidate[State]) -> Candidate[State]:
        """Go on for as long as confirmation finds what the searches have missed."""
        for _ in range(_MOST_CONFIRMATIONS):
            try:
                each = (*self.quantiles, *self.risks)
                news = [followed.confirm(design(found.state)) for followed, design in each]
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
        priced = [risk.constraint for risk, _ in self.risks]
        checker, off = Checker.chosen(asked, found, priced), list[str]()
        for round_ in range(1, _MOST_CORRECTIONS + 1):
            if required and not (found := verify(asked, required, found, self._again)).success:
                return found, {}
            checked = checker.estimates(self._posed(found), priced, asked.cov)
            checker, off = checker.after(checked), self._corrected(found, checker, checked)
            if not off or round_ == _MOST_CORRECTIONS:
                break
            if not (found := self._again(found.state, {})).success:
                return found, {}
        if off:
            message = (
                f"The true probability of {listed(off)} did not settle in {_MOST_CORRECTIONS} "
                "corrections, as first order cannot follow it."
            )
            return _failed(found, message), checked
        message = (
            f"{found.message} The risk of failure was checked by {checker.describe(checked)}. "
            "Its slopes are first order's, so the design may not be quite the best."
        )
        enough = 1.5 * asked.cov
        if rough := [own.label for own in priced if not (checked[own.name].cov or 0) <= enough]:
            message += f" The check of {listed(rough)} is rougher than was asked for."
        return replace(found, message=message), checked

    def _posed(self, found: Candidate[State]) -> Candidate[State]:
        """For a check that starts from the risks' own design points, and never stops at a bound."""
        points = {r.constraint.name: r.confirmed(at(found.state)).points for r, at in self.risks}

        def pose(own: ReliabilityConstraint) -> AnalysisProblem:
            problem = found.pose(own)
            problem._points = points[own.name]
            return problem

        return replace(found, pose=pose, slacks=dict.fromkeys(points, 0.0))

    def _corrected(
        self, found: Candidate[State], checker: Checker, checked: Mapping[str, Estimate]
    ) -> list[str]:
        """Bring each risk to its check, and list the events for which that is a real change."""
        off = []
        for risk, at in self.risks:
            design, estimate = at(found.state), checked[risk.constraint.name]
            (low, high), pf = checker.limits(estimate), risk.at(design).pf
            # The earlier check, by which it was corrected, had as large an error as this one.
            spread = max(_CLOSE_FACTOR, (high / low) ** 0.7 if low > 0 else 1.0)
            is_near = low <= pf <= high or estimate.pf / spread <= pf <= estimate.pf * spread
            is_near |= estimate.pf == 0 and risk.at(design).beta >= MAX_INDEX
            off += [risk.constraint.label] * (not is_near)
            if not (is_near and is_only_a_bound(estimate)):
                beta = np.clip(-special.ndtri(estimate.pf), -MAX_INDEX, MAX_INDEX)
                risk.correct(design, float(beta))
        return off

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
        if found.success and self.quantiles:
            names = listed(quantile.statistic.name for quantile, _ in self.quantiles)
            unchecked = ", and verify does not check quantiles" * was_verified
            notes.append(f"The figures for {names} are first-order ones{unchecked}.")
        return replace(found, message=" ".join([found.message, *notes]))


def is_only_a_bound(estimate: Estimate) -> bool:
    """Whether a check saw no failure, and so gives only an upper limit."""
    return estimate.cov == np.inf


def _failed(found: Candidate[State], message: str) -> Candidate[State]:
    """An earlier failure keeps its own message."""
    return replace(found, success=False, message=message) if found.success else found
