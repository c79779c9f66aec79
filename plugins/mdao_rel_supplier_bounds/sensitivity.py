"""The derivatives of a bound to the data, from the multipliers of its active limits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from mdao_rel_supplier_bounds.load import TINY, Array, normal_density
from mdao_rel_supplier_bounds.parts import Interval
from mdao_rel_supplier_bounds.search import Extreme

_ACTIVE = 1e-6
_OUTWARDS = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class BoundSlopes:
    """The derivatives of a bound to the (low, high) ends of each range."""

    factor: Array
    cov: Array
    pf: Array
    load_cov: Array


def bound_slopes(extreme: Extreme, load_covs: Interval) -> BoundSlopes:
    """Where two limits meet, the bound has a kink, and this is one of its one-sided slopes."""
    limits, strengths = extreme.region.limits, extreme.region.strengths
    count, scale = len(limits.names), extreme.side * max(extreme.pf, TINY)
    index = strengths.index(strengths.every, extreme.factor, extreme.cov)

    # Gradients to the variables: the part's safety factor, its cov, and the load's cov.
    slopes = strengths.failure_slopes(extreme.factor, extreme.cov)
    objective = np.einsum("vpk,pk->pv", slopes, extreme.leverage) / scale
    gradients = np.tile(np.eye(3), (count, 1, 1))
    gradients[:, 2] = -(slopes @ strengths.weights).T / normal_density(index)[:, None]

    # Limits by part, by quantity (safety factor, cov, index) and by end.
    values = np.column_stack([extreme.factor, extreme.cov, index])[..., None]
    ends = np.stack([limits.factor, limits.cov, limits.index], axis=1)
    active = np.abs(values - ends) <= _ACTIVE * np.maximum(ends, 0.01)
    normals = gradients[:, :, None, :] * _OUTWARDS[:, None]

    multipliers = np.zeros(active.shape)
    for part in range(count):
        rows = normals[part][active[part]]
        multipliers[part][active[part]] = nnls(rows[:, :2].T, objective[part, :2])[0]

    def pull_on_load() -> float:
        return float(objective[:, 2].sum() - np.sum(multipliers * normals[..., 2]))

    load_active = np.isclose(strengths.load_cov, load_covs, rtol=_ACTIVE, atol=0)
    pinned = np.flatnonzero(active.any(axis=2).all(axis=1))
    if not load_active.any() and len(pinned):
        # Parts on three limits at once, not the load's own interval, are what stops its cov.
        multipliers[pinned] = 0
        blocks = [normals[part][active[part]] for part in pinned]
        own = block_diag(*(rows[:, :2].T for rows in blocks))
        matrix = np.vstack([own, np.vstack(blocks)[:, 2]])
        shared = np.zeros(active[pinned].shape)
        shared[active[pinned]] = nnls(matrix, np.append(objective[pinned, :2], pull_on_load()))[0]
        multipliers[pinned] = shared

    to_ends = scale * multipliers * _OUTWARDS
    to_pf = -(to_ends[:, 2] / normal_density(limits.index))[:, ::-1]
    to_load = scale * _OUTWARDS * load_active * np.maximum(_OUTWARDS * pull_on_load(), 0)
    return BoundSlopes(to_ends[:, 0], to_ends[:, 1], to_pf, to_load)
