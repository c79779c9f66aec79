"""Covariances between a process's values and its directional derivatives.

The kernels and their derivatives are those of Rasmussen and Williams (2006), chapters 4 and 9.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdao_rel.arrays import Array, Indices

_CONSTANT_VARIANCE = 10.0
_CUBIC_SIZE = 0.15


@dataclass(frozen=True, eq=False)
class Sites:
    """Where a process is known: its value at each `z`, then its slopes along `directions`."""

    z: Array
    at: Indices
    directions: Array

    def __len__(self) -> int:
        return len(self.z) + len(self.at)

    def seen_through(self, metric: Array) -> "Sites":
        return Sites(self.z @ metric, self.at, self.directions @ metric)

    @cached_property
    def reach(self) -> Array:
        """The product of every point with every direction."""
        return self.z @ self.directions.T

    @cached_property
    def own_reach(self) -> Array:
        return self.reach[self.at, np.arange(len(self.at))]

    @cached_property
    def cosines(self) -> Array:
        return self.directions @ self.directions.T


def radial(y: Array, others: Array, length: float, is_smooth: bool) -> tuple[Array, Array, Array]:
    """A stationary kernel k, and its first two derivatives to minus half the squared distance.

    It is Gaussian if it `is_smooth`, and else Matérn's 5/2. Its variance grows with the fourth
    power of a long `length`, so that the length changes its smoothness and not its curvature.
    """
    squares = (y * y).sum(axis=1)[:, None] + (others * others).sum(axis=1) - 2 * y @ others.T
    squares, variance = np.maximum(squares, 0.0) / length**2, 1 + length**4
    if is_smooth:
        value = variance * np.exp(-np.minimum(squares / 2, 200))
        return value, value / length**2, value / length**4
    s = np.sqrt(5 * squares)
    decay = variance * np.exp(-np.minimum(s, 200))
    first, second = 5 / (3 * length**2), 25 / (3 * length**4)
    return (1 + s + s * s / 3) * decay, first * (1 + s) * decay, second * decay


def radial_rows(y: Array, sites: Sites, length: float, is_smooth: bool) -> Array:
    """The covariances of the values at y with all that is known."""
    value, first, _ = radial(y, sites.z, length, is_smooth)
    return np.hstack([value, first[:, sites.at] * (y @ sites.directions.T - sites.own_reach)])


def radial_matrix(sites: Sites, length: float, is_smooth: bool) -> Array:
    _, first, second = radial(sites.z, sites.z, length, is_smooth)
    pairs, apart = np.ix_(sites.at, sites.at), sites.reach[sites.at] - sites.own_reach
    slopes = first[pairs] * sites.cosines + second[pairs] * apart * apart.T
    return _symmetric(radial_rows(sites.z, sites, length, is_smooth), slopes)


def quadratic_rows(y: Array, sites: Sites) -> Array:
    """As `radial_rows`, for a random quadratic form."""
    products = y @ sites.z.T
    return np.hstack([products**2, 2 * products[:, sites.at] * (y @ sites.directions.T)])


def quadratic_matrix(sites: Sites) -> Array:
    at, reach = sites.z[sites.at], sites.reach[sites.at]
    slopes = 2 * (reach * reach.T + at @ at.T * sites.cosines)
    return _symmetric(quadratic_rows(sites.z, sites), slopes)


def _symmetric(values: Array, slopes: Array) -> Array:
    return np.vstack([values, np.hstack([values[:, len(values) :].T, slopes])])


def features(z: Array) -> tuple[Array, Array]:
    """Two sets of functions with random weights: a plane, and powers of single inputs."""
    root, squares = np.sqrt(z.shape[1]), z * z - 1
    plane = np.hstack([np.full((len(z), 1), np.sqrt(_CONSTANT_VARIANCE)), z / root])
    powers = [squares.sum(axis=1, keepdims=True), squares, _CUBIC_SIZE * z * (squares - 2)]
    return plane, np.hstack(powers) / root


def feature_slopes(z: Array, directions: Array) -> tuple[Array, Array]:
    """The derivatives of `features` at each point along its direction."""
    root, squares = np.sqrt(z.shape[1]), 2 * z * directions
    plane = np.hstack([np.zeros((len(z), 1)), directions / root])
    cubes = 3 * _CUBIC_SIZE * (z * z - 1) * directions
    return plane, np.hstack([squares.sum(axis=1, keepdims=True), squares, cubes]) / root


def feature_gradients(z: Array, plane: Array, powers: Array) -> Array:
    """The gradients (points, modes, inputs) of `features` with these weights (features, modes)."""
    size, z = z.shape[1], z[:, None]
    squares, cubes = (powers[1 : size + 1] + powers[0]).T, powers[size + 1 :].T
    return (plane[1:].T + 2 * z * squares + 3 * _CUBIC_SIZE * (z * z - 1) * cubes) / np.sqrt(size)
