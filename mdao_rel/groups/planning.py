"""Where the model is run for each design point while the driver moves the design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.components.performance import Role
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import Correction, DesignPoints, PointState
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.methods.form.searches import DesignPoint, snapped


def planned(points: DesignPoints, sharing: float = 0.0, *, at_means: bool = False) -> DesignPoints:
    """Choose where each mode is run. Those within `sharing` of each other get one run."""
    points = points.weighed()
    plan = {
        s: PointState(s.constraint, s.point, radius=s.radius, distrusts_origin=s.distrusts_origin)
        for s in points.states
    }
    for state, u, is_alone in () if at_means else points.runs(points.near(), sharing):
        role, shared = (Role.OWN, None) if is_alone else (Role.SHARED, u)
        plan[state] = replace(plan[state], role=role, shared_point=shared, planned=state.point)
    return points.with_states(plan)


def through_the_means(
    points: DesignPoints, scales: Array, sharing: float, *, only_kinks: bool
) -> DesignPoints:
    """Let the run at the means stand in for the planned ones, where that saves runs.

    A mode's margin there is scaled and tilted until it has the value and the slopes of its design
    point. That is the first-order consistency of Alexandrov and others (2001), so the cycles still
    end at the true optimum. It also serves a point on a kink, where one run would see one face.
    `scales` are those of the parameters, and zero where the driver does not move them.
    """
    lone = [s for s in points.near() if not (s.distrusts_origin or points.has_several(s))]
    count = len({u.tobytes() for _, u, _ in points.runs(lone, sharing)})
    if only_kinks or count + points.design.needs_a_run_at_means < thresholds.LEAST_RUNS_TO_SAVE:
        lone = []
    lone += [s for s in points.near() if s.point.is_on_kink and s not in lone]
    if not lone:
        return points
    places = [points.states.index(state) for state in lone]
    astray = [s for s in lone if np.linalg.norm(points.wanted(s) - s.point.u) > 1]
    where = {state: u for state, u, _ in points.runs(astray, sharing)}
    points = points.with_states(points.linearized_at(where))
    lone = [points.states[k] for k in places]
    found = zip(lone, _corrections(points, lone, scales, sharing), strict=True)
    return points.with_states(
        {
            s: replace(s, role=Role.MEANS, shared_point=None, correction=c, planned=s.point)
            for s, c in found
            if c
        }
    )


def _corrections(
    points: DesignPoints, states: Sequence[PointState], scales: Array, sharing: float
) -> list[Correction | None]:
    """Each state's correction, or None where the margin at the means is no guide to it."""
    limit_state, modes = points.limit_state, np.array([*map(points.mode, states)])
    means = np.zeros((len(states), limit_state.size)), modes, np.ones(len(states), dtype=bool)
    values, to_p = limit_state.mode_values(*means), limit_state.mode_derivatives(*means)[1]
    true = sensitivities(limit_state, modes, [state.point for state in states])
    likeness = (unit(true * scales) * unit(to_p * scales)).sum(axis=1)
    sizes = np.linalg.norm(np.array([true, to_p]) * scales, axis=2)
    gains = likeness * sizes[0] / np.maximum(sizes[1], 1e-300)
    is_guide = (likeness > thresholds.LEAST_LIKENESS) & (
        np.abs(np.log(gains.clip(1e-9))) < np.log(thresholds.MOST_GAIN)
    )
    corrections: list[Correction | None] = []
    for k, point in enumerate(state.point for state in states):
        gain = float(gains[k]) if is_guide[k] else 0.0
        tilt = true[k] - gain * to_p[k]
        offset = (
            point.slope * np.nan_to_num(point.beta) - gain * values[k] - tilt @ points.parameters
        )
        is_served = point.slope > 0 and (is_guide[k] or point.is_on_kink)
        corrections.append(Correction(gain, tilt, float(offset), sharing) if is_served else None)
    return corrections


def further_inputs(points: DesignPoints, measured: int, count: int) -> dict[str, Array]:
    """The inputs of `count` rows, for the points that no other component holds.

    These are planes that hold branches, secondary points, and then the places of earlier ones.
    """
    limit_state, p, rows = points.limit_state, points.parameters, list[tuple[Any, ...]]()

    def matching(k: int, point: DesignPoint, anchor: Array, gain: float) -> tuple[Any, ...]:
        """A row with the value and the slopes of a plane, from a run at another point."""
        at = anchor[None], points.constraints.modes[[k]]
        tilt = (sensitivities(limit_state, at[1], [point]) - gain * limit_state.sensitivities(*at))[
            0
        ]
        rest = (gain * limit_state.mode_values(*at)[0] + tilt @ p) / point.slope
        offset = point.beta - points.least_index(k) - rest
        return at[1][0], anchor, gain / point.slope, offset, tilt / point.slope

    each = enumerate(map(points.branched.get, points.constraints.modes.tolist()))
    planes = [(k, point) for k, point in each if point and np.isfinite(point.beta)]
    planes.sort(key=lambda own: own[1].beta - points.least_index(own[0]))
    rows += [matching(k, point, point.u, 1.0) for k, point in planes[:count]]
    rivals, earlier = points.rivals(measured), [s for s in points.earlier if s.role is Role.OWN]
    for state in [*(s for s in points.secondary if s not in rivals), *earlier]:
        k, level = state.constraint, points.least_index(state.constraint)
        if state.correction:
            rows.append(matching(k, state.point, 0 * state.point.u, state.correction.gain))
        elif 0 < level < thresholds.FARTHEST_INDEX:
            anchor = snapped(level * state.point.alpha)
            rows.append((points.mode(state), anchor, 1 / points.margin_scales[k], 0.0, 0 * p))
    spare = -1.0, np.zeros(limit_state.size), 1.0, 0.0, 0 * p
    columns = map(np.array, zip(*[*rows, *[spare] * count][:count], strict=True))
    return dict(zip(("mode", "anchor", "gain", "offset", "tilt"), columns, strict=True))
