"""What the OpenMDAO problems of both ways to coordinate a hierarchy share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel.components.responses import ResponsesComp
from mdao_rel.errors import warn
from mdao_rel.groups.root import RootGroup
from mdao_rel.hierarchies.elements import BoundElement
from mdao_rel.models.openmdao.model import require_serial_openmdao
from mdao_rel.records.reading import element_diagram
from mdao_rel.records.writing import RunFolder
from mdao_rel.results.hierarchy import HierarchyResult
from mdao_rel.studies.checks import Verification

# Each diagram is a file of over a megabyte.
_MOST_DIAGRAMS = 30


class CoordinatingDriver(internals.DriverBase):
    """A driver that records a case for each cycle, and a last one for the final design."""

    case_name = "TargetCascading"

    def __init__(self) -> None:
        super().__init__()
        for feature in ("optimization", "equality_constraints", "inequality_constraints"):
            self.supports[feature] = True
        self.supports["two_sided_constraints"] = True
        self.recording_options["includes"] = ["*"]
        self.options["invalid_desvar_behavior"] = "ignore"

    @property
    def is_watched(self) -> bool:
        return bool(internals.has_recorders(self) or self.options["debug_print"])


class HierarchyProblem(om.Problem, ABC):
    """After `run_driver`, `result` holds what `Hierarchy.optimize` would have returned."""

    def __init__(
        self, root: RootGroup, elements: Mapping[str, BoundElement], **options: Any
    ) -> None:
        require_serial_openmdao()
        super().__init__(root, group_by_pre_opt_post=False, **options)
        self._elements = elements
        self._verification: Verification | None = None
        self.result: HierarchyResult | None = None

    @abstractmethod
    def _define(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """What a record keeps of the declarations, once the problem has been set up."""

    @abstractmethod
    def _adopt_bounds(self) -> None:
        """Take the bounds and targets as the model now has them."""

    def run_driver(self, case_prefix: str | None = None, reset_iter_counts: bool = True) -> Any:
        """Coordinate the elements, and warn if that does not succeed."""
        if not isinstance(self.driver, CoordinatingDriver):
            return super().run_driver(case_prefix, reset_iter_counts)
        result = self._solve(case_prefix, reset_iter_counts)
        if not result.success:
            warn(result.message, 2)
        return self.driver.result

    def _solve(self, case_prefix: str | None = None, reset: bool = True) -> HierarchyResult:
        self.result = None
        self.final_setup()
        self._adopt_bounds()
        with self.model.managed_by_loop():
            super().run_driver(case_prefix, reset)
        assert self.result is not None
        return self.result

    def _draw_elements(self, folder: RunFolder) -> None:
        """Draw each element's own problem, or else its function between inputs and outputs."""
        ranked = sorted(self._elements.values(), key=lambda own: own.bound.model._problem is None)
        for element in ranked[:_MOST_DIAGRAMS]:
            if (problem := element.bound.model._problem) is None:
                problem = om.Problem(reports=False, work_dir=self.options["work_dir"])
                outputs = {name: name for name in element.bound.outputs.variables}
                comp = ResponsesComp(model=element.bound, responses=outputs)
                problem.model.add_subsystem(element.name, comp, promotes=["*"])
                problem.setup().final_setup()
            folder.draw_n2(problem, element_diagram(element.name))
