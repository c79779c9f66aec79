"""A model's inputs at fixed parameters: their values at a point, and derivatives through them."""

from typing import TYPE_CHECKING

import numpy as np

from mdao_rel.arrays import Array, Marks
from mdao_rel.probability.nataf import Transform

if TYPE_CHECKING:
    from mdao_rel.models.inputs import RandomInputs


class Scatter:
    """The map from u to the model's inputs at fixed parameters, and its derivatives."""

    def __init__(self, inputs: "RandomInputs", p: Array, transform: Transform) -> None:
        self._inputs, self._p, self._transform = inputs, p, transform
        self.columns, self.deviations = inputs.columns, transform.std * inputs._factor
        self.means = inputs._constants.copy()
        self.means[inputs._nominal_columns] = p[: len(inputs._nominal_columns)]
        given = ~inputs._centred
        self.means[inputs.columns[given]] = self._in_model_units(transform.mean)[given]

    def _in_model_units(self, values: Array) -> Array:
        return (values + self._inputs._offset) * self._inputs._factor

    @property
    def scales(self) -> Array:
        """How far each input usually moves: its deviation, or else a tenth of its size."""
        inputs = self._inputs
        scales = 0.1 * np.maximum(np.abs(self.means), inputs._least_size)
        scatters = self.deviations > 0
        scales[self.columns[scatters]] = self.deviations[scatters]
        return scales

    def to_x(self, u: Array) -> Array:
        x = np.empty((*u.shape[:-1], len(self.means)))
        x[...] = self.means
        x[..., self._inputs.columns] = self._in_model_units(self._transform.to_x(u))
        return x

    def gradient_to_u(self, u: Array, to_random: Array) -> Array:
        """Gradients (points, functions, random entries of x) carried to u."""
        return self._transform.gradient_to_u(u, to_random * self._inputs._factor)

    def to_own_normals(self, gradients: Array) -> Array:
        """Gradients in u carried to each input's own, correlated, normal variable."""
        return self._transform.gradient_to_z(gradients)

    def correlated(self, rows: Array) -> Array:
        """Rows over the random entries, times their matrix of Pearson correlations."""
        nataf, product = self._inputs._nataf, rows.copy()
        for own, other in (nataf.pairs, nataf.pairs[::-1]):
            shares = nataf.pearson * rows[:, nataf.correlated[other]]
            np.add.at(product.T, nataf.correlated[own], shares.T)
        return product

    def gradient_to_p(
        self, u: Array | None, to_x: Array, to_deviations: Array | float = 0.0
    ) -> Array:
        """Gradients (functions, x) at a fixed u, or at the means for None, carried to p.

        At the means, the functions may also depend on the deviations themselves.
        """
        factor = self._inputs._factor
        to_mean, to_std = to_x[:, self.columns] * factor, to_deviations * factor
        if u is not None:
            to_mean, to_std = self._transform.gradient_to_moments(u, to_mean)
        return self._to_parameters(to_x, to_mean, to_std)

    def gradients_at(self, sites: "Sites", to_x: Array) -> tuple[Array, Array]:
        """Gradients (rows, x), each at its row's site, carried to u and to p."""
        transform, to_random = self._transform, to_x[:, self.columns] * self._inputs._factor
        to_u = transform.gradient_to_u(sites.u, to_random[:, None], sites.of_row)[:, 0]
        to_mean, to_std = transform.gradient_to_moments(sites.u, to_random, sites.of_row)
        if sites.is_means.any():
            rows = sites.is_means[sites.of_row]
            to_u[rows], to_mean[rows], to_std[rows] = 0.0, to_random[rows], 0.0
        return to_u, self._to_parameters(to_x, to_mean, to_std)

    def _to_parameters(self, to_x: Array, to_mean: Array, to_std: Array) -> Array:
        inputs, mean = self._inputs, self._transform.mean
        gradient = np.zeros((len(to_x), inputs.parameters.size + 1))
        nominal = inputs._nominal_columns
        gradient[:, : len(nominal)] = to_x[:, nominal] * inputs._is_plain
        if inputs._relative.any():
            cov = np.append(self._p, 0.0)[inputs._scatter] * inputs._relative
            to_mean = to_mean + to_std * cov * np.sign(mean)
            to_std = to_std * np.where(inputs._relative, np.abs(mean), 1)
        gradient[:, inputs._scatter] = to_std
        gradient[:, inputs._centre] += to_mean / inputs._centre_factor
        return gradient[:, :-1]  # the last column collects the places marked -1


class Sites:
    """The distinct places among rows that are each a point u, or the means if so marked."""

    def __init__(self, scatter: Scatter, u: Array, at_means: Marks) -> None:
        places: dict[tuple[bytes, bool], int] = {}
        keys = zip((point.tobytes() for point in u), at_means.tolist(), strict=True)
        self.of_row = np.array([places.setdefault(key, len(places)) for key in keys])
        self.u = np.array([np.frombuffer(point) for point, _ in places])
        self.is_means = np.array([is_means for _, is_means in places])
        self.x = scatter.to_x(self.u)
        self.x[self.is_means] = scatter.means
