"""The Nataf transform from independent standard normal variables to correlated inputs."""

from collections.abc import Mapping, Sequence
from functools import cache
from types import EllipsisType

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, special

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution

_POWERS = np.arange(1, 49)
# A matrix that is this close to a valid one, entry by entry, was valid before it was rounded.
_ROUNDING = 1e-4
_LEAST_EIGENVALUE = 1e-10


@cache
def _hermite_rule() -> tuple[Array, Array]:
    """Nodes, and the matrix that takes values there to orthonormal Hermite coefficients."""
    nodes, weights = hermite_e.hermegauss(64)
    basis = hermite_e.hermevander(nodes, _POWERS[-1])[:, 1:] / np.sqrt(special.factorial(_POWERS))
    return nodes, basis.T * weights / weights.sum()


class Nataf:
    """Marginal laws joined by a normal copula that reproduces given Pearson correlations.

    `laws` pairs each distribution with its number of entries. `correlations` maps pairs of
    positions in that flat order to their correlation. `labels` name the entries in errors.
    """

    def __init__(
        self,
        laws: Sequence[tuple[Distribution, int]],
        correlations: Mapping[tuple[int, int], float],
        labels: Sequence[str],
    ) -> None:
        ends = np.cumsum([size for _, size in laws], dtype=int)
        self.size = int(ends[-1]) if laws else 0
        self.blocks = [
            (law, slice(end - size, end)) for (law, size), end in zip(laws, ends, strict=True)
        ]
        self.runs = _joined(self.blocks)
        self.labels = labels
        pairs = {pair: rho for pair, rho in correlations.items() if rho != 0}
        self.correlated = np.array(sorted({i for pair in pairs for i in pair}), dtype=np.intp)
        self.pairs = np.searchsorted(self.correlated, np.reshape(list(pairs), (-1, 2))).T
        self.pearson = np.array(list(pairs.values()))
        self.fixed_shape = np.ones(self.size, dtype=bool)
        for law, block in self.blocks:
            self.fixed_shape[block] = law._fixed_shape
            is_correlated = np.any(
                (self.correlated >= block.start) & (self.correlated < block.stop)
            )
            if is_correlated and not getattr(law, "has_variance", True):
                raise InputError(f"{law!r} has no variance, so it cannot have a correlation.")
        self._copula: tuple[bytes, _Copula] | None = None

    def at(self, mean: Array, std: Array) -> "Transform":
        """The transform for these moments."""
        transform = Transform(self, mean, std)
        if len(self.correlated):
            shaped = self.correlated[~self.fixed_shape[self.correlated]]
            key = mean[shaped].tobytes() + std[shaped].tobytes()
            latest = self._copula
            if latest is None or latest[0] != key:
                latest = self._copula = key, _Copula(self, mean, std)
            transform.copula = latest[1]
        return transform


def _joined(blocks: Sequence[tuple[Distribution, slice]]) -> list[tuple[Distribution, slice]]:
    """The blocks with neighbours of one named law made one, to be worked out in one go."""
    runs: list[tuple[Distribution, slice]] = []
    for law, block in blocks:
        if runs and law._is_named and type(law) is type(runs[-1][0]):
            block = slice(runs.pop()[1].start, block.stop)
        runs.append((law, block))
    return runs


