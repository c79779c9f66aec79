"""The joint design point of a cut set: the nearest point at which all of its modes fail."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.events.algebra import Event, cut_sets
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.bundle import least_distance
from mdao_rel.methods.form.confirmation import at_origin
from mdao_rel.methods.form.linearized import LinearizedEvent
from mdao_rel.methods.form.searches import (
    MAX_INDEX,
    DesignPoint,
    Margin,
    Search,
    Status,
    Want,
    run_together,
    snapped,
)
from mdao_rel.methods.limit_state import LimitStateFunction

MOST_CUT_SETS = 2000
_MOST_SEARCHED = 24
_MOST_REBUILT = 200
_TOLERANCE = 2e-3
_FARTHEST_START = 12.0
# A cut set whose index is this much above the least adds too little to be worth a search.
_WINDOW = 1.5


def is_series(event: Event | str) -> bool:
    """Whether any one mode brings the event about."""
    if isinstance(event, str):
        return True
    return event.kind != "not" and event.threshold == 1 and all(map(is_series, event.operands))


def cut_sets_of(event: Event) -> Sequence[tuple[int, ...]] | None:
    """The minimal cut sets as places in `event.names`; None if not monotone, or too many."""
    if is_series(event):
        return [(k,) for k in range(len(event.names))]
    try:
        return Diagram(event).minimal_cut_sets(MOST_CUT_SETS)
    except InputError:  # past the diagram's size limit
        return None


def linear_joint_point(planes: Sequence[DesignPoint]) -> Array | None:
    """The nearest point at which all these linearisations fail, or None if there is none."""
    indices = np.array([plane.beta for plane in planes])
    if np.isposinf(indices).any():
        return None
    binding = np.isfinite(indices)
    normals = np.array([plane.alpha for plane in planes])
    solved = least_distance(normals[binding], indices[binding])
    return None if solved is None else solved[0]


def at_joint_points(limit_state: LimitStateFunction, linear: LinearizedEvent) -> LinearizedEvent:
    """The event with the modes of each likely cut set linearised where they fail together."""
    sets = cut_sets_of(linear.event)
    if sets is None:
        return linear
    distances = {members: _distance([linear.planes[k] for k in members]) for members in sets}
    limit = min(distances.values(), default=0.0) + _WINDOW
    likely = [
        members
        for members in sorted(sets, key=distances.__getitem__)
        # Planes of one mode bound the failure around the origin, and meet nowhere.
        if len(members) == len(set(linear.modes[list(members)])) > 1
        and distances[members] <= limit
        and all(
            linear.planes[k].beta < np.inf and not linear.planes[k].is_equivalent for k in members
        )
    ]
    searched = likely[:_MOST_SEARCHED]
    searches = [
        _joint_planes(limit_state, linear.modes[list(members)], [linear.planes[k] for k in members])
        for members in searched
    ]
    names, doubts = linear.event.names, []
    table = dict(zip(names, zip(linear.modes, linear.planes, strict=True), strict=True))
    rebuilt = {members: [names[k] for k in members] for members in sets}
    for number, planes in enumerate(run_together(limit_state, searches)):
        members = searched[number]
        if planes is None:
            doubts.append(f"No joint design point of {', '.join(rebuilt[members])} was found")
            continue
        for place, (k, plane) in enumerate(zip(members, planes, strict=True)):
            if not is_same_plane(plane, linear.planes[k]):
                rebuilt[members][place] = f"{names[k]} (joint {number})"
                table[rebuilt[members][place]] = linear.modes[k], plane
    is_curved = len(table) > len(names)
    if is_curved and (len(likely) > len(searched) or len(sets) > _MOST_REBUILT):
        doubts.append("The event has too many cut sets to linearise each at its joint design point")
    elif is_curved:
        event = cut_sets(*rebuilt.values())
        modes, found = zip(*(table[name] for name in event.names), strict=True)
        linear = LinearizedEvent(event, np.array(modes), found)
    advice = ", so curved modes are taken at their own design points. Check by sampling."
    return replace(linear, warnings=tuple(doubt + advice for doubt in doubts[-3:]))


def is_same_plane(one: DesignPoint, other: DesignPoint) -> bool:
    turn = np.linalg.norm(one.alpha - other.alpha)
    return one is other or bool(turn < _TOLERANCE and abs(one.beta - other.beta) < _TOLERANCE)


def _distance(planes: Sequence[DesignPoint]) -> float:
    point = linear_joint_point(planes)
    return np.inf if point is None else float(np.linalg.norm(point))


def _joint_planes(
    limit_state: LimitStateFunction, modes: Indices, own: Sequence[DesignPoint]
) -> Search[list[DesignPoint] | None]:
    """Each mode's linearisation at or beside the joint design point; None if there is none."""
    binding = [k for k, plane in enumerate(own) if plane.beta > -np.inf]
    if len(binding) < 2:
        return list(own)
    start = linear_joint_point(own)
    if start is None or np.linalg.norm(start) > _FARTHEST_START:
        start = np.mean([own[k].u for k in binding], axis=0)
    joint = yield from _descend(limit_state, modes[binding], snapped(start))
    if joint is None:
        return None
    planes = list(own)
    for k, plane in zip(binding, joint, strict=True):
        if not is_same_plane(plane, own[k]):
            planes[k] = yield from _onto_surface(Margin(limit_state, modes[k]), plane, own[k])
    return planes


