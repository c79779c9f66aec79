"""The first-order reliability method as a component."""

from typing import Any

import numpy as np
from scipy import special, stats

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModesComp, directions, sensitivities
from mdao_rel.methods.design_point import find_design_point
from mdao_rel.methods.searches import REACH, DesignPoint, Margin, run_together
from mdao_rel.methods.survey import at_origin, require_found
from mdao_rel.models.bound import Margins


class FormComp(ModesComp):
    """Each mode's signed reliability index `beta`, its `pf`, and its unit `direction` to failure.

    The input `start` holds a point of standard normal space for each search to begin at. A zero
    row begins at the origin and tests its result for a saddle. The search is local.

    The partials of `beta` and `pf` are exact and cost no search. Those of `direction` come from
    the optimality conditions with a differenced Hessian, and are zero on a kink. Where no
    failure can be found, `beta` is 37 plus the margin that is left, so that a driver still sees
    which way is safer.
    """

    def setup(self) -> None:
        super().setup()
        self._add_own_input("start", np.zeros(self._shape), "Where each search begins")
        self.add_output(self.own_name("beta"), shape=self._shape[0], desc="Reliability index")
        self.add_output(self.own_name("pf"), shape=self._shape[0], desc="Probability of failure")
        self.add_output(self.own_name("direction"), shape=self._shape, desc="Towards failure")
        for output in ("beta", "pf", "direction"):
            self._declare_parameter_partials(output)

    def _solve(self, inputs: Any) -> tuple[Margins, list[DesignPoint], Array, Array]:
        """The design points, their indices, and what a unit of margin is worth in each index."""
        margins, starts = self._margins(inputs), inputs[self.own_name("start")]
        rows = range(len(starts))
        points = self._screened(margins, rows, starts)
        searches = {
            row: find_design_point(
                Margin(margins, self._modes[row]),
                starts[row],
                self.options["tolerance"],
                check_saddle=not starts[row].any(),
            )
            for row in rows
            if row not in points
        }
        points |= dict(zip(searches, run_together(margins, list(searches.values())), strict=True))
        beta, slopes = np.array([(points[row].beta, points[row].slope) for row in rows]).T
        for row in rows:
            require_found(margins, self._modes[row], points[row])
            if np.isinf(beta[row]):
                slopes[row] = at_origin(margins)[self._modes[row]].slope or 1.0
                beta[row] = np.copysign(REACH, beta[row]) + points[row].value / slopes[row]
        return margins, [points[row] for row in rows], beta, 1 / slopes

    def compute(self, inputs: Any, outputs: Any) -> None:
        _, points, beta, _ = self._solve(inputs)
        outputs[self.own_name("beta")] = beta
        outputs[self.own_name("pf")] = special.ndtr(-beta)
        outputs[self.own_name("direction")] = directions(points)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        margins, points, beta, worth = self._solve(inputs)
        to_beta = worth[:, None] * sensitivities(margins, self._modes, points)
        self._set_parameter_partials(partials, "beta", to_beta)
        self._set_parameter_partials(partials, "pf", -stats.norm.pdf(beta)[:, None] * to_beta)
        turns = [self._turning(margins, row, point) for row, point in enumerate(points)]
        to_direction = [
            np.outer(to_radius, to_beta[row]) + direct
            for row, (to_radius, direct) in enumerate(turns)
        ]
        self._set_parameter_partials(partials, "direction", np.vstack(to_direction))
