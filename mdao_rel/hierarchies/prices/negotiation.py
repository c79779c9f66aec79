"""One cycle's prices and targets, from the elements' linear and quadratic models alone."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.curvature import Curvature, Prices
from mdao_rel.hierarchies.prices.market import Bidder, clear_market
from mdao_rel.hierarchies.prices.parties import Allocation, ObjectiveFaces, Party, other_faces
from mdao_rel.hierarchies.prices.rows import Row, Standing, gradient_matrix, violation

_MOST_ROUNDS = 25
# A price below this share of the worth, for a unit step, is only what a barrier has left.
_NO_PRICE = 1e-9


@dataclass(frozen=True, eq=False)
class Plan:
    """A step, the targets that go with it, and what the models expect of them.

    `cost` is the change of the objective, `bend` what curvature adds to it, and `violations` are
    by the keys of the rows and by the names of the systems. `gain` is what the objective may be
    off by, beyond what the rows' tolerances are worth. `imbalance` is the Lagrangian's gradient to
    the design, and `slack_gain` the part of any gain that this does not show.
    """

    step: Array
    levels: Mapping[str, Array]
    prices: Prices
    cost: float
    bend: float
    violations: Mapping[Hashable, float]
    gain: float
    imbalance: Array
    slack_gain: float


class Negotiation:
    """The elements' models at one design. `others` are designs nearby that may show a kink."""

    def __init__(
        self,
        analyst: Analyst,
        standing: Standing,
        curvature: Curvature,
        worth: float,
        others: Sequence[Standing] = (),
    ) -> None:
        self._analyst, self._standing, self._curvature = analyst, standing, curvature
        self._worth, self._others = worth, others
        self._faces = other_faces(standing, others)

    def plan(
        self, room: Array, limit: float, prices: Prices, shifts: Mapping[Row, float] | None = None
    ) -> Plan:
        """The best step within some room and a move limit. `shifts` add to the rows' values."""
        standing, worth = self._standing, self._worth
        box = np.clip(room, -limit, limit) * self._analyst.design.is_free
        allocations = [
            Allocation(name, own.budget, standing, limit, prices.systems.get(name, 0.1 * worth))
            for name, own in self._analyst.demands.items()
            if own.budget is not None
        ]
        rows = [replace(r, value=r.value + shifts[r]) if shifts else r for r in standing.rows]
        rows = self._reachable([*rows, *self._faces], box, allocations)
        first = {own.name: own.levels for own in allocations}
        values = np.array([row.expected(0 * box[0], standing.levels, first) for row in rows])
        to_design = gradient_matrix(rows, box.shape[1])
        faces = ObjectiveFaces(standing, self._others, worth)
        parties: list[Party] = [*allocations, *filter(None, [faces])]
        for _ in range(_MOST_ROUNDS):
            step, paid, is_settled = self._cleared(rows, values, to_design, box, parties)
            if is_settled:
                break

        levels, violations = {own.name: own.levels for own in allocations}, dict[Hashable, float]()
        for row in rows:
            missed = violation(row.expected(step, standing.levels, levels), row.is_equality)
            violations[row.key] = max(missed, violations.get(row.key, 0.0))
        priced = [(row, float(price)) for row, price in zip(rows, paid, strict=True) if price]
        # Each price, with its row's distance from zero and that row's tolerance.
        distances = [(price, row.value, row.tolerance) for row, price in priced]
        for own in allocations:
            planes = standing.systems[own.name]
            violations[own.name] = max(-own.slack - float(planes.turning @ step), 0.0)
            distances.append((own.price, planes.slack, planes.tolerance))
        cost = float(standing.slopes[0] @ step + faces.lift)
        slack_gain = faces.gain + sum(abs(p) * max(abs(v) - t, 0.0) for p, v, t in distances)
        return Plan(
            step,
            levels,
            Prices(priced, {own.name: own.price for own in allocations}),
            cost,
            float(step @ self._curvature.times(step) / 2),
            violations,
            abs(cost + sum(price * value for price, value, _ in distances)) + slack_gain,
            standing.slopes[0] - paid @ to_design + sum(own.pull for own in parties),
            slack_gain + sum(own.gain for own in allocations),
        )

    def _reachable(
        self, rows: Sequence[Row], box: Array, allocations: Sequence[Allocation]
    ) -> list[Row]:
        """The rows that a step could violate."""
        lowest, highest = ({own.name: own.extremes[k] for own in allocations} for k in (0, 1))
        worst = np.zeros(box.shape[1])

        def least(row: Row) -> float:
            worst[row.columns] = np.where(row.gradient > 0, *box[:, row.columns])
            return row.expected(worst, self._standing.levels, highest if row.slope > 0 else lowest)

        return [row for row in rows if row.is_equality or least(row) < 0]

    def _cleared(
        self,
        rows: Sequence[Row],
        values: Array,
        to_design: Array,
        box: Array,
        parties: Sequence[Party],
    ) -> tuple[Array, Array, bool]:
        """One round: the step, the rows' prices, and whether all parties have had their say."""
        blocks, worth, curvature = self._analyst.design.blocks, self._worth, self._curvature
        count, brought = len(rows), [party.rows() for party in parties]
        values = np.concatenate([values, *(own[0] for own in brought)])
        parts = [slice(*e) for e in pairwise(np.cumsum([count, *(len(own[0]) for own in brought)]))]
        shares = [np.vstack([to_design, *(own[1] for own in brought)])]
        for party, part, (_, _, own) in zip(parties, parts, brought, strict=True):
            shares.append(np.zeros((len(values), own.shape[1])))
            shares[-1][:count], shares[-1][part] = party.slopes_of(rows), own
        # Rows are scaled to distances, so that one cap suits the prices of all.
        norms = np.linalg.norm(np.hstack(shares), axis=1)
        fixed = np.r_[[row.scale for row in rows], np.ones(len(values) - count)]
        norms = np.where(norms > 0, np.maximum(norms, 1e-6 * np.abs(values)), fixed)
        of_design = np.vstack([shares[0] / norms[:, None], curvature.links / np.sqrt(worth)])
        slopes = self._standing.slopes[0] / worth
        bidders = [
            Bidder(slopes[own], curvature.blocks[name] / worth, box[:, own], of_design[:, own])
            for name, own in blocks.items()
        ]
        for party, own in zip(parties, shares[1:], strict=True):
            bidders.append(party.bidder(own / norms[:, None], worth))
        price_box = np.outer([0.0, thresholds.PRICE_CAP], np.ones(len(values)))
        price_box[0, :count] = [-thresholds.PRICE_CAP * row.is_equality for row in rows]
        steps, prices = clear_market(bidders, values / norms, price_box, curvature.signs)

        prices = np.where(np.abs(prices) > _NO_PRICE, prices, 0.0) * worth / norms
        step = np.zeros(box.shape[1])
        for columns, own in zip(blocks.values(), steps, strict=False):
            step[columns] = own
        heard = zip(parties, steps[len(blocks) :], parts, shares[1:], strict=True)
        settled = [p.hear(own, prices[k], prices[:count] @ s[:count]) for p, own, k, s in heard]
        return step, prices[:count], all(settled)