def _descend(
    limit_state: LimitStateFunction, modes: Indices, u: Array
) -> Search[list[DesignPoint] | None]:
    """Sequential quadratic programming with an exact penalty, over all modes at once."""
    values = (yield Want.VALUES_THEN_GRADIENTS, u[None], modes)[0, modes]
    length = 1.0
    for _ in range(60):
        gradients = (yield Want.GRADIENTS, u[None], modes)[0, modes]
        if np.isnan(values).any() or np.isnan(gradients).any():
            return None
        planes = [DesignPoint(u, float(v), g) for v, g in zip(values, gradients, strict=True)]
        slopes = np.array([plane.slope or 1.0 for plane in planes])
        goal = linear_joint_point(planes)
        if goal is None:
            return None
        step = goal - u
        distance = float(np.linalg.norm(step))
        allowed = max(
            Margin(limit_state, mode).tolerances(_TOLERANCE, u, slope)[1]
            for mode, slope in zip(modes, slopes, strict=True)
        )
        if distance <= allowed:
            return planes
        violation = np.maximum(values / slopes, 0).sum()
        # Enough to make the step a descent, even into a narrow wedge.
        growth = float(goal @ goal - u @ u) / max(violation, 1e-9)
        penalty = 2 * max(float(np.linalg.norm(u)), 1.0, growth)
        merit = 0.5 * u @ u + penalty * violation
        length = min(2 * length, 1.0, 3 / distance)
        for _ in range(10):
            trial = snapped(u + length * step)
            values = (yield Want.VALUES_THEN_GRADIENTS, trial[None], modes)[0, modes]
            if 0.5 * trial @ trial + penalty * np.maximum(values / slopes, 0).sum() < merit:
                break
            length /= 2
        else:
            break
        if (u := trial) @ u > MAX_INDEX**2:
            return None
    return planes if distance < 0.1 and violation < 0.01 else None


def _onto_surface(margin: Margin, plane: DesignPoint, own: DesignPoint) -> Search[DesignPoint]:
    """A mode that has failed well before the joint point is linearised at its surface nearby."""
    for _ in range(6):
        depth = -plane.value / plane.slope if plane.slope else np.inf
        if abs(depth) < 0.01:
            break
        if depth > 4:  # too deep to take anything from the cut set, or on a plateau
            is_inside_own = own.alpha @ plane.u > own.beta
            return own if is_inside_own else replace(plane, status=Status.ESTIMATED)
        u = snapped(plane.u - np.clip(depth, -2, 2) * plane.alpha)
        plane = DesignPoint(u, (yield from margin.value(u)), (yield from margin.gradient(u)))
        if np.isnan(plane.beta):
            return own
    return plane


def linearized_jointly(limit_state: LimitStateFunction, linear: LinearizedEvent) -> LinearizedEvent:
    """The event with modes that must fail together linearised where they do so."""
    if is_series(linear.event):
        return linear
    if cut_sets_of(linear.event) is not None:
        return at_joint_points(limit_state, linear)
    origin = at_origin(limit_state)
    finite = [
        (m, p) for m, p in zip(linear.modes, linear.planes, strict=True) if np.isfinite(p.beta)
    ]
    is_curved = any(abs(p.bend) > 0.05 or not is_same_plane(p, origin[m]) for m, p in finite)
    doubt = (
        "The event has a negation or too many cut sets, so its curved modes are taken at their "
        "own design points and not where they fail together. Check by sampling."
    )
    return replace(linear, warnings=(doubt,) * (is_curved and len(set(linear.modes)) > 1))
