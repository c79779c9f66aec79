"""The update by which searches and drivers learn curvature from their steps."""

import numpy as np

from mdao_rel.arrays import Array


def damped_bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """The BFGS update with the damping of Powell (1978), which keeps the matrix positive."""
    expected = hessian @ move
    predicted, measured = move @ expected, move @ change
    if measured < 0.2 * predicted:
        weight = 0.8 * predicted / (predicted - measured)
        change = weight * change + (1 - weight) * expected
    learnt = np.outer(change, change) / (move @ change)
    return hessian - np.outer(expected, expected) / predicted + learnt
