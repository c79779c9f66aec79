"""Common-factor (generalised Dunnett-Sobel) models of a correlation matrix.

The one-factor model is that of Dunnett and Sobel (1955), and Song and Kang (2009) extend it.
"""

from functools import partial

import numpy as np
from scipy.optimize import minimize

MOST_FACTORS = 3
GOOD_FIT = 1e-3
_EXACT = 1e-11


def misfit(correlation: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The model's correlations less the given ones."""
    difference = loadings @ loadings.T - correlation
    np.fill_diagonal(difference, 0.0)
    return difference


def single_factor(correlation: np.ndarray) -> np.ndarray | None:
    """Loadings, as one column, if one factor reproduces the matrix to rounding."""
    off = correlation - np.eye(len(correlation))
    i, j = np.unravel_index(np.argmax(np.abs(off)), off.shape)
    if abs(off[i, j]) <= _EXACT:
        return np.zeros((len(off), 1))
    k = np.argmax(np.abs(off[i] * off[j]))
    third = min(abs(off[i, k]), abs(off[j, k])) > _EXACT
    square = off[i, j] * off[i, k] / off[j, k] if third else abs(off[i, j])
    if square <= 0:
        return None
    loadings = off[i] / np.sqrt(square)
    loadings[i] = np.sqrt(square)
    loadings = np.clip(loadings, -1, 1)[:, None]
    return loadings if np.abs(misfit(correlation, loadings)).max() <= _EXACT else None


def fit_factors(correlation: np.ndarray) -> np.ndarray:
    """The fewest factors that reproduce every correlation to GOOD_FIT, or else MOST_FACTORS."""
    loadings = single_factor(correlation)
    if loadings is not None:
        return loadings
    for count in range(1, MOST_FACTORS + 1):
        loadings = least_squares_loadings(correlation, count)
        if np.abs(misfit(correlation, loadings)).max() <= GOOD_FIT:
            break
    assert loadings is not None
    return loadings


def least_squares_loadings(correlation: np.ndarray, count: int) -> np.ndarray:
    """Rows no longer than 1, on principal axes. Several starts, as the fit has local minima."""
    size = len(correlation)

    def loadings_of(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A point on the unit sphere, less its last coordinate, can reach length 1 but not pass it.
        rows = x.reshape(size, count + 1)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / lengths, lengths

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        unit, lengths = loadings_of(x)
        difference = misfit(correlation, unit[:, :count])
        slope = np.pad(4 * difference @ unit[:, :count], ((0, 0), (0, 1)))
        slope -= (slope * unit).sum(axis=1, keepdims=True) * unit
        return (difference**2).sum(), (slope / lengths).ravel()

    values, vectors = np.linalg.eigh(correlation)
    principal = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :count]
    start = np.column_stack([principal, np.sqrt(1.05 - (principal**2).sum(axis=1))])
    rng = np.random.default_rng(0)
    options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 1000}
    starts = (start + spread * rng.normal(size=start.shape) for spread in (0.0, 0.1, 0.5, 1.0))
    fit = partial(minimize, objective, jac=True, method="L-BFGS-B", options=options)
    fits = (fit(start.ravel()) for start in starts)
    best = loadings_of(min(fits, key=lambda found: found.fun).x)[0][:, :count]
    return best @ np.linalg.svd(best, full_matrices=False)[2].T
