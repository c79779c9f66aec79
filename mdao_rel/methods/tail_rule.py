"""Rules over the tail of a standard normal variable, for quantiles and superquantiles."""

from functools import cache

import numpy as np
from scipy import linalg, special

from mdao_rel.arrays import Array

# The tail is discretised over this length, beyond which it holds less than 1e-30 of itself.
_LENGTH, _FINE_NODES = 12.0, 200


@cache
def tail_rule(start: float, count: int) -> tuple[Array, Array]:
    """The Gauss rule for the mean of a function of z, given that z exceeds `start` >= 0.

    The recurrence is found by Stieltjes's procedure, and solved as by Golub and Welsch (1969).
    """
    x, fine = special.roots_legendre(_FINE_NODES)
    x = _LENGTH * (x + 1) / 2
    fine = fine * np.exp(-x * (start + x / 2))
    before, latest = 0 * x, np.sqrt(fine / fine.sum())
    diagonal, beside = [], [0.0]
    for _ in range(count):
        diagonal.append(float(x @ latest**2))
        following = (x - diagonal[-1]) * latest - beside[-1] * before
        beside.append(float(np.linalg.norm(following)))
        before, latest = latest, following / beside[-1]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return start + nodes, vectors[0] ** 2
