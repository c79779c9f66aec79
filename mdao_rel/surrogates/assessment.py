"""From a learner to estimates: guard it, audit it by fresh runs, and learn on until both pass."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.searches import snapped
from mdao_rel.methods.sampling.choice import MEDIANS_FAIL
from mdao_rel.methods.sampling.runs import Goal
from mdao_rel.surrogates.audit import LEAST_COV, Audit, band_points, check_points
from mdao_rel.surrogates.budget import MisfitError, OutOfRunsError
from mdao_rel.surrogates.cloud import Cloud
from mdao_rel.surrogates.guard import Guard
from mdao_rel.surrogates.learner import Learner
from mdao_rel.surrogates.source import Data

# Runs of an audit: of an estimate, of a requirement at its target, and of one with room to spare.
_RUNS, _RUNS_AT_TARGET, _RUNS_WITH_ROOM = 12, 10, 4
# An audit is made up to so many times as long, before its runs are rather learnt from.
_LONGEST = 5
_MOST_AUDITS, _MOST_GUARDS, _BATCHES_BEFORE_SCOUTS = 8, 12, 12
# The surrogate's own sampling adds this share of the c.o.v. that is wanted.
CLOUD_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Assessment:
    """An event's probability. If `cov` is infinite, all that is shown is the `interval`.

    `predicted` and `true` are the event's margins at the audit's runs, in about deviations.
    """

    pf: float
    cov: float
    interval: tuple[float, float]
    warnings: tuple[str, ...] = ()
    cloud: Cloud | None = None
    predicted: tuple[float, ...] = ()
    true: tuple[float, ...] = ()


class _Trial(NamedTuple):
    """An audit, and its runs."""

    audit: Audit
    data: Data


class Assessor:
    """It may be asked again after its learner has moved to another design."""

    def __init__(self, learner: Learner) -> None:
        self.learner, self._guard, self._is_guarded = learner, Guard(learner), False
        self._strictness = 1.0
        self._trials: dict[str, _Trial] = {}

    def learn(self) -> None:
        """Learning that is slow may have met a jump, which the guard can tell at once."""
        if not self.learner.learn(self._strictness, _BATCHES_BEFORE_SCOUTS):
            self._guard.scout_if_due()
            self.learner.learn(self._strictness)

    def guard(self) -> bool:
        """Learn until the guard finds nothing new, and say whether it has found anything."""
        self._is_guarded = False
        for attempt in range(_MOST_GUARDS):
            self.learn()
            if not self._guard.has_news():
                self._is_guarded = True
                return attempt > 0
        raise MisfitError("its search kept finding new regions of failure")

    def assess(self) -> dict[str, Assessment]:
        """Estimates with the wanted c.o.v. Raises if the model does not fit or runs are short."""
        learner, self._trials = self.learner, {}
        require_auditable(learner.goal)
        for _ in range(_MOST_AUDITS):
            self.guard()
            failed = self._audit([name for name in learner.looks if name not in self._trials])
            if not failed:
                return self._assessments()
            for name in failed:
                learner.add(self._trials.pop(name).data)
            learner.be_surprised()
            learner.check_fit()
            self._strictness = min(1.6 * self._strictness, 4.0)
        raise MisfitError(f"it failed {_MOST_AUDITS} audits")

    def _usual_runs(self, name: str) -> int:
        learner = self.learner
        if learner.questions[name].target is None:
            return _RUNS
        return _RUNS_AT_TARGET if learner.wanted_cov(name) < 0.1 else _RUNS_WITH_ROOM

    def _opened(self, name: str) -> _Trial:
        learner = self.learner
        cov = CLOUD_SHARE * learner.wanted_cov(name)
        cloud = learner.samplers[name].precise(learner.limit_state(name), cov)
        audit = Audit(cloud, learner.looks[name].doubt, np.zeros(0), np.zeros(0))
        return _Trial(audit, learner.data[:0])

    def _audit(self, names: list[str]) -> list[str]:
        """Audit these events side by side, for as long as that may do. Gives those that fail."""
        learner, trials = self.learner, self._trials
        trials |= {name: self._opened(name) for name in names}
        counts = {name: self._runs_needed(name) for name in names}
        while counts := {name: count for name, count in counts.items() if count}:
            self._extend(counts)
            counts = {name: self._runs_needed(name) for name in counts}
        return [
            n for n in names if not (trials[n].audit.is_sound and self._is_precise(n, learner.goal))
        ]

    def _is_precise(self, name: str, goal: Goal) -> bool:
        audit, question = self._trials[name].audit, self.learner.questions[name]
        if audit.cloud.level:
            enough = 10 * (question.floor if question.target else audit.cloud.pf)
            return len(audit.true) > 0 and audit.upper_limit < enough
        wanted = question.wanted_cov(audit.pf, goal.cov)
        return audit.cov(max(wanted, self.learner.wanted_cov(name))) <= wanted

    def _runs_needed(self, name: str) -> int:
        """How many more would make an audit precise; none if it is, or if no few more would."""
        audit, usual = self._trials[name].audit, self._usual_runs(name)
        wanted, done = self.learner.wanted_cov(name), len(audit.true)
        if not done:
            return min(audit.fewest_runs(wanted, usual), _LONGEST * usual)
        if audit.cloud.level or not audit.is_sound or self._is_precise(name, self.learner.goal):
            return 0
        lengths = range(done + usual // 2, _LONGEST * usual + 1)
        return next((runs - done for runs in lengths if audit.cov(wanted, runs) <= wanted), 0)

    def _extend(self, counts: Mapping[str, int], *, with_checks: bool = True) -> None:
        learner, points = self.learner, {}
        for name, count in counts.items():
            cloud, is_new = (audit := self._trials[name].audit).cloud, not len(audit.true)
            u = band = band_points(cloud, count, learner.rng)
            if with_checks and is_new and not cloud.level:
                u = np.vstack([band, check_points(cloud, learner.rng)])
            points[name] = snapped(u), len(band)
        data, start = learner.run(np.vstack([u for u, _ in points.values()]), "audit"), 0
        for name, (u, count) in points.items():
            own = data[start : (start := start + len(u))]
            trial, limit_state = self._trials[name], learner.limit_state(name)
            margin = EventMargin(limit_state, learner.questions[name].event)
            both = np.array(
                [margin.values(u)[:, 0], margin.combine(limit_state.in_its_terms(own.values))]
            )
            if np.isnan(both[1, :count]).any():
                raise MisfitError("it fails to run where the probability lies")
            predicted, true = np.hstack(
                [[trial.audit.predicted, trial.audit.true], both[:, :count]]
            )
            checks = both[:, count:] if len(u) > count else trial.audit.checks
            audit = replace(trial.audit, predicted=predicted, true=true, checks=checks)
            self._trials[name] = _Trial(audit, trial.data + own)

    def _assessments(self) -> dict[str, Assessment]:
        each = self.learner.questions
        return {n: self._audited(n) if n in self._trials else self._unmoved(n) for n in each}

    def _unmoved(self, name: str) -> Assessment:
        """All runs gave one margin. Beside a target, that says that nothing random reaches it."""
        learner, question = self.learner, self.learner.questions[name]
        own = learner.limit_state(name)
        is_safe = EventMargin(own, question.event).values(np.zeros((1, own.size)))[0, 0] > 0
        if question.target is None or not is_safe or learner.broken:
            raise MisfitError("its margin was the same in every run")
        return Assessment(question.floor, np.inf, (0.0, question.floor))

    def _audited(self, name: str) -> Assessment:
        learner, trial, question = self.learner, self._trials[name], self.learner.questions[name]
        audit, warnings = trial.audit, [*self._on_failed_runs(name)]
        checks = np.zeros((2, 0)) if audit.checks is None else audit.checks
        predicted, true = np.hstack([[audit.predicted, audit.true], checks])
        if audit.cloud.level:
            pf, cov, interval = audit.upper_limit, np.inf, (0.0, audit.upper_limit)
            if question.target is None:
                warnings.append(
                    "Failure is too rare to estimate. The probability is an upper limit."
                )
        else:
            pf, cov = audit.pf, audit.cov(learner.wanted_cov(name))
            factor = float(np.exp(min(1.96 * cov, 700)))
            interval = (pf / factor, min(pf * factor, 1.0)) if np.isfinite(cov) else (0.0, 1.0)
        own = learner.limit_state(name)
        if pf < 0.05 and EventMargin(own, question.event).values(np.zeros((1, own.size))) <= 0:
            warnings.append(MEDIANS_FAIL)
        return Assessment(pf, cov, interval, tuple(warnings), audit.cloud, (*predicted,), (*true,))

    def _on_failed_runs(self, name: str) -> list[str]:
        """Those inside the event leave its probability as it is, but sampling's rule holds."""
        learner, cloud = self.learner, self._trials[name].audit.cloud
        if not learner.broken:
            return []
        margin = EventMargin(learner.limit_state(name), learner.questions[name].event)
        depths = margin.values(np.array([*learner.broken.values()]))[:, 0]
        broken_pf = float(cloud.probability(depths[depths <= 0].max(initial=-np.inf)))
        goal = replace(learner.goal, stop_below=learner.questions[name].target)
        goal.check_failed_runs(learner.source.limit_state, broken_pf, cloud.pf)
        return [
            f"{len(depths):,} model runs failed and were counted as failures. They lie inside the "
            "region of failure, or too far out to matter."
        ]

    def what_is_known(self) -> dict[str, Assessment]:
        """The estimates once the runs are short: as good as the last few of them can show."""
        learner, budget = self.learner, self.learner.budget
        budget.reserve = 0
        with suppress(OutOfRunsError, MisfitError):
            if len(learner.data) > 2:
                learner.look(learner.questions)
            names = [name for name in learner.looks if name not in self._trials]
            self._trials |= {name: self._opened(name) for name in names}
            waiting = [name for name, own in self._trials.items() if not len(own.audit.true)]
            if waiting and (count := budget.left // learner.source.cost // len(waiting)):
                self._extend(dict.fromkeys(waiting, count), with_checks=False)
        return {name: self._unfinished(name) for name in learner.questions}

    def _unfinished(self, name: str) -> Assessment:
        spent = f"The budget of {self.learner.budget.most:,.0f} runs ended the surrogate"
        if name not in self._trials or len(self._trials[name].audit.true) < 3:
            cloud = self._trials[name].audit.cloud if name in self._trials else None
            warning = f"{spent} before its audit, so the probability is a guess. Allow more runs."
            return Assessment(cloud.pf if cloud else 1.0, np.inf, (0.0, 1.0), (warning,), cloud)
        found = self._audited(name)
        if not self._is_guarded or not self._trials[name].audit.is_sound:
            warning = (
                f"{spent} before its guard and its audit had passed, so the true "
                "probability may be far higher. Allow more runs."
            )
            found = replace(found, cov=np.inf, interval=(found.interval[0], 1.0))
        elif self._is_precise(name, self.learner.goal):
            return found
        else:
            warning = (
                f"{spent} at a c.o.v. of {found.cov:.2g}, where {self.learner.goal.cov:g} was "
                "asked for. Allow more runs."
            )
        return replace(found, warnings=(*found.warnings, warning))


def audit_reserve(most_runs: int, questions: int, cost: int) -> int:
    """The runs to keep back for `Assessor.what_is_known`."""
    return int(min(most_runs // 5, _RUNS_AT_TARGET * questions * cost))


def require_auditable(goal: Goal) -> None:
    if goal.cov < LEAST_COV:
        raise MisfitError(f"no audit shows a c.o.v. below {LEAST_COV:g}")
