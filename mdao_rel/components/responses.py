"""The model's outputs at the means of its random inputs."""

from typing import Any

import numpy as np

from mdao_rel.components.base import ModelComp
from mdao_rel.variables import openmdao_name


class ResponsesComp(ModelComp):
    """The objective and the deterministic constraints, each under its label."""

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("responses", types=dict, desc="The model's output for each label.")

    def setup(self) -> None:
        super().setup()
        self._rows: dict[str, slice] = {}
        for label, name in self.options["responses"].items():
            output, own = self._bound.output(name), openmdao_name(label)
            self._rows[own] = self._bound.outputs.slices[output.name]
            self.add_output(self.own_name(own), shape=output.value.shape or 1, units=output.units)
            self._declare_parameter_partials(own)

    def compute(self, inputs: Any, outputs: Any) -> None:
        design = self._design(inputs)
        values = design.outputs_at_means()
        for name, rows in self._rows.items():
            if np.isnan(values[rows]).any():
                raise design.exact.failure()
            output = outputs[self.own_name(name)]
            output[...] = values[rows].reshape(output.shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        design = self._design(inputs)
        jacobian = design.jacobian_at_means()
        for name, rows in self._rows.items():
            if np.isnan(jacobian[rows]).any():
                raise design.exact.failure()
            self._set_parameter_partials(partials, name, jacobian[rows])
