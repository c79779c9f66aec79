"""The leading modes of a correlation matrix that may be too large to form, after Nyström (1930)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from mdao_rel.arrays import Array, Indices

_FIRST_LANDMARKS, MOST_LANDMARKS, MOST_MODES = 125, 2000, 1000
_CHUNK = 2000


def leading_modes(
    points: Array, correlation: Callable[[Array], Array], tolerance: float
) -> tuple[Array, float]:
    """Columns whose products give the correlations, and the share of the variance that they lack.

    They are as few as leave out no more than `tolerance`, within the limits above.
    """
    order, count = _farthest_first(points), _FIRST_LANDMARKS
    while True:
        count = len(order) if len(order) < 1.5 * count else count
        root = _root_through(points, points[order[:count]], correlation)
        left_out = 1 - float(np.einsum("ij,ij->", root, root)) / len(points)
        if left_out < tolerance / 2 or count == len(order):
            break
        # Of a rough field, what is left out falls only as the landmarks grow.
        count = min(int(count * np.clip(2 * left_out / tolerance, 2, 4)), len(order))
        del root
    variances, axes = linalg.eigh(root.T @ root / len(points), overwrite_a=True)
    # A skewed field may have no normal one behind it. The nearest then has too much variance.
    rests = max(variances.sum(), 1.0) - np.cumsum(variances[::-1])
    kept = min(int(np.sum(rests > tolerance)) + 1, len(rests), MOST_MODES)
    modes = root @ axes[:, : -kept - 1 : -1]
    # An eigenvector's sign is the library's choice, and records must not depend on that.
    signs = np.sign(np.exp(np.linspace(0, 3, len(points))) @ modes)
    return modes * np.where(signs == 0, 1.0, signs), max(float(rests[kept - 1]), 0.0)


def _farthest_first(points: Array) -> Indices:
    """Distinct points, each as far as can be from those before it."""
    order, gaps = [0], np.full(len(points), np.inf)
    while len(order) < MOST_LANDMARKS:
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        if not gaps.any():
            break
        order.append(int(gaps.argmax()))
    return np.array(order)


def _root_through(points: Array, landmarks: Array, correlation: Callable[[Array], Array]) -> Array:
    """A factor of the correlations that the values at the landmarks explain."""
    variances, axes = linalg.eigh(correlation(cdist(landmarks, landmarks)), overwrite_a=True)
    is_kept = variances > 1e-10 * variances[-1]
    whitening = axes[:, is_kept] / np.sqrt(variances[is_kept])
    root = np.empty((len(points), whitening.shape[1]))
    for start in range(0, len(points), _CHUNK):
        rows = slice(start, start + _CHUNK)
        root[rows] = correlation(cdist(points[rows], landmarks)) @ whitening
    return root
