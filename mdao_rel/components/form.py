"""The first-order reliability method as a component."""

from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.base import ModesComp
from mdao_rel.methods.form.conditioning import conditioned_points
from mdao_rel.methods.form.confirmation import at_origin
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Search, run_together
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.probability.distribution import log_normal_density

_STEEPNESS = 1e3


class FormComp(ModesComp):
    """The first-order reliability method (FORM).

    The outputs are each mode's signed reliability index `beta`, its `pf`, and its unit `direction`
    to failure, alpha. The input `start` holds a point of standard normal space for each search to
    begin at. A zero row begins at the origin and tests its result for a saddle. The search is
    local.

    The partials of `beta` and `pf` are exact and cost no search. Those of `direction` come from the
    optimality conditions with a differenced Hessian, and are zero on a kink. Where no failure can
    be found, `beta` is 37 plus the margin that is left, so that a driver still sees which way is
    safer.

    Parameters
    ----------
    model : UncertainModel
        The model, with its random variables and limit states.
    limit_states : str or sequence of str, optional
        Names of limit states or of their entries. All of them by default.
    tolerance : float, optional
        How near a search comes to its point, in standard deviations.
    horizon : float, optional
        The screening index. A mode without a start whose linearised index exceeds it is not
        searched, and its partials leave out the change of its slope.
    turning : bool, optional
        Whether to give the sensitivity of alpha, at one more gradient of the model for each
        variable and mode. Without it the partials of `direction` are zero.
    target : float, optional
        The index that a driver holds each mode to. Bounded distributions make an index leap to
        infinity, and a driver would leap back and forth. With a target, an infinite index is
        replaced by a large multiple of the margin there, whose slope leads straight to it.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails or a search finds no design point.

    Examples
    --------
    >>> import openmdao.api as om
    >>> import mdao_rel as mr
    >>> model = mr.UncertainModel(lambda load: {"margin": 16 - load})
    >>> model.add_random_var("load", mr.Normal(10, 2))
    >>> model.add_limit_state("margin", lower=0)
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("form", mr.FormComp(model=model), promotes=["*"])
    >>> problem.setup().run_model()
    >>> problem.get_val("beta").round(4)
    array([3.])
    """

    _conditions_on_cases = True

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("target", np.nan, desc="The index that a driver holds each mode to.")

    def setup(self) -> None:
        super().setup()
        self._add_own_input("start", np.zeros(self._shape), "Where each search begins")
        self.add_output(self.own_name("beta"), shape=self._shape[0], desc="Reliability index")
        self.add_output(self.own_name("pf"), shape=self._shape[0], desc="Probability of failure")
        self.add_output(self.own_name("direction"), shape=self._shape, desc="Towards failure")
        for output in ("beta", "pf", "direction"):
            self._declare_parameter_partials(output)

    def _points(self, inputs: Any) -> tuple[LimitStateFunction, Indices, list[DesignPoint]]:
        limit_state, rows = self._limit_state(inputs), self._searched_rows(inputs)
        starts, tolerance = inputs[self.own_name("start")], self.options["tolerance"]

        def search(margin: Margin, row: int) -> Search[DesignPoint]:
            start = starts[row]
            return find_design_point(margin, start, tolerance, check_saddle=not start.any())

        return limit_state, rows, self._search(limit_state, rows, starts, search)

    def _solve(
        self, inputs: Any
    ) -> tuple[LimitStateFunction, Indices, list[DesignPoint], Array, Array]:
        """As `_points`, with the indices and the margins per unit of index."""
        limit_state, rows, points = self._points(inputs)
        if limit_state.cases is not None:
            modes = self._modes[rows].tolist()
            # Without a target the plane is a tangent, as its partials must be.
            planes = conditioned_points(limit_state, dict(zip(modes, points, strict=True)), {}, {})
            points = [planes[mode] for mode in modes]
        beta = np.array([point.beta for point in points])
        slopes = np.array([point.slope for point in points])
        targets = np.broadcast_to(self.options["target"], len(self._modes))[rows]
        searches = {}
        for k in np.flatnonzero(np.isinf(beta)):
            mode = int(self._modes[rows[k]])
            origin = at_origin(limit_state)[mode]
            slopes[k] = origin.slope or 1.0
            beta[k] = np.copysign(MAX_INDEX, beta[k]) + points[k].value / slopes[k]
            if np.isfinite(targets[k]) and abs(origin.beta) < MAX_INDEX:
                searches[k] = find_performance_point(
                    Margin(limit_state, mode), targets[k], None, self.options["tolerance"]
                )
        for k, point in zip(searches, run_together(limit_state, [*searches.values()]), strict=True):
            points[k], slopes[k] = point, slopes[k] / _STEEPNESS
            beta[k] = targets[k] + point.value / slopes[k]
        return limit_state, rows, points, beta, slopes

    def compute(self, inputs: Any, outputs: Any) -> None:
        _, rows, points, beta, _ = self._solve(inputs)
        outputs[self.own_name("beta")][rows] = beta
        outputs[self.own_name("pf")][rows] = special.ndtr(-beta)
        for row, point in zip(rows, points, strict=True):
            outputs[self.own_name("direction")][row] = point.alpha

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self._set_partials(partials, *self._searched_partials(inputs))

    def _searched_partials(self, inputs: Any) -> tuple[Array, Array, Array]:
        """The indices, and the derivatives of indices and directions to the parameters."""
        limit_state, rows, points, found, slopes = self._solve(inputs)
        count, size = self._shape
        beta, to_p = np.zeros(count), np.zeros((count, len(limit_state.p)))
        turn = np.zeros((count, size, len(limit_state.p)))
        beta[rows] = found
        to_p[rows] = sensitivities(limit_state, self._modes[rows], points) / slopes[:, None]
        for row, point in zip(rows, points, strict=True):
            to_radius, direct = self._alpha_sensitivity(limit_state, row, point)
            is_on_surface = beta[row] == point.beta  # and not at a target, which stays put
            turn[row] = is_on_surface * np.outer(to_radius, to_p[row]) + direct
        return beta, to_p, turn

    def _set_partials(self, partials: Any, beta: Array, to_p: Array, turn: Array) -> None:
        self._set_parameter_partials(partials, "beta", to_p)
        density = np.exp(log_normal_density(beta))
        self._set_parameter_partials(partials, "pf", -density[:, None] * to_p)
        self._set_parameter_partials(partials, "direction", np.concatenate(turn))
