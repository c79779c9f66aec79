"""Confirms the design points of a design, and gives each requirement's estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdao_rel.groups import thresholds as study_thresholds
from mdao_rel.groups import tracking
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.hierarchies.chain.views import embedded
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.analysis import Analyst, Demand
from mdao_rel.hierarchies.prices.rows import Standing
from mdao_rel.methods.form.searches import DesignPoint
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.by_cases import with_cases_summed
from mdao_rel.studies.analysis.first_order import Analysis, nearest_estimate

# A confirmed index that differs by more than this from the one followed is another design point.
_ELSEWHERE = 0.01


@dataclass(frozen=True, eq=False)
class Verdict:
    """`standing` has the points as they were confirmed, and `points` those of each requirement.

    `has_news` says that the design was not planned for some of them.
    """

    standing: Standing
    estimates: Mapping[str, Estimate]
    points: Mapping[str, Mapping[int, Sequence[DesignPoint]]]
    has_news: bool

    def tolerance(self, name: str) -> float:
        """What an index may lack, given the noise of the models."""
        rows = (row for row in self.standing.rows if row.is_mode and row.name == name)
        noise = max((r.noise / r.scale for r in rows if r.value < 3 * r.scale), default=0.0)
        system = self.standing.systems.get(name)
        least = thresholds.CONFIRMED_SLACK + (system.tolerance if system else 0.0)
        return max(least, study_thresholds.NOISE_WIDTH * noise)


def confirmed(analyst: Analyst, standing: Standing) -> Verdict:
    """Search each design point to the end, test it, and look for others."""
    jobs = [partial(tracking.confirmed, own) for own in standing.points.values()]
    found = analyst.whole.chain.resources.side_by_side(jobs)
    points, has_news = {}, False
    for (view, before), after in zip(standing.points.items(), found, strict=True):
        news = _news(before, after)
        wary = {s: replace(s, distrusts_origin=True) for s in after.states if s.constraint in news}
        points[view], has_news = after.with_states(wary), has_news or bool(news)
    return replace(estimated(analyst, replace(standing, points=points)), has_news=has_news)


def _news(before: DesignPoints, after: DesignPoints) -> set[int]:
    """The modes that hold the design, or should, and are not as they were seen."""
    news = set()
    for k, (old, new) in enumerate(zip(before.nearest, after.nearest, strict=True)):
        target, noise = before.goal(k), before.limit_state.noise[before.constraints.modes[k]]
        allowed = _ELSEWHERE + 3 * noise / (old.slope or np.inf)
        if new.beta < min(old.beta, target) - allowed:
            news.add(k)
    return news


def estimated(analyst: Analyst, standing: Standing) -> Verdict:
    """The estimates from the points as they stand, confirmed or not."""
    points = {name: _points_of(demand, standing) for name, demand in analyst.demands.items()}

    def estimate(name: str) -> Estimate:
        demand = analyst.demands[name]
        own, view = demand.constraint, demand.view
        analysis = Analysis(view, view.within(standing.p), own.requirement, own.label)
        is_confirmed = all(standing.points[part].confirmed for part, _ in demand.places)
        found = nearest_estimate(analysis, points[name], is_confirmed)
        found = with_cases_summed(analysis, found) if is_confirmed and not own.cost else found
        return replace(found, target_beta=own.beta)

    return Verdict(standing, {name: estimate(name) for name in analyst.demands}, points, False)


def _points_of(demand: Demand, standing: Standing) -> dict[int, list[DesignPoint]]:
    """All points of each mode of a requirement, in the view that has them all."""
    views = dict.fromkeys(view for view, _ in demand.places)
    known = {v: (standing.points[v].nearest, v.embedding(demand.view, standing.p)) for v in views}
    points = {}
    for name, (view, k) in zip(demand.constraint.requirement.modes, demand.places, strict=True):
        own, (nearest, embedding) = standing.points[view], known[view]
        found = own.confirmed.get(int(own.constraints.modes[k]), [nearest[k]])
        places = view.places[:, None] == demand.view.places if found[0].cases else None
        points[demand.view.modes.position[name]] = [embedded(p, embedding, places) for p in found]
    return points


def corrections(
    verdict: Verdict, goals: Mapping[str, float], costly: Mapping[str, bool]
) -> dict[str, float]:
    """Other indices to require, where an estimate misses its goal or a system exceeds it at a cost.

    The cycles see each mode at its own design point, and modes that fail together belong at their
    joint one. The difference is made up by an offset.
    """
    required, changed = verdict.standing.required, {}
    for name, goal in goals.items():
        excess, tolerance = verdict.estimates[name].beta - goal, verdict.tolerance(name)
        is_wasteful = costly.get(name) and max(study_thresholds.JOINT_TOLERANCE, tolerance) < excess
        if not excess >= -tolerance or (is_wasteful and np.isfinite(excess)):
            changed[name] = required[name] - float(np.clip(np.nan_to_num(excess), -1, 1))
    return changed
