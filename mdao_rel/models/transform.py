"""The isoprobabilistic transform from u to a model's inputs x, and derivatives through it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks, unit
from mdao_rel.probability.joint import JointDistribution

_BLOCK = 200


@dataclass(frozen=True, eq=False)
class InputMap:
    """How x follows from the study's parameters p and from a joint distribution."""

    distribution: JointDistribution
    # x as declared, and the size below which an entry's value is no guide to a step in it.
    constants: Array
    least_size: Array
    # The places in x of the nominal values that p starts with.
    nominal: Indices
    # The distribution's entries give `x[columns] = (entries + offset) * factor`. Those that are
    # centred have their nominal value as their mean.
    columns: Indices
    factor: Array
    offset: Array
    is_centred: Marks
    # The distribution's own parameters are `p[sources] / source_factor - source_offset`.
    sources: Indices
    source_factor: Array
    source_offset: Array


class IsoprobabilisticTransform:
    """The transform at fixed parameters. `q` are those of the distribution."""

    def __init__(self, inputs: InputMap, p: Array) -> None:
        self._map, self.p, self.distribution = inputs, p, inputs.distribution
        self.q = p[inputs.sources] / inputs.source_factor - inputs.source_offset
        mean, std = self.distribution.moments(self.q)
        self.columns, self.deviations = inputs.columns, std * inputs.factor
        self.means = inputs.constants.copy()
        self.means[inputs.nominal] = p[: len(inputs.nominal)]
        self.means[self.columns[~inputs.is_centred]] = self.in_model_units(mean)[~inputs.is_centred]

    def in_model_units(self, entries: Array) -> Array:
        return (entries + self._map.offset) * self._map.factor

    def in_own_units(self, x: Array) -> Array:
        """The random entries of x, as their distribution has them."""
        return x[self.columns] / self._map.factor - self._map.offset

    @property
    def factors(self) -> Array:
        return self._map.factor

    @cached_property
    def scales(self) -> Array:
        """How far each input usually moves: its deviation, or else a tenth of its size."""
        scales = 0.1 * np.maximum(np.abs(self.means), self._map.least_size)
        scatters = self.deviations > 0
        scales[self.columns[scatters]] = self.deviations[scatters]
        return scales

    def to_x(self, u: Array) -> Array:
        points = np.atleast_2d(u)
        x = np.repeat(self.means[None], len(points), axis=0)
        x[:, self.columns] = self.in_model_units(self.distribution.to_x(points, self.q))
        return x if u.ndim > 1 else x[0]

    def axes(self) -> tuple[Array, Array]:
        """For each random entry, the move in u that changes it alone, and its unit gradient.

        The move is zero for an entry that is constant, or cannot change without the others.
        """
        origin, size = np.zeros((1, self.distribution.dimension)), len(self.columns)
        # In blocks, since a field's whole identity matrix can take gigabytes.
        blocks = (np.eye(min(_BLOCK, size - k), size, k) for k in range(0, max(size, 1), _BLOCK))
        normals = unit(np.vstack([self.gradient_to_u(origin, own[None])[0] for own in blocks]))
        is_independent = (np.count_nonzero(normals, axis=0) <= 1).all()
        moves = normals if is_independent else np.linalg.pinv(normals).T
        return moves * np.isclose((moves * normals).sum(axis=1, keepdims=True), 1), normals

    def gradient_to_u(self, u: Array, to_random: Array) -> Array:
        """Gradients (points, functions, random entries of x) carried to u."""
        return self.distribution._gradient_to_u(u, self.q, to_random * self._map.factor)

    def importance_vectors(self, u: Array, to_u: Array) -> Array:
        """Gradients in u at each point, shared out among the random entries of x."""
        return self.distribution._importance_vectors(u, self.q, to_u)

    def covariance_product(self, to_random: Array) -> Array:
        """Gradients over the random entries of x, times their covariance."""
        factor = self._map.factor
        return self.distribution._covariance_product(self.q, to_random * factor) * factor

    def variance_gradient(self, to_random: Array) -> Array:
        """The derivatives to p of the variance of each linear function with these gradients."""
        to_q = self.distribution._variance_gradient(self.q, to_random * self._map.factor)
        return self._to_parameters(np.zeros((len(to_q), len(self.means))), to_q)

    def gradient_at_means(self, to_x: Array) -> Array:
        """Gradients (functions, x) at the means, carried to p."""
        to_random = to_x[:, self.columns] * self._map.factor
        return self._to_parameters(to_x, self.distribution._mean_gradient(self.q, to_random))

    def gradients_at(self, points: "EvaluationPoints", to_x: Array) -> tuple[Array, Array]:
        """Gradients (rows, x), each at its row's point, carried to u and to p."""
        given, to_random = (points.u, self.q), to_x[:, self.columns] * self._map.factor
        to_u = self.distribution._gradient_to_u(*given, to_random[:, None], points.of_row)[:, 0]
        to_q = self.distribution._gradient_to_p(*given, to_random, points.of_row)
        if points.is_means.any():
            rows = points.is_means[points.of_row]
            to_u[rows], to_q[rows] = 0.0, self.distribution._mean_gradient(self.q, to_random[rows])
        return to_u, self._to_parameters(to_x, to_q)

    def _to_parameters(self, to_x: Array, to_q: Array) -> Array:
        inputs, direct = self._map, to_x.copy()
        direct[:, self.columns] = 0.0
        gradient = np.zeros((len(to_x), len(self.p)))
        gradient[:, : len(inputs.nominal)] = direct[:, inputs.nominal]
        gradient[:, inputs.sources] += to_q / inputs.source_factor
        return gradient


class EvaluationPoints:
    """The distinct points among rows that are each a point u, or the means if so marked."""

    def __init__(self, transform: IsoprobabilisticTransform, u: Array, at_means: Marks) -> None:
        places: dict[tuple[bytes, bool], int] = {}
        keys = zip((point.tobytes() for point in u), at_means.tolist(), strict=True)
        self.of_row = np.array([places.setdefault(key, len(places)) for key in keys])
        self.u = np.array([np.frombuffer(point) for point, _ in places])
        self.is_means = np.array([is_means for _, is_means in places])
        self.x = transform.to_x(self.u)
        self.x[self.is_means] = transform.means
