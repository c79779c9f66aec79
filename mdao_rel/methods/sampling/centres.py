"""Where importance sampling begins: the nearest point of each region in which an event occurs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.design_point import find_design_point
from mdao_rel.methods.global_search import find_regions
from mdao_rel.methods.joint_point import cut_sets_of, linear_joint_point
from mdao_rel.methods.sampling.runs import Runs, SearchBudgetError
from mdao_rel.methods.searches import REACH, DesignPoint, Margin, Status, run_together
from mdao_rel.methods.survey import at_origin

Points = Mapping[int, Sequence[DesignPoint]]

_TOLERANCE = 0.05
_SAME_REGION = 0.5
_MOST_CENTRES = 200
# A region whose index is this much above the least is left to the wide law of the mixture.
_WINDOW = 2.5


def find_centres(runs: Runs, points: Points | None, within: float) -> list[Array]:
    """The known design points or new ones, and those of further regions that scouts come upon.

    A search that fails or runs out of its budget leaves what was found before it.
    """
    centres: list[Array] = []
    with suppress(ConvergenceError, SearchBudgetError):
        by_mode = _mode_points(runs, points)
        slopes = np.array([found[0].slope for found in by_mode])
        runs.margin.scales = np.where(slopes > 0, slopes, 1.0)
        centres = _thinned(_linear_centres(runs, by_mode))
        search = find_regions(
            Margin(runs.margin, 0),
            [],
            _TOLERANCE,
            patience=2,
            within=within,
            explained=centres,
            or_broken=True,
        )
        regions = run_together(runs.margin, [search])[0]
        found = [point.u for point in regions.points]
        centres = _thinned([*centres, *found, *regions.stalls, *regions.flanks])
    return centres


def _mode_points(runs: Runs, points: Points | None) -> list[Sequence[DesignPoint]]:
    margins, modes = runs.for_searches, runs.margin.modes
    if points is not None:
        return [points[mode] for mode in modes]
    origin = at_origin(margins)
    found = {mode: origin[mode] for mode in modes}
    rough = _linear_centres(runs, [[point] for point in found.values()])
    horizon = min(map(np.linalg.norm, rough), default=np.inf) + 2 * _WINDOW
    near = [mode for mode in modes if not horizon < origin[mode].beta < np.inf]
    searches = [
        find_design_point(
            Margin(margins, mode), None, _TOLERANCE, check_saddle=False, look_around=False
        )
        for mode in near
    ]
    found |= dict(zip(near, run_together(margins, searches), strict=True))
    return [[found[mode]] for mode in modes]


def _linear_centres(runs: Runs, by_mode: Sequence[Sequence[DesignPoint]]) -> list[Array]:
    """The nearest points of the cut sets of the linearised modes."""
    centres = []
    for members in cut_sets_of(runs.event) or ():
        first, *others = (by_mode[k] for k in members)
        for point in first:
            planes = [point, *(found[0] for found in others)]
            if all(plane.status is not Status.STALLED for plane in planes):
                centres.append(linear_joint_point(planes))
    return [centre for centre in centres if centre is not None]


def _thinned(centres: Sequence[Array]) -> list[Array]:
    kept: list[Array] = []
    for centre in sorted(centres, key=np.linalg.norm):
        limit = min(np.linalg.norm(kept[0]) + _WINDOW, REACH) if kept else REACH
        if np.linalg.norm(centre) > limit or len(kept) == _MOST_CENTRES:
            break
        if not kept or np.linalg.norm(np.array(kept) - centre, axis=1).min() > _SAME_REGION:
            kept.append(centre)
    return kept
