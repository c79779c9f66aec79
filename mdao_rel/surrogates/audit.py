"""The estimate and its error, from fresh runs of the model beside the surrogate's limit surface.

If the surrogate's margin is too high by e all over, the true probability is its own P(margin <= e).
Each run gives one e, and so one such probability. Where the runs are drawn from the surface by its
share of the probability, their mean is right to first order in the errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from mdao_rel.arrays import Array
from mdao_rel.surrogates.cloud import Cloud, spread_rows

# A dozen runs can miss a small part of the surface that is far off, so no less is ever claimed.
LEAST_COV = 0.02
# Learning ends when this many times the c.o.v. is the share of the probability that is in doubt.
DOUBT_PER_COV = 1.5
_BAND = 0.1
# Where an audit is checked, in shares of the probability, and how far off its flanks may be.
_CHECKED = (0.62, 0.7), (1.45, 1.6), (0.0, 0.5)
_FLANK_TOLERANCES = 0.12, 0.25
# The share of its slope that the model may lack within the band.
_LEAST_TREND = 0.25


def band_points(cloud: Cloud, count: int, rng: np.random.Generator) -> Array:
    """Draws by weight from both sides of the surface, spread over its modes and its length."""
    band, weights = cloud.between((1 - _BAND) * cloud.pf, (1 + _BAND) * cloud.pf)
    return band.u[spread_rows(band, weights, count, rng)]


def check_points(cloud: Cloud, rng: np.random.Generator) -> Array:
    """Two draws from each of: the inner flank of the band, its outer flank, and deep in failure."""
    parts = (cloud.between(low * cloud.pf, high * cloud.pf) for low, high in _CHECKED)
    return np.vstack([own.u[np.resize(spread_rows(own, w, 2, rng), 2)] for own, w in parts])


@dataclass(frozen=True, eq=False)
class Audit:
    """The event's margins at the runs. `doubt` is the share that the process may misclassify.

    `checks` has the predicted and the true margins at the `check_points`, if those were run.
    """

    cloud: Cloud
    doubt: float
    predicted: Array
    true: Array
    checks: Array | None = None

    @cached_property
    def _limit(self) -> float:
        """Where failure begins. For a rounded margin, that is midway between two of its values."""
        true = self.true
        if (
            self.cloud.level
            or len(np.unique(true)) == len(true)
            or not true.min() <= 0 < true.max()
        ):
            return 0.0
        return float(true[true <= 0].max() + true[true > 0].min()) / 2

    @property
    def is_sound(self) -> bool:
        """Whether the model falls through its limit as the surrogate does, and fails deep inside.

        Errors are turned into probability by the surrogate's slope. Where the model is flat, a
        surface that is far off would show next to none.
        """
        if self.checks is None or len(self.true) < 3:
            return True
        predicted, true = self.checks[0], self.checks[1] - self._limit
        flanks = self.cloud.probability(np.nan_to_num(predicted - true)[:4]) / self.pf
        scatter = 2 * float(self.ratios.std() / self.ratios.mean())
        is_steep = np.abs(np.log(flanks.reshape(2, 2).mean(axis=1) + 1e-9)) < np.clip(
            scatter, *_FLANK_TOLERANCES
        )
        worst = np.abs(self.predicted - self.true).max()
        has_holes = np.any((true[4:] > 0) & (predicted[4:] < -2 * worst))
        return bool(is_steep.all() and not (has_holes or self._has_a_trend))

    @property
    def _has_a_trend(self) -> bool:
        """Whether the errors follow the place in the band, as they do on a flat part of the model."""
        places = np.log(self.cloud.probability(self.predicted) / self.cloud.pf + 1e-9)
        if not np.ptp(places) > 0:
            return False
        line = stats.linregress(places, np.log(self.ratios))
        return bool(line.slope > max(_LEAST_TREND, 2 * line.stderr))

    @cached_property
    def ratios(self) -> Array:
        """Each run's probability over the surrogate's. For a bound, none counts as less."""
        errors, level = self.predicted - self.true + self._limit, self.cloud.level
        found = self.cloud.probability(np.maximum(errors, level) if level else errors)
        return np.maximum(found / self.cloud.pf, 1e-6)

    @property
    def pf(self) -> float:
        """If all runs that failed lie inside all that did not, the surface is between them."""
        if not len(self.true):
            return self.cloud.pf
        places, has_failed = self.cloud.probability(self.predicted), self.true <= 0
        inner, outer = places[has_failed].max(initial=0), places[~has_failed].min(initial=1)
        mean = self.cloud.pf * self.ratios.mean()
        return float(np.clip(mean, inner, outer) if inner < outer else min(mean, 1.0))

    @property
    def upper_limit(self) -> float:
        """For a bound: the probability if the worst error that was seen were twice as large."""
        error = 2 * (self.predicted - self.true).max(initial=0.0)
        found = float(self.cloud.probability(max(error, self.cloud.level)))
        return min(found * (1 + self.doubt), 1.0)

    def cov(self, wanted: float, runs: int | None = None) -> float:
        """The c.o.v., or what it would be with so many `runs` of the same scatter."""
        if len(ratios := self.ratios) < 3:
            return np.inf
        runs = runs or len(ratios)
        scatter = special.stdtrit(runs - 1, 0.975) / 1.96 * ratios.std(ddof=1) / ratios.mean()
        second_order = np.mean(np.log(ratios) ** 2) / 2
        # Doubt beyond what was to be left is made up for by a longer audit.
        doubt = min(self.doubt, DOUBT_PER_COV * wanted)
        unseen = self.doubt * max(1 - runs / self.fewest_runs(wanted, 1), 0.0)
        parts = scatter / np.sqrt(runs), self.cloud.cov, second_order, doubt / 4, unseen
        return max(float(np.linalg.norm(parts)), doubt / DOUBT_PER_COV, LEAST_COV)

    def fewest_runs(self, wanted: float, usual: int) -> int:
        return int(np.ceil(max(usual, min(8 * self.doubt / (DOUBT_PER_COV * wanted), 1e3))))
