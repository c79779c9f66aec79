"""Coordinates a hierarchy by prices, until its design is confirmed and no driver can better it.

The elements' shares are those of Sobieszczanski-Sobieski, Agte and Sandusky (2000).
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.groups import tracking
from mdao_rel.groups.optimality import WIDER_BOUNDS
from mdao_rel.hierarchies.prices import confirmation, proposals, thresholds
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.confirmation import Verdict
from mdao_rel.hierarchies.prices.descent import Cycle, Descent, Ending
from mdao_rel.hierarchies.prices.rows import Standing
from mdao_rel.hierarchies.structure import Drivers
from mdao_rel.progress import Progress

_FOUND = Ending.OPTIMUM, Ending.STALLED


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a coordination has ended. `goals` are the indices that it was to reach."""

    cycle: Cycle
    verdict: Verdict
    goals: Mapping[str, float]
    success: bool
    message: str


class Coordinator:
    """`history` has the objective and the two errors of every cycle, which `watch` is shown too."""

    def __init__(
        self,
        analyst: Analyst,
        drivers: Drivers,
        work_dir: str,
        watch: Callable[[Cycle], None] = lambda cycle: None,
    ) -> None:
        proposals.check_drivers(analyst, drivers)
        self.analyst, self._drivers, self._work_dir, self._watch = analyst, drivers, work_dir, watch
        self._descent, self._progress = Descent(analyst, self._note), Progress("Coordinating")
        self.history: list[tuple[float, float, float]] = []

    def _note(self, cycle: Cycle) -> None:
        self.history.append((objective := self.analyst.objective(cycle.standing), *cycle.errors))
        self._progress.update(note=f"cycle {len(self.history)}, objective {objective:.6g}")
        self._watch(cycle)

    def optimize(self, p: Array, goals: Mapping[str, float]) -> Outcome:
        """The best design that is found from these parameters."""
        start = self.analyst.started(self.analyst.design.within_bounds(p), dict(goals))
        return self.optimize_from(start, goals)

    def optimize_from(self, standing: Standing, goals: Mapping[str, float]) -> Outcome:
        with self._progress:
            return self._improved(self._confirmed(*self._descent.run(standing), goals))

    def retargeted(self, outcome: Outcome, goals: Mapping[str, float]) -> Outcome:
        """Go on from an optimum, for other indices."""
        standing = outcome.verdict.standing
        required = {n: own + goals[n] - outcome.goals[n] for n, own in standing.required.items()}
        return self.optimize_from(
            self.analyst.again(replace(standing, required=required)), dict(goals)
        )

    def moved(self, outcome: Outcome, p: Array) -> Outcome:
        """An optimum that verification has moved a little. It keeps its prices."""
        before = outcome.verdict.standing
        standing = self.analyst.analysed(p, before.levels, before)
        with suppress(ConvergenceError):
            each = before.points.items()
            points = {view: tracking.carried(own, view.within(p)) for view, own in each}
            standing = replace(standing, points=points)
        verdict = confirmation.estimated(self.analyst, standing)
        self._note(cycle := replace(outcome.cycle, standing=standing, before=standing))
        return replace(outcome, cycle=cycle, verdict=verdict)

    def _confirmed(self, cycle: Cycle, ending: Ending, goals: Mapping[str, float]) -> Outcome:
        """Confirm an optimum's design points, and go on for as long as they bring news."""
        for _ in range(thresholds.MOST_CONFIRMATIONS):
            try:
                verdict = confirmation.confirmed(self.analyst, cycle.standing)
                if not (ending in _FOUND or (ending is Ending.UNFINISHED and verdict.has_news)):
                    return Outcome(
                        cycle, verdict, goals, False, self._failure(cycle, ending, verdict, goals)
                    )
                standing = verdict.standing
                if not verdict.has_news:
                    costly = {n: price > 0 for n, price in cycle.plan.prices.systems.items()}
                    if not (changed := confirmation.corrections(verdict, goals, costly)):
                        return Outcome(cycle, verdict, goals, True, self._success(ending, verdict))
                    standing = replace(standing, required={**standing.required, **changed})
                standing = self.analyst.again(standing)
            except ConvergenceError as error:
                verdict = confirmation.estimated(self.analyst, cycle.standing)
                is_short = cycle.standing.missed or ending is Ending.RUNAWAY
                cause = self._failure(cycle, ending, verdict, goals) + " " if is_short else ""
                message = f"{cause}The design could not be confirmed. {error}"
                return Outcome(cycle, verdict, goals, False, message)
            cycle, ending = self._descent.run(standing)
        message = (
            f"The design points did not settle in {thresholds.MOST_CONFIRMATIONS} confirmations. "
            "Check the design by sampling, or give each way of failing its own limit state."
        )
        return Outcome(
            cycle, confirmation.estimated(self.analyst, cycle.standing), goals, False, message
        )

    def _improved(self, best: Outcome) -> Outcome:
        """Try what the elements' drivers propose at the prices, until none of it gains."""
        searched, has_integers = None, self.analyst.design.is_integer.any()
        tried = {self._choice(best.cycle.standing.p)}
        for _ in range(thresholds.MOST_CYCLES):
            # A search costs far more than a look next door, so it waits until that is in vain.
            if searched and has_integers and (better := self._bettered(best, tried, False)):
                best = better
            elif searched is best:
                break
            else:
                searched, best = best, self._bettered(best, tried, True) or best
        return best

    def _choice(self, p: Array) -> bytes:
        design = self.analyst.design
        return p[design.places[design.is_integer]].tobytes()

    def _bettered(self, best: Outcome, tried: set[bytes], runs_drivers: bool) -> Outcome | None:
        """The first trial that gains. A choice of integers is `tried` once."""
        given = self.analyst, best.cycle, self._drivers, self._work_dir
        here, left, reach = self._choice(best.cycle.standing.p), thresholds.MOST_FRUITLESS, np.inf
        for trial in proposals.trials(*given, runs_drivers=runs_drivers):
            is_due = (left > 0 and trial.reach <= reach) or (trial.is_single and not runs_drivers)
            if is_due and ((choice := self._choice(trial.p)) == here or choice not in tried):
                tried.add(choice)
                if better := self._if_better(best, trial):
                    return better
                left -= 1
                if runs_drivers:  # the boldest promise the most, and mislead the most
                    reach = max(trial.reach / 2, thresholds.TRUSTED_REACH)
        return None

    def _if_better(self, best: Outcome, trial: proposals.Trial) -> Outcome | None:
        try:
            start = self.analyst.analysed(trial.p, trial.levels, best.verdict.standing)
        except ConvergenceError:
            return None
        cycle, ending = self._descent.run(start)
        enough = best.cycle.standing.objective - thresholds.NO_PLAIN_GAIN * best.cycle.worth
        if best.success and not (ending in _FOUND and cycle.standing.objective < enough):
            return None
        if ending not in _FOUND and not _shortfall(cycle) < 0.99 * _shortfall(best.cycle):
            return None
        other = self._confirmed(cycle, ending, best.goals)
        is_better = not best.success or (other.success and other.cycle.standing.objective < enough)
        return other if is_better else None

    def _success(self, ending: Ending, verdict: Verdict) -> str:
        found = "The optimum" if ending is Ending.OPTIMUM else "The best design that was found"
        if self.analyst.design.is_integer.any():
            found = "The best design that the elements' drivers found"
        if all(own.constraint.cost for own in self.analyst.demands.values()):
            return f"{found} meets every constraint. No reliability requirement was set."
        message = f"{found} meets every requirement to first order, at confirmed design points."
        points = (
            point for own in verdict.points.values() for mode in own.values() for point in mode
        )
        if doubted := [name for point in points for name in point.doubted]:
            message += f" It may still be unsafe: an effect of {listed(doubted)} is not counted."
        return message

    def _failure(
        self, cycle: Cycle, ending: Ending, verdict: Verdict, goals: Mapping[str, float]
    ) -> str:
        standing, design = cycle.standing, self.analyst.design
        failed = f" {self._descent.failure}" * bool(self._descent.failure)
        if ending is Ending.RUNAWAY:
            label = design.labels[int(np.argmax(np.abs(cycle.plan.step)))]
            return f"The objective improves without end. Bound {label!r}."
        if not (missed := standing.missed):
            return (
                "The design meets its targets but may not be the best: the prices did not settle "
                f"in {len(self.history)} cycles. Start again from it, or try method='all-in-one'."
                f"{failed}"
            )
        reached = {name: own.beta for name, own in verdict.estimates.items()}
        phrases = [
            f"{name!r} reaches beta = {reached[name]:.4g} of the {goals[name]:.4g} required"
            if name in goals
            else f"the constraint {name!r} is violated"
            for name in missed[:6]
        ]
        if all(
            name in goals and goals[name] - reached[name] < thresholds.NEAR_MISS for name in missed
        ):
            return (
                f"The prices did not settle, just short of the targets: {'; '.join(phrases)}. If "
                f"no bound is in the way, try method='all-in-one'. {self._limits(cycle)}{failed}"
            )
        return (
            f"No design was found that meets the targets: {'; '.join(phrases)}. "
            f"{self._limits(cycle)} {WIDER_BOUNDS}{failed}"
        )

    def _limits(self, cycle: Cycle) -> str:
        """A sentence on the elements that keep the missed rows from being met."""
        standing, design, missed = cycle.standing, self.analyst.design, set(cycle.standing.missed)
        pull, owners = np.zeros(design.size), []
        for row, price in cycle.plan.prices.rows:
            if row.name in missed:
                pull[row.columns] += price * row.gradient
                owners += [row.view.owners] * bool(row.is_missed)
        below, above = design.room(standing.p)
        held = np.abs(pull) * np.where(pull > 0, above == 0, below == 0)
        columns = [k for k in np.argsort(-held, kind="stable") if held[k] > 0.1 * held.max()]
        if columns:
            labels = [design.labels[k] for k in columns]
            elements = listed(label.partition(".")[0] for label in labels)
            return f"It is limited by {elements}, with {listed(labels)} at a bound."
        forces = {row: abs(price) * row.norm for row, price in cycle.plan.prices.rows}
        opposed = [row for row, own in forces.items() if own > 0.1 * max(forces.values())]
        if len({row.name for row in opposed}) > 1:
            elements = listed(name for row in opposed for name in row.view.owners)
            return f"It is limited by {elements}, where {listed(r.name for r in opposed)} conflict."
        names = [name for own in owners for name in own] or [n.partition(".")[0] for n in missed]
        return f"It is limited by {listed(names)}, which no step of the design makes any safer."


def _shortfall(cycle: Cycle) -> float:
    standing = cycle.standing
    short = (max(-own.slack, 0.0) for own in standing.systems.values())
    return sum(row.violation / row.scale for row in standing.rows) + sum(short)
