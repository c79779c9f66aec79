"""Points all around the medians, at which the model shows what a surrogate has not seen."""

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.searches import snapped
from mdao_rel.methods.limit_state import LimitStateFunction

_MOST_AXES, _MOST_PAIRS = 30, 16


def near_scouts(limit_state: LimitStateFunction, index: float, rng: np.random.Generator) -> Array:
    """Each input alone, past any threshold that could matter. In few variables, a ring as well."""
    size, normals = limit_state.size, limit_state.axes.normals
    normals = normals[normals.any(axis=1)]
    axes = (index + 1.5) * (normals if len(normals) <= _MOST_AXES else normals[:0])
    ring = np.zeros((0, size))
    if size == 2:
        ring = unit(np.array([[1.0, 1.0], [1.0, -1.0]]))
    elif 2 < size <= 4:
        ring = _frames(size, size, rng)
    half = np.vstack([axes, (index + 0.8) * ring])
    return snapped(np.vstack([half, -half]))


def far_scouts(limit_state: LimitStateFunction, index: float, rng: np.random.Generator) -> Array:
    """Points of which some lie in any half-space that is about as near as the index.

    A direction has only 1 / sqrt(size) of its length towards any one of them. Inputs too many for
    a near scout each are moved in groups. Corners meet the regions in which two inputs must both be far out.
    """
    size, normals = limit_state.size, limit_state.axes.normals
    radius = max(index + 3, (index + 1) * np.sqrt(size) / 1.3)
    corners = (0.85 * index + 0.3) * _sign_patterns(len(normals)) @ normals
    corners = corners[: len(corners) * (2 < len(normals) <= _MOST_AXES)]
    frames = _frames(size, min(2 * size, _MOST_PAIRS) - len(corners) // 2, rng)
    half = np.vstack([radius * frames, corners])
    if len(normals) > _MOST_AXES:
        groups = np.array_split(normals[rng.permutation(len(normals))], _MOST_AXES // 3)
        half = np.vstack([half, (index + 1.5) * np.array([own.sum(axis=0) for own in groups])])
    return snapped(np.unique(np.vstack([half, -half]), axis=0))


def _sign_patterns(count: int) -> Array:
    """With their opposites, these give any two inputs all four pairs of signs."""
    bits = np.arange(count) >> np.arange((count - 1).bit_length() + 1)[:, None] & 1
    return 1.0 - 2 * bits


def _frames(size: int, count: int, rng: np.random.Generator) -> Array:
    """Unit vectors from random orthonormal frames."""
    shape, frames = (size, min(size, count)), -(-count // size)
    each = [np.linalg.qr(rng.standard_normal(shape))[0].T for _ in range(frames)]
    return np.vstack(each)[:count]
