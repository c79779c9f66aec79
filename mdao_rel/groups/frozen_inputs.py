"""Writes what the tracker knows into the inputs of a formulation's components."""

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.components.base import sensitivities
from mdao_rel.components.performance import Role
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.formulations import RbdoGroup
from mdao_rel.groups.tracker import Track, Tracker
from mdao_rel.methods.searches import Status


def install(
    problem: om.Problem,
    group: RbdoGroup,
    tracker: Tracker,
    space: DesignSpace,
    searches: bool,
    turns: bool,
) -> None:
    """Set up the next run of the driver.

    With `searches` the components look for their points from the tracks' directions, and with
    `turns` they also give the partials of those directions.
    """
    rows, measured = tracker.rows, group.measured
    tracks = tracker.tracks[: len(rows)]

    def put(comp: str, **inputs: Array | float) -> None:
        for name, value in inputs.items():
            problem.set_val(f"reliability.{comp}.{group.searchers[comp].own_name(name)}", value)

    for searcher in group.searchers.values():
        searcher.options["turning"] = turns
    group.set_required(tracker.required)
    # A search from a point that was never searched for would skip its test for a saddle.
    is_known = np.array(
        [[t.role is not Role.MEANS and t.point.status is Status.FOUND] for t in tracks]
    )
    scales = _scales(tracker, space, tracks)
    frozen = _frozen(tracker, tracks, scales)
    if measured < len(rows):
        inputs = {"start": is_known * [track.point.u for track in tracks]}
        if group.freezes:
            inputs = _as_indices(frozen, tracker, scales, searches)
        put("form", **{name: values[measured:] for name, values in inputs.items()})
    if not measured:
        return
    problem.set_val("reliability.targets.beta", [tracker.target(t) for t in tracks[:measured]])
    group.set_scales(scales)
    problem.set_val("reliability.from_measure.slope", scales[:measured])
    rivals = [rival for rival in tracker.tracks[len(rows) :] if rival.row < measured]
    put("rivals", **_frozen(tracker, rivals, scales[:measured]))
    if not group.freezes:
        put("measure", start=(is_known * [track.point.direction for track in tracks])[:measured])
        return
    if searches:
        frozen["role"][frozen["role"] == Role.SHARED] = Role.OWN
    put("measure", search=float(searches), **{name: v[:measured] for name, v in frozen.items()})


def _as_indices(
    frozen: dict[str, Array], tracker: Tracker, scales: Array, searches: bool
) -> dict[str, Array]:
    """A single-loop measure's inputs recast for the component that gives indices."""
    tracks = tracker.tracks[: len(scales)]
    role, start, offset = (frozen[name].copy() for name in ("role", "anchor", "offset"))
    for row in np.flatnonzero(role == Role.OWN):
        start[row] = tracker.target(tracks[row]) * frozen["start"][row]
        offset[row] = -tracks[row].point.gradient @ start[row]
    role[role != Role.MEANS] = Role.OWN if searches else Role.SHARED
    slope = np.where(frozen["slope"] > 0, frozen["slope"], scales)
    return {
        "role": role,
        "start": start,
        "offset": offset,
        "slope": slope,
        "towards": frozen["start"],
    }


def _scales(tracker: Tracker, space: DesignSpace, tracks: list[Track]) -> Array:
    """The margin that one unit of each row's index is worth, kept clear of zero."""
    points = [track.point for track in tracks]
    to_design = sensitivities(tracker.margins, tracker.rows.modes, points)[:, space.columns]
    least = 1e-4 * np.linalg.norm(to_design * space.scales, axis=1)
    scales = np.maximum([point.slope for point in points], least)
    return np.where(scales > 0, scales, 1.0)


def _frozen(tracker: Tracker, tracks: list[Track], scales: Array) -> dict[str, Array]:
    """The inputs of a single-loop measure, with a spare row wherever there is no track."""
    margins, count = tracker.margins, len(scales)
    role = np.full(count, float(Role.NONE))
    offset, slope = np.zeros((2, count))
    start, anchor = np.zeros((2, count, margins.size))
    for track in tracks:
        row, point = track.row, track.point
        role[row], start[row], slope[row] = track.role, point.direction, point.slope
        if track.anchor is not None:
            anchor[row], offset[row] = track.anchor, -point.gradient @ track.anchor
        elif track.role is Role.MEANS:
            at_means = margins.values_at_inputs(margins.scatter.means[None])[0]
            at_origin = point.value - point.gradient @ point.u
            # A mode without scatter must end clear of zero, or rounding would decide its fate.
            clearance = 0.01 * scales[row] * (point.slope == 0)
            if row < tracker.rows.fixed and point.beta < 0:
                slope[row] = 0  # the scatter of a design that fails is no guide to a safe one's
            offset[row] = at_origin - at_means[tracker.rows.modes[row]] - clearance
    return {"role": role, "start": start, "anchor": anchor, "offset": offset, "slope": slope}
