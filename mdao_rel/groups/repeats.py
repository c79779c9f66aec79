"""Equalities that repeat others, on which an optimiser's subproblem would be singular."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from mdao_rel.arrays import Array, Marks, uneven_weights, unit

# Unit normals that differ by less are the same, even if they come from differences.
_SAME = 1e-6
_ASIDE = 0.02


def repeated_rows(normals_at: Callable[[Array | float], Array], size: int) -> Marks:
    """The rows that the others imply, both at the start and a few hundredths of a scale aside.

    `normals_at` gives the gradients of all equalities after a step of the scaled design.
    """
    first = unit(normals_at(0.0))
    none = np.zeros(len(first), dtype=bool)
    if np.isnan(first).any() or _independent(first).all():
        return none
    if np.isnan(second := unit(normals_at(_ASIDE * uneven_weights(size)))).any():
        return none
    here, there = _independent(first), _independent(second)
    return ~(here if here.sum() >= there.sum() else there)


def _independent(normals: Array) -> Marks:
    triangle, order = linalg.qr(normals.T, mode="r", pivoting=True)
    return np.isin(np.arange(len(normals)), order[: np.sum(np.abs(np.diag(triangle)) > _SAME)])
