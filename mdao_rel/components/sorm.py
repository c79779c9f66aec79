"""The second-order reliability method as a component."""

from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.components.form import FormComp
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form.curvature import alpha_sensitivity
from mdao_rel.methods.form.searches import DesignPoint, Margin, Status, run_together
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sorm import (
    FORMULAS,
    Paraboloid,
    SecondOrder,
    difference_step,
    does_not_apply,
    fit_paraboloid,
    second_order,
)


class SormComp(FormComp):
    """The second-order reliability method (SORM).

    It is a `FormComp` whose `beta` and `pf` are corrected for the curvature at each design point. A
    mode that is beyond the screening index or cannot fail stays at first order.

    The partials include the change of the curvatures. That part is an approximation: it takes
    second differences of the model's gradient, three gradients for each random variable and mode.

    Parameters
    ----------
    formula : {"tvedt", "hohenbichler", "breitung"}, optional
        The formula for the probability beyond a paraboloid.
    **kwargs
        The options of `FormComp`.

    Raises
    ------
    ConvergenceError
        From a run, if the formula does not apply or a design point lies on a kink.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("formula", "tvedt", values=tuple(FORMULAS), desc="Of second order.")

    def _corrections(
        self, inputs: Any
    ) -> tuple[LimitStateFunction, list[tuple[int, DesignPoint, Paraboloid, SecondOrder]]]:
        limit_state, rows, points = self._points(inputs)
        found = {row: p for row, p in zip(rows, points, strict=True) if p.status is Status.FOUND}
        fits = [fit_paraboloid(Margin(limit_state, self._modes[r]), p) for r, p in found.items()]
        corrections, formula = [], self.options["formula"]
        for (row, point), shape in zip(found.items(), run_together(limit_state, fits), strict=True):
            corrected = second_order(formula, point.beta, shape.curvatures)
            if corrected is None:
                reason = does_not_apply(self.mode_names[row], formula, point.beta, shape.curvatures)
                raise ConvergenceError(f"{reason} Use another formula, or SamplingComp.")
            corrections.append((row, point, shape, corrected))
        return limit_state, corrections

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        beta = outputs[self.own_name("beta")]
        for row, _, _, corrected in self._corrections(inputs)[1]:
            beta[row] = corrected.beta
        outputs[self.own_name("pf")] = special.ndtr(-beta)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        beta, to_p, turn = self._searched_partials(inputs)
        limit_state, corrections = self._corrections(inputs)
        for row, point, shape, corrected in corrections:
            slopes = _curvature_slopes(limit_state, self._modes[row], point, shape, to_p[row])
            to_p[row] = corrected.to_beta * to_p[row] + corrected.to_curvatures @ slopes
            beta[row] = corrected.beta
        self._set_partials(partials, beta, to_p, turn)


def _curvature_slopes(
    limit_state: LimitStateFunction,
    mode: int,
    point: DesignPoint,
    shape: Paraboloid,
    to_beta: Array,
) -> Array:
    """The derivatives of the principal curvatures to the parameters, as the design point moves."""
    axes, direction = shape.axes, point.alpha
    hessian, mixed = limit_state.second_derivatives(point.u, mode)
    to_radius, direct = alpha_sensitivity(point, hessian, mixed)
    turn = np.outer(to_radius, to_beta) + direct
    move = np.outer(direction, to_beta) + point.beta * turn
    steepening = -direction @ (hessian @ move + mixed)
    # The change of a second derivative is the second derivative of the margin's change.
    step = difference_step(Margin(limit_state, mode), point)
    beside = point.u + step * np.concatenate([0 * direction[None], axes, -axes])
    modes = np.full(len(beside), mode)
    moved = limit_state.mode_gradients(beside, modes) @ move
    change = limit_state.sensitivities(beside, modes) + moved
    forward, backward = np.split(change[1:], 2)
    bending = (forward + backward - 2 * change[0]) / step**2
    tilting = -2 * (axes @ hessian @ direction)[:, None] * (axes @ turn)
    return (bending + tilting - np.outer(shape.curvatures, steepening)) / point.slope
