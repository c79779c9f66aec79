"""The normal correlations that give wanted Pearson ones, and how they move with the moments."""

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, special

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import InputError

_POWERS = np.arange(1, 49)
HERMITE_NODES, _WEIGHTS = hermite_e.hermegauss(64)
# Takes values at the nodes to the coefficients of orthonormal Hermite polynomials.
_NORMS = np.sqrt(special.factorial(_POWERS))
_BASIS = hermite_e.hermevander(HERMITE_NODES, _POWERS[-1])[:, 1:] / _NORMS
_PROJECTION = _BASIS.T * _WEIGHTS / _WEIGHTS.sum()
# A matrix that is this close to a valid one, entry by entry, was valid before it was rounded.
_ROUNDING = 1e-4
_LEAST_EIGENVALUE = 1e-10


def normal_correlations(values: Array) -> tuple[Array, Array]:
    """Pearson's correlations of two like variables from 0 to 1, and the normal ones behind them."""
    terms, normal = (_PROJECTION @ values) ** 2, np.linspace(0, 1, 200)
    return normal[:, None] ** _POWERS @ terms / terms.sum(), normal


class NormalCorrelation(float):
    """A correlation of the normal variables themselves, as a rank correlation gives it."""


class NormalCopula:
    """`factor` is the Cholesky factor of the normal correlations.

    With each entry expanded in orthonormal Hermite polynomials of its own z, the Pearson
    correlation is a polynomial in the normal one (Mehler, 1866). `values` are the entries at
    `HERMITE_NODES`, and `slopes` their derivatives to their own mean and std. The `given`
    correlations are Pearson's, but for those that are marked as normal ones already.
    """

    def __init__(
        self,
        values: Array,
        slopes: Array,
        pairs: Indices,
        given: Array,
        is_normal: Marks,
        labels: list[str],
    ) -> None:
        raw, self._pairs = (_PROJECTION @ values).T, pairs
        raw[~raw.any(axis=1), 0] = 1.0
        length = np.linalg.norm(raw, axis=1, keepdims=True)
        self._series, slope = raw / length, (_PROJECTION @ slopes).swapaxes(1, 2) / length
        self._series_slope = slope - self._series * np.sum(self._series * slope, 2, keepdims=True)
        self._is_normal = is_normal
        self._rho = np.where(is_normal, given, self._solve(given * ~is_normal, labels))
        terms = self._series[pairs[0]] * self._series[pairs[1]]
        self.pearson = np.where(is_normal, (terms * self._rho[:, None] ** _POWERS).sum(1), given)
        self.factor = self._factorise(labels)

    def _solve(self, pearson: Array, labels: list[str]) -> Array:
        first, second = self._pairs
        terms = self._series[first] * self._series[second]
        least, most = terms @ (-1.0) ** _POWERS, terms.sum(axis=1)
        for k in np.flatnonzero((pearson < least - 1e-9) | (pearson > most + 1e-9)):
            raise InputError(
                f"The correlation {pearson[k]:g} of {labels[first[k]]!r} and {labels[second[k]]!r} "
                f"is impossible: their distributions allow {least[k]:.4g} to {most[k]:.4g}."
            )
        pearson = np.clip(pearson, least + 1e-13, most - 1e-13)
        low, high, rho = -np.ones_like(pearson), np.ones_like(pearson), pearson
        for _ in range(60):
            powers = rho[:, None] ** (_POWERS - 1)
            excess = rho * np.sum(terms * powers, axis=1) - pearson
            self._steepness = np.sum(terms * _POWERS * powers, axis=1)
            if np.all(np.abs(excess) < 1e-14):
                break
            low, high = np.where(excess < 0, rho, low), np.where(excess > 0, rho, high)
            newton = rho - excess / self._steepness
            rho = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return rho

    def _symmetric(self, entries: Array) -> Array:
        matrix = np.zeros((len(self._series),) * 2)
        matrix[tuple(self._pairs)] = entries
        return matrix + matrix.T

    def _factorise(self, labels: list[str]) -> Array:
        matrix = self._symmetric(self._rho) + np.eye(len(labels))
        try:
            return np.asarray(np.linalg.cholesky(matrix), dtype=float)
        except np.linalg.LinAlgError:
            eigenvalues, vectors = np.linalg.eigh(matrix)
            repaired = vectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE) @ vectors.T
            repaired /= np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))
            if np.abs(repaired - matrix).max() < _ROUNDING:
                return np.asarray(np.linalg.cholesky(repaired), dtype=float)
            weights = np.abs(vectors[:, 0])
            culprits = [labels[i] for i in np.flatnonzero(weights > 0.2 * weights.max())]
            raise InputError(
                f"The correlations among {', '.join(map(repr, culprits[:8]))} cannot hold "
                "together: their matrix is not positive definite. A pair that was not set has "
                "correlation 0; set it too, or weaken the others."
            ) from None

    def factor_slope(self, position: int, moment: int) -> Array:
        """The derivative of the Cholesky factor to the mean (0) or std (1) of one entry."""
        first, second = self._pairs
        moved = np.zeros_like(self._series)
        moved[position] = self._series_slope[moment, position]
        terms = moved[first] * self._series[second] + self._series[first] * moved[second]
        rho_slope = -np.sum(terms * self._rho[:, None] ** _POWERS, axis=1) / self._steepness
        rho_slope[self._is_normal] = 0.0
        half = linalg.solve_triangular(self.factor, self._symmetric(rho_slope), lower=True)
        inner = linalg.solve_triangular(self.factor, half.T, lower=True)
        return self.factor @ (np.tril(inner) - np.diag(np.diag(inner)) / 2)
