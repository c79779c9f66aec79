"""Distributions made of point masses and continuous parts: counts, and mixtures."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Marks
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution, Slopes, log_normal_density
from mdao_rel.probability.inversion import increasing_root, normal_score
from mdao_rel.probability.scipy_laws import described

_MOST_VALUES = 2_000_000
# First order takes no more point masses one by one. It groups them in steps of the normal score.
_MOST_CASES, _CASE_STEP, _FARTHEST_CASE = 80, 0.25, 10.0

# A point mass, or a continuous part.
Part = float | Distribution


class Stepped(Distribution):
    """Rising `values` with their `masses`, and continuous `parts` with their `weights`.

    A mean and a std other than its own shift and stretch it as a whole.
    """

    _fixed_shape = True

    def __init__(
        self, values: Array, masses: Array, parts: Sequence[Distribution], weights: Array
    ) -> None:
        self._values, self._masses, self._parts, self._weights = values, masses, parts, weights
        self._below = np.r_[0.0, np.cumsum(masses)]
        self._above = np.r_[np.cumsum(masses[::-1])[::-1], 0.0]
        means, stds = np.reshape([part._moments() for part in parts], (-1, 2)).T
        mean = masses @ values + weights @ means
        variance = masses @ (values - mean) ** 2 + weights @ (stds**2 + (means - mean) ** 2)
        self._has_variance = all(part._has_variance for part in parts)
        super().__init__(mean, np.sqrt(variance))

    def _scores(self, x: Array, side: Any = "right") -> tuple[Array, Array]:
        """The normal score at x, or just left of it, and the score's slope."""
        place = np.searchsorted(self._values, x, side)
        below, above, density = self._below[place], self._above[place], np.zeros(np.shape(x))
        for weight, part in zip(self._weights, self._parts, strict=True):
            own_below, own_above, log_density = part._tails(x)
            below, above = below + weight * own_below, above + weight * own_above
            density = density + weight * np.exp(log_density)
        score = normal_score(below, above)
        return score, density / np.maximum(np.exp(log_normal_density(score)), 1e-320)

    @cached_property
    def _steps(self) -> Array:
        """The scores at which each point mass begins and ends."""
        return np.array([self._scores(self._values, side)[0] for side in ("left", "right")])

    def _own_values(self, z: Array) -> tuple[Array, Marks]:
        """The quantiles before any shift, and whether each is on a continuous part."""
        flat, (begins, ends) = np.ravel(z), self._steps
        place = np.minimum(np.searchsorted(ends, flat), max(len(ends) - 1, 0))
        x, is_smooth = np.zeros(len(flat)), np.full(len(flat), bool(self._parts))
        if len(ends):
            x = self._values[place]
            is_smooth &= (flat < begins[place]) | (flat > ends[place])
        if is_smooth.any():
            goal = flat[is_smooth]
            each = [part.from_normal(goal) for part in self._parts]
            each += [
                np.full(len(goal), end) for end in self._values[[0, -1][: 2 * bool(len(ends))]]
            ]
            x[is_smooth] = increasing_root(self._scores, goal, np.min(each, 0), np.max(each, 0))
        return x.reshape(np.shape(z)), is_smooth.reshape(np.shape(z))

    def _moved(self, x: Array, slope: Array, mean: Array, std: Array) -> tuple[Array, Slopes]:
        """Values and their slopes to z at other moments. At its own, the values stay exact."""
        own_mean, own_std = self._moments()
        standard, stretch = (x - own_mean) / (own_std or 1.0), std / own_std if own_std else 1.0
        moved = x + (mean - own_mean) + (std - own_std) * standard
        return moved, (slope * stretch, np.ones_like(x), standard)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return self._moved(x := self._own_values(z)[0], x, mean, std)[0]

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        x, is_smooth = self._own_values(z)
        density = self._scores(x)[1] if self._parts else np.zeros_like(x)
        slope = np.divide(1, density, out=np.zeros_like(x), where=is_smooth & (density > 1e-300))
        return self._moved(x, slope, mean, std)[1]

    @property
    def is_discrete(self) -> bool:
        return not self._parts

    @cached_property
    def cases(self) -> list[tuple[float, Part, float]]:
        """Each part's weight, the part, and about its mean normal score; the likeliest first."""
        begins, ends = self._steps
        bell = np.exp(log_normal_density(self._steps))
        scores = np.clip((bell[0] - bell[1]) / np.maximum(self._masses, 1e-300), begins, ends)
        near = np.abs(scores) < _FARTHEST_CASE
        values, masses, scores = self._values[near], self._masses[near], scores[near]
        if self.is_grouped:
            _, group = np.unique(np.round(scores / _CASE_STEP), return_inverse=True)
            totals = np.bincount(group, masses)
            centres = np.bincount(group, masses * values) / totals
            middle = np.minimum(np.searchsorted(values, centres), len(values) - 1)
            values, masses, scores = values[middle], totals, scores[middle]
        found: list[tuple[float, Part, float]] = [
            *zip(masses, values.tolist(), scores, strict=True)
        ]
        for weight, part in zip(self._weights, self._parts, strict=True):
            found.append((weight, part, float(self._scores(part.from_normal([0.0]))[0][0])))
        return sorted(found, key=lambda case: -case[0])

    @property
    def is_grouped(self) -> bool:
        """Whether it has too many point masses for first order to take them one by one."""
        return bool(np.sum(self._masses > special.ndtr(-_FARTHEST_CASE)) > _MOST_CASES)


