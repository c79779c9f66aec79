"""Fixed directions in which to look when a gradient does not tell where failure lies."""

from functools import cache

import numpy as np

from mdao_rel.arrays import Array, unit


@cache
def dense_vectors(size: int, count: int) -> Array:
    """Unit vectors that move every variable by a like amount, with signs that vary."""
    rng = np.random.default_rng(size)
    # Walsh signs, so that the first few show products of neighbouring variables in both signs.
    rows, columns = np.arange(count)[:, None], np.arange(size)
    signs = 1.0 - 2 * (np.bitwise_count(rows & columns) % 2)
    signs *= np.where(columns < 4, 1.0, rng.choice([-1.0, 1.0], (count, size)))
    return unit(signs * rng.uniform(0.7, 1.0, (count, size)))


def across(alpha: Array, count: int) -> Array:
    """Up to `count` dense unit vectors at right angles to a direction and to each other."""
    basis = [unit(alpha)] if alpha.any() else []
    known = len(basis)
    for vector in dense_vectors(len(alpha), count + 4):
        for other in basis:
            vector = vector - (vector @ other) * other
        if np.linalg.norm(vector) > 0.3 and len(basis) < known + count:
            basis.append(unit(vector))
    return np.array(basis[known:]).reshape(-1, len(alpha))


def away_from(alpha: Array, pairs: int = 3) -> Array:
    """The direction opposite to this one, and both ways along a few at right angles to it."""
    sideways = across(alpha, pairs)
    opposite = -unit(alpha)[None][: int(alpha.any())]
    return np.concatenate([opposite, sideways, -sideways])


@cache
def _spread(size: int) -> Array:
    """Unit vectors in opposite pairs, pushed apart so that they leave no wide gap."""
    if size == 1:
        return np.array([[1.0], [-1.0]])
    half = unit(np.random.default_rng(size).standard_normal((min(6 * size - 4, 48), size)))
    for _ in range(60):
        cosines = half @ half.T - np.eye(len(half))
        half = unit(half - 0.1 * unit((cosines / (1.001 - cosines**2) ** 2) @ half))
    return np.concatenate([half, -half])


def scouts_around(size: int, index: float) -> Array:
    """Points of which some fail if there is a region of failure about as near as `index`."""
    directions = _spread(size)
    # Only a share 1 / sqrt(size) of a direction points at any one region.
    far = min(max(index + 2, (index + 0.5) * np.sqrt(size) / 1.4), 3 * np.sqrt(size) + 6, 30)
    shells = [far * directions]
    if size <= 6:  # these also meet regions that are bounded
        shells.append((index + 0.6) * directions)
    if 2 < size <= 30:  # a mode often depends on one input above all
        shells.append((index + 1.5) * np.concatenate([np.eye(size), -np.eye(size)]))
    return np.round(np.concatenate(shells), 10)


def has_ties(u: Array) -> bool:
    """Whether a point lies where like faces of a margin meet, and differences would mix them."""
    return not u.any() or len(np.unique(np.abs(u).round(6))) < len(u)


def nudged(u: Array, distance: float) -> Array:
    return np.round(u + distance * dense_vectors(len(u), 1)[0], 10)
