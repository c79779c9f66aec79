"""An array input that varies over space or time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.interpolate import CubicSpline

from mdao_rel.arrays import Array, Indices, as_number, as_numbers, unit
from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.probability.joint import JointDistribution, PointOf, jacobians_from_gradients
from mdao_rel.probability.karhunen_loeve import leading_modes
from mdao_rel.probability.mixture import as_distribution
from mdao_rel.probability.normal_copula import HERMITE_NODES, normal_correlations
from mdao_rel.probability.stepped import Stepped

MOST_POINTS = 20_000
# The power of the distance in each kernel, and the variance that is left out by default.
_KERNELS = {"exponential": (1, 1e-2), "gaussian": (2, 1e-4)}


class RandomField(JointDistribution):
    """An array whose entries scatter alike, and the more together the nearer their points lie.

    It is a Karhunen-Loève expansion in `dimension` normal variables. What that leaves out is made
    up at each point, so every entry has exactly the marginal distribution.

    Parameters
    ----------
    points : array_like of shape (entries,) or (entries, coordinates)
        The instant or the place of each entry, up to 20,000 of them.
    marginal : Distribution, or a continuous one of SciPy's
        That of each entry. Its moments may be arrays, and without a mean it is centred on the
        input's values.
    length : float or array_like
        The correlation length, or one for each coordinate.
    kernel : {"exponential", "gaussian"}, optional
        The correlation at a distance d is ``exp(-d / length)``, or ``exp(-(d / length)**2)``.
    tolerance : float, optional
        The share of the variance that may be left out: by default 0.01 for the exponential
        kernel, and 0.0001 for the Gaussian one.

    Attributes
    ----------
    dimension : int
        The number of normal variables, at most 1,000.
    variance_left_out : float
        The share that they lack.

    Raises
    ------
    InputError
        If there are too many points, or an argument is impossible.

    Warns
    -----
    ReliabilityWarning
        If more than `tolerance` has to be left out.

    Examples
    --------
    >>> import numpy as np
    >>> import mdao_rel as mr
    >>> field = mr.RandomField(np.linspace(0, 10, 400), mr.Normal(70, 3), 3, "gaussian")
    >>> field.size, field.dimension
    (400, 8)
    """

    def __init__(
        self,
        points: ArrayLike,
        marginal: Any,
        length: ArrayLike,
        kernel: str = "exponential",
        *,
        tolerance: float | None = None,
    ) -> None:
        if np.ndim(points) not in (1, 2) or not 0 < len(np.asarray(points)) <= MOST_POINTS:
            raise InputError(
                f"A field has 1 to {MOST_POINTS:,} points, as a list of numbers or of coordinates, "
                f"not an array of shape {np.shape(points)}. Interpolate from fewer in the model."
            )
        self.points, self.length = as_numbers(points, "points"), as_numbers(length, "length")
        self.size, places = len(self.points), self.points.reshape(len(self.points), -1)
        if np.any(self.length <= 0) or self.length.size not in (1, places.shape[1]):
            raise InputError(f"length is positive, and one number or one a coordinate: {length!r}.")
        if kernel not in _KERNELS:
            raise unknown_name("kernel", kernel, _KERNELS)
        self.kernel, self.marginal = kernel, as_distribution(marginal)
        if isinstance(self.marginal, Stepped):
            raise InputError(f"A field needs a continuous marginal distribution, not {marginal!r}.")
        self.parameters = self.marginal._parameters
        self._sizes = [self.size if v is None else np.size(v) for v in self.parameters.values()]
        if set(self._sizes) - {1, self.size}:
            raise InputError(
                f"The moments of a field are numbers, or arrays of its {self.size} points."
            )
        wanted = _KERNELS[kernel][1] if tolerance is None else as_number(tolerance, "tolerance")
        if not 1e-8 <= wanted < 1:
            raise InputError(
                f"tolerance is a share of the variance, from 1e-8 to 1: {tolerance!r}."
            )
        modes, self.variance_left_out = leading_modes(
            places / self.length, self._correlation(), wanted
        )
        self._modes, self.dimension = unit(modes), modes.shape[1]
        if self.variance_left_out > 0.5 or not self._modes.any(axis=1).all():
            raise InputError(
                f"The field is too rough for {self.dimension} normal variables, which leave out "
                f"{self.variance_left_out:.0%} of its variance. Declare independent entries "
                "instead."
            )
        if self.variance_left_out > wanted:
            warn(f"{self!r} leaves out more than the {wanted:g} that was asked for.", 2)

    def __repr__(self) -> str:
        return (
            f"RandomField({self.size} points, {self.marginal!r}, length={self.length.tolist()}, "
            f"{self.kernel}: {self.dimension} variables, {self.variance_left_out:.2g} of the "
            "variance left out)"
        )

    def _correlation(self) -> Callable[[Array], Array]:
        """That of the normal variables behind the entries, at a distance in lengths."""
        power, law = _KERNELS[self.kernel][0], self.marginal
        mean = law.mean if law.mean is not None else np.ones(1)
        has_shape = law._has_variance and (law.mean is not None or law.cov is not None)
        std = law._spread * (1 if law.cov is None else np.abs(mean))
        if not (has_shape and np.any(std) and np.any(mean) | law._fixed_shape):
            return lambda distance: np.exp(-(distance**power))
        typical = np.broadcast_arrays(HERMITE_NODES[:, None], np.ravel(mean), np.ravel(std))
        values = law.value_at(*(own[:, :1] if law._parameters else own for own in typical))[:, 0]
        pearson, normal = normal_correlations(values)
        if np.allclose(pearson, normal, rtol=0, atol=1e-9):
            return lambda distance: np.exp(-(distance**power))
        spline = CubicSpline(pearson, normal)
        return lambda distance: spline(np.exp(-(distance**power)))

    def _split(self, p: Array) -> tuple[Array, Array]:
        """The mean, and the std or the cov."""
        if not self.parameters:
            return self.marginal._moments()
        return p[: self._sizes[0]], p[self._sizes[0] :]

    def moments(self, p: Array) -> tuple[Array, Array]:
        mean, spread = self._split(p)
        if self.marginal._positive:
            self.marginal._check_mean(np.atleast_1d(mean.min()), "the field")
        std = spread * (1 if self.marginal.cov is None else np.abs(mean))
        return mean * np.ones(self.size), std * np.ones(self.size)

    def _scores(self, u: Array) -> Array:
        # Not a matrix product: its rounding depends on the batch, and a point must map to one x.
        return np.asarray(np.einsum("nj,ij->ni", u, self._modes).clip(-37.0, 37.0))

    def to_x(self, u: Array, p: Array) -> Array:
        return self.marginal.value_at(self._scores(u), *self.moments(p))

    def jacobians(self, u: Array, p: Array) -> tuple[Array, Array]:
        return jacobians_from_gradients(self, u, p)

    def _slopes(self, u: Array, p: Array) -> tuple[Array, Array, Array]:
        return self.marginal.slopes_at(self._scores(u), *self.moments(p))

    def _gradient_to_u(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        return np.asarray(to_x * self._slopes(u, p)[0][point_of][:, None] @ self._modes)

    def _gradient_to_p(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        return self._from_moments(p, *(to_x * own[point_of] for own in self._slopes(u, p)[1:]))

    def _from_moments(self, p: Array, to_mean: Array, to_std: Array) -> Array:
        if self.marginal.cov is not None:
            mean, cov = self._split(p)
            to_mean, to_std = to_mean + to_std * cov * np.sign(mean), to_std * np.abs(mean)
        each = zip((to_mean, to_std), self._sizes, strict=False)
        parts = [own.sum(axis=1, keepdims=True) if size == 1 else own for own, size in each]
        return np.hstack([to_mean[:, :0], *parts])

    def _mean_gradient(self, p: Array, to_x: Array) -> Array:
        return self._from_moments(p, to_x, np.zeros_like(to_x))

    def _covariance_product(self, p: Array, rows: Array) -> Array:
        std = self.moments(p)[1]
        return np.asarray(rows * std @ self._modes @ self._modes.T * std)

    def _variance_gradient(self, p: Array, rows: Array) -> Array:
        together = rows * self.moments(p)[1] @ self._modes @ self._modes.T
        return self._from_moments(p, np.zeros_like(rows), 2 * rows * together)

    def _importance_vectors(self, u: Array, p: Array, to_u: Array) -> Array:
        """The field's whole share, spread over its entries by how far they are moved."""
        return unit(to_u @ self._modes.T) * np.linalg.norm(to_u, axis=1, keepdims=True)

    @cached_property
    def _telling_entries(self) -> Indices:
        """As many as there are variables, whose values fix all the others."""
        return np.asarray(linalg.qr(self._modes.T, mode="r", pivoting=True)[1][: self.dimension])

    def _directions(self, x: Array, p: Array) -> Array:
        """Columns that span all ways in which u, and moments that are numbers, move the values."""
        mean, std = self.moments(p)
        to_z, to_mean, to_std = self.marginal.slopes_at(
            self.marginal._score(x, mean, std), mean, std
        )
        return np.column_stack(
            [to_z[:, None] * self._modes, to_mean, to_std, to_std * np.abs(mean)]
        )
