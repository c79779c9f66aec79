"""The interface of a joint distribution, and the product of several that are independent."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mdao_rel.arrays import Array, Indices

# For each row of a gradient, the point at which it was taken; by default, row by row.
PointOf = Indices | EllipsisType


class JointDistribution(ABC):
    """Several random entries x as a function of independent standard normal variables u.

    Subclass it for dependence that a normal copula cannot give, and pass an instance to
    `add_random_var`. Set the three attributes, write the three methods, and try the class with
    `check_extension`. Each method gets the parameters as one flat vector `p`, in the order of
    `parameters`, and must not keep anything between calls.

    Attributes
    ----------
    size : int
        The number of entries of x.
    dimension : int
        The number of variables in u, which need not be `size`.
    parameters : mapping of str to array_like or None
        The parameters with their values. Each becomes an input of the components, such as
        ``load:scale``, and gets a sensitivity. None stands for the `size` present values of the
        model's own inputs, which a design variable then moves.

    Examples
    --------
    Two loads that one gust raises alike:

    >>> import numpy as np
    >>> import mdao_rel as mr
    >>> class OneGust(mr.JointDistribution):
    ...     size, dimension, parameters = 2, 1, {"std": 3.0}
    ...
    ...     def to_x(self, u, p):
    ...         return 10 + p[0] * u * np.ones(2)
    ...
    ...     def jacobians(self, u, p):
    ...         ones = np.ones((len(u), 2, 1))
    ...         return p[0] * ones, u[:, None] * ones
    ...
    ...     def moments(self, p):
    ...         return np.full(2, 10.0), np.full(2, p[0])
    >>> study = mr.Study(lambda loads: {"margin": 38 - loads.sum()})
    >>> study.add_random_var("loads", OneGust())
    >>> study.add_limit_state("margin", lower=0)
    >>> round(study.analyze("margin").beta, 3)
    3.0
    """

    size: int
    dimension: int
    parameters: Mapping[str, ArrayLike | None] = {}

    @abstractmethod
    def to_x(self, u: Array, p: Array) -> Array:
        """Map points of standard normal space to the entries.

        Parameters
        ----------
        u : ndarray of shape (points, dimension)
            The points. They may lie up to 37 from the origin, so work from the nearer tail.
        p : ndarray
            The parameters.

        Returns
        -------
        ndarray of shape (points, size)
            The entries at each point.
        """

    @abstractmethod
    def jacobians(self, u: Array, p: Array) -> tuple[Array, Array]:
        """Differentiate `to_x`.

        Parameters
        ----------
        u : ndarray of shape (points, dimension)
            The points.
        p : ndarray
            The parameters.

        Returns
        -------
        to_u : ndarray of shape (points, size, dimension)
            The derivatives to u.
        to_p : ndarray of shape (points, size, len(p))
            The derivatives to the parameters, at a fixed u.
        """

    @abstractmethod
    def moments(self, p: Array) -> tuple[Array, Array]:
        """Give the means, at which a study takes its objective, and the standard deviations.

        Parameters
        ----------
        p : ndarray
            The parameters.

        Returns
        -------
        mean, std : ndarray of shape (size,)
            The moments of each entry.
        """

    def __repr__(self) -> str:
        given = [f"{name}={v}" for name, v in self.parameters.items() if v is not None]
        return f"{type(self).__name__}({', '.join(given)})"

    # The rest follows from the above. Large distributions override it, to spare whole matrices.
    def _gradient_to_u(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        """Gradients (rows, functions, x) at `u[point_of]`, carried to u."""
        return to_x @ self.jacobians(u, p)[0][point_of]

    def _gradient_to_p(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        """Gradients (rows, x) at `u[point_of]`, carried to p."""
        return (to_x[:, None] @ self.jacobians(u, p)[1][point_of])[:, 0]

    def _mean_gradient(self, p: Array, to_x: Array) -> Array:
        """Gradients (rows, x) at the means, carried to p."""
        return to_x @ central_differences(lambda moved: self.moments(moved)[0], p)

    def _covariance_product(self, p: Array, rows: Array) -> Array:
        """Rows over x times the covariance, here with the correlations that hold at the medians."""
        slopes = self.jacobians(np.zeros((1, self.dimension)), p)[0][0]
        lengths = np.linalg.norm(slopes, axis=1)
        root = slopes * (self.moments(p)[1] / np.where(lengths > 0, lengths, 1.0))[:, None]
        return rows @ root @ root.T

    def _variance_gradient(self, p: Array, rows: Array) -> Array:
        """The derivatives to p of the variance of each combination `row @ x`."""
        return central_differences(lambda q: (rows * self._covariance_product(q, rows)).sum(1), p)

    def _importance_vectors(self, u: Array, p: Array, to_u: Array) -> Array:
        """Gradients in u at each point, as one for each entry in its own deviations there.

        These are Der Kiureghian's (2005) gamma vectors before they are normalised.
        """
        slopes = self.jacobians(u, p)[0]
        return (to_u[:, None] @ np.linalg.pinv(slopes))[:, 0] * np.linalg.norm(slopes, axis=2)


def central_differences(function: Callable[[Array], Array], p: Array) -> Array:
    """The derivatives of a cheap function, with one more axis for p."""
    steps = 1e-5 * np.where(p != 0, np.abs(p), 1.0)
    slopes = [(function(p + h) - function(p - h)) / (2 * h.sum()) for h in np.diag(steps)]
    return np.stack(slopes, axis=-1) if slopes else np.zeros((*function(p).shape, 0))


def jacobians_from_gradients(joint: JointDistribution, u: Array, p: Array) -> tuple[Array, Array]:
    """`jacobians`, for a distribution that has overridden the carrying of gradients."""
    each = np.tile(np.eye(joint.size), (len(u), 1, 1))
    to_p = joint._gradient_to_p(u, p, np.concatenate(each), np.arange(len(u)).repeat(joint.size))
    return joint._gradient_to_u(u, p, each), to_p.reshape(len(u), joint.size, len(p))


@lru_cache(maxsize=8)
def normal_sample(dimension: int, count: int) -> Array:
    """Even, mirrored points of standard normal space, in which each variable has variance one."""
    half = special.ndtri(stats.qmc.Sobol(dimension, rng=0).random(count // 2))
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.vstack([half, -half])


class Independent(JointDistribution):
    """Joint distributions side by side: their x, u and p are laid end to end."""

    def __init__(self, parts: Sequence[JointDistribution], parameter_counts: Sequence[int]) -> None:
        sizes = [part.size for part in parts], [part.dimension for part in parts], parameter_counts
        x, u, p = ([slice(*ends) for ends in pairwise(accumulate(s, initial=0))] for s in sizes)
        self.size, self.dimension = x[-1].stop, u[-1].stop
        self._blocks = list(zip(parts, x, u, p, strict=True))

    def to_x(self, u: Array, p: Array) -> Array:
        return np.hstack([d.to_x(u[:, v], p[q]) for d, _, v, q in self._blocks])

    def jacobians(self, u: Array, p: Array) -> tuple[Array, Array]:
        to_u, to_p = (np.zeros((len(u), self.size, width)) for width in (self.dimension, len(p)))
        for part, x, own, q in self._blocks:
            to_u[:, x, own], to_p[:, x, q] = part.jacobians(u[:, own], p[q])
        return to_u, to_p

    def moments(self, p: Array) -> tuple[Array, Array]:
        mean, std = np.hstack([part.moments(p[q]) for part, _, _, q in self._blocks])
        return mean, std

    def _gradient_to_u(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        return np.dstack(
            [d._gradient_to_u(u[:, v], p[q], to_x[..., x], point_of) for d, x, v, q in self._blocks]
        )

    def _gradient_to_p(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        return np.hstack(
            [d._gradient_to_p(u[:, v], p[q], to_x[:, x], point_of) for d, x, v, q in self._blocks]
        )

    def _mean_gradient(self, p: Array, to_x: Array) -> Array:
        return np.hstack([d._mean_gradient(p[q], to_x[:, x]) for d, x, _, q in self._blocks])

    def _covariance_product(self, p: Array, rows: Array) -> Array:
        return np.hstack([d._covariance_product(p[q], rows[:, x]) for d, x, _, q in self._blocks])

    def _variance_gradient(self, p: Array, rows: Array) -> Array:
        return np.hstack([d._variance_gradient(p[q], rows[:, x]) for d, x, _, q in self._blocks])

    def _importance_vectors(self, u: Array, p: Array, to_u: Array) -> Array:
        return np.hstack(
            [d._importance_vectors(u[:, v], p[q], to_u[:, v]) for d, _, v, q in self._blocks]
        )
