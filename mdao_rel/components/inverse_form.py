"""Inverse FORM, the performance measure approach, as a component."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.components.base import ModesComp
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status
from mdao_rel.methods.limit_state import LimitStateFunction


class InverseFormComp(ModesComp):
    """Inverse FORM, for the performance measure approach (Tu, Choi and Park, 1999).

    The output `performance` is each mode's least margin at the distance `target` from the origin.
    It is in the units of the limit state, and positive where the mode's index exceeds the target.
    The input `start` holds a direction for each search to begin in. A zero row begins along the
    gradient and tests its result for a saddle. The search is local.

    The partials of `performance` are exact and cost no search. Those of `direction` come from the
    optimality conditions with a differenced Hessian, and are zero on a kink.

    Parameters
    ----------
    beta : float, optional
        The default of the input `target`.
    **kwargs
        `model`, `limit_states`, `tolerance`, `horizon` and `turning`, as for `FormComp`.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails or a search finds no point.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("beta", default=3.0, desc="The default of the input `target`.")

    def setup(self) -> None:
        super().setup()
        count, size = self._shape
        self._add_own_input("target", np.full(count, self.options["beta"], float), "Target index")
        self._add_own_input("start", np.zeros(self._shape), "A direction towards failure")
        self.add_output(
            self.own_name("performance"), shape=count, desc="Margin at the target index"
        )
        self.add_output(self.own_name("direction"), shape=self._shape, desc="Towards failure")
        self._declare_parameter_partials("performance")
        self._declare_parameter_partials("direction")
        self._declare_sparse("performance", "target", rows := np.arange(count), rows)
        self._declare_sparse("direction", "target", np.arange(count * size), rows.repeat(size))

    def _points(self, inputs: Any) -> tuple[LimitStateFunction, Indices, list[DesignPoint]]:
        limit_state, rows = self._limit_state(inputs), self._searched_rows(inputs)
        targets, starts = self._read(inputs, "target", "start")
        tolerance = self.options["tolerance"]

        def search(margin: Margin, row: int) -> Search[DesignPoint]:
            start = starts[row]
            return find_performance_point(
                margin, targets[row], start, tolerance, check_saddle=not start.any()
            )

        return limit_state, rows, self._search(limit_state, rows, starts, search)

    def _solve(self, inputs: Any) -> tuple[LimitStateFunction, Indices, list[DesignPoint], Array]:
        """As `_points`, with the directions."""
        limit_state, rows, points = self._points(inputs)
        targets = inputs[self.own_name("target")]
        towards = np.zeros((len(rows), limit_state.size))
        for k, (point, target) in enumerate(zip(points, targets[rows], strict=True)):
            # The two agree unless the margin rises outwards, or a bounded variable has run out.
            towards[k] = unit(point.u * target) if point.u.any() else point.alpha
            if point.status is Status.ESTIMATED:
                points[k] = replace(point, value=point.value - target * point.slope)
        return limit_state, rows, points, towards

    def compute(self, inputs: Any, outputs: Any) -> None:
        _, rows, points, towards = self._solve(inputs)
        outputs[self.own_name("performance")][rows] = [point.value for point in points]
        outputs[self.own_name("direction")][rows] = towards

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self._set_partials(partials, *self._searched_partials(inputs))

    def _zero_partials(self) -> tuple[Array, Array, Array, Array]:
        """Performance and direction, each to the parameters and to the target."""
        (count, size), width = self._shape, self._bound.parameters.size
        of_alpha = np.zeros((count, size, width)), np.zeros((count, size))
        return np.zeros((count, width)), np.zeros(count), *of_alpha

    def _searched_partials(self, inputs: Any) -> tuple[Array, Array, Array, Array]:
        limit_state, rows, points, towards = self._solve(inputs)
        to_p, to_target, turn_p, turn_target = self._zero_partials()
        to_p[rows] = sensitivities(limit_state, self._modes[rows], points)
        for row, point, direction in zip(rows, points, towards, strict=True):
            to_target[row] = point.gradient @ direction
            turn_target[row], turn_p[row] = self._alpha_sensitivity(limit_state, row, point)
        return to_p, to_target, turn_p, turn_target

    def _set_partials(
        self, partials: Any, to_p: Array, to_target: Array, turn_p: Array, turn_target: Array
    ) -> None:
        self._set_parameter_partials(partials, "performance", to_p)
        self._set_parameter_partials(partials, "direction", turn_p.reshape(turn_target.size, -1))
        partials[self.own_name("performance"), self.own_name("target")] = to_target
        partials[self.own_name("direction"), self.own_name("target")] = turn_target.ravel()
