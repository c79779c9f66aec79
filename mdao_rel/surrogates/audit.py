"""The estimate and its error, from fresh runs of the model beside the surrogate's limit surface.

If the surrogate's margin is too high by e all over, the true probability is its own P(margin <= e).
Each run gives one e, and so one such probability. Where the runs are drawn from the surface by its
share of the probability, their mean is right to first order in the errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.surrogates.cloud import Cloud, spread_rows

# A dozen runs can miss a small part of the surface that is far off, so no less is ever claimed.
LEAST_COV = 0.02
# Learning ends when this many times the c.o.v. is the share of the probability that is in doubt.
DOUBT_PER_COV = 1.5
_BAND = 0.1


def band_points(cloud: Cloud, count: int, rng: np.random.Generator) -> Array:
    """Draws by weight from both sides of the surface, spread over its modes and its length."""
    band, weights = cloud.between((1 - _BAND) * cloud.pf, (1 + _BAND) * cloud.pf)
    return band.u[spread_rows(band, weights, count, rng)]


@dataclass(frozen=True, eq=False)
class Audit:
    """The event's margins at the runs. `doubt` is the share that the process may misclassify."""

    cloud: Cloud
    doubt: float
    predicted: Array
    true: Array

    @cached_property
    def ratios(self) -> Array:
        """Each run's probability over the surrogate's. For a bound, none counts as less."""
        errors, level = self.predicted - self.true, self.cloud.level
        found = self.cloud.probability(np.maximum(errors, level) if level else errors)
        return np.maximum(found / self.cloud.pf, 1e-6)

    @property
    def pf(self) -> float:
        return float(min(self.cloud.pf * (self.ratios.mean() if len(self.true) else 1), 1.0))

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
