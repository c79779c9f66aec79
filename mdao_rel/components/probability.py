"""What the components that estimate a true probability share."""

from typing import Any, Generic, TypeVar

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.errors import ConvergenceError, InputError, warn
from mdao_rel.events.algebra import Event, series
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling import Sampled
from mdao_rel.methods.sampling.surface import log_pf_gradient
from mdao_rel.models.design import Design
from mdao_rel.models.source import goal_for
from mdao_rel.probability.distribution import log_normal_density
from mdao_rel.surrogates.assessment import Assessment

Found = TypeVar("Found")


class ProbabilityComp(ModelComp, Generic[Found]):
    """An event's `pf`, its generalised index `beta`, and the estimate's `cov`."""

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("event", None, types=(Event, str), desc="By default, failure of any limit state.")
        declare("cov", 0.02, desc="The coefficient of variation that is wanted.")
        declare("seed", 0, desc="The seed of the random numbers.")
        declare("max_runs", None, desc="The most model runs for one estimate.")
        declare("on_failure", "stop", desc="'stop' at a failed run, or 'count' it as failure.")
        declare("surface_points", 200, types=int, lower=10, desc="Gradients for the partials.")

    @property
    def _method(self) -> str:
        raise NotImplementedError

    def _find(self, design: Design) -> Found:
        raise NotImplementedError

    def _answer(self, found: Found) -> Sampled | Assessment:
        raise NotImplementedError

    def _slopes(self, found: Found, design: Design) -> Array | float:
        """The derivatives of log(pf) to the parameters."""
        raise NotImplementedError

    def setup(self) -> None:
        super().setup()
        bound, options = self._bound, self.options
        bound.require_randomness()
        if not bound.modes.names:
            raise InputError("There is no limit state yet. Declare one with add_limit_state.")
        asked = series(bound.modes.names) if options["event"] is None else options["event"]
        self._event = bound.modes.resolve(asked)
        given = {name: options[name] for name in ("cov", "seed", "on_failure")}
        self._goal = goal_for(bound, self._method, options["max_runs"], **given)
        # Samples are not in the model's memory, so the partials would have to run them again.
        self._latest: tuple[object, Found] | None = None
        self.add_output(self.own_name("beta"), shape=1, desc="Generalised reliability index")
        self.add_output(self.own_name("pf"), shape=1, desc="Probability of the event")
        self.add_output(self.own_name("cov"), shape=1, desc="Coefficient of variation of pf")
        self._declare_parameter_partials("beta")
        self._declare_parameter_partials("pf")

    def _found(self, inputs: Any) -> Found:
        design = self._design(inputs)
        key = design.p.tobytes(), self._bound.memory
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._find(design)
        return self._latest[1]

    def compute(self, inputs: Any, outputs: Any) -> None:
        answer = self._answer(self._found(inputs))
        for warning in answer.warnings:
            warn(f"{self.msginfo}: {warning}", 1)
        outputs[self.own_name("pf")] = answer.pf
        outputs[self.own_name("beta")] = _index(answer.pf)
        outputs[self.own_name("cov")] = answer.cov

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        pf = self._answer(found := self._found(inputs)).pf
        slopes = self._slopes(found, self._design(inputs)) if pf < 1 else 0.0
        to_pf = np.full((1, self._bound.parameters.size), pf) * slopes
        self._set_parameter_partials(partials, "pf", to_pf)
        density = np.exp(log_normal_density(_index(pf)))
        self._set_parameter_partials(partials, "beta", -to_pf / density)

    def _sampled_slopes(self, sampled: Sampled, limit_state: LimitStateFunction) -> Array | float:
        if sampled.estimator is None:
            return 0.0
        if sampled.estimator.broken_pf > 0.01 * sampled.pf:
            raise ConvergenceError(
                f"{self.msginfo}: failed runs make up part of the probability, and have no "
                "derivatives. Make the model valid there, or use a driver that needs none."
            )
        failures = sampled.estimator.failures()
        margin = EventMargin(limit_state, self._event, sampled.margin.scales)
        return log_pf_gradient(margin, *failures, self.options["surface_points"])


def _index(pf: float) -> float:
    return float(np.clip(-special.ndtri(pf), -MAX_INDEX, MAX_INDEX))
