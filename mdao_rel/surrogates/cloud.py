"""Importance sampling of a surrogate, on both sides of its limit surface."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling.centres import find_centres
from mdao_rel.methods.sampling.estimator import Batch
from mdao_rel.methods.sampling.fitting import Cluster, effective_count, refit
from mdao_rel.methods.sampling.importance import as_guesses, mixture_of
from mdao_rel.methods.sampling.mixture import Bell, beyond
from mdao_rel.methods.sampling.runs import Goal, Runs
from mdao_rel.progress import Progress

DRAWS = 3000
_ELITE, _MOST_LEVELS = 0.1, 40
_MOST_DRAWS, _KEPT_NUMBERS, _CHUNK_NUMBERS = 1_000_000, 3_000_000, 600_000
_MOST_SEEDS = 24


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws with their event's `margins`, and `weights` that sum to probabilities.

    `kept` has the first of them in full. The event of interest is a margin up to `level`: zero,
    unless the probability would then be less than `floor`.
    """

    kept: Batch
    margins: Array
    weights: Array
    floor: float

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        order = np.argsort(self.margins)
        return self.margins[order], np.concatenate([[0.0], np.cumsum(self.weights[order])])

    def probability(self, level: ArrayLike) -> Array:
        """The chance of a margin up to this."""
        margins, sums = self._sorted
        return np.asarray(np.minimum(sums[np.searchsorted(margins, level, side="right")], 1.0))

    def quantile(self, probability: float) -> float:
        margins, sums = self._sorted
        return float(margins[np.searchsorted(sums[1:-1], probability)])

    @cached_property
    def level(self) -> float:
        return max(self.quantile(self.floor), 0.0)

    @cached_property
    def pf(self) -> float:
        return max(float(self.probability(self.level)), 1e-300)

    @cached_property
    def cov(self) -> float:
        scores = self.weights * (self.margins <= self.level) / self.pf
        return float(np.sqrt(len(scores)) * scores.std())

    def first_weights(self, count: int) -> Array:
        """The weights of the first draws, if there were no others."""
        return self.weights[:count] * len(self.weights) / count

    def between(self, low: float, high: float) -> tuple[Batch, Array]:
        """The kept draws whose margins lie between those with these probabilities."""
        margin = self.kept.margin
        inside = (margin >= self.quantile(low)) & (margin <= self.quantile(high))
        if not inside.any():
            inside = np.arange(len(margin)) == np.abs(margin - self.quantile(high)).argmin()
        return self.kept[inside], self.first_weights(len(margin))[inside] + 1e-300

    def failures(self) -> tuple[Batch, Array]:
        failures, weights = self.between(0.0, self.pf)
        return failures, weights / weights.sum()


def spread_rows(batch: Batch, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Rows by weight, one from each of `count` strata by mode and along the longest axis."""
    weights = weights / weights.sum()
    offsets = batch.u - weights @ batch.u
    axis = np.linalg.eigh((weights * offsets.T) @ offsets)[1][:, -1]
    order = np.lexsort([offsets @ axis, np.abs(batch.by_mode).argmin(axis=1)])
    marks = (np.arange(count) + rng.random(count)) / count
    return np.unique(order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)])


class CloudSampler:
    """Follows one event from each surrogate to the next, by the cross-entropy method."""

    def __init__(self, event: Event, size: int, floor: float, rng: np.random.Generator) -> None:
        self.event, self.floor, self._rng = event, floor, rng
        standard = Bell.round(np.zeros(size))
        self._clusters, self._pf = [Cluster(standard, standard, 1.0)], 0.5

    def _draw(self, margin: EventMargin, count: int) -> tuple[Batch, Array]:
        mixture = mixture_of(self._clusters, self._pf)
        u = mixture.draw(self._rng, count)
        by_mode = margin.inner.values(u)[:, margin.modes]
        return Batch(u, by_mode, margin.combine(by_mode)), np.exp(-mixture.log_ratio(u))

    def adapted(self, limit_state: LimitStateFunction) -> Cloud:
        """A small cloud, once the density has been brought to the event."""
        margin, arrivals = EventMargin(limit_state, self.event), 0
        for _ in range(_MOST_LEVELS):
            batch, ratios = self._draw(margin, DRAWS)
            cloud = Cloud(batch, batch.margin, ratios / DRAWS, self.floor)
            threshold = max(cloud.level, float(np.quantile(batch.margin, _ELITE)))
            elite = batch.margin <= threshold
            self._pf = max(float(cloud.probability(threshold)), 1e-300)
            clusters = refit(self._clusters, batch.u[elite], ratios[elite] + 1e-300)
            self._clusters = as_guesses([own for own in clusters if own.share > 2e-4])
            arrivals += threshold == cloud.level
            if arrivals > 3 or (arrivals and effective_count(ratios[elite]) > DRAWS / 15):
                break
        return cloud

    def search(self, limit_state: LimitStateFunction) -> list[Array]:
        """The surrogate's design points, by the global search that sampling uses."""
        goal = Goal(cov=0.1, seed=0, max_runs=10**9, on_failure="stop")
        runs = Runs(limit_state, self.event, goal, lambda: 0, Progress(""))
        return find_centres(runs, None, -special.ndtri(self.floor)) if runs.is_origin_safe() else []

    def cover(self, points: list[Array]) -> bool:
        """Draw also beyond those of these failing points that may matter and are seldom met."""
        added = 0
        for point in sorted(points, key=np.linalg.norm):
            share = special.ndtr(-np.linalg.norm(point)) / self._pf
            inside = (point + 0.2 * unit(point))[None]
            weight = np.exp(-mixture_of(self._clusters, self._pf).log_ratio(inside)[0]) / self._pf
            if point.any() and share > 1e-3 and weight > min(share, 1) * 6 and added < _MOST_SEEDS:
                bell, share = beyond(point), min(share, 1.0)
                kept = [replace(own, share=own.share / (1 + share)) for own in self._clusters]
                self._clusters, added = [*kept, Cluster(bell, bell, share / (1 + share))], added + 1
        return added > 0

    def precise(self, limit_state: LimitStateFunction, cov: float) -> Cloud:
        """A cloud whose probability has this c.o.v., if a million draws give that."""
        margin = EventMargin(limit_state, self.event)
        width = limit_state.size + len(limit_state.names)
        batches, margins, ratios, wanted = list[Batch](), np.zeros(0), np.zeros(0), 4 * DRAWS
        while True:
            while (count := min(wanted - len(margins), max(_CHUNK_NUMBERS // width, 500))) > 0:
                batch, own = self._draw(margin, count)
                batches += [batch] * (len(margins) * width < _KEPT_NUMBERS)
                margins, ratios = np.append(margins, batch.margin), np.append(ratios, own)
            cloud = Cloud(Batch.joined(batches), margins, ratios / len(margins), self.floor)
            if cloud.cov <= cov or wanted >= _MOST_DRAWS:
                return cloud
            wanted = int(min(wanted * min(1.1 * (cloud.cov / cov) ** 2, 6), _MOST_DRAWS))
