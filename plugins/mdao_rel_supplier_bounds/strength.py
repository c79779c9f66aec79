"""The chance that a part fails at each level of the load, with its derivatives.

Loads are in units of their mean, so a strength's mean is the part's safety factor.
"""

from collections.abc import Iterator, Sequence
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

    law: type[mr.Distribution]
    logarithmic: bool
    extreme: bool = False  # t has the law of smallest values instead of the standard normal one

    def _anchors(self) -> Array:
        """The standard normal quantiles at which t is 0 and 1."""
        t = np.array([[0.0], [1.0]])
        return -ndtri(np.exp(-np.exp(t))) if self.extreme else t

    def _standardise(self, ratio: Array, cov: Array) -> tuple[Array, Array, Array]:
        """t where the load is `ratio` times the mean strength, its scale, and the anchors."""
        if not self.logarithmic:
            return (ratio - 1) / cov[:, None], cov[:, None], np.empty(0)
        anchors = self.law(1.0, cov).from_normal(self._anchors())[..., None]
        scale = np.log(anchors[1] / anchors[0])
        return np.log(np.maximum(ratio / anchors[0], TINY)) / scale, scale, anchors

    def failure(self, ratio: Array, cov: Array, survival: bool) -> Array:
        t = self._standardise(ratio, cov)[0]
        if not self.extreme:
            return ndtr(-t if survival else t)
        hazard = np.exp(np.minimum(t, 700))
        return np.exp(-hazard) if survival else -np.expm1(-hazard)

    def slopes(self, ratio: Array, cov: Array) -> tuple[Array, Array]:
        """The derivatives of `failure` to the ratio and to the cov."""
        t, scale, anchors = self._standardise(ratio, cov)
        t = np.clip(t, -700, 700)
        density = (np.exp(t - np.exp(t)) if self.extreme else normal_density(t)) / scale
        if not self.logarithmic:
            return density, -density * t
        moves = self.law(1.0, cov).from_normal_slopes(self._anchors())[2][..., None] / anchors
        to_ratio = np.divide(density, ratio, out=np.zeros_like(t), where=ratio > 0)
        return to_ratio, -density * (moves[0] + t * (moves[1] - moves[0]))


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
        self.load_cov = load_cov
        self.weights = rule.weights
        self.every = np.arange(len(families))

    def _groups(self, part: Indices) -> Iterator[tuple[_Family, NDArray[np.bool_]]]:
        for name, family in FAMILIES.items():
            if (rows := self._families[part] == name).any():
                yield family, rows

    def failure(self, part: Indices, factor: Array, cov: Array, *, survival: bool = False) -> Array:
        """Each part's chance of failing, or of surviving, at each node."""
        chances = np.empty((len(part), len(self._x)))
        for family, rows in self._groups(part):
            chances[rows] = family.failure(self._x / factor[rows, None], cov[rows], survival)
        return chances

    def failure_slopes(self, factor: Array, cov: Array) -> Array:
        """For all parts, the derivatives of `failure` to the factor, the cov and the load's cov."""
        slopes = np.empty((3, len(factor), len(self._x)))
        load_slope = self._load.ratio_slope(self._z, self.load_cov)
        for family, rows in self._groups(self.every):
            ratio = self._x / factor[rows, None]
            to_ratio, to_cov = family.slopes(ratio, cov[rows])
            to_load = to_ratio / factor[rows, None]
            slopes[:, rows] = -to_load * ratio, to_cov, to_load * load_slope
        return slopes

    def index(self, part: Indices, factor: Array, cov: Array) -> Array:
        """Each part's reliability index, in closed form where load and strength are normal."""
        index = (factor - 1) / np.hypot(factor * cov, self.load_cov)
        if (rest := ~self._closed_form[part]).any():
            index[rest] = index_of(self.failure(part[rest], factor[rest], cov[rest]) @ self.weights)
        return index
