"""The OpenMDAO problem of a reliability-based design, and the cycles in which its driver runs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.errors import InputError
from mdao_rel.groups.cycles import Cycles
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.formulations import RbdoGroup
from mdao_rel.groups.requirements import Requirement, Rows
from mdao_rel.groups.root import RootGroup
from mdao_rel.groups.steps import Outcome
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.inputs import openmdao_name
from mdao_rel.models.model import Declarations
from mdao_rel.models.openmdao.model import require_serial_openmdao

_USES_NO_GRADIENTS = {
    *("Nelder-Mead", "Powell", "COBYLA", "COBYQA", "differential_evolution", "dual_annealing"),
    *("NSGA2", "ALPSO"),
}


def is_gradient_free(driver: Any) -> bool:
    # A driver that wraps several optimisers reports what it supports only once it is set up.
    if "optimizer" in driver.options:
        return driver.options["optimizer"] in _USES_NO_GRADIENTS
    return driver.supports["optimization"] and not driver.supports["gradients"]


class ReliabilityProblem(om.Problem):
    """An `om.Problem` whose driver can be repeated until the design points are confirmed.

    Components keep nothing between runs, so it is between runs of the driver that the directions
    and starting points which they take as inputs are brought up to date.
    """

    def __init__(
        self,
        bound: BoundModel,
        declarations: Declarations,
        requirements: Sequence[Requirement],
        formulation: type[RbdoGroup],
        **options: Any,
    ) -> None:
        require_serial_openmdao()
        # Every recorded case must hold every output, whether or not the driver needs it.
        super().__init__(RootGroup([bound]), group_by_pre_opt_post=False, **options)
        self._bound = bound
        self._space = space = DesignSpace(bound, declarations)
        self._rows = Rows(requirements, bound.modes)
        self._group = formulation(model=bound, rows=self._rows)
        parameters = [openmdao_name(name) for name in bound.parameters.slices]
        if requirements:
            self.model.add_subsystem("reliability", self._group, promotes_inputs=parameters)
        space.declare(self.model)

    def setup(self, *args: Any, **kwargs: Any) -> Any:
        self._group.options["gradient_free"] = is_gradient_free(self.driver)
        self._group.options["optimizes"] = bool(self.driver.supports["optimization"])
        integers = [v.declared.name for v in self._space.variables if v.declared.is_integer]
        if integers and not self.driver.supports["integer_design_vars"]:
            raise InputError(
                f"{integers[0]!r} is an integer, which this driver cannot vary. "
                "Use 'ga', 'de' or 'ga+slsqp'."
            )
        return super().setup(*args, **kwargs)

    def _cycles(self, case_prefix: str | None = None) -> Cycles:
        if "singular_jac_behavior" in self.driver.options:
            self.driver.options["singular_jac_behavior"] = "ignore"  # spare rows are constant
        self._space.adopt_bounds(self.model)
        if len(self._rows):
            self._rows.retarget(self._group.changed_targets(), self._bound.modes)
        run = partial(om.Problem.run_driver, self)
        return Cycles(self, self._bound, self._space, self._group, run, case_prefix)

    def _added_violations(self) -> list[str]:
        """The constraints that were added to this problem, and that its last run does not meet."""
        own = set(map(self._space.output_name, self._space.constraints))
        values, violated = self.driver.get_constraint_values(driver_scaling=False), []
        for name, meta in self.model.get_constraints().items():
            if name not in own and not name.startswith("reliability:"):
                for side, sign in (("lower", 1), ("upper", -1), ("equals", 1), ("equals", -1)):
                    if (end := meta[side]) is not None:
                        scaler = 1.0 if meta["total_scaler"] is None else meta["total_scaler"]
                        size = np.where(np.abs(end) > 0, np.abs(end), 1 / np.abs(scaler))
                        violated += [name] * (
                            not np.all(sign * (end - values[name]) <= 1e-4 * size)
                        )
        return list(dict.fromkeys(violated))

    def _optimize(self, cycles: Cycles) -> Outcome:
        with warnings.catch_warnings():
            # Only the final design's accuracy matters, and its estimate speaks for that.
            warnings.filterwarnings("ignore", ".*system probability may be inaccurate")
            outcome = cycles.run()
        if outcome.success and (violated := self._added_violations()):
            message = f"The design violates {violated[0]!r}, which was added to the built problem."
            return replace(outcome, success=False, message=message)
        return outcome
