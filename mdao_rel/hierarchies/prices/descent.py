"""The cycles of the coordination: price, step, analyse, and accept or think again.

It is sequential quadratic programming with a move limit, in which the subproblem is a market
between the elements.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from operator import itemgetter

import numpy as np

from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.thresholds import NOISE_WIDTH
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.curvature import Curvature, Prices
from mdao_rel.hierarchies.prices.merit import Merit
from mdao_rel.hierarchies.prices.negotiation import Negotiation, Plan
from mdao_rel.hierarchies.prices.rows import Standing
from mdao_rel.hierarchies.prices.walls import Walls

# While the design moves, a search need only be this much more exact, and at least this exact.
_SEARCH_PER_STEP, _ROUGHEST_SEARCH = 0.05, 0.03


class Ending(Enum):
    OPTIMUM = auto()
    # No step gains anything worth having, though the slopes do not quite balance.
    STALLED = auto()
    OUT_OF_REACH = auto()
    RUNAWAY = auto()
    UNFINISHED = auto()


@dataclass(frozen=True, eq=False)
class Cycle:
    """A design with its plan. `errors` are its violation and its gain, in tolerances."""

    standing: Standing
    plan: Plan
    negotiation: Negotiation
    curvature: Curvature
    worth: float
    errors: tuple[float, float]
    # The design from which it was reached, and for which its targets were set.
    before: Standing


class Descent:
    """`watch` is shown every cycle. `failure` is why a model last failed on a step."""

    def __init__(self, analyst: Analyst, watch: Callable[[Cycle], None]) -> None:
        self._analyst, self._watch, self._walls = analyst, watch, Walls(analyst)
        self._prices, self._first_worth = Prices((), {}), 0.0
        self._limit = thresholds.FIRST_LIMIT
        # The steps to learn from, and the designs near a step that was refused.
        self._pairs: list[tuple[Standing, Standing]] = []
        self._nearby: list[Standing] = []
        self._woken: Standing | None = None
        self._near_misses, self.failure = 0, ""

    def run(self, standing: Standing) -> tuple[Cycle, Ending]:
        """Go on from a design, with the prices and the curvature that earlier runs have left."""
        self._limit, self._nearby = thresholds.FIRST_LIMIT, []
        self._walls.forget()
        first, before, merit, quiet = standing, standing, None, 0
        for _ in range(thresholds.MOST_CYCLES):
            self._watch(cycle := self._cycle(standing, before))
            merit = Merit(standing, cycle.plan, cycle.curvature.plain, merit)
            is_stuck = self._limit < thresholds.LEAST_LIMIT
            if np.abs(standing.z - first.z).max() > thresholds.RUNAWAY:
                return cycle, Ending.RUNAWAY
            if standing.missed:
                least = thresholds.LEAST_PROGRESS * min(self._limit, 1) * merit.owed
                if is_stuck or max(merit.promised, merit.mended) < least:
                    return cycle, Ending.OUT_OF_REACH
            elif self._has_crept(cycle):
                return cycle, Ending.OPTIMUM
            elif cycle.errors[1] < 1 or is_stuck:
                plain, noise = self._plain_gain(cycle), _noise(standing, cycle.plan)
                if plain < max(thresholds.NO_PLAIN_GAIN * cycle.worth, 30 * noise):
                    return cycle, Ending.OPTIMUM
                if (quiet := quiet + 1) >= thresholds.MOST_QUIET_CYCLES or is_stuck:
                    is_near = plain < max(thresholds.STALLED_GAIN * cycle.worth, 100 * noise)
                    return cycle, Ending.STALLED if is_near else Ending.UNFINISHED
                if quiet == thresholds.MOST_QUIET_CYCLES // 2:
                    self._pairs, self._limit = [], min(max(self._limit, 0.01), 0.1)
                    self._walls.forget()
                    continue
            following = self._stepped(cycle, merit)
            standing, before = following, before if following.p is standing.p else standing
        return cycle, Ending.UNFINISHED

    def _cycle(self, standing: Standing, before: Standing) -> Cycle:
        design, size = self._analyst.design, abs(standing.objective)
        worth = float(standing.slopes[1][design.is_free].sum())
        first = self._first_worth = self._first_worth or worth or size or 1.0
        if self._analyst.minimises_a_logarithm:  # whose change is a relative one
            worth = max(worth, 1.0)
        elif self._analyst.whole.risks:  # which may have been a million times larger at first
            worth = max(worth, 0.03 * min(size, first)) or 1.0
        else:  # the gradient vanishes at an optimum that no constraint holds
            worth = max(worth, 0.03 * min(size, first), 1e-7 * first)
        reach = thresholds.CUT_REACH * self._limit
        near = [own for own in self._nearby if np.abs(own.z - standing.z).max() <= reach]
        for _ in range(2):
            curvature = Curvature(design.blocks, standing, self._pairs, self._prices, worth)
            negotiation = Negotiation(self._analyst, standing, curvature, worth, near)
            plan = negotiation.plan(self._walls.room(standing.p), self._limit, self._prices)
            old, new = (prices.forces(standing) for prices in (self._prices, plan.prices))
            self._prices = plan.prices
            if np.abs(new - old).sum() <= thresholds.REPRICED * new.sum():
                break
        missed = max((row.violation / row.tolerance for row in standing.rows), default=0.0)
        enough = max(thresholds.NO_GAIN * worth, NOISE_WIDTH * _noise(standing, plan))
        errors = missed, plan.gain / enough
        return Cycle(standing, plan, negotiation, curvature, worth, errors, before)

    def _has_crept(self, cycle: Cycle) -> bool:
        """Whether cycles keep ending near the optimum, as they do along a flat valley."""
        plain = self._plain_gain(cycle) / (thresholds.NO_PLAIN_GAIN * cycle.worth)
        is_near = max(cycle.errors[1], plain) < thresholds.NEARLY
        self._near_misses += is_near
        return is_near and self._near_misses > thresholds.MOST_NEAR_MISSES

    def _plain_gain(self, cycle: Cycle) -> float:
        """What the imbalance would gain within the bounds, by the curvature before any learning."""
        design, imbalance = self._analyst.design, cycle.plan.imbalance
        step = np.clip(-imbalance / cycle.curvature.plain, *design.room(cycle.standing.p))
        return float(-imbalance @ (step * design.is_free)) + cycle.plan.slack_gain

    def _tried(self, standing: Standing, plan: Plan) -> Standing | None:
        roughness = min(_SEARCH_PER_STEP * np.abs(plan.step).max(), _ROUGHEST_SEARCH)
        p = self._analyst.design.moved(standing.p, plan.step)
        try:
            return self._analyst.analysed(p, plan.levels, standing, roughness)
        except ConvergenceError as error:
            self.failure = str(error)
            return None

    def _stepped(self, cycle: Cycle, merit: Merit) -> Standing:
        """The next design, or the same if the step is refused."""
        standing, plan = cycle.standing, cycle.plan
        rises = (np.abs(plan.levels[name] - own).max() for name, own in standing.levels.items())
        length = max(np.abs(plan.step).max(), max(rises, default=0) / thresholds.LEVELS_PER_STEP)
        shorter = thresholds.CUT * min(length, self._limit)
        if (trial := self._tried(standing, plan)) is None:
            if not self._walls.learn(standing.p, self._analyst.design.moved(standing.p, plan.step)):
                self._limit = shorter
            return standing
        if (kept := merit.kept(trial, plan)) < thresholds.TAKEN_SHARE:
            # Once for each design, as a search may lead from the news straight back.
            if standing is not self._woken and (woken := self._analyst.woken(standing, trial)):
                self._woken, self._nearby = woken, []
                return woken
            second = self._corrected(cycle, trial)
            if second and (other := self._tried(standing, second)):
                kept, trial = max(
                    (kept, trial), (merit.kept(other, second), other), key=itemgetter(0)
                )
        if kept > thresholds.WILD_SHARE:
            self._pairs = [*self._pairs[-thresholds.MOST_PAIRS :], (standing, trial)]
        if kept < thresholds.TAKEN_SHARE:
            self._limit, self._nearby = shorter, [*self._nearby, trial][-thresholds.MOST_CUTS :]
            return standing
        if self._nearby:
            self._nearby = [*self._nearby, standing][-thresholds.MOST_CUTS :]
        if kept > thresholds.GOOD_SHARE:
            self._limit = min(max(self._limit, 2 * length), thresholds.WIDEST_LIMIT)
        return trial

    def _corrected(self, cycle: Cycle, trial: Standing) -> Plan | None:
        """The plan again, with what the rows' curvature did to it, if that is what spoilt it."""
        standing, plan = cycle.standing, cycle.plan
        shifts = {
            row: trial.like(row).value - row.expected(plan.step, standing.levels, plan.levels)
            for row in standing.rows
        }
        paid = sum(price * shifts.get(row, 0.0) for row, price in plan.prices.rows)
        if trial.objective - standing.objective - paid - plan.cost - plan.bend > plan.gain:
            return None
        room = self._walls.room(standing.p)
        second = cycle.negotiation.plan(room, self._limit, plan.prices, shifts)
        change, length = np.abs(second.step - plan.step).max(), np.abs(plan.step).max()
        return second if 1e-9 < change < length else None


def _noise(standing: Standing, plan: Plan) -> float:
    """What the models' noise is worth of the objective."""
    priced = [price * row.noise for row, price in plan.prices.rows]
    return float(np.linalg.norm([*(part.noise for part in standing.parts), *priced]))
