"""The small components that join the elements' groups."""

from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.variables import Layout, difference_units


class GapsComp(om.ExplicitComponent):
    """For each name, the gap `name:target - name:response`."""

    def initialize(self) -> None:
        self.options.declare("gaps", types=Layout, recordable=False, desc="The targets, flat.")

    def setup(self) -> None:
        for name, variable in self.options["gaps"].variables.items():
            rows = np.arange(variable.value.size)
            self.add_output(name, np.zeros(len(rows)), units=difference_units(variable.units))
            for end, sign in (("target", 1.0), ("response", -1.0)):
                self.add_input(f"{name}:{end}", variable.value, units=variable.units)
                self.declare_partials(name, f"{name}:{end}", rows=rows, cols=rows, val=sign)

    def compute(self, inputs: Any, outputs: Any) -> None:
        for name in self.options["gaps"].variables:
            outputs[name] = inputs[f"{name}:target"] - inputs[f"{name}:response"]


class TotalComp(om.ExplicitComponent):
    """The `objective`: the sum of the inputs `part_0`, `part_1` and so on, each with its sign."""

    def initialize(self) -> None:
        self.options.declare("signs", types=list)
        self.options.declare("units", None, types=str, allow_none=True)

    def setup(self) -> None:
        self.add_output("objective", units=self.options["units"])
        for k, sign in enumerate(self.options["signs"]):
            self.add_input(f"part_{k}", units=self.options["units"])
            self.declare_partials("objective", f"part_{k}", val=sign)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["objective"] = inputs.asarray() @ self.options["signs"]
