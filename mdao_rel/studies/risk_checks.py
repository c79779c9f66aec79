"""From first-order risks to checked ones, in the value and in the slopes of each index."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Generic

import numpy as np
from scipy import special

from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.models.design import Design
from mdao_rel.probability.distribution import hazard
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.candidate import Candidate, State
from mdao_rel.studies.checks import Checker, Verification

# A risk that is off by this factor costs about a thousandth of itself in the optimum.
_CLOSE_FACTOR = 1.05
# So does one that is this share of all risks, however wrong it is.
_NEGLIGIBLE = 1e-3

Risks = Sequence[tuple[FollowedRisk, Callable[[State], Design]]]


class RiskChecks(Generic[State]):
    """`estimates` are those of the latest check, by the name of each risk's constraint."""

    def __init__(self, risks: Risks[State], asked: Verification, first: Candidate[State]) -> None:
        self._risks, self._priced = risks, [risk.constraint for risk, _ in risks]
        self._checker = Checker.chosen(asked, first, self._priced)
        self._problems: dict[str, AnalysisProblem] = {}
        self._without_slopes: list[str] = []
        self.estimates: dict[str, Estimate] = {}

    def check(self, found: Candidate[State]) -> list[str]:
        """Bring each risk to its true value, and list the events for which that is news."""
        for risk, at in self._risks:
            problem = self._problems[risk.constraint.name] = found.pose(risk.constraint)
            problem._points, problem._wants_slopes = risk.confirmed(at(found.state)).points, True

        def pose(own: ReliabilityConstraint) -> AnalysisProblem:
            return self._problems[own.name]

        # Without slack, a check does not stop as soon as it is below the implied target.
        posed = replace(found, pose=pose, slacks=dict.fromkeys(self._problems, 0.0))
        self.estimates = self._checker.estimates(posed, self._priced, self._checker.asked.cov)
        self._checker = self._checker.after(self.estimates)
        seen = [risk.at(at(found.state)) for risk, at in self._risks]
        checked = [self.estimates[own.name] for own in self._priced]
        true = [counted_pf(own.pf, estimate) for own, estimate in zip(seen, checked, strict=True)]
        total, off = sum(own.cost * pf for own, pf in zip(seen, true, strict=True)), []
        for (risk, at), own, estimate, pf in zip(self._risks, seen, checked, true, strict=True):
            low, high = self._checker.limits(estimate)
            # The earlier check, by which it was corrected, had as large an error as this one.
            factor = max(_CLOSE_FACTOR, (high / low) ** 0.7 if low > 0 else 1.0)
            is_close = pf / factor <= own.pf <= pf * factor or (pf == 0 and own.beta >= MAX_INDEX)
            if not is_close and own.cost * abs(pf - own.pf) > _NEGLIGIBLE * total:
                off.append(risk.constraint.label)
            risk.correct(at(found.state), float(np.clip(-special.ndtri(pf), -MAX_INDEX, MAX_INDEX)))
        return off

    def correct_slopes(self, found: Candidate[State]) -> None:
        """Give each risk the slopes of the latest check, for the optimisation that is to follow."""
        self._without_slopes = []
        for risk, at in self._risks:
            design, name, slopes = at(found.state), risk.constraint.name, None
            if is_only_a_bound(self.estimates[name]):
                continue
            modes, shares = risk.priced.event.names, self.estimates[name].importance
            if risk.priced.index is None:
                if len(modes) > 1 and shares.keys() == set(modes):
                    risk.apportion(design, np.array([shares[mode] for mode in modes]))
                with suppress(ConvergenceError):
                    slopes = self._problems[name]._log_slopes()
            if slopes is None or not np.isfinite(slopes).all():
                self._without_slopes.append(risk.constraint.label)
            else:
                beta = risk.at(design).beta
                risk.correct(design, beta, -slopes / hazard(beta))

    def notes(self) -> str:
        """What the checks have shown, and what they have not."""
        notes = [f"The risk of failure was checked by {self._checker.describe(self.estimates)}."]
        if self._without_slopes:
            names = listed(self._without_slopes)
            notes.append(f"The slopes of {names} are first order's, so it may not be the best.")
        checked = {own.label: self.estimates[own.name] for own in self._priced}
        if bounded := [label for label, own in checked.items() if is_only_a_bound(own)]:
            notes.append(f"For {listed(bounded)} that gave only an upper limit.")
        enough = 1.5 * self._checker.asked.cov
        if rough := [label for label, own in checked.items() if enough < (own.cov or 0) < np.inf]:
            notes.append(f"The check of {listed(rough)} is rougher than verify_cov asks.")
        return " ".join(notes)


def is_only_a_bound(estimate: Estimate) -> bool:
    return estimate.cov == np.inf


def counted_pf(first_order: float, checked: Estimate | None) -> float:
    """The checked probability. A check that saw no failure only puts a limit on first order's."""
    if checked is None:
        return first_order
    return min(first_order, checked.pf) if is_only_a_bound(checked) else checked.pf
