"""The OpenMDAO problem of a reliability-based design, and the cycles in which its driver runs."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import openmdao.api as om

from mdao_rel.errors import InputError
from mdao_rel.groups.cycles import Cycles
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.formulations import RbdoGroup
from mdao_rel.groups.requirements import Requirement, Rows
from mdao_rel.groups.steps import Outcome
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.inputs import openmdao_name
from mdao_rel.models.model import Declarations
from mdao_rel.models.openmdao import require_serial_openmdao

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
        super().__init__(group_by_pre_opt_post=False, **options)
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
        self.final_setup()
        run = partial(om.Problem.run_driver, self)
        return Cycles(self, self._bound, self._space, self._group, run, case_prefix)

    def _optimize(self, cycles: Cycles) -> Outcome:
        with warnings.catch_warnings():
            # Only the final design's accuracy matters, and its estimate speaks for that.
            warnings.filterwarnings("ignore", ".*system probability may be inaccurate")
            return cycles.run()
