"""`Study.analyze`: the question put to a method, and the methods by name."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.methods import sampling
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.plugins import installed, load
from mdao_rel.studies.first_order import analyze_form
from mdao_rel.studies.results import Estimate
from mdao_rel.studies.sampling import sample_event
from mdao_rel.studies.second_order import analyze_sorm


class AnalysisProblem:
    """An event at one design, over `size` independent standard normal variables.

    A method is a function `method(problem, **options)` that returns `problem.estimate(...)`.
    """

    def __init__(self, bound: BoundModel, margins: Margins, event: Event, label: str) -> None:
        self._bound, self._margins, self._label = bound, margins, label
        self._modes = [bound.modes.position[name] for name in event.names]
        self.event = event
        self.size = margins.size

    def margins(self, u: Array) -> Array:
        """Run the model at each row of u. Returns a column for each of `event.names`.

        A margin is zero or less on failure. A failed run raises `ConvergenceError`.
        """
        values = self._margins.sample(np.atleast_2d(np.asarray(u, dtype=float)))[:, self._modes]
        if np.isnan(values).any():
            raise self._margins.failure(" on a sample")
        return values

    def estimate(self, method: str, pf: float, **details: Any) -> Estimate:
        """The result, with the event and the counts filled in. `details` are its other fields."""
        evaluator = self._bound.evaluator
        return Estimate(
            event=self._label,
            method=method,
            pf=float(pf),
            evaluations=evaluator.evaluations,
            gradient_evaluations=evaluator.gradient_evaluations,
            **{"beta": float(-special.ndtri(pf)), **details},
        )


def _form(problem: AnalysisProblem, *, search: str = "local") -> Estimate:
    return analyze_form(problem._bound, problem.event, problem._label, search)


def _sorm(
    problem: AnalysisProblem, *, formula: str | None = None, search: str = "local"
) -> Estimate:
    return analyze_sorm(problem._bound, problem.event, problem._label, formula, search)


def _sampler(name: str) -> Callable[..., Estimate]:
    def method(
        problem: AnalysisProblem,
        *,
        cov: float = 0.05,
        seed: int = 0,
        max_runs: int | None = None,
        on_failure: str = "stop",
    ) -> Estimate:
        return sample_event(
            problem, name, cov=cov, seed=seed, max_runs=max_runs, on_failure=on_failure
        )

    return method


METHODS: dict[str, Callable[..., Estimate]] = {
    "form": _form,
    "sorm": _sorm,
    **{name: _sampler(name) for name in sampling.METHODS},
}


def find_method(name: str, options: dict[str, Any]) -> Callable[..., Estimate]:
    """A method by name, once it is known to take these options."""
    if name in METHODS:
        method = METHODS[name]
    elif name in (added := installed("methods")):
        method = load(added[name])
    else:
        raise unknown_name("method", name, [*METHODS, *added])
    parameters = list(inspect.signature(method).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters]
        for option in options.keys() - known:
            raise InputError(
                f"The method {name!r} has no option {option!r}. "
                f"It takes {', '.join(known) or 'none'}."
            )
    return method
