"""The question that is put to a method of analysis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.groups.requirement import as_requirement
from mdao_rel.methods import sampling
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.design import Design
from mdao_rel.models.source import TRUE_METHODS, ModelSource, goal_for
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis, Points
from mdao_rel.studies.analysis.true_estimates import audited_fields, sampled_fields
from mdao_rel.studies.analysis.true_slopes import learnt_slopes, sampled_slopes
from mdao_rel.surrogates import estimation
from mdao_rel.surrogates.learner import Question


class AnalysisProblem:
    """An event at one design, over independent standard normal variables.

    A study makes it, for a plugin's ``method(problem, **options)`` or for `Requirement.sample`.
    Either returns ``problem.estimate(...)``.

    Attributes
    ----------
    event : Event
        The event, over the names of single modes.
    size : int
        The number of standard normal variables.
    """

    # Known design points spare sampling a first search, and it may end once it is below a pf.
    _points: Points | None = None
    _leads: Sequence[Array] = ()
    _stop_below: float | None = None
    # Whether `_log_slopes`, the derivatives of the latest sample's log(pf), will be asked for.
    _wants_slopes = False

    def __init__(self, bound: BoundModel, margins: Design, event: Any, label: str) -> None:
        analysis = self._analysis = Analysis(bound, margins, as_requirement(event), label)
        self.event, self.size = analysis.event, analysis.limit_state.size
        self._log_slopes: Callable[[], Array | None] = lambda: None

    def margins(self, u: ArrayLike) -> Array:
        """Run the model at points of standard normal space.

        Parameters
        ----------
        u : array_like of shape (points, size)
            The points.

        Returns
        -------
        ndarray of shape (points, modes)
            A safety margin for each of `event.names`, which is zero or less on failure.

        Raises
        ------
        ConvergenceError
            If a run fails.
        """
        limit_state = self._analysis.design.sampled
        points = np.atleast_2d(np.asarray(u, dtype=float))
        values = limit_state.sample(points)[:, self._analysis.modes]
        if np.isnan(values).any():
            raise limit_state.failure(" on a sample")
        return values

    def sample(self, event: str | Event, **options: Any) -> Estimate:
        """Estimate any event over the problem's modes by the package's own sampling.

        Parameters
        ----------
        event : str or Event
            The event.
        **options
            `method`, by default "auto", and its options as for `Study.analyze`.

        Returns
        -------
        Estimate
            With a `cov` and an `interval`. If no failure was seen, `pf` is the upper limit.

        Raises
        ------
        ConvergenceError
            If a run fails, unless ``on_failure="count"``.
        """
        return self._sample(self._analysis.bound.modes.resolve(event), **options)

    def _sample(
        self,
        event: Event,
        method: str = "auto",
        *,
        stop_below: float | None = None,
        cov: float = 0.05,
        seed: int = 0,
        max_runs: int | None = None,
        on_failure: str = "stop",
    ) -> Estimate:
        if method not in TRUE_METHODS:
            raise unknown_name("sampling method", method, TRUE_METHODS)
        bound, limit_state = self._analysis.bound, self._analysis.design.sampled
        options = {"cov": cov, "seed": seed, "on_failure": on_failure, "stop_below": stop_below}
        goal = goal_for(bound, method, max_runs, **options)
        is_smooth = not bound.inputs.cases.laws  # gradients miss the steps of a limit surface
        if method != estimation.METHOD:
            given = limit_state, event, method, goal, lambda: bound.evaluator.spent
            found = sampling.sample(*given, self._sampled_points, self._leads)
            if is_smooth:
                self._log_slopes = lambda: sampled_slopes(found, limit_state, event)
            return self.estimate(**sampled_fields(found, event, bound))
        source = ModelSource(
            bound, limit_state.p, event.names, with_design=self._wants_slopes and is_smooth
        )
        question = self._question(event, stop_below)
        learnt = estimation.learn_probability(source, question, goal, lambda: bound.evaluator.spent)
        if is_smooth:
            self._log_slopes = lambda: learnt_slopes(learnt, limit_state, event)
        if isinstance(learnt.answer, sampling.Sampled):
            return self.estimate(**sampled_fields(learnt.answer, event, bound))
        return self.estimate(**audited_fields(learnt.answer, event, bound, learnt.learner))

    @property
    def _sampled_points(self) -> Points | None:
        """Those of one case of discrete inputs are no points of the whole distribution."""
        return self._points if self._analysis.limit_state.cases is None else None

    def _question(self, event: Event, target: float | None) -> Question:
        modes = [self._analysis.bound.modes.position[name] for name in event.names]
        return Question(
            event, target, estimation.leads_among(self._sampled_points, modes, event, target)
        )

    def estimate(self, method: str, pf: float, **details: Any) -> Estimate:
        """Make the result, with the event and the counts of runs filled in.

        Parameters
        ----------
        method : str
            The name of the method.
        pf : float
            The probability of failure.
        **details
            Other fields of `Estimate`, such as `cov`, `interval` and `warnings`.

        Returns
        -------
        Estimate
            The result.
        """
        evaluator = self._analysis.bound.evaluator
        details = {"beta": float(-special.ndtri(pf)), **evaluator.counts, **details}
        return Estimate(event=self._analysis.label, method=method, pf=float(pf), **details)
