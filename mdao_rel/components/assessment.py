"""True first-order indices beside a performance measure, for runs that no loop manages."""

from typing import Any

import numpy as np

from mdao_rel.components.base import ModesComp
from mdao_rel.components.form import FormComp

_PASSED = {"index": "target", "excess": "performance", "alpha": "measured_direction"}


class AssessmentComp(FormComp):
    """Each mode's `index` and `alpha` by FORM while `search` is 1, with an `excess` of zero.

    While a driver runs, `search` is 0. The outputs then repeat a measure's target, performance
    and direction, which cost no runs but give the index only where the two meet.
    """

    def setup(self) -> None:
        ModesComp.setup(self)
        count, _ = self._shape
        self._add_own_input("start", np.zeros(self._shape), "Where each search begins")
        self._add_own_input("search", 1.0, "0 to repeat the measure's figures")
        for output, given in _PASSED.items():
            blank = np.zeros(self._shape if output == "alpha" else count)
            self.add_input(self.own_name(given), blank)
            self.add_output(self.own_name(output), blank)
            entries = np.arange(blank.size)
            self._declare_sparse(output, given, entries, entries)
        self._declare_parameter_partials("index")
        self._declare_parameter_partials("alpha")

    def _searches(self, inputs: Any) -> bool:
        return bool(inputs[self.own_name("search")][0] > 0.5)

    def compute(self, inputs: Any, outputs: Any) -> None:
        values = self._read(inputs, *_PASSED.values())
        if self._searches(inputs):
            _, _, points, beta, _ = self._solve(inputs)
            values = [beta, 0 * beta, np.array([point.alpha for point in points])]
        for name, value in zip(_PASSED, values, strict=True):
            outputs[self.own_name(name)] = value

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        (count, size), width = self._shape, self._bound.parameters.size
        to_p, turn = np.zeros((count, width)), np.zeros((count, size, width))
        if searches := self._searches(inputs):
            _, to_p, turn = self._searched_partials(inputs)
        self._set_parameter_partials(partials, "index", to_p)
        self._set_parameter_partials(partials, "alpha", np.concatenate(turn))
        for output, given in _PASSED.items():
            partials[self.own_name(output), self.own_name(given)] = float(not searches)
