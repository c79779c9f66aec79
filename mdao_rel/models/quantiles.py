"""First-order quantiles and superquantiles of an output, with their derivatives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import InputError, listed
from mdao_rel.methods.form.confirmation import SearchPlan, confirm_design_points
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import DesignPoint, Margin, run_together
from mdao_rel.methods.tail_rule import tail_rule
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, Statistic
from mdao_rel.models.design import Design
from mdao_rel.models.modes import Modes

# So many local extremes of one entry can be followed at once.
MOST_LEADS = 3
_TOLERANCE = 1e-4


class Tail:
    """The tail of an output that a statistic looks at: the upper if `side` is 1, else the lower.

    The statistic is the sum, by `weights`, of the output's extremes on spheres of these `radii`.
    Its searches start from directions of the `shape` (leads, radii, entries, variables).
    """

    def __init__(self, bound: BoundModel, statistic: Statistic) -> None:
        assert statistic.level is not None
        bound.require_randomness()
        if stepped := bound.inputs.cases.laws:
            raise InputError(
                f"The {statistic.method} of {statistic.of!r} is a first-order figure, which the "
                f"discrete or mixed inputs {listed(stepped)} do not allow. To bound a quantile, "
                "state it as a limit state with a reliability constraint."
            )
        self._bound, self.statistic, self.output = bound, statistic, bound.output(statistic.of)
        self.side = 1.0 if statistic.level >= 0.5 else -1.0
        radius = abs(float(special.ndtri(statistic.level)))
        self.radii, self.weights = np.array([radius]), np.ones(1)
        if statistic.method == "superquantile":
            self.radii, self.weights = tail_rule(radius, statistic.order)
        self.shape = MOST_LEADS, len(self.radii), self.output.value.size, bound.inputs.size
        self.entries = self.modes(self.side, 0.0)

    def modes(self, sign: float, limits: Array | float) -> Modes:
        """Every entry as a mode with the margin `sign * (entry - limit)`."""
        limits = np.broadcast_to(limits, self.output.value.size).reshape(self.output.value.shape)
        bare = Declaration(self.statistic.of)
        declared = replace(bare, lower=limits) if sign > 0 else replace(bare, upper=limits)
        return Modes([(declared, self.output, None)], self._bound.outputs)


class Quantiles:
    """A statistic's `values` at one design, and the `directions` in which its searches ended.

    A first lead of zeros begins along the gradient, and any other is not followed.
    """

    def __init__(self, tail: Tail, design: Design, starts: Array) -> None:
        self._tail, self._design = tail, design
        self._outputs = outputs = design.exact.with_modes(tail.entries)
        places = [at for at in np.ndindex(starts.shape[:3]) if at[0] == 0 or starts[at].any()]
        searches = [
            find_performance_point(
                Margin(outputs, at[2]),
                -tail.radii[at[1]],
                -starts[at],
                _TOLERANCE,
                check_saddle=not starts[at].any(),
            )
            for at in places
        ]
        self.directions = np.zeros(starts.shape)
        best: dict[tuple[int, ...], DesignPoint] = {}
        for at, point in zip(places, run_together(outputs, searches), strict=True):
            self.directions[at] = unit(point.u)
            best[at[1:]] = max(best.get(at[1:], point), point, key=lambda own: own.value)
        self.points = list(best.values())
        if np.isnan(values := np.reshape([p.value for p in self.points], starts.shape[1:3])).any():
            raise outputs.failure()
        self.values: Array = tail.side * tail.weights @ values

    def derivatives(self) -> Array:
        """To the parameters. An extreme does not change, to first order, as its point moves."""
        tail, (_, radii, entries, _) = self._tail, self._tail.shape
        each = sensitivities(self._outputs, np.tile(np.arange(entries), radii), self.points)
        return tail.side * np.tensordot(tail.weights, each.reshape(radii, entries, -1), 1)

    def confirmed(self) -> dict[int, Sequence[DesignPoint]]:
        """For each entry that scatters, the design points of passing its innermost extreme."""
        tail, radius = self._tail, float(self._tail.radii[0])
        points = self.points[: tail.shape[2]]
        limits = tail.side * np.array([point.value for point in points])
        passing = self._design.exact.with_modes(tail.modes(-tail.side, limits))
        plans = {
            entry: SearchPlan([point.u], target=radius, has_kinks=point.is_on_kink)
            for entry, point in enumerate(points)
            if point.slope > 0 and radius > 0
        }
        return dict(confirm_design_points(passing, plans)) if plans else {}
