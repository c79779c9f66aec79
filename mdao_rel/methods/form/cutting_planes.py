"""Nearest points of intersections: the design point on a kink, where faces of a margin meet."""

from collections.abc import Sequence

import numpy as np

from mdao_rel.arrays import unit
from mdao_rel.methods.bundle import least_distance
from mdao_rel.methods.form.probes import has_ties, nudged
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Search, snapped

_LOCAL = 0.02


def descend_kink(
    margin: Margin, history: Sequence[DesignPoint], tolerance: float
) -> Search[DesignPoint | None]:
    """The nearest failing point by cutting planes, from the linearisations of a stalled search."""
    cuts = [cut for cut in history[-8:] if cut.slope > 0]
    for _ in range(60):
        if not cuts:
            return None
        normals = np.array([cut.alpha for cut in cuts])
        solved = least_distance(normals, np.array([cut.beta for cut in cuts]))
        if solved is None or not 0 < np.linalg.norm(solved[0]) < MAX_INDEX:
            cuts = cuts[1:]
            continue
        u = snapped(solved[0])
        active = [(w / cut.slope, cut) for w, cut in zip(solved[1], cuts, strict=True) if w > 1e-9]
        if not active:
            return None
        total = sum(weight for weight, _ in active)
        gradient = np.sum([weight * cut.gradient for weight, cut in active], axis=0) / total
        value = yield from margin.value(u)
        if np.isnan(value):
            return None
        slope = float(np.linalg.norm(gradient))
        # Differences taken right on a kink mix its faces, so stop short of that.
        if abs(value) > slope * max(margin.tolerances(tolerance, u, slope)[0], 1e-5):
            # A cut that overestimates the margin here would cut off part of the failure set.
            cuts = [c for c in cuts if c.value + c.gradient @ (u - c.u) <= value + 1e-9 * slope]
            places = [nudged(u, 1e-3) if has_ties(u) else u]
        elif far := [cut for _, cut in active if np.linalg.norm(cut.u - u) > _LOCAL]:
            places = [snapped(u + 0.25 * _LOCAL * unit(cut.u - u)) for cut in far]
            cuts = [cut for cut in cuts if np.linalg.norm(cut.u - u) <= _LOCAL]
        else:
            support = tuple((weight / total, cut.u) for weight, cut in active)
            return DesignPoint(u, value, gradient, support=support)
        for place in places:
            cut = yield from margin.linearized(place)
            if not cut.slope > 0:
                return None
            cuts = [*cuts[-(2 * len(u) + 8) :], cut]
    return None
