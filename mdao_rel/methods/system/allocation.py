"""Which terms of a union to sample, and with how many points."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, logsumexp

from mdao_rel.events.cover import Cover
from mdao_rel.methods.system.normal import hazard
from mdao_rel.methods.system.tilting import Plan, plan_terms

# Every term's points fall into this many blocks, whose disagreement measures the error.
BLOCKS = 8
# The offset of the last literal, which always holds and fills up short terms.
PADDING = -30.0
# Up to this many terms get equal numbers of points, which makes the derivative exact.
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

    plan: Plan
    keys: np.ndarray  # each term's own part of the Sobol set
    log_factor: np.ndarray  # of a term that stands for others
    point_weights: np.ndarray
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

        likelihood = np.exp(np.maximum(log_guess - log_largest, -600.0))
        if len(terms) > _ALL_SAMPLED:
            factor = _thinned(likelihood**_EVENNESS)
            self._kept &= factor > 0
            log_factor += np.log(np.where(self._kept, factor, 1.0))
            likelihood *= factor
        self._log_factor = log_factor
        if len(terms) <= _EQUAL_SHARES:
            wanted = np.full(len(terms), 2 ** np.round(np.log2(budget / len(terms))))
        else:
            wanted = budget * likelihood**_EVENNESS / (likelihood**_EVENNESS).sum()
        bits = int(np.log2(min(2 * budget, max(2**22 / dimension, 4096))))
        self.pool = 1 << bits
        self._exponent = np.log2(np.clip(wanted, BLOCKS, self.pool))
        # Bit-reversed numbers give the terms separate blocks of the Sobol set while it lasts.
        places = np.arange(bits)
        self._keys = ((np.arange(len(terms))[:, None] >> places) & 1) @ (1 << places[::-1])
        self._shuffle = np.random.default_rng(2).integers(BLOCKS, size=(len(terms), 1))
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
                    own = members[chosen]
                    weights = _point_weights(self._exponent[own], count)
                    order = self._shuffle[own] ^ np.arange(BLOCKS)
                    yield Batch(
                        plan[chosen], self._keys[own], self._log_factor[own], weights, order
                    )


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


def _thinned(likelihood: np.ndarray) -> np.ndarray:
    """Random factors of mean 1 that drop most unlikely terms, and that change continuously."""
    chance = np.maximum(0.7 * _ALL_SAMPLED * likelihood / likelihood.sum(), 1e-300)
    luck = np.random.default_rng(1).random(len(chance))
    mean = np.where(chance < 0.5, chance, 1 - 0.25 / chance)
    return np.maximum(1 - 0.5 * luck / chance, 0.0) / mean


def _point_weights(exponent: np.ndarray, count: int) -> np.ndarray:
    """Weights that fade the second half of the points in, so that more points make no jump."""
    grown = exponent - np.log2(count) + 1
    blend = (grown * grown * (3 - 2 * grown))[:, None]
    return np.where(np.arange(count) < count // 2, 2 - blend, blend) / count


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
