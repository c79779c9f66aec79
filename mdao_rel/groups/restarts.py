"""When the cycles are run again: after a failure, or where an optimum may not be the best."""

from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import plateau, thresholds, tracking
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.loop import Loop


def optimize(loop: Loop, start: CycleState) -> CycleState:
    """Run the cycles, and run them again where that is known to help."""
    state = _with_double_loop(loop, start)
    if loop.driven.is_gradient_free:
        return _narrowed(loop, state) if state.success and loop.judge.is_rough else state
    if not state.success and (p := _safe_design(loop, state)) is not None:
        other = _with_double_loop(loop, _started_at(loop, start, p, state.driver_runs))
        state = other if other.success else _back_at(loop, state, other)
    return _off_plateaus(loop, state) if state.success else state


def _started_at(loop: Loop, start: CycleState, p: Array, driver_runs: int) -> CycleState:
    loop.driven.set_design(p)
    points = tracking.started(start.points.constraints, loop.driven.bound.at(p))
    points = replace(points, required=start.points.required)
    return CycleState(start.formulation, points, driver_runs)


def _back_at(loop: Loop, best: CycleState, latest: CycleState) -> CycleState:
    """Return to an earlier design, so that it is the last case of the record."""
    best = replace(best, driver_runs=latest.driver_runs)
    try:
        loop.driven.record(best, best.points.design.p)
    except ConvergenceError as error:
        return best.failed(best.message if not best.success else str(error))
    return best


def _with_double_loop(loop: Loop, start: CycleState) -> CycleState:
    """Frozen points can lead far astray from a poor start, so the double loop gets a turn too."""
    state = loop.cycles(start)
    if state.success or not state.may_restart or start.formulation._searches:
        return state
    again = _started_at(loop, start, start.points.design.p, state.driver_runs)
    points = again.points
    wary = tuple(replace(s, distrusts_origin=points.is_fixed(s)) for s in points.states)
    again = replace(again, points=replace(points, states=wary), may_restart=False)
    return loop.cycles(replace(again, formulation=state.fallen_back().formulation))


def _safe_design(loop: Loop, failed: CycleState) -> Array | None:
    """A larger or smaller design that looks safe, where slopes have led to none.

    On a resonance, say, every small step leads to a design that is as bad.
    """
    points, space = failed.points, loop.space
    is_short = any(failed.slack(name) < -thresholds.ACTIVE_SLACK for name in points.required)
    weak = [s for s in points.worst() if s.point.beta < points.goal(s.constraint)]
    if not (is_short and weak and (points.constraints.polarity > 0).all()):
        return None
    ends = np.array([points.goal(s.constraint) * s.point.alpha for s in weak[:3]])
    u, here = np.vstack([0 * ends[0], ends, -ends]), points.parameters
    modes, tried = [*map(points.mode, weak)], {here.tobytes()}
    for factor in thresholds.RESTART_FACTORS:
        p = here.copy()
        p[space.columns] = np.clip(factor * here[space.columns], space.lower, space.upper)
        if p.tobytes() not in tried:
            tried.add(p.tobytes())
            limit_state = loop.driven.bound.at(p).limit_state
            if all((limit_state.values(row[None])[0, modes] > 0).all() for row in u):
                return p if np.isfinite(limit_state.values(u[:1])).all() else None
    return None


def _off_plateaus(loop: Loop, best: CycleState) -> CycleState:
    """Search again from where a flat valley ends."""
    driven, space = loop.driven, loop.space
    for _ in range(thresholds.MOST_PLATEAUS):
        try:
            if (p := plateau.way_off(best.points, space, driven.bound.at)) is None:
                break
            points, _ = tracking.linearized(best.points, driven.bound.at(p), np.zeros(0))
        except ConvergenceError:  # the model does not run so far along the valley
            break
        driven.set_design(p)
        other = loop.cycles(replace(best, points=points))
        before, after = (space.scaled_objective(s.points.design) for s in (best, other))
        if not (other.success and after < before - thresholds.NO_GAIN):
            return _back_at(loop, best, other)
        best = other
    return best


def _narrowed(loop: Loop, best: CycleState) -> CycleState:
    """Search again close to a design that a population has left well short of an optimum."""
    space, limit, gained = loop.space, np.inf, np.inf
    for narrowing in range(thresholds.MOST_NARROWINGS + 1):
        gain, length = space.descent(best.points.design, best.points.slacks())
        # On a curved constraint, slopes promise more than is there.
        if min(gain, gained) < thresholds.POPULATION_GAIN:
            return best
        if narrowing == thresholds.MOST_NARROWINGS:
            break
        limit = min(2 * length, limit / 2, thresholds.POPULATION_BOX)
        other = replace(loop.cycles(replace(best, move_limit=limit)), move_limit=np.inf)
        before, after = (space.scaled_objective(s.points.design) for s in (best, other))
        gained = before - after
        if not other.success or gained < 0:
            return _back_at(loop, best, other)
        best = other
    doubt = " It was still improving: start again from it, or try 'ga+slsqp'."
    return replace(best, message=best.message + doubt)
