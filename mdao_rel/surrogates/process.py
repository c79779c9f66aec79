"""Gaussian processes with one kernel for several modes, fitted to values and to gradients."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mdao_rel.arrays import Array, Marks
from mdao_rel.surrogates import kernel
from mdao_rel.surrogates.kernel import Sites
from mdao_rel.surrogates.source import Data
from mdao_rel.surrogates.warps import NO_KNEE, Warps, bends_for

_JITTER = 1e-12
# In the margins' own deviations.
_GAPS = np.geomspace(0.04, 40, 7)
_KNEES = np.array([NO_KNEE, 0.5, 0.1, 0.01])
# A warp must raise the logarithm of the likelihood by this much.
_WARP_COST = 2.5


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Inputs less their `centre`, over their `scales`. Some go by their logarithms."""

    centre: Array
    scales: Array
    is_logarithmic: Marks

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The coordinates and their derivatives to the inputs."""
        z, slopes = (x - self.centre) / self.scales, np.broadcast_to(1 / self.scales, x.shape)
        if not (own := self.is_logarithmic).any():
            return z, slopes
        # An inverse sine is a logarithm that a far draw of the wrong sign cannot break.
        knee, size = 0.05 * self.centre[own], self.centre[own] / self.scales[own]
        ratio, slopes = x[:, own] / knee, slopes.copy()
        z[:, own] = size * (np.arcsinh(ratio) - np.arcsinh(20.0))
        slopes[:, own] = size / (knee * np.hypot(1, ratio))
        return z, slopes


@dataclass(frozen=True, eq=False)
class Recipe:
    """A kernel. Beside a plane of variance one, it has parts with these variances.

    They are `rough` for the stationary part, then a `quadratic` form, `separable` powers of single
    inputs, and `noise`. The first two see the inputs through the `metric`. `slope_noise` is what
    the slopes have beyond that, as they do on both sides of a kink.
    """

    coordinates: Coordinates
    metric: Array
    length: float = 4.0
    is_smooth: bool = False
    rough: float = 1e-3
    quadratic: float = 0.0
    separable: float = 0.0
    noise: float = 0.0
    slope_noise: float = 0.0


class Observations:
    """Data in some coordinates, with at most `most_slopes` of the derivatives.

    It keeps the parts of the covariance, which many recipes share.
    """

    def __init__(self, data: Data, coordinates: Coordinates, most_slopes: int) -> None:
        z, stretch = coordinates(data.x)
        self.sizes = data.values.std(axis=0) + 1e-12 * np.abs(data.values).max(axis=0) + 1e-300
        gradients = data.gradients / stretch[:, None] / self.sizes[:, None]
        self.sites = sites = _sites(z, gradients, most_slopes)
        self.values = data.values / self.sizes
        self.slopes = np.einsum("rmd,rd->rm", np.nan_to_num(gradients)[sites.at], sites.directions)
        parts = kernel.features(z), kernel.feature_slopes(z[sites.at], sites.directions)
        self.plane, self.powers = map(np.vstack, zip(*parts, strict=True))
        self._parts: dict[object, Array] = {}
        self._seen: dict[bytes, Sites] = {}

    def seen_through(self, metric: Array) -> Sites:
        if (key := metric.tobytes()) not in self._seen:
            self._seen[key] = self.sites.seen_through(metric)
        return self._seen[key]

    def covariance(self, recipe: Recipe) -> Array:
        sites, parts = self.seen_through(recipe.metric), self._parts
        if "plane" not in parts:
            parts["plane"] = self.plane @ self.plane.T
        if (shape := (sites, recipe.length, recipe.is_smooth)) not in parts:
            parts[shape] = kernel.radial_matrix(*shape)
        matrix = parts["plane"] + recipe.rough * parts[shape]
        if recipe.quadratic:
            if sites not in parts:
                parts[sites] = kernel.quadratic_matrix(sites)
            matrix += recipe.quadratic * parts[sites]
        if recipe.separable:
            if "powers" not in parts:
                parts["powers"] = self.powers @ self.powers.T
            matrix += recipe.separable * parts["powers"]
        matrix.flat[:: len(matrix) + 1] *= 1 + _JITTER
        matrix.flat[:: len(matrix) + 1] += recipe.noise
        slopes = np.arange(len(sites.z), len(matrix))
        matrix[slopes, slopes] += recipe.slope_noise
        return matrix

    def forget_parts(self) -> None:
        self._parts.clear()

    def targets(self, warps: Warps) -> tuple[Array, Array, Array]:
        """For warps (choices, modes): the centred observations, their means, and log Jacobians."""
        values, factors = warps(self.values[:, None])
        means, at = values.mean(axis=0), self.sites.at
        targets = np.concatenate([values - means, self.slopes[:, None] * factors[at]])
        repeats = 1 + np.bincount(at, minlength=len(values))
        return targets, means, np.tensordot(repeats.astype(float), np.log(factors), 1)

    @cached_property
    def first_warps(self) -> tuple[Array, Warps, tuple[Array, Array, Array]]:
        gaps = np.concatenate([0 * _KNEES, -_GAPS, _GAPS])[:, None] * np.ones(len(self.sizes))
        knees = np.concatenate([_KNEES, np.full(2 * len(_GAPS), NO_KNEE)])[:, None] + 0 * gaps
        return gaps, (warps := self.warps_at(gaps, knees)), self.targets(warps)

    def warps_at(self, gaps: Array, knees: Array) -> Warps:
        bends = bends_for(self.values, np.where(gaps == 0, 1.0, gaps))
        return Warps(np.where(gaps == 0, 0.0, bends), knees)


def _sites(z: Array, gradients: Array, most: int) -> Sites:
    """The latest runs keep whole gradients, and the others their slopes where those vary most."""
    size, is_known = z.shape[1], np.isnan(gradients).sum(axis=1) == 0
    counts = np.cumsum(is_known[::-1].sum(axis=1))[::-1]
    is_kept = counts <= (most if counts[0] <= most else max(most // 2, size))
    at, axes = np.nonzero(is_known & is_kept[:, None])
    rest = np.flatnonzero(is_known.all(axis=1) & ~is_kept)
    leading = np.zeros((0, size))
    if len(rest) and (count := min(max(most - len(at), most // 2) // len(rest), size)):
        whole = gradients[is_known.all(axis=1)]
        leading = linalg.svd((whole - whole.mean(axis=0)).reshape(-1, size), False)[2][:count]
    directions = np.vstack([np.eye(size)[axes], np.tile(leading, (len(rest), 1))])
    return Sites(z, np.concatenate([at, rest.repeat(len(leading))]), directions)


class Process:
    """The posterior of each mode's warped margin. Each mode takes the warp that is likeliest.

    `log_likelihood` is the sum over the modes, and minus infinity if the covariance is singular.
    """

    def __init__(self, observations: Observations, recipe: Recipe, refinements: int = 1) -> None:
        self.recipe, self._known = recipe, observations
        self._sizes = observations.sizes
        self._sites, self.log_likelihood = observations.seen_through(recipe.metric), -np.inf
        covariance = observations.covariance(recipe)
        self._factor, has_failed = linalg.lapack.dpotrf(covariance.T, 1, overwrite_a=1)
        if has_failed:
            return
        gaps, warps, targets = observations.first_warps
        gap = self._choose(gaps, warps, targets)
        for refinement in range(refinements * bool(gap.any())):
            gaps = gap * (_GAPS[1] / _GAPS[0]) ** (
                np.linspace(-0.6, 0.6, 5)[:, None] / 4**refinement
            )
            warps = observations.warps_at(gaps, self.warps.knee + 0 * gaps)
            gap = self._choose(gaps, warps, observations.targets(warps))

    def _choose(self, gaps: Array, warps: Warps, targets: tuple[Array, Array, Array]) -> Array:
        observed, means, jacobians = targets
        whitened = self._whitened(observed.reshape(len(observed), -1)).reshape(observed.shape)
        variances = (whitened * whitened).mean(axis=0) + 1e-300
        each = jacobians - len(observed) / 2 * np.log(variances) - _WARP_COST * ~warps.is_plain
        best = each.argmax(axis=0), np.arange(each.shape[1])
        self.log_likelihood = float((each[best] - np.log(self._factor.diagonal()).sum()).sum())
        self.warps = Warps(warps.bend[best], warps.knee[best])
        self._means, self._variances = means[best], variances[best]
        self._residuals = whitened[:, best[0], best[1]]
        return gaps[best]

    def _whitened(self, columns: Array, *, is_transposed: bool = False) -> Array:
        solved: Array = linalg.lapack.dtrtrs(self._factor, columns, 1, int(is_transposed))[0]
        return solved

    @cached_property
    def _weights(self) -> tuple[Array, ...]:
        """Those of the values, of each point's slopes as one vector, and of both feature sets."""
        known, sites = self._known, self._sites
        weights, count = self._whitened(self._residuals, is_transposed=True), len(sites.z)
        vectors = np.zeros((count, weights.shape[1], sites.z.shape[1]))
        np.add.at(vectors, sites.at, weights[count:, :, None] * sites.directions[:, None])
        powers = self.recipe.separable * known.powers.T @ weights
        return weights[:count], vectors, known.plane.T @ weights, powers

    def of_modes(self, kept: Marks) -> "Process":
        if kept.all():
            return self
        twin = copy(self)
        twin._weights = tuple(part[:, kept] for part in self._weights)
        twin._sizes, twin._means = self._sizes[kept], self._means[kept]
        twin._variances = self._variances[kept]
        twin.warps = Warps(self.warps.bend[kept], self.warps.knee[kept])
        return twin

    def warped(self, margins: Array) -> Array:
        return self.warps(margins / self._sizes)[0]

    def _terms(self, z: Array) -> tuple[Array, list[Array], Array]:
        recipe, y = self.recipe, z @ self.recipe.metric
        radial = kernel.radial(y, self._sites.z, recipe.length, recipe.is_smooth)
        return y, [recipe.rough * part for part in radial], y @ self._sites.z.T

    def means(self, x: Array) -> Array:
        """The warped margins as (points, modes)."""
        z, quadratic = self.recipe.coordinates(x)[0], self.recipe.quadratic
        weights, vectors, to_plane, to_powers = self._weights
        (y, (value, first, _), products), (plane, powers) = self._terms(z), kernel.features(z)
        means = (value + quadratic * products**2) @ weights + plane @ to_plane + powers @ to_powers
        if len(self._sites.at):
            pulls = (first + 2 * quadratic * products) @ vectors.reshape(len(vectors), -1)
            means += np.einsum("imd,id->im", pulls.reshape(len(y), -1, y.shape[1]), y)
            means -= first @ np.einsum("jmd,jd->jm", vectors, self._sites.z)
        return np.asarray(means + self._means)

    def coordinate_gradients(self, z: Array) -> Array:
        """The gradients of `means` to the coordinates, as (points, modes, inputs)."""
        (weights, vectors, *of_features), twice = self._weights, 2 * self.recipe.quadratic
        y, (_, first, second), products = self._terms(z)
        along = np.moveaxis(vectors @ y.T, 2, 0)
        apart = along - np.einsum("jmd,jd->jm", vectors, self._sites.z)
        inward = first[..., None] * weights + second[..., None] * apart
        towards = inward + twice * (products[..., None] * weights + along)
        to_y = towards.swapaxes(1, 2) @ self._sites.z - inward.sum(axis=1)[..., None] * y[:, None]
        to_y += np.tensordot(first + twice * products, vectors, 1)
        return np.asarray(to_y @ self.recipe.metric.T + kernel.feature_gradients(z, *of_features))

    def gradients(self, x: Array) -> Array:
        z, stretch = self.recipe.coordinates(x)
        return np.asarray(self.coordinate_gradients(z) * stretch[:, None])

    def deviations(self, x: Array) -> Array:
        """The posterior's own standard deviations, noise included."""
        recipe, known, sites = self.recipe, self._known, self._sites
        z = recipe.coordinates(x)[0]
        y, (plane, powers) = z @ recipe.metric, kernel.features(z)
        rows = recipe.rough * kernel.radial_rows(y, sites, recipe.length, recipe.is_smooth)
        rows += plane @ known.plane.T
        prior = recipe.rough * (1 + recipe.length**4) + (plane * plane).sum(axis=1)
        if recipe.quadratic:
            rows += recipe.quadratic * kernel.quadratic_rows(y, sites)
            prior += recipe.quadratic * (y * y).sum(axis=1) ** 2
        if recipe.separable:
            rows += recipe.separable * powers @ known.powers.T
            prior += recipe.separable * (powers * powers).sum(axis=1)
        left = np.maximum(prior - (self._whitened(rows.T) ** 2).sum(axis=0), _JITTER * prior)
        return np.sqrt(np.outer(left + recipe.noise, self._variances))

    def gradient_covariance(self) -> Array:
        """How the gradient varies among the runs, which shows where a margin is not linear."""
        gradients = self.coordinate_gradients(self._known.sites.z)
        gradients /= np.sqrt((gradients**2).sum(axis=2).mean(axis=0))[:, None] + 1e-300
        varying = (gradients - gradients.mean(axis=0)).reshape(-1, gradients.shape[2])
        return np.asarray(varying.T @ varying)