class Transform:
    """The Nataf transform at fixed moments. Points are rows; leading axes are free."""

    def __init__(self, nataf: Nataf, mean: Array, std: Array) -> None:
        self._nataf, self.mean, self.std = nataf, mean, std
        self.copula: _Copula | None = None
        self._latest_slopes: tuple[object, Array] | None = None

    def correlate(self, u: Array) -> Array:
        """The correlated standard normal variables behind the inputs."""
        if self.copula is None:
            return u
        z = u.copy()
        # Not a matrix product: its rounding depends on the batch, and a point must map to one x.
        part = u[..., self._nataf.correlated]
        z[..., self._nataf.correlated] = np.einsum("...j,ij->...i", part, self.copula.factor)
        return z

    def to_x(self, u: Array) -> Array:
        """The inputs at points of independent standard normal space."""
        z = self.correlate(u)
        x = np.empty_like(z)
        for law, block in self._nataf.runs:
            x[..., block] = law._value(z[..., block], self.mean[block], self.std[block])
        return x

    def marginal_slopes(self, z: Array) -> Array:
        """The derivatives of each input to its own z, mean and std, stacked on a first axis."""
        slopes = np.empty((3, *z.shape))
        for law, block in self._nataf.runs:
            slopes[:, ..., block] = law._slopes(z[..., block], self.mean[block], self.std[block])
        return slopes

    def _slopes_at(self, u: Array) -> Array:
        """Gradients to u and to the moments are asked for in turn, at the same points."""
        key, latest = (u.shape, u.tobytes()), self._latest_slopes
        if latest is None or latest[0] != key:
            latest = self._latest_slopes = key, self.marginal_slopes(self.correlate(u))
        return latest[1]

    def gradient_to_u(self, u: Array, to_x: Array, point_of: Indices | EllipsisType = ...) -> Array:
        """Gradients (points, functions, inputs) at `u[point_of]`, carried from x to u."""
        gradient = to_x * self._slopes_at(u)[0][point_of][..., None, :]
        if self.copula is not None:
            part = self._nataf.correlated
            gradient[..., part] = gradient[..., part] @ self.copula.factor
        return gradient

    def gradient_to_z(self, to_u: Array) -> Array:
        """Gradients (functions, inputs) carried from u to the correlated normal variables."""
        gradient = to_u.copy()
        if self.copula is not None:
            part = self._nataf.correlated
            gradient[:, part] = np.linalg.solve(self.copula.factor.T, to_u[:, part].T).T
        return gradient

    def gradient_to_moments(
        self, u: Array, to_x: Array, point_of: Indices | EllipsisType = ...
    ) -> tuple[Array, Array]:
        """Gradients (functions, inputs) at a fixed u, carried to the means and the stds.

        `u` is one point, or rows of which `point_of` picks one for each function.
        """
        to_z, to_mean, to_std = (to_x * slope[point_of] for slope in self._slopes_at(u))
        if self.copula is not None:
            part = self._nataf.correlated
            for position, (dmean, dstd) in self.copula.moving.items():
                moves = u[..., part] @ self.copula.factor_slope(position).T
                change = (to_z[:, part] * moves[point_of]).sum(axis=1)
                to_mean[:, part[position]] += change * dmean
                to_std[:, part[position]] += change * dstd
        return to_mean, to_std


class _Copula:
    """The normal correlations that give the Pearson ones, and how they move with each cov.

    With each input expanded in orthonormal Hermite polynomials of its own z, the Pearson
    correlation is a polynomial in the normal one (Mehler's formula).
    """

    def __init__(self, nataf: Nataf, mean: Array, std: Array) -> None:
        part, self._pairs = nataf.correlated, nataf.pairs
        # A constant has no shape of its own, so it takes that of a very narrow law.
        shaped = ~nataf.fixed_shape
        std = np.where(shaped, np.maximum(std, 1e-6 * np.abs(mean)), 1.0)
        mean = np.where(shaped, mean, 0.0)
        nodes, project = _hermite_rule()
        z = np.repeat(nodes[:, None], nataf.size, axis=1)
        independent = Transform(nataf, mean, std)
        raw = (project @ independent.to_x(z)[:, part]).T
        length = np.linalg.norm(raw, axis=1, keepdims=True)
        self._series = raw / length
        to_cov = (
            (project @ independent.marginal_slopes(z)[2][:, part]).T * mean[part, None] / length
        )
        self._series_slope = to_cov - self._series * np.sum(self._series * to_cov, 1, keepdims=True)
        self.moving = {
            position: (-std[i] / mean[i] ** 2, 1 / mean[i])
            for position, i in enumerate(part)
            if shaped[i]
        }
        labels = [nataf.labels[i] for i in part]
        self._rho = self._solve(nataf.pearson, labels)
        self.factor = self._factorise(labels)

    def _solve(self, pearson: Array, labels: list[str]) -> Array:
        first, second = self._pairs
        terms = self._series[first] * self._series[second]
        least, most = terms @ (-1.0) ** _POWERS, terms.sum(axis=1)
        for k in np.flatnonzero((pearson < least - 1e-9) | (pearson > most + 1e-9)):
            raise InputError(
                f"The correlation {pearson[k]:g} of {labels[first[k]]!r} and {labels[second[k]]!r} "
                f"is impossible: their laws allow {least[k]:.4g} to {most[k]:.4g}."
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

    def factor_slope(self, position: int) -> Array:
        """The derivative of the Cholesky factor to the cov of one correlated entry."""
        first, second = self._pairs
        moved = np.zeros_like(self._series)
        moved[position] = self._series_slope[position]
        terms = moved[first] * self._series[second] + self._series[first] * moved[second]
        rho_slope = -np.sum(terms * self._rho[:, None] ** _POWERS, axis=1) / self._steepness
        half = linalg.solve_triangular(self.factor, self._symmetric(rho_slope), lower=True)
        inner = linalg.solve_triangular(self.factor, half.T, lower=True)
        return self.factor @ (np.tril(inner) - np.diag(np.diag(inner)) / 2)
