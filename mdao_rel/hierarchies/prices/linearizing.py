"""The rows of one view at one design, from its responses and its design points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.all_in_one import bounded_couplings
from mdao_rel.hierarchies.chain.binding import Element
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.hierarchies.prices import following
from mdao_rel.hierarchies.prices.rows import Key, Row
from mdao_rel.hierarchies.prices.variables import DesignVector
from mdao_rel.methods.form import first_order
from mdao_rel.methods.form.searches import Status
from mdao_rel.models.risk import Risk

# A mode with less scatter than this share of what a step does to it is judged by the design.
_LEAST_SCATTER = 1e-3


@dataclass(frozen=True)
class Response:
    """An objective or a constraint, which is the view's response `source`.

    An objective adds `(value + offset) * factor` to the sum that is minimised.
    """

    label: str
    quantity: Quantity
    source: str
    factor: float = 1.0
    offset: float = 0.0


def constraints_of(chain: Chain, element: Element, view: View) -> Iterator[Response]:
    """An element's own, and the bounds that it puts on what it receives."""
    for own in element.constraints:
        source = chain.output_name(element, own.declared.name)
        yield Response(f"{element.name}.{own.declared.label}", own, source)
    for label, source, own in bounded_couplings(chain, element):
        factor, offset = view.output(source).conversion_from(own.variable.units)
        lower, upper = ((end + offset) * factor for end in (own.lower, own.upper))
        yield Response(label, replace(own, lower=lower, upper=upper), source)


class RowMaker:
    """Gradients are to the scaled design."""

    def __init__(self, view: View, design: DesignVector, p: Array, units: Array) -> None:
        self._view, self._design = view, view.within(p)
        self._designed, self._columns = design.seen_by(view)
        self._units = units[self._columns]
        self._linearized: tuple[Array, Array] | None = None

    def _entries(self, own: Response) -> Iterator[tuple[float, Array, float, list]]:
        """The value, gradient, noise and stations of each entry of a response."""
        view, design, responses = self._view, self._design, self._view.responses
        if self._linearized is None:
            self._linearized = responses.values(design), responses.jacobian(design)
        entries, statistic = own.quantity.entries.ravel(), responses.statistics.get(own.source)
        places = responses.locate(own.source)[1] + entries
        values, jacobian = (part[places] for part in self._linearized)
        if np.isnan(values).any() or np.isnan(jacobian).any():
            raise design.exact.failure()
        # A statistic is priced as if the output moved alike at all its points.
        outputs = places if statistic is None else responses.locate(statistic.of)[1] + entries
        weight = 1.0 if statistic is None else statistic.mean
        noise = view.runs.examined().noise[outputs]
        for k, gradient in enumerate(jacobian[:, self._designed] * self._units):
            yield values[k], gradient, noise[k], [(weight, design.transform.means, int(outputs[k]))]

    def objective(self, own: Response) -> Iterator[Row]:
        for value, gradient, noise, stations in self._entries(own):
            weighted = [(own.factor * weight, *rest) for weight, *rest in stations]
            value, gradient = own.factor * (value + own.offset), own.factor * gradient
            given = self._columns, gradient, 1.0, abs(own.factor) * noise, weighted
            yield Row(Key(own.label, 0, 1.0), self._view, value, *given)

    def risk(self, name: str, risk: Risk, value: float, weight: float) -> Row:
        """A part of the objective, whose derivative to the logarithm of a risk is `weight`."""
        modes, transform = self._view.modes, self._design.transform
        stations = [
            (weight * share * modes.signs[mode], transform.to_x(u), int(modes.rows[mode]))
            for share, u, mode in risk.margin_weights()
        ]
        if (row := risk.priced.cost_row) is not None and risk.cost > 0:
            stations.append((weight * risk.priced.factor / risk.cost, transform.means, row))
        noises = self._view.runs.examined().noise
        noise = float(np.linalg.norm([share * noises[output] for share, _, output in stations]))
        gradient = weight * risk.log_gradient[self._designed] * self._units
        given = self._columns, gradient, 1.0, noise, stations
        return Row(Key(name, 0, 1.0), self._view, value, *given)

    def constraint(self, own: Response) -> Iterator[Row]:
        ends = zip(own.quantity.lower, own.quantity.upper, self._entries(own), strict=True)
        for k, (lower, upper, (value, gradient, noise, stations)) in enumerate(ends):
            sides = [(1.0, lower)] + [(-1.0, upper)] * bool(lower < upper)
            for sign, end in (side for side in sides if np.isfinite(side[1])):
                size = max(float(np.linalg.norm(gradient)), 0.01 * abs(value), 0.01 * abs(end))
                yield Row(
                    Key(own.label, k, sign),
                    self._view,
                    sign * (value - end),
                    self._columns,
                    sign * gradient,
                    thresholds.CONSTRAINT_SHARE * (size or 1.0),
                    noise,
                    [(sign * weight, *rest) for weight, *rest in stations],
                    is_equality=bool(lower == upper),
                )

    def modes(self, points: DesignPoints, asked: Sequence[tuple[Key, float, float]]) -> list[Row]:
        """A row for each design point. `asked` has each mode's key, target and polarity."""
        modes, states = points.constraints.modes, points.binding
        own = modes[[state.constraint for state in states]]
        to_p = first_order.sensitivities(points.limit_state, own, [s.point for s in states])
        pairs = zip(states, to_p, strict=True)
        return [
            self._mode(points, state, slopes, *asked[state.constraint]) for state, slopes in pairs
        ]

    def _mode(
        self,
        points: DesignPoints,
        state: PointState,
        to_p: Array,
        key: Key,
        target: float,
        polarity: float,
    ) -> Row:
        """The margin at the target, by the plane at a design point."""
        point = state.point
        mode = points.mode(state)
        modes = self._view.modes
        sign = polarity or 1.0
        gradient = to_p[self._designed] * self._units
        slope = 0.0 if point.status is Status.UNREACHABLE else point.slope
        value = slope * (point.beta - target) if slope else point.value
        scale = max(slope, _LEAST_SCATTER * float(np.linalg.norm(gradient))) or abs(value) or 1.0
        # Without scatter an index leaps at the limit, so the design keeps just clear of it.
        clearance = 2 * thresholds.INDEX_TOLERANCE * (scale - slope) * abs(polarity)
        missed = (
            following.distance(points, state) if point.u.any() and not point.is_equivalent else 0.0
        )
        to_x = self._design.transform.to_x
        return Row(
            key,
            self._view,
            sign * value - clearance,
            self._columns,
            sign * gradient,
            scale,
            float(points.limit_state.noise[mode]),
            [
                (sign * w * modes.signs[mode], to_x(u), modes.rows[mode])
                for w, u in point.evaluation_points
            ],
            is_equality=polarity == 0,
            slope=sign * slope,
            error=slope * missed**2 / max(abs(target), 1.0),
        )
