"""The reliability of a system of failure modes, as an OpenMDAO component."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, warn
from mdao_rel.events.algebra import Event, as_event
from mdao_rel.methods.form.first_order import FirstOrder, PlainFirstOrder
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
        self.declare_partials(["beta", "pf"], ["component_beta", self._dependence])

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
    """The index of a requirement of any kind, which `index` gives from its modes' planes.

    A loop may hold each mode to a floor instead, and then gives as `allocated` the index that the
    `floors` amount to. `spare` is what each mode has beyond its floor, and `beta` the bound that
    follows from the least. Otherwise `allocated` is negative, and `spare` is 1.
    """

    def __init__(self, index: Callable[[Array, Array], FirstOrder], **options: Any) -> None:
        super().__init__(**options)
        self._index_of = index
        self._latest: tuple[bytes, FirstOrder] | None = None

    def setup(self) -> None:
        super().setup()
        rows = np.arange(len(self._names))
        self.add_input("allocated", -1.0, desc="The index that the floors amount to")
        self.add_input("floors", np.zeros(len(rows)), desc="The least index of each mode")
        self.add_output("spare", np.ones(len(rows)), desc="Each mode's index above its floor")
        self.declare_partials("spare", ["component_beta", "floors"], rows=rows, cols=rows)
        self.declare_partials(["beta", "pf"], ["allocated", "floors"])

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        outputs["spare"] = (
            inputs["component_beta"] - inputs["floors"] if _is_allocated(inputs) else 1
        )

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        super().compute_partials(inputs, partials)
        share = float(_is_allocated(inputs))
        partials["spare", "component_beta"], partials["spare", "floors"] = share, -share
        for of in ("beta", "pf"):
            partials[of, "floors"] = -share * partials[of, "component_beta"]
            partials[of, "allocated"] = share * partials[of, "component_beta"].sum()

    def _analyse(self, inputs: Any) -> FirstOrder:
        if not _is_allocated(inputs):
            return super()._analyse(inputs)
        spare = inputs["component_beta"] - inputs["floors"]
        beta = float(inputs["allocated"][0] + spare.min())
        least = 1.0 * (np.arange(len(spare)) == np.argmin(spare))
        return PlainFirstOrder(
            beta, float(special.ndtr(-beta)), least, 0 * inputs["direction"], least
        )

    def _index(self, beta: Array, dependence: Array) -> FirstOrder:
        """Integrating is costly, and the derivatives are asked for where the value was."""
        key, latest = beta.tobytes() + dependence.tobytes(), self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._index_of(beta.copy(), dependence.copy())
        return latest[1]


def _is_allocated(inputs: Any) -> bool:
    return bool(inputs["allocated"][0] > -0.5)
