"""The step of a proximal bundle method (Kiwiel, 1990), for a function that has kinks."""

import numpy as np
from scipy.optimize import nnls

from mdao_rel.arrays import Array

# The level is made a variable of a least-distance problem by centring it this far below.
_DEPTH = 8.0


def least_distance(normals: Array, offsets: Array) -> tuple[Array, Array] | None:
    """The shortest u with `normals @ u >= offsets` and its multipliers, or None if there is none.

    The multipliers combine the normals to u. They come from the dual, a non-negative
    least-squares problem.
    """
    if len(normals) == 0:
        return np.zeros(normals.shape[1]), np.zeros(0)
    matrix = np.vstack([normals.T, offsets])
    goal = np.zeros(len(matrix))
    goal[-1] = 1
    weights, _ = nnls(matrix, goal, maxiter=20 * len(offsets) + 50)
    slack = 1 - offsets @ weights
    if slack < 1e-9:
        return None
    return normals.T @ weights / slack, weights / slack


def proximal_step(
    levels: Array, slopes: Array, stiffness: float, box: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """The step s that minimises `max(levels + slopes @ s) + stiffness * s @ s / 2` in a box.

    Also returns the weights of the planes that hold it, which sum to one.
    """
    count, size = slopes.shape
    force = float(np.linalg.norm(slopes, axis=1).max()) or 1.0
    length = force / stiffness
    heights = np.maximum((levels - levels.max()) / (force * length), -1e3)
    normals = np.column_stack([-slopes / force, np.full(count, np.sqrt(_DEPTH))])
    offsets = heights + _DEPTH
    if box is not None:
        walls, room = np.eye(size, size + 1), np.maximum(np.r_[box[0], -box[1]] / length, -10.0)
        normals, offsets = np.vstack([normals, walls, -walls]), np.r_[offsets, room]
    solved = least_distance(normals, offsets)
    if solved is None:
        return np.zeros(size), np.eye(count)[np.argmax(levels)]
    step = length * solved[0][:size]
    return step if box is None else step.clip(*box), solved[1][:count] / solved[1][:count].sum()
