"""The reliability of a system of failure modes, as an OpenMDAO component."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, warn
from mdao_rel.events.algebra import Event, as_event
from mdao_rel.methods.form.first_order import FirstOrder
from mdao_rel.methods.system.index import index_from_correlation, system_index
from mdao_rel.methods.system.inputs import compiled, expanded
from mdao_rel.methods.system.linear_system import check_method
from mdao_rel.probability.distribution import log_normal_density


class SystemReliabilityComp(om.ExplicitComponent):
    """The generalised reliability index `beta` and the probability `pf` of a failure event.

    The inputs are `component_beta`, one index for each of `names`, and either `direction`, one
    row for each in standard normal space, or without `num_random` their `correlation` matrix.
    Constrain `beta`: it keeps a useful slope where `pf` underflows or rounds to 1.

    Parameters
    ----------
    event : str or Event
        The failure event.
    names : sequence of str, optional
        The modes in the order of the inputs, by default the event's names.
    num_random : int, optional
        The length of a direction.
    method : {"auto", "msr", "independent"}, optional
        As for `system_probability`.

    Raises
    ------
    InputError
        From `setup`, if the event names a mode that is not among `names`.
    """

    _warns = True

    def initialize(self) -> None:
        declare = self.options.declare
        declare("event", types=(Event, str), desc="The failure event.")
        declare("names", None, types=(list, tuple), desc="The modes; by default the event's names.")
        declare("num_random", None, types=(int, np.integer), desc="The length of a direction.")
        declare("method", "auto", types=str, desc="'auto', 'msr' or 'independent'.")

    def setup(self) -> None:
        event, num_random = as_event(self.options["event"]), self.options["num_random"]
        self._names = event.names if self.options["names"] is None else tuple(self.options["names"])
        check_method(self.options["method"])
        compiled(expanded(event, self._names), self._names)  # refuses a bad event before any run
        if num_random is not None and num_random < 1:
            raise InputError(f"num_random is {num_random}. Give the number of random variables.")
        size = len(self._names)
        self.add_input("component_beta", np.full(size, 3.0), desc="Each mode's index")
        if num_random is None:
            self._dependence = "correlation"
            self.add_input("correlation", np.eye(size), desc="Of the modes' margins")
        else:
            self._dependence = "direction"
            self.add_input("direction", np.zeros((size, num_random)), desc="Towards failure")
        self.add_output("beta", shape=(1,), desc="Generalised reliability index")
        self.add_output("pf", shape=(1,), desc="Probability of the event")
        self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        result = self._analyse(inputs)
        outputs["beta"], outputs["pf"] = result.beta, result.pf
        # Far from any target, a rough value steers an optimiser as well as an exact one.
        if self._warns and result.warnings and 0 < result.beta < 8:
            remedy = "system_probability gives the cause and the error."
            warn(f"{self.msginfo}: the system probability may be inaccurate. {remedy}")

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        result = self._analyse(inputs)
        slopes = {"component_beta": result.dbeta_dbeta, self._dependence: result.dbeta_ddirection}
        dpf_dbeta = -np.exp(log_normal_density(result.beta))
        for name, slope in slopes.items():
            partials["beta", name] = slope.ravel()
            partials["pf", name] = dpf_dbeta * slope.ravel()

    def _analyse(self, inputs: Any) -> FirstOrder:
        beta, dependence = inputs["component_beta"], inputs[self._dependence]
        if np.iscomplexobj(beta):
            raise InputError(
                f"{self.msginfo} does not take a complex step. Check it with method='fd'."
            )
        if np.isnan(beta).any() or not np.isfinite(dependence).all():
            raise ConvergenceError(
                f"{self.msginfo}: component_beta or {self._dependence} is not a number. "
                "Check the analyses that feed it."
            )
        return self._index(beta, dependence)

    def _index(self, beta: Array, dependence: Array) -> FirstOrder:
        analyse = system_index if self._dependence == "direction" else index_from_correlation
        return analyse(self.options["event"], self._names, beta, dependence, self.options["method"])


class RequirementComp(SystemReliabilityComp):
    """The index of a requirement of any kind, which `index` gives from its modes' planes."""

    def __init__(self, index: Callable[[Array, Array], FirstOrder], **options: Any) -> None:
        super().__init__(**options)
        self._index_of = index

    def _index(self, beta: Array, dependence: Array) -> FirstOrder:
        return self._index_of(beta, dependence)
