"""A quantile or a superquantile of a model's output, as a component."""

from typing import Any

import numpy as np

from mdao_rel.components.base import ModelComp
from mdao_rel.models.declarations import Statistic
from mdao_rel.models.quantiles import Quantiles, Tail


class QuantileComp(ModelComp):
    """The `value` of a statistic that has a level, by inverse FORM searches in every run.

    The input `start` has the directions in which they begin.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("statistic", types=Statistic, recordable=False)

    def setup(self) -> None:
        super().setup()
        self._tail = Tail(self._bound, self.options["statistic"])
        output = self._tail.output
        self._add_own_input("start", np.zeros(self._tail.shape), "Towards each entry's extremes")
        self.add_output(self.own_name("value"), shape=output.value.shape or 1, units=output.units)
        self._declare_parameter_partials("value")

    def _quantiles(self, inputs: Any) -> Quantiles:
        return Quantiles(self._tail, self._design(inputs), inputs[self.own_name("start")])

    def compute(self, inputs: Any, outputs: Any) -> None:
        output = outputs[self.own_name("value")]
        output[...] = self._quantiles(inputs).values.reshape(output.shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self._set_parameter_partials(partials, "value", self._quantiles(inputs).derivatives())
