"""Marginals joined by a normal copula: the Nataf model of Liu and Der Kiureghian (1986)."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import product

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import InputError
from mdao_rel.probability.copulas import Copula
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.joint import (
    JointDistribution,
    PointOf,
    jacobians_from_gradients,
    normal_sample,
)
from mdao_rel.probability.normal_copula import HERMITE_NODES, NormalCopula, NormalCorrelation
from mdao_rel.probability.stepped import Held, Stepped


@dataclass(eq=False)
class _Moments:
    """The marginals' moments at some parameters, with what follows from them."""

    key: bytes
    mean: Array
    std: Array
    # Of the entries whose std is a cov times the mean: its derivatives to the mean and to the cov.
    std_to_mean: Array
    std_to_spread: Array
    copula: NormalCopula | None = None
    latest_slopes: tuple[object, Array] | None = None
    sampled: list[tuple[Indices, Array]] | None = None


class Nataf(JointDistribution):
    """Marginal distributions with given Pearson correlations.

    `marginals` pairs each distribution with its number of entries, and p holds the `parameters`
    of each in turn, one for every entry. `correlations` maps pairs of entries to their
    correlation, and `labels` name the entries in errors. Each of the `copulas` joins some
    entries that have no correlation.
    """

    def __init__(
        self,
        marginals: Sequence[tuple[Distribution, int]],
        correlations: Mapping[tuple[int, int], float],
        labels: Sequence[str],
        copulas: Sequence[tuple[Indices, Copula]] = (),
    ) -> None:
        self.marginals, self.labels, self.copulas = marginals, labels, copulas
        self.correlations = {pair: rho for pair, rho in correlations.items() if rho != 0}
        self.size = self.dimension = sum(count for _, count in marginals)
        self._blocks: list[tuple[Distribution, slice]] = []
        # The places in p of each entry's mean and spread, or -1 for the moments in `_fixed`.
        self._places, self._fixed = np.full((2, self.size), -1), np.zeros((2, self.size))
        self.is_relative, self._fixed_shape = np.zeros((2, self.size), dtype=bool)
        self._correlated = np.unique(np.array([*self.correlations], dtype=np.intp))
        self._is_normal = np.array(
            [isinstance(r, NormalCorrelation) for r in self.correlations.values()], dtype=bool
        )
        self._with_pearson = np.reshape([*self.correlations], (-1, 2))[~self._is_normal]
        start = self._parameter_count = 0
        for marginal, count in marginals:
            block = slice(start, start := start + count)
            self._add(marginal, block)
        self._pairs = np.searchsorted(self._correlated, np.reshape([*self.correlations], (-1, 2))).T
        self._given = np.array([*self.correlations.values()])
        self._latest: _Moments | None = None
        self._latest_copula: tuple[bytes, NormalCopula] | None = None

    def _add(self, marginal: Distribution, block: slice) -> None:
        count = block.stop - block.start
        if marginal._parameters:
            places = self._parameter_count + np.arange(2 * count)
            self._places[:, block], self._parameter_count = places.reshape(2, -1), places[-1] + 1
        else:
            self._fixed[:, block] = np.reshape(marginal._moments(), (2, -1))
        self.is_relative[block] = marginal.cov is not None
        self._fixed_shape[block] = marginal._fixed_shape
        if np.isin(self._with_pearson, np.r_[block]).any():
            remedy = "A rank correlation can be set, by kind='spearman'."
            if not marginal._has_variance:
                raise InputError(
                    f"{marginal!r} has no variance, so it cannot have a correlation. {remedy}"
                )
            if isinstance(marginal, Stepped):
                raise InputError(
                    f"{marginal!r} has steps, so it takes no Pearson correlation. {remedy}"
                )
        # Neighbours of one named distribution are worked out in one go.
        if self._blocks and marginal._is_named and type(marginal) is type(self._blocks[-1][0]):
            block = slice(self._blocks.pop()[1].start, block.stop)
        self._blocks.append((marginal, block))

    def _at(self, p: Array) -> _Moments:
        if (at := self._latest) is not None and at.key == p.tobytes():
            return at
        mean, spread = np.where(self._places < 0, self._fixed, np.append(p, 0.0)[self._places])
        std = np.where(self.is_relative, spread * np.abs(mean), spread)
        for marginal, block in self._blocks:
            if marginal._positive and (mean[block] <= 0).any():
                least = block.start + int(np.argmin(mean[block]))
                marginal._check_mean(mean[least : least + 1], repr(self.labels[least]))
        for place in (std < 0).nonzero()[0]:
            raise InputError(f"The std of {self.labels[place]!r} is negative: {std[place]:g}.")
        for marginal, block in self._blocks:
            marginal._check_moments(mean[block], std[block])
        to_mean = spread * np.sign(mean) * self.is_relative
        at = _Moments(p.tobytes(), mean, std, to_mean, np.where(self.is_relative, np.abs(mean), 1))
        at.copula = self._copula(mean, std) if len(self._correlated) else None
        self._latest = at
        return at

    def _copula(self, mean: Array, std: Array) -> NormalCopula:
        part, shaped = self._correlated, ~self._fixed_shape
        key, latest = np.array([mean, std])[:, part[shaped[part]]].tobytes(), self._latest_copula
        if latest is None or latest[0] != key:
            # A constant has no shape of its own, so it takes that of a very narrow distribution.
            least = np.maximum(std, 1e-6 * np.abs(mean))
            std = np.where(shaped & (std + np.abs(mean) > 0), least, 1.0)
            mean, z = np.where(shaped, mean, 0.0), np.repeat(HERMITE_NODES[:, None], self.size, 1)
            slopes = self._slopes(z, mean, std)[1:, :, part]
            values, labels = self._values(z, mean, std), [self.labels[k] for k in part]
            copula = NormalCopula(
                values[:, part], slopes, self._pairs, self._given, self._is_normal, labels
            )
            latest = self._latest_copula = key, copula
        return latest[1]

    def _values(self, z: Array, mean: Array, std: Array) -> Array:
        x = np.empty_like(z)
        for marginal, block in self._blocks:
            x[..., block] = marginal.value_at(z[..., block], mean[block], std[block])
        return x

    def _slopes(self, z: Array, mean: Array, std: Array) -> Array:
        slopes = np.empty((3, *z.shape))
        for marginal, block in self._blocks:
            slopes[:, ..., block] = marginal.slopes_at(z[..., block], mean[block], std[block])
        return slopes

    def correlate(self, u: Array, p: Array) -> Array:
        """The correlated standard normal variables z, of which each entry has its own."""
        if (copula := self._at(p).copula) is None:
            return u
        z = u.copy()
        # Not a matrix product: its rounding depends on the batch, and a point must map to one x.
        own = self._correlated
        z[..., own] = np.einsum("...j,ij->...i", u[..., own], copula.factor)
        return z

    def _scores(self, u: Array, p: Array) -> Array:
        """As `correlate`, and through the copulas too."""
        z = self.correlate(u, p).copy() if self.copulas else self.correlate(u, p)
        for entries, copula in self.copulas:
            z[..., entries] = copula.scores(u[..., entries])
        return z

    @property
    def is_dependent(self) -> Marks:
        joined = np.concatenate([self._correlated, *(entries for entries, _ in self.copulas)])
        return np.isin(np.arange(self.size), joined)

    def held(self, chosen: Mapping[int, int]) -> "Nataf":
        """The distribution, given the case in which each of some stepped entries lies."""
        twin = copy(self)
        twin._blocks, twin._latest = list(self._blocks), None
        for k, (marginal, block) in enumerate(self._blocks):
            if isinstance(marginal, Stepped):
                own = [chosen.get(entry) for entry in range(block.start, block.stop)]
                twin._blocks[k] = Held(marginal, own), block
        return twin

    def marginal_values(self, z: Array, p: Array) -> Array:
        """Each entry at its own z."""
        return self._values(z, *self.moments(p))

    def marginal_slopes(self, z: Array, p: Array) -> Array:
        """The derivative of each entry to its own z."""
        return self._slopes(z, *self.moments(p))[0]

    def _slopes_at(self, u: Array, p: Array) -> Array:
        """Each entry's derivatives to its z, mean and std, which are asked for in turn."""
        at, key = self._at(p), (u.shape, u.tobytes())
        if (latest := at.latest_slopes) is None or latest[0] != key:
            latest = at.latest_slopes = key, self._slopes(self._scores(u, p), at.mean, at.std)
        return latest[1]

    def to_x(self, u: Array, p: Array) -> Array:
        return self.marginal_values(self._scores(u, p), p)

    def moments(self, p: Array) -> tuple[Array, Array]:
        at = self._at(p)
        return at.mean, at.std

    def jacobians(self, u: Array, p: Array) -> tuple[Array, Array]:
        return jacobians_from_gradients(self, u, p)

    def _gradient_to_u(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        gradient = to_x * self._slopes_at(u, p)[0][point_of][..., None, :]
        if (copula := self._at(p).copula) is not None:
            gradient[..., self._correlated] = gradient[..., self._correlated] @ copula.factor
        for entries, own in self.copulas:
            gradient[..., entries] = gradient[..., entries] @ own.jacobians(u[:, entries])[point_of]
        return gradient

    def _gradient_to_p(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        at, part = self._at(p), self._correlated
        to_z, *to_moments = (to_x * slope[point_of] for slope in self._slopes_at(u, p))
        # The moments of these entries change their shape, and with it the copula.
        for k, moment in product(np.flatnonzero(~self._fixed_shape[part]).tolist(), (0, 1)):
            assert at.copula is not None
            moves = u[:, part] @ at.copula.factor_slope(k, moment).T
            to_moments[moment][:, part[k]] += (to_z[:, part] * moves[point_of]).sum(axis=1)
        return self._from_moments(p, *to_moments)

    def _from_moments(self, p: Array, to_mean: Array, to_std: Array) -> Array:
        at, gradient = self._at(p), np.zeros((len(to_mean), len(p) + 1))
        gradient[:, self._places[0]] = to_mean + to_std * at.std_to_mean
        gradient[:, self._places[1]] = to_std * at.std_to_spread
        return gradient[:, :-1]  # the last column collects the places marked -1

    def _mean_gradient(self, p: Array, to_x: Array) -> Array:
        return self._from_moments(p, to_x, np.zeros_like(to_x))

    def _correlation_product(self, p: Array, rows: Array) -> Array:
        result: Array = rows.copy()
        if (copula := self._at(p).copula) is not None:
            pairs: Indices = self._correlated[self._pairs]
            for own, other in (pairs, pairs[::-1]):
                np.add.at(result.T, own, (copula.pearson * rows[:, other]).T)
        for entries, matrix in self._copula_correlations(p):
            result[:, entries] = rows[:, entries] @ matrix
        return result

    def _copula_correlations(self, p: Array) -> list[tuple[Indices, Array]]:
        """Pearson's, from a sample."""
        if (at := self._at(p)).sampled is None:
            x = self.to_x(normal_sample(self.size, 4096), p) if self.copulas else np.zeros(0)
            with np.errstate(invalid="ignore"):  # a constant has none
                at.sampled = [
                    (own, np.nan_to_num(np.atleast_2d(np.corrcoef(x[:, own].T))))
                    for own, _ in self.copulas
                ]
        return at.sampled

    def _covariance_product(self, p: Array, rows: Array) -> Array:
        return self._correlation_product(p, rows * self._at(p).std) * self._at(p).std

    def _variance_gradient(self, p: Array, rows: Array) -> Array:
        to_std = 2 * rows * self._correlation_product(p, rows * self._at(p).std)
        return self._from_moments(p, np.zeros_like(rows), to_std)

    def _importance_vectors(self, u: Array, p: Array, to_u: Array) -> Array:
        to_z = self.gradient_to_z(p, to_u)
        for entries, copula in self.copulas:
            slopes = copula.jacobians(u[:, entries])
            own = (to_u[:, None, entries] @ np.linalg.pinv(slopes))[:, 0]
            to_z[:, entries] = own * np.linalg.norm(slopes, axis=2)
        return to_z

    def gradient_to_z(self, p: Array, to_u: Array) -> Array:
        """Gradients (functions, variables) carried from u to the correlated normal variables."""
        to_z, part = to_u.copy(), self._correlated
        if (copula := self._at(p).copula) is not None:
            to_z[:, part] = np.linalg.solve(copula.factor.T, to_u[:, part].T).T
        return to_z
