"""The chance that a part fails at each level of the load, with its derivatives.

Loads are in units of their mean, so a strength's mean is the part's safety factor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

import mdao_rel as mr
from mdao_rel_supplier_bounds.load import TINY, Array, Load, Rule, index_of, normal_density

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class _Family:
    """A strength, or its logarithm, is `location + scale * t` for a t that has no parameters."""

    distribution: type[mr.Distribution]
    logarithmic: bool
    extreme: bool = False  # t has the smallest-value Gumbel distribution, not the standard normal

    def _reference_quantiles(self) -> Array:
        """The standard normal quantiles at which t is 0 and 1."""
        t = np.array([[0.0], [1.0]])
        return -ndtri(np.exp(-np.exp(t))) if self.extreme else t

    def shape(self, cov: Array) -> Array:
        """A row for each cov: where t is 0 on a strength of mean 1, and the scale."""
        if not self.logarithmic:
            return np.column_stack([np.ones_like(cov), cov])
        origin, one = self.distribution(1.0, cov).from_normal(self._reference_quantiles())
        return np.column_stack([origin, np.log(one / origin)])

    def _standardise(self, load: Array, factor: Array, shape: Array) -> Array:
        """t, with a row for each strength and a column for each load."""
        origin, scale = factor[:, None] * shape[:, :1], shape[:, 1:]
        if not self.logarithmic:
            return (load / origin - 1) / scale
        return (np.log(np.maximum(load, TINY)) - np.log(origin)) / scale

    def failure(self, load: Array, factor: Array, shape: Array, survival: bool) -> Array:
        t = self._standardise(load, factor, shape)
        if not self.extreme:
            return ndtr(-t if survival else t)
        hazard = np.exp(np.minimum(t, 700))
        return np.exp(-hazard) if survival else -np.expm1(-hazard)

    def slopes(self, load: Array, factor: Array, cov: Array) -> tuple[Array, Array]:
        """The derivatives of `failure` to the load and to the cov."""
        shape = self.shape(cov)
        t = np.clip(self._standardise(load, factor, shape), -700, 700)
        density = (np.exp(t - np.exp(t)) if self.extreme else normal_density(t)) / shape[:, 1:]
        if not self.logarithmic:
            return density / factor[:, None], -density * t
        distribution, z = self.distribution(1.0, cov), self._reference_quantiles()
        moves = (distribution.from_normal_slopes(z)[2] / distribution.from_normal(z))[..., None]
        to_load = np.divide(density, load, out=np.zeros_like(t), where=load > 0)
        return to_load, -density * (moves[0] + t * (moves[1] - moves[0]))


FAMILIES = {
    "normal": _Family(mr.Normal, logarithmic=False),
    "lognormal": _Family(mr.LogNormal, logarithmic=True),
    "weibull": _Family(mr.Weibull, logarithmic=True, extreme=True),
}


class Strengths:
    """The parts' families under a load of one cov, on the nodes of a rule.

    Methods take equally long arrays: `part` (positions, which may repeat), `factor` and `cov`.
    """

    def __init__(self, families: Sequence[str], load: Load, load_cov: float, rule: Rule) -> None:
        self._families = np.array(families)
        self._load, self._z = load, rule.z
        self._x = load.ratio(self._z, load_cov)
        self._closed_form = (self._families == "normal") & load.is_normal
        self.load_cov, self.rule, self.weights = load_cov, rule, rule.weights
        self.every = np.arange(len(families))

    def _groups(self, part: Indices) -> Iterator[tuple[_Family, NDArray[np.bool_]]]:
        for name, family in FAMILIES.items():
            if (rows := self._families[part] == name).any():
                yield family, rows

    def _shapes(self, part: Indices, cov: Array) -> Array:
        shapes = np.empty((len(part), 2))
        for family, rows in self._groups(part):
            shapes[rows] = family.shape(cov[rows])
        return shapes

    def _chances(self, part: Indices, factor: Array, shapes: Array, survival: bool) -> Array:
        chances = np.empty((len(part), len(self._x)))
        for family, rows in self._groups(part):
            chances[rows] = family.failure(self._x, factor[rows], shapes[rows], survival)
        return chances

    def failure(self, part: Indices, factor: Array, cov: Array, *, survival: bool = False) -> Array:
        """Each part's chance of failing, or of surviving, at each node."""
        return self._chances(part, factor, self._shapes(part, cov), survival)

    def failure_slopes(self, factor: Array, cov: Array) -> Array:
        """For all parts, the derivatives of `failure` to the factor, the cov and the load's cov."""
        slopes = np.empty((3, len(factor), len(self._x)))
        load_slope = self._load.ratio_slope(self._z, self.load_cov)
        for family, rows in self._groups(self.every):
            to_load, to_cov = family.slopes(self._x, factor[rows], cov[rows])
            slopes[:, rows] = -to_load * self._x / factor[rows, None], to_cov, to_load * load_slope
        return slopes

    def index(self, part: Indices, factor: Array, cov: Array) -> Array:
        """Each part's reliability index, in closed form where load and strength are normal."""
        return self.index_by_factor(part, cov)(factor, np.arange(len(part)))

    def index_by_factor(self, part: Indices, cov: Array) -> Callable[[Array, Indices], Array]:
        """`index` of some rows at any factors, with the costly shapes of their covs found once."""
        shapes = self._shapes(part, cov)

        def index(factor: Array, rows: Indices) -> Array:
            found = (factor - 1) / np.hypot(factor * cov[rows], self.load_cov)
            if (rest := ~self._closed_form[part[rows]]).any():
                chances = self._chances(part[rows[rest]], factor[rest], shapes[rows[rest]], False)
                found[rest] = index_of(chances @ self.weights)
            return found

        return index
