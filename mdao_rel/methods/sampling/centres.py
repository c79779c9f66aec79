"""Where importance sampling begins: the nearest point of each region in which an event occurs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form.confirmation import at_origin
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.global_search import find_regions
from mdao_rel.methods.form.joint_point import cut_sets_of, linear_joint_point
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Status, run_together
from mdao_rel.methods.sampling.runs import Runs, SearchBudgetError

Points = Mapping[int, Sequence[DesignPoint]]

_TOLERANCE = 0.05
_SAME_REGION = 0.5
_MOST_CENTRES = 200
# A region whose index is this much above the least is left to the wide distribution of the mixture.
_WINDOW = 2.5
# A sampled index this much above the least shows that the window began too near.
_SURPRISE = 1.0


def find_centres(
    runs: Runs,
    points: Points | None,
    within: float,
    least_index: float = 0.0,
    leads: Sequence[Array] = (),
) -> list[Array]:
    """The known design points or new ones, and those of further regions that scouts come upon.

    The window of interest starts at the nearest point, or at `least_index` if that is farther.
    A search that fails or runs out of its budget leaves what was found before it.
    """
    centres = _thinned(leads, least_index)
    with suppress(ConvergenceError, SearchBudgetError):
        by_mode = _mode_points(runs, points, least_index)
        runs.margin.scales = np.array([_scale(found[0]) for found in by_mode])
        centres = _thinned([*_linear_centres(runs, by_mode), *leads], least_index)
        if not runs.is_origin_safe():  # scouts would look for the safe side
            return centres
        limits: dict[str, Any] = {"patience": 2, "within": within, "least_index": least_index}
        margin = Margin(runs.margin, 0)
        search = find_regions(margin, [], _TOLERANCE, explained=centres, or_broken=True, **limits)
        regions = run_together(runs.margin, [search])[0]
        found = [point.u for point in regions.points]
        centres = _thinned([*centres, *found, *regions.stalls, *regions.flanks], least_index)
    return centres


def overlooked_centres(
    runs: Runs, points: Points | None, within: float, known: Sequence[Array], pf: float
) -> list[Array]:
    """Regions that matter after all, where sampling has found far less than `known` promised.

    The first search stops a little beyond the nearest point. If that point's region is narrow, a
    much farther one can hold most of the probability.
    """
    index = min(float(-special.ndtri(pf)), within)
    nearest = min(map(np.linalg.norm, known), default=0.0)
    if index < nearest + _SURPRISE or not (known or len(runs.margin.modes) > 1):
        return []
    scales = runs.margin.scales
    centres = find_centres(runs, points, within, index)
    runs.margin.scales = scales  # those of the samples taken so far
    new = [c for c in centres if all(np.linalg.norm(c - u) > _SAME_REGION for u in known)]
    return [c for c in new if special.ndtr(-np.linalg.norm(c)) > 0.1 * runs.goal.cov * pf]


def _scale(plane: DesignPoint) -> float:
    """The margin's change over one deviation. Where it is flat, its slope is only rounding."""
    return max(plane.slope, abs(plane.value) / MAX_INDEX) or 1.0


def _mode_points(
    runs: Runs, points: Points | None, least_index: float
) -> list[Sequence[DesignPoint]]:
    limit_state, modes = runs.for_searches, runs.margin.modes
    if points is not None:
        return [points[mode] for mode in modes]
    origin = at_origin(limit_state)
    found = {mode: origin[mode] for mode in modes}
    rough = _linear_centres(runs, [[point] for point in found.values()])
    farthest = max(min(map(np.linalg.norm, rough), default=np.inf), least_index) + 2 * _WINDOW
    near = [mode for mode in modes if not farthest < origin[mode].beta < np.inf]
    local = partial(find_design_point, check_saddle=False, look_around=False)
    searches = [local(Margin(limit_state, mode), None, _TOLERANCE) for mode in near]
    found |= dict(zip(near, run_together(limit_state, searches), strict=True))
    return [[found[mode]] for mode in modes]


def _linear_centres(runs: Runs, by_mode: Sequence[Sequence[DesignPoint]]) -> list[Array]:
    """The nearest points of the cut sets of the linearised modes."""
    centres: list[Array | None] = []
    for members in cut_sets_of(runs.event) or ():
        first, *others = (by_mode[k] for k in members)
        if not others:  # the plane that holds a mode's branches lies nowhere near their points
            centres += [u for _, u in first[0].support if first[0].branches]
        for point in first:
            planes = [point, *(found[0] for found in others)]
            is_equivalent = point.branches and not others
            if not is_equivalent and all(plane.status is not Status.STALLED for plane in planes):
                centres.append(linear_joint_point(planes))
    return [centre for centre in centres if centre is not None]


def _thinned(centres: Sequence[Array], least_index: float) -> list[Array]:
    kept: list[Array] = []
    for centre in sorted(centres, key=np.linalg.norm):
        nearest = max(float(np.linalg.norm(kept[0])), least_index) if kept else MAX_INDEX
        limit = min(nearest + _WINDOW, MAX_INDEX)
        if np.linalg.norm(centre) > limit or len(kept) == _MOST_CENTRES:
            break
        if not kept or np.linalg.norm(np.array(kept) - centre, axis=1).min() > _SAME_REGION:
            kept.append(centre)
    return kept
