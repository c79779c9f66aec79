"""A sampled probability as a component."""

from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.errors import ConvergenceError, InputError, warn
from mdao_rel.events.algebra import Event, series
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling import METHODS, Goal, Sampled, sample
from mdao_rel.methods.sampling.runs import default_max_runs
from mdao_rel.methods.sampling.surface import near_surface, relative_density
from mdao_rel.probability.distribution import log_normal_density


class SamplingComp(ModelComp):
    """An event's sampled `pf`, its generalised index `beta`, and the estimate's `cov`.

    The same inputs and `seed` give the same outputs, but these are not smooth: between nearby
    inputs they scatter by about `cov`. Give a driver a tolerance to match.

    The partials are estimates of the true probability's, not the slopes of that scatter. They need
    margins that do not jump. Where no failure is seen they are zero, as those of `cov` always are.

    Parameters
    ----------
    model : UncertainModel
        The model, with its random variables and limit states.
    event : str or Event, optional
        By default, the failure of any limit state.
    method : str, optional
        The way of sampling, by default "auto".
    cov : float, optional
        The coefficient of variation at which sampling ends.
    seed : int, optional
        The seed of the random numbers.
    max_runs : int, optional
        The most model runs for one estimate.
    on_failure : {"stop", "count"}, optional
        Whether a failed run stops the analysis, or counts as a failure.
    surface_points : int, optional
        At how many failures beside the limit surface the partials take the model's gradient.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails on a sample.
    """

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("event", None, types=(Event, str), desc="By default, failure of any limit state.")
        declare("method", "auto", values=METHODS, desc="The sampling method.")
        declare("cov", 0.02, desc="The coefficient of variation at which sampling ends.")
        declare("seed", 0, desc="The seed of the random numbers.")
        declare("max_runs", None, desc="The most model runs for one estimate.")
        declare("on_failure", "stop", desc="'stop' at a failed run, or 'count' it as failure.")
        declare("surface_points", 200, types=int, lower=10, desc="Gradients for the partials.")

    def setup(self) -> None:
        super().setup()
        bound, options = self._bound, self.options
        bound.require_randomness()
        if not bound.modes.names:
            raise InputError("There is no limit state yet. Declare one with add_limit_state.")
        asked = series(bound.modes.names) if options["event"] is None else options["event"]
        self._event = bound.modes.resolve(asked)
        max_runs, cost = options["max_runs"], bound.evaluator.model._runs_per_point
        if max_runs is None:
            max_runs = default_max_runs(bound.evaluator.model.vectorized, cost)
        given = {name: options[name] for name in ("cov", "seed", "on_failure")}
        self._goal = Goal(max_runs=max_runs, runs_per_sample=cost, **given)
        # Samples are not in the model's memory, so the partials would have to run them again.
        self._latest: tuple[object, Sampled] | None = None
        self.add_output(self.own_name("beta"), shape=1, desc="Generalised reliability index")
        self.add_output(self.own_name("pf"), shape=1, desc="Probability of the event")
        self.add_output(self.own_name("cov"), shape=1, desc="Coefficient of variation of pf")
        self._declare_parameter_partials("beta")
        self._declare_parameter_partials("pf")

    def _sample(self, limit_state: LimitStateFunction) -> Sampled:
        key = limit_state.p.tobytes(), self._bound.memory
        if self._latest is None or self._latest[0] != key:
            evaluator, method = self._bound.evaluator, self.options["method"]
            found = sample(limit_state, self._event, method, self._goal, lambda: evaluator.spent)
            self._latest = key, found
        return self._latest[1]

    def compute(self, inputs: Any, outputs: Any) -> None:
        sampled = self._sample(self._limit_state(inputs))
        for warning in sampled.warnings:
            warn(f"{self.msginfo}: {warning}", 1)
        outputs[self.own_name("pf")] = sampled.pf
        outputs[self.own_name("beta")] = _index(sampled.pf)
        outputs[self.own_name("cov")] = sampled.cov

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        limit_state = self._limit_state(inputs)
        sampled = self._sample(limit_state)
        to_pf = self._slopes(limit_state, sampled)[None]
        self._set_parameter_partials(partials, "pf", to_pf)
        density = np.exp(log_normal_density(_index(sampled.pf)))
        self._set_parameter_partials(partials, "beta", -to_pf / density)

    def _slopes(self, limit_state: LimitStateFunction, sampled: Sampled) -> Array:
        if sampled.estimator is None or sampled.pf == 1:
            return np.zeros(len(limit_state.p))
        if sampled.estimator.broken_pf > 0.01 * sampled.pf:
            raise ConvergenceError(
                f"{self.msginfo}: failed runs make up part of the probability, and have no "
                "derivatives. Make the model valid there, or use a driver that needs none."
            )
        failures, weights = sampled.estimator.failures()
        surface, shares = near_surface(failures, weights, self.options["surface_points"])
        modes, factors = sampled.margin.deciding(surface.by_mode)
        gradients = factors[:, None] * limit_state.mode_gradients(surface.u, modes)
        to_parameters = (shares * factors) @ limit_state.sensitivities(surface.u, modes)
        density = relative_density(failures.u, weights, surface.u, shares, gradients)
        return -sampled.pf * density * to_parameters


def _index(pf: float) -> float:
    return float(np.clip(-special.ndtri(pf), -MAX_INDEX, MAX_INDEX))
