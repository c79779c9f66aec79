"""Finds the prices at which the elements' own steps meet all rows, without any run of a model.

Each element answers for its own variables: how they follow a change of the prices, and what that
does to the rows. The coordinator takes Newton steps on the prices. Bounds on both are kept by
barriers, as in the predictor-corrector method of Mehrotra (1992), which rows that repeat each other
do not disturb.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mdao_rel.arrays import Array

_MOST_ITERATIONS, _CLOSED = 60, 1e-13
_TO_THE_BOUND = 0.995


class Bidder:
    """An element's model of itself: a step d in `box` costs `slope @ d + d @ curvature @ d / 2`.

    `shares` are the derivatives of all rows to its step. It hears only of those that it moves.
    """

    def __init__(self, slope: Array, curvature: Array, box: Array, shares: Array) -> None:
        self.rows = np.flatnonzero(shares.any(axis=1))
        self._slope, self._curvature, self._shares = slope, curvature, shares[self.rows]
        self.box, self._pairs = box, np.ix_(self.rows, self.rows)

    def pull(self, step: Array, prices: Array) -> Array:
        """What a further step would earn at these prices."""
        return prices[self.rows] @ self._shares - self._slope - self._curvature @ step

    def add_compliance(self, total: Array, stiffness: Array) -> None:
        """Add how its shares of the rows follow the prices, where bounds add this stiffness."""
        self._give = np.linalg.inv(self._curvature + np.diag(stiffness))
        self._answer = self._give @ self._shares.T
        total[self._pairs] += self._shares @ self._answer

    def add_shares(self, total: Array, step: Array, force: Array) -> None:
        """Add its shares of the rows, once it has given way to a force."""
        self._drift = self._give @ force
        total[self.rows] += self._shares @ (step + self._drift)

    def answer(self, changes: Array) -> Array:
        """The change of its step, given that of the prices."""
        return self._drift + self._answer @ changes[self.rows]


class _Interval:
    """Numbers strictly between bounds: their `gaps` to the two, and the `forces` of those."""

    _SIDES = np.array([[1.0], [-1.0]])

    def __init__(self, start: Array, box: Array) -> None:
        self.value, self.gaps = start, self._SIDES * (start - box)
        self.forces = 1 / self.gaps

    def stiffness(self) -> Array:
        return (self.forces / self.gaps).sum(axis=0)

    def push(self, aims: Array) -> Array:
        return (self._SIDES * aims / self.gaps).sum(axis=0)

    def changes(self, move: Array, aims: Array) -> tuple[Array, Array]:
        """Those of the gaps and forces, if their products are to become the `aims`."""
        gaps = self._SIDES * move
        return gaps, (aims - self.forces * gaps) / self.gaps - self.forces

    def longest(self, gaps: Array, forces: Array) -> float:
        """The largest share of these changes that keeps all positive."""
        return 1 / max(
            np.max(-gaps / self.gaps, initial=0), np.max(-forces / self.forces, initial=0), 1e-9
        )


def clear_market(
    bidders: Sequence[Bidder], values: Array, price_box: Array, links: Array
) -> tuple[list[Array], Array]:
    """Each bidder's step, and the price of each row.

    The first rows have these `values` at no step. Each ends at zero, unless its price is at an end
    of `price_box`. The others are links, which cost half their square times the sign in `links`.
    """
    count, ends = len(values), np.cumsum([0, *(bidder.box.shape[1] for bidder in bidders)])
    parts, box = [*map(slice, ends, ends[1:])], np.hstack([*(b.box for b in bidders), price_box])
    size, inset = ends[-1], np.minimum(0.2 * (box[1] - box[0]), 1.0)
    both = _Interval(np.clip(0.0, box[0] + inset, box[1] - inset), box)
    link_prices, left = np.zeros(len(links)), 1.0

    def direction(aims: Array) -> Array:
        push, total = both.push(aims), np.r_[values, links * link_prices]
        for bidder, part, pull in zip(bidders, parts, pulls, strict=True):
            bidder.add_shares(total, both.value[part], pull + push[part])
        total[:count] -= push[size:]
        changes = -linalg.lu_solve(factors, total, check_finite=False) if len(total) else total
        return np.concatenate([*(bidder.answer(changes) for bidder in bidders), changes])

    for _ in range(_MOST_ITERATIONS if len(both.value) else 0):
        gap, stiffness = np.mean(both.gaps * both.forces), both.stiffness()
        if gap < _CLOSED and left < 1e-10:
            break
        prices = np.r_[both.value[size:], link_prices]
        compliance = np.diag(np.r_[stiffness[size:], links])
        pulls = [b.pull(both.value[part], prices) for b, part in zip(bidders, parts, strict=True)]
        for bidder, part in zip(bidders, parts, strict=True):
            bidder.add_compliance(compliance, stiffness[part])
        compliance[np.diag_indices(count)] *= 1 + 1e-13
        factors = linalg.lu_factor(compliance, check_finite=False) if len(compliance) else None
        gaps, forces = both.changes(direction(0 * both.gaps)[: size + count], 0 * both.gaps)
        share = min(both.longest(gaps, forces), 1.0)
        reached = np.mean((both.gaps + share * gaps) * (both.forces + share * forces))
        # After a short prediction the second-order term would only mislead.
        aims = max(gap * (reached / gap) ** 3, 0.1 * _CLOSED) - gaps * forces * share**2
        if not np.isfinite(move := direction(aims)).all():
            break
        gaps, forces = both.changes(move[: size + count], aims)
        share = min(_TO_THE_BOUND * both.longest(gaps, forces), 1.0)
        both.value = both.value + share * move[: size + count]
        link_prices = link_prices + share * move[size + count :]
        both.gaps = both.gaps + share * gaps
        both.forces = both.forces + share * forces
        left = left * (1 - share)
    found = np.clip(both.value, *box)
    return [found[part] for part in parts], found[size:]
