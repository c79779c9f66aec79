"""The update by which searches and drivers learn curvature from their steps."""

import numpy as np

from mdao_rel.arrays import Array


def damped_change(move: Array, change: Array, expected: Array) -> Array:
    """A gradient's change with the damping of Powell (1978), which keeps the curvature positive."""
    predicted, measured = move @ expected, move @ change
    if measured < 0.2 * predicted:
        weight = 0.8 * predicted / (predicted - measured)
        return weight * change + (1 - weight) * expected
    return change


def damped_bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """The BFGS update of a positive matrix, which stays so."""
    change = damped_change(move, change, expected := hessian @ move)
    learnt = np.outer(change, change) / (move @ change)
    return hessian - np.outer(expected, expected) / (move @ expected) + learnt
