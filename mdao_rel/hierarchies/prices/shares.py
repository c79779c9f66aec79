"""An element's share of the objective and of each margin, at frozen prices and couplings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.hierarchies.chain.network import Pricing, Use
from mdao_rel.hierarchies.chain.stages import ElementStage
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.rows import Row, Standing, gradient_matrix
from mdao_rel.hierarchies.prices.variables import DesignVariable


def priced(rows: Sequence[tuple[int, float, Row]]) -> list[tuple[Indices, Pricing]]:
    """Every element's prices at every point at which these rows are run.

    Each row comes with the number that it adds to, and its weight there. Each pricing comes with
    the numbers that its prices are for.
    """
    stations: dict[tuple[View, bytes], dict[int, Array]] = {}
    for number, factor, row in rows:
        for weight, x, output in row.stations:
            own = stations.setdefault((row.view, x.tobytes()), {})
            own.setdefault(number, np.zeros(row.view.outputs.size))[output] += factor * weight
    return [
        (np.array([*weights]), pricing)
        for (view, x), weights in stations.items()
        for pricing in view.pricings(np.frombuffer(x), np.array([*weights.values()]))
    ]


@dataclass
class Share:
    """How one element's own variables change the objective (row 0) and some of the margins.

    It is the element's own model, run at each point with its incoming couplings as they were, and
    valued at the prices of its outputs there. `rows` count from 1 through a standing's.
    """

    stage: ElementStage
    variables: Mapping[str, DesignVariable]
    start: Array
    rows: Indices = field(init=False)

    def __post_init__(self) -> None:
        self.columns = np.concatenate([own.columns for own in self.variables.values()])
        layout = self.stage.bound.inputs.layout
        each = (own.quantity for own in self.variables.values())
        self._inputs = np.concatenate([layout.positions(q.variable.name, q.entries) for q in each])
        self._seen: list[tuple[Indices, Pricing]] = []

    def see(self, rows: Indices, pricing: Pricing) -> None:
        self._seen.append((rows, pricing))

    def close(self, gradients: Array) -> None:
        """Take the rows' true `gradients` to its variables, which the prices may miss a part of."""
        seen = [rows[own.output_prices.any(axis=1)] for rows, own in self._seen]
        self.rows = np.unique(np.concatenate([[0], np.flatnonzero(gradients.any(axis=1)), *seen]))
        points = {own.inputs.tobytes(): own for _, own in self._seen}
        place, inputs = {key: k for k, key in enumerate(points)}, self.stage.bound.inputs
        self._points = np.reshape([own.inputs for own in points.values()], (-1, inputs.layout.size))
        self._prices = np.zeros((len(self.rows), len(points), self.stage.outputs.size))
        for rows, own in self._seen:
            is_known = np.isin(rows, self.rows)
            where = np.searchsorted(self.rows, rows[is_known])
            self._prices[where, place[own.inputs.tobytes()]] += own.output_prices[is_known]
        self._gains = self.stage.gains(self._points, self._inputs, self.start)
        self._gradients = gradients[self.rows]
        self._rest = self._gradients - self._slopes(self.start)
        self._first = self._worth(self.start, Use.KEPT)

    def points(self, x: Array) -> Array:
        """The element's inputs at every point, for a design of its own."""
        points = self._points.copy()
        points[:, self._inputs] += (x - self.start) * self._gains
        return points

    def changes(self, x: Array, use: Use = Use.KEPT) -> Array:
        """The change of each row. It is NaN where the model fails."""
        return self._worth(x, use) - self._first + self._rest @ (x - self.start)

    def _worth(self, x: Array, use: Use) -> Array:
        outputs = self.stage.run(self.points(x), use) if len(self._points) else 0.0
        return np.where(self._prices != 0, self._prices * outputs, 0.0).sum(axis=(1, 2))

    def _slopes(self, x: Array) -> Array:
        found = np.nan_to_num(self.stage.jacobians(self.points(x), self._inputs))
        return np.einsum("rpo,poc,pc->rc", self._prices, found, self._gains)

    def slopes(self, x: Array) -> Array:
        return self._gradients if np.array_equal(x, self.start) else self._slopes(x) + self._rest


def shares_at(analyst: Analyst, standing: Standing) -> dict[str, Share]:
    """The share of each element that has variables of its own to move."""
    design = analyst.design
    own_variables: dict[str, dict[str, DesignVariable]] = {}
    for label, own in design.variables.items():
        if not own.is_shared and np.any(design.lower[own.columns] < design.upper[own.columns]):
            own_variables.setdefault(own.element, {})[label] = own
    x, shares = standing.p[design.places], {}
    for name, variables in own_variables.items():
        start = np.concatenate([x[own.columns] for own in variables.values()])
        shares[name] = Share(analyst.whole.chain.own_stages[name], variables, start)
    rows = [(0, 1.0, part) for part in standing.parts]
    rows += [(k, 1.0, row) for k, row in enumerate(standing.rows, start=1)]
    for numbers, pricing in priced(rows):
        if pricing.element in shares:
            shares[pricing.element].see(numbers, pricing)
    gradients = np.vstack([standing.slopes[0], gradient_matrix(standing.rows, design.size)])
    gradients /= design.units(standing.p)
    for share in shares.values():
        share.close(gradients[:, share.columns])
    return shares
