"""Roots of many rising functions at once.

SciPy's `find_root` spends several times longer on each step than these functions take.
"""

from collections.abc import Callable

import numpy as np

from mdao_rel_supplier_bounds.load import Array
from mdao_rel_supplier_bounds.strength import Indices

_TOLERANCE = 1e-13
_PATIENCE = 12


def crossing(rising: Callable[[Array, Indices], Array], low: Array, high: Array) -> Array:
    """Where each function crosses zero between positive ends, or the end that comes closest.

    `rising(x, rows)` evaluates some of the functions. The method is the false position of Anderson
    and Björck (1973), with every other step a bisection once it proves slow.
    """
    rows = np.arange(len(low))
    at_low, at_high = rising(low, rows), rising(high, rows)
    root = np.where(at_low < 0, high, low)
    rows = rows[(at_low < 0) & (at_high > 0)]
    old, at_old, new, at_new = low[rows], at_low[rows], high[rows], at_high[rows]
    step = 0
    while len(rows):
        step += 1
        share = 0.5 if step > _PATIENCE and step % 2 else at_new / (at_new - at_old)
        root[rows] = x = new + share * (old - new)
        at_x = rising(x, rows)
        crossed, shrink = (at_x > 0) != (at_new > 0), 1 - at_x / at_new
        at_old = np.where(crossed, at_new, at_old * np.where(shrink > 0, shrink, 0.5))
        old = np.where(crossed, new, old)
        goes_on = (np.abs(at_x) > _TOLERANCE) & (np.abs(x - old) > _TOLERANCE * x)
        rows = rows[goes_on]
        old, at_old, new, at_new = (each[goes_on] for each in (old, at_old, x, at_x))
    return root
