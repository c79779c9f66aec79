"""The second-order reliability method as a component."""

from typing import Any

import numpy as np
from scipy import special, stats

from mdao_rel.arrays import Array
from mdao_rel.components.base import sensitivities
from mdao_rel.components.form import FormComp
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.curvature import turning
from mdao_rel.methods.searches import DesignPoint, Margin, Status, run_together
from mdao_rel.methods.sorm import (
    FORMULAS,
    Paraboloid,
    SecondOrder,
    difference_step,
    does_not_apply,
    fit_paraboloid,
    second_order,
)
from mdao_rel.models.bound import Margins


class SormComp(FormComp):
    """As `FormComp`, with `beta` and `pf` corrected for the curvature at each design point.

    Where `formula` does not apply, or the design point lies on a kink, the component raises
    `ConvergenceError`. A mode that is beyond the horizon or cannot fail stays at first order.

    The partials include the change of the curvatures. That part is an approximation: it takes
    second differences of the model's gradient, three gradients for each random variable and mode.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare(
            "formula", default="tvedt", values=tuple(FORMULAS), desc="The second-order formula."
        )

    def _corrections(self, inputs: Any) -> dict[int, tuple[Paraboloid, SecondOrder]]:
        margins, points, _, _ = self._solve(inputs)
        rows = [row for row, point in enumerate(points) if point.status is Status.FOUND]
        searches = [fit_paraboloid(Margin(margins, self._modes[row]), points[row]) for row in rows]
        corrections, formula = {}, self.options["formula"]
        for row, shape in zip(rows, run_together(margins, searches), strict=True):
            found = second_order(formula, points[row].beta, shape.curvatures)
            if found is None:
                name, beta = self.mode_names[row], points[row].beta
                raise ConvergenceError(
                    f"{does_not_apply(name, formula, beta, shape.curvatures)} Use another "
                    "formula, or SamplingComp."
                )
            corrections[row] = shape, found
        return corrections

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        beta = outputs[self.own_name("beta")]
        for row, (_, found) in self._corrections(inputs).items():
            beta[row] = found.beta
        outputs[self.own_name("pf")] = special.ndtr(-beta)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        super().compute_partials(inputs, partials)
        margins, points, beta, worth = self._solve(inputs)
        to_beta = worth[:, None] * sensitivities(margins, self._modes, points)
        for row, (shape, found) in self._corrections(inputs).items():
            slopes = _curvature_slopes(margins, self._modes[row], points[row], shape, to_beta[row])
            to_beta[row] = found.to_beta * to_beta[row] + found.to_curvatures @ slopes
            beta[row] = found.beta
        self._set_parameter_partials(partials, "beta", to_beta)
        self._set_parameter_partials(partials, "pf", -stats.norm.pdf(beta)[:, None] * to_beta)


def _curvature_slopes(
    margins: Margins, mode: int, point: DesignPoint, shape: Paraboloid, to_beta: Array
) -> Array:
    """The derivatives of the principal curvatures to the parameters, as the design point moves."""
    axes, direction = shape.axes, point.direction
    hessian, mixed = margins.second_derivatives(point.u, mode)
    to_radius, direct = turning(point, hessian, mixed)
    turn = np.outer(to_radius, to_beta) + direct
    move = np.outer(direction, to_beta) + point.beta * turn
    steepening = -direction @ (hessian @ move + mixed)
    # The change of a second derivative is the second derivative of the margin's change.
    step = difference_step(Margin(margins, mode), point)
    sites = point.u + step * np.concatenate([0 * direction[None], axes, -axes])
    modes = np.full(len(sites), mode)
    change = margins.sensitivities(sites, modes) + margins.mode_gradients(sites, modes) @ move
    forward, backward = np.split(change[1:], 2)
    bending = (forward + backward - 2 * change[0]) / step**2
    tilting = -2 * (axes @ hessian @ direction)[:, None] * (axes @ turn)
    return (bending + tilting - np.outer(shape.curvatures, steepening)) / point.slope