class Held(Distribution):
    """A stepped distribution whose entries are each known to lie in one of its `cases`."""

    def __init__(self, whole: Stepped, chosen: Sequence[int | None]) -> None:
        self._whole, self._chosen = whole, chosen
        self.mean, self.std, self.cov = whole.mean, whole.std, None

    def _at(self, z: Array, mean: Array, std: Array, with_slopes: bool) -> tuple[Array, Slopes]:
        whole, (x, slope) = self._whole, np.zeros((2, *z.shape))
        for k, case in enumerate(self._chosen):
            if isinstance(part := whole if case is None else whole.cases[case][1], Distribution):
                x[..., k] = part.from_normal(z[..., k])
                slope[..., k] = part.from_normal_slopes(z[..., k])[0] if with_slopes else 0.0
            else:
                x[..., k] = part
        return whole._moved(x, slope, mean, std)

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        return self._at(z, mean, std, False)[0]

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        return self._at(z, mean, std, True)[1]


class ScipyDiscrete(Stepped):
    """One of SciPy's discrete distributions, as a table. Its moments are fixed."""

    _parameters = property(lambda self: {})

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        if np.ndim(median := frozen.median()):
            raise InputError(f"{self!r} has arrays as parameters. Declare each entry by indices=.")
        if not np.isfinite(median):
            raise InputError(f"The parameters of {self!r} are outside its domain.")
        values, masses = self._table(float(median))
        super().__init__(values[masses > 0], masses[masses > 0] / masses.sum(), [], np.zeros(0))

    def _table(self, median: float) -> tuple[Array, Array]:
        """Sums of the masses hold their digits in both tails, where SciPy's quantiles do not."""
        frozen, listed = self.frozen, getattr(self.frozen, "dist", self.frozen)
        if hasattr(listed, "xk"):
            return listed.xk + float(frozen.support()[0] - listed.xk[0]), listed.pk.astype(float)
        ends = []
        for side in (-1.0, 1.0):
            reach = 8
            while 4 * reach < _MOST_VALUES and frozen.logpmf(median + side * reach) > -700:
                reach *= 2
            ends.append(median + side * reach)
        values = np.arange(ends[0], ends[1] + 1)
        masses = np.nan_to_num(np.exp(frozen.logpmf(values)))
        if masses.sum() < 1 - 1e-9:
            raise InputError(
                f"{self!r} spreads over more than {_MOST_VALUES // 2:,} values. Give a continuous "
                "distribution in its place."
            )
        return values, masses

    def __repr__(self) -> str:
        return described(self.frozen)

    def _scipy_at(self, mean: Array, std: Array) -> Any:
        return getattr(self.frozen, "given", self.frozen)
