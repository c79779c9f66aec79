"""The top group of a built problem, whose outputs are right or NaN whoever runs it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import openmdao.api as om

from mdao_rel.components.moments import MomentsComp
from mdao_rel.components.quantile import QuantileComp
from mdao_rel.components.risk import RiskComp
from mdao_rel.groups.reliability_group import ReliabilityGroup
from mdao_rel.models.bound import BoundModel


class RootGroup(om.Group):
    """Unless a loop manages it, every design point is searched for, and a failed run leaves NaN."""

    def __init__(self, models: Sequence[BoundModel]) -> None:
        super().__init__()
        self._models, self._is_managed, self._has_run = models, False, False

    def _refresh(self) -> None:
        """Between two runs, the user may have changed a model in ways that cannot be seen."""
        for model in self._models:
            model.refresh(is_in_doubt=self._has_run)
        self._has_run = True

    def _run(self) -> None:
        super().run_solve_nonlinear()

    def run_solve_nonlinear(self) -> None:
        if self._is_managed:
            return self._run()
        self._refresh()
        try:
            return self._run()
        except om.AnalysisError:  # a DOEDriver records the case all the same
            outputs = self.get_nonlinear_vectors()[1]
            for name, meta in self.get_io_metadata("output", ["tags"]).items():
                if not (meta["discrete"] or "openmdao:indep_var" in meta["tags"]):
                    outputs[name] = np.nan
            raise

    @contextmanager
    def managed_by_loop(self) -> Iterator[None]:
        """Let the caller freeze the components' inputs, and undo that afterwards."""
        self._refresh()
        groups = list(self.system_iter(typ=ReliabilityGroup))
        for group in groups:
            group.freeze()
        self._is_managed = True
        try:
            yield
        finally:
            self._is_managed = False
            for group in groups:
                group.release()
            for comp in self.system_iter(typ=(MomentsComp, QuantileComp, RiskComp)):
                comp._reset_own_inputs()
