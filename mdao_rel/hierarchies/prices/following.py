"""Brings a view's design points to a new design, by inverse FORM from where they were."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdao_rel.components.performance import Role
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import exchange, thresholds, tracking
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import Margin, run_together, snapped
from mdao_rel.models.design import Design

# A plane at the origin that lies this much farther out than the design point did is no guide.
_MISLEADING = 1.0
# A point at this many roots of its slack from the true one is wrong by a fraction of that slack.
_ROUGHNESS = 0.5
# Modes that are far off share a run within this distance.
_FAR_SHARING = 1.0


def followed(
    before: DesignPoints, design: Design, targets: Mapping[str, float], radii: Mapping[str, float]
) -> DesignPoints:
    """Each near mode at the worst point of its target's sphere, to within its radius.

    A mode that is far from its target is judged by its plane at the origin, which all share.
    """
    names = [own.name for own in before.constraints.singles]
    states = (
        replace(own, radius=radii[names[own.constraint]], role=Role.OWN, planned=own.point)
        for own in before.states
    )
    before = replace(before, required=targets, states=tuple(states))
    points, kept = tracking.moved(before, design, {}), []
    for old, new in zip(before.states, points.states, strict=True):
        if np.isnan(new.point.value):
            raise design.limit_state.failure()
        was_searched = old.point.u.any() and np.isfinite(old.point.beta)
        is_misled = was_searched and new.point.beta > old.point.beta + _MISLEADING
        is_misled = is_misled and old.point.beta < thresholds.FARTHEST_INDEX
        new = replace(old, distrusts_origin=True) if is_misled else new
        kept.append(new if points.is_near(new) else replace(new, planned=None))
    points = _tested(replace(points, states=tuple(kept)))
    points = exchange.with_leads(points, thresholds.JUMP_ANGLE)
    return exchange.sorted_out(_searched(points), thresholds.JUMP_ANGLE)


def _tested(points: DesignPoints) -> DesignPoints:
    """Run the far modes once near their targets, since a skewed response outruns its plane."""
    far = [own for own in points.primary if own.point.slope and not points.is_near(own)]
    runs = list(points.runs(far, _FAR_SHARING))
    values = run_together(
        points.limit_state,
        [Margin(points.limit_state, points.mode(own)).values(u[None]) for own, u, _ in runs],
    )
    misled = {}
    for (own, u, _), (value,) in zip(runs, values, strict=True):
        loss = (own.point.value + own.point.gradient @ u - value) / own.point.slope
        if not own.point.beta - 2 * max(loss, 0) > points.target(own) + thresholds.SPARE_INDEX:
            misled[own] = replace(own, distrusts_origin=True)
    return points.with_states(misled)


def with_news(points: DesignPoints, leads: Sequence[PointState]) -> DesignPoints:
    """Add those points of another design at which this one is clearly worse than it was seen."""
    news, nearest = [], points.nearest
    for lead in leads:
        known, target, alpha = nearest[lead.constraint], points.target(lead), lead.point.alpha
        is_followed = points.is_near(points.states[lead.constraint])
        if target > 0 and not (
            is_followed and np.linalg.norm(alpha - known.alpha) < thresholds.DISTINCT_ANGLE
        ):
            u, mode = snapped(target * alpha), points.mode(lead)
            value = points.limit_state._values_of(u[None], [(0, mode)])[0, mode]
            seen = known.slope * (known.beta - target) if np.isfinite(known.beta) else known.value
            noise = thresholds.NOISE_WIDTH * points.limit_state.noise[mode]
            if value < seen - noise - thresholds.HOLDING_SPARE * lead.point.slope - 0.5 * max(
                seen, 0
            ):
                news.append(replace(lead, distrusts_origin=True))
    wary = {
        points.states[own.constraint]: own
        for own in news
        if not points.is_near(points.states[own.constraint])
    }
    further = [own for own in news if own not in wary.values()]
    return replace(points, states=(*points.with_states(wary).states, *further)) if news else points


def distance(points: DesignPoints, state: PointState) -> float:
    """How far a state's point lies from where its own slope leads."""
    return float(np.linalg.norm(points.wanted(state) - state.point.u))


def _searched(points: DesignPoints) -> DesignPoints:
    """Modes whose points lie close share a first run, which is often all that they need."""
    near, changed = points.near(), {}
    smooth = [state for state in near if not state.point.is_on_kink]
    with suppress(ConvergenceError):  # a search steps back from a run that fails
        changed = points.linearized_at({state: u for state, u, _ in points.runs(smooth)})

    def is_settled(state: PointState) -> bool:
        slack = np.clip(state.point.beta - points.target(state), 0, 4)
        allowed = max(state.radius, _ROUGHNESS * slack**0.5)
        return state.point.slope > 0 and distance(points, state) <= allowed

    open_ = [state for state in near if not (state in changed and is_settled(changed[state]))]
    searches = [
        find_performance_point(
            Margin(points.limit_state, points.mode(state)),
            points.target(state),
            state.point.alpha,
            state.radius,
            check_saddle=False,
        )
        for state in open_
    ]
    for state, end in zip(open_, run_together(points.limit_state, searches), strict=True):
        changed[state] = replace(state, point=tracking.bounding(end, points.target(state)))
    return points.with_states(changed)
