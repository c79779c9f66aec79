"""Optima that lie in a flat valley, because a clipped term hides what the design could do.

Where a knock-down factor is clipped at the design point, only a member's area may matter, and
every shape of that area then meets the optimality conditions. The valley can lead to far better
designs where the clip ends.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from mdao_rel.arrays import Array, unit
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.methods.form.branches import flat_inputs
from mdao_rel.methods.form.probes import dense_vectors
from mdao_rel.models.design import Design

# Steps along the valley, in scales: one that shows its curvature, and those that look for its end.
_SHORT_STEP, _LONG_STEPS = 0.1, (0.4, -0.4, 0.8, -0.8, 1.6, -1.6)
# An ordinary optimum has a curvature near one, and a smaller gain is not worth a second search.
_FLAT_CURVATURE, _LEAST_GAIN = 2e-3, 2e-3


def way_off(
    points: DesignPoints, space: DesignSpace, design_at: Callable[[Array], Design]
) -> Array | None:
    """Parameters along a flat valley at which the Lagrangian is lower, if there are any.

    No run is made unless a mode that holds the design has an input without a slope.
    """
    holding, design = points.holding(), points.design
    if not any(flat_inputs(points.limit_state, points.mode(s), s.point).any() for s in holding):
        return None
    u, modes = np.array([s.point.u for s in holding]), [*map(points.mode, holding)]
    slopes = np.array([state.point.slope for state in holding])
    own = space.normals(design)
    is_active = space.rooms(design) < thresholds.INDEX_TOLERANCE * np.linalg.norm(own, axis=1)
    to_p = points.index_gradients(holding)
    normals = np.vstack([own[is_active], to_p[:, space.columns] * space.scales])
    valley = linalg.null_space(unit(normals), rcond=1e-6)
    if not valley.size:
        return None
    along = valley @ dense_vectors(valley.shape[1], 1)[0]
    prices, _ = optimize.nnls(normals.T, -space.downhill(design))

    def lagrangian(there: Design) -> float:
        margins = there.limit_state.values(u)[np.arange(len(u)), modes] / slopes
        rooms = np.concatenate([space.rooms(there)[is_active], margins])
        return space.scaled_objective(there) - float(prices @ rooms)

    def moved(step: float) -> Array:
        # Sizes move by factors, which keeps their products as they are.
        p, move = design.p.copy(), step * along * space.scales
        x, is_size = p[space.columns], space.lower > 0
        factors = np.exp(np.divide(move, x, out=0 * x, where=is_size).clip(-3, 3))
        p[space.columns] = np.where(is_size, x * factors, x + move).clip(space.lower, space.upper)
        return p

    here, slope = lagrangian(design), -space.downhill(design) @ along
    bend = lagrangian(design_at(moved(_SHORT_STEP))) - here - slope * _SHORT_STEP
    if not bend < 0.5 * _FLAT_CURVATURE * _SHORT_STEP**2:
        return None
    trials = map(moved, _LONG_STEPS)
    return next((p for p in trials if lagrangian(design_at(p)) < here - _LEAST_GAIN), None)
