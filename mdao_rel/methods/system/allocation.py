"""Which terms of a union to sample, and with how many points."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from mdao_rel.events.cover import Cover
from mdao_rel.methods.system.tilting import Plan, plan_terms, smooth_guess
from mdao_rel.probability.distribution import hazard

# Every term's points fall into this many blocks, whose disagreement measures the error.
BLOCKS = 8
# The offset of the last literal, which always holds and fills up short terms.
PADDING = -30.0
# Up to this many terms get equal numbers of points.
_EQUAL_SHARES = 128
# Beyond this many terms, the unlikely ones are thinned out.
_ALL_SAMPLED = 6000
# A likely term shares more of its points with others, so it gets less than its proportion.
_EVENNESS = 0.75
_NEGLIGIBLE = np.log(1e-13)
_CHUNK = 1 << 18


@dataclass(frozen=True)
class Batch:
    """Terms that take the same number of points."""

    terms: np.ndarray
    plan: Plan
    keys: np.ndarray  # each term's own part of the Sobol set
    log_factor: np.ndarray  # of a term that stands for others
    point_weights: np.ndarray
    point_slopes: np.ndarray  # of the weights and the factor, to the log of the term's share
    block_order: np.ndarray  # shuffled, since the same block of every term lies in the same stratum


class Allocation:
    """About `budget` points spread over the terms of a cover, whose literals are a . u >= b."""

    def __init__(self, cover: Cover, a: np.ndarray, b: np.ndarray, budget: int) -> None:
        gram, dimension = a @ a.T, a.shape[1]
        most_planned = max(min(budget, 150_000 // cover.longest), _ALL_SAMPLED)
        if cover.count <= most_planned:
            terms, log_factor = cover.terms, np.zeros(cover.count)
        else:
            terms, log_factor = _draw_terms(cover, gram[:-1, :-1], b[:-1], most_planned)
        self._groups = list(_planned(terms, gram, b, dimension))
        log_guess, log_bound = log_factor.copy(), log_factor.copy()
        for members, plan in self._groups:
            log_guess[members] += plan.log_guess
            log_bound[members] += plan.log_bound
        log_largest = float(max(log_guess.max(), -1e300))
        self._kept = log_bound >= log_largest + _NEGLIGIBLE
        self.log_skipped = float(np.logaddexp.reduce(log_bound[~self._kept], initial=-np.inf))

        self._a, self._log_factor, self.count = a, log_factor, len(terms)
        self._pulls: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._factor_slope = np.zeros(len(terms))
        if cover.disjoint or len(terms) <= _EQUAL_SHARES:
            wanted = np.full(len(terms), 2 ** np.round(np.log2(budget / len(terms))))
        else:
            log_likelihood = log_factor.copy()
            for members, plan in self._groups:
                guess, pull = smooth_guess(plan.rows, gram, b)
                log_likelihood[members] += np.where(np.isfinite(plan.log_bound), guess, -1e300)
                self._pulls.append((members, plan.rows, pull))
            self._share = softmax(_EVENNESS * log_likelihood)
            wanted = budget * self._share
            if len(terms) > _ALL_SAMPLED:
                factor, self._factor_slope = _thinned(self._share)
                self._kept &= factor > 0
                self._log_factor += np.log(np.where(self._kept, factor, 1.0))
        bits = int(np.log2(min(2 * budget, max(2**22 / dimension, 4096))))
        self.pool = 1 << bits
        self._exponent = np.log2(np.clip(wanted, BLOCKS, self.pool))
        # Bit-reversed numbers give the terms separate blocks of the Sobol set while it lasts.
        places = np.arange(bits)
        self._keys = ((np.arange(len(terms))[:, None] >> places) & 1) @ (1 << places[::-1])
        self._shuffle = np.random.default_rng(2).integers(BLOCKS, size=(len(terms), 1))
        self.any_kept = bool(self._kept.any())
        self.reuse = max((2 ** self._exponent[self._kept]).sum() / self.pool, 1.0)
        self._width = max(0 if cover.disjoint else cover.size, *a.shape)

    def batches(self) -> Iterator[Batch]:
        """Small enough to keep their arrays in the cache."""
        for members, plan in self._groups:
            power, kept = np.ceil(self._exponent[members]), self._kept[members]
            for level in np.unique(power[kept]):
                same, count = np.flatnonzero(kept & (power == level)), 1 << int(level)
                step = max(_CHUNK // (count * self._width), 1024 // count, 1)
                for start in range(0, len(same), step):
                    chosen = same[start : start + step]
                    yield self._batch(plan[chosen], members[chosen], count)

    def adjoint(self, d_log_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry a derivative to the terms' shares back to `a` and `b`.

        It is only of the size of the estimate's error, but an optimiser stalls without it.
        """
        d_gram, d_b = np.zeros((len(self._a), len(self._a))), np.zeros(len(self._a))
        for members, rows, pull in self._pulls:
            d_guess = _EVENNESS * (d_log_share[members] - self._share[members] * d_log_share.sum())
            scaled = d_guess[:, None] * pull
            np.add.at(d_b, rows, -scaled)
            np.add.at(d_gram, (rows[..., None], rows[:, None]), scaled[..., None] * pull[:, None])
        return d_gram @ self._a, d_b

    def _batch(self, plan: Plan, terms: np.ndarray, count: int) -> Batch:
        # The second half of the points fades in, so that taking more points makes no jump.
        grown = self._exponent[terms, None] - np.log2(count) + 1
        second = np.where(np.arange(count) < count // 2, -1.0, 1.0)
        weights = (1 + second * (grown * grown * (3 - 2 * grown) - 1)) / count
        slopes = second * 6 * grown * (1 - grown) / (count * np.log(2))
        slopes += weights * self._factor_slope[terms, None]
        order = self._shuffle[terms] ^ np.arange(BLOCKS)
        keys, log_factors = self._keys[terms], self._log_factor[terms]
        return Batch(terms, plan, keys, log_factors, weights, slopes, order)


def _planned(
    terms: list[tuple[int, ...]], gram: np.ndarray, b: np.ndarray, dimension: int
) -> Iterator[tuple[np.ndarray, Plan]]:
    """The positions and the plan of each group of terms of similar length."""
    sizes = np.array([len(term) for term in terms])
    # Padding short terms wastes less than planning each length apart, while the terms are few.
    classes = np.ceil(sizes / 12) if len(terms) <= _EQUAL_SHARES else sizes
    for kind in np.unique(classes):
        same = np.flatnonzero(classes == kind)
        size = sizes[same].max()
        for members in np.array_split(same, min(len(same), 1 + len(same) * size**2 // _CHUNK)):
            rows = np.array([terms[i] + (len(b) - 1,) * (size - sizes[i]) for i in members])
            yield members, plan_terms(rows, gram, b, dimension)


def _thinned(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continuous random factors of mean 1 that drop most unlikely terms, and their elasticities."""
    chance = np.maximum(0.7 * _ALL_SAMPLED * share, 1e-100)
    lost = 0.5 * np.random.default_rng(1).random(len(chance)) / chance
    left = np.maximum(1 - lost, 0.0)
    mean = np.where(chance < 0.5, chance, 1 - 0.25 / chance)
    of_mean = np.where(chance < 0.5, 1.0, 0.25 / (chance * mean))
    return left / mean, lost / np.where(left > 0, left, np.inf) - of_mean


def _draw_terms(
    cover: Cover, gram: np.ndarray, b: np.ndarray, count: int
) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """A sample of terms too many to list, and the logarithm of how many each stands for.

    Likely terms are clusters of correlated literals. So a literal is picked first, and then a term
    by the probabilities of the other literals given that one.
    """
    # Rounded, so that the sample holds still under small changes.
    b, gram = np.round(b * 4 + 0.13) / 4, np.round(gram * 64) / 64
    deviation = np.sqrt(np.maximum(1 - gram**2, 0.1))
    given = log_ndtr((gram * hazard(b) - b[:, None]) / deviation)
    log_weights = np.hstack([given, 0.5 * given, log_ndtr(-b)[:, None]])
    log_totals = cover.log_sums(log_weights)[-1]
    likely = log_ndtr(-b) + np.minimum(log_totals[: len(b)], 0.0)
    likely = np.exp(likely - logsumexp(likely))
    mixture = np.concatenate([0.6 * likely, 0.3 * likely, [0.1]]) + 1e-300
    rng = np.random.default_rng(0)
    positions = (np.arange(count) + 0.5) / count
    columns = np.searchsorted(np.cumsum(mixture), positions)
    drawn = cover.draw(log_weights, columns, rng)
    packed = np.packbits(drawn, axis=1)
    drawn = drawn[np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True)[1]]
    log_priors = np.log(mixture) - log_totals
    parts = np.array_split(drawn, 1 + drawn.size // _CHUNK)
    log_chance = np.concatenate([logsumexp(x @ log_weights + log_priors, axis=1) for x in parts])
    # Weigh each distinct term by its chance of being drawn at all (Horvitz and Thompson).
    log_expected = log_chance + np.log(count)
    rare = log_expected < -30
    log_drawn = np.log(-np.expm1(-np.exp(np.where(rare, 0.0, log_expected))))
    literals, ends = np.nonzero(drawn)[1].tolist(), np.cumsum(drawn.sum(axis=1)).tolist()
    terms = [tuple(literals[start:end]) for start, end in pairwise([0, *ends])]
    return terms, -np.where(rare, log_expected, log_drawn)
