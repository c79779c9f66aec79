"""What must be reliable: the interface of a requirement, and the failure event as the first."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Marks
from mdao_rel.events.algebra import Event, as_event, series
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.form.first_order import (
    FirstOrder,
    PlainFirstOrder,
    event_first_order,
    is_single_mode,
    screening_index,
)
from mdao_rel.methods.form.joint_point import is_series, linearized_jointly
from mdao_rel.methods.form.linearized import LinearizedEvent
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.probability.distribution import log_normal_density

# Nothing is known of how much an outsider's requirement weighs a rare mode, and searches end here.
_FARTHEST_SEARCH = 9.0


class Requirement(ABC):
    """A way to fail whose probability follows from some failure modes, but is not an event of them.

    Subclass it, write `index` and `sample`, and try the class with `check_extension`. An instance
    is accepted wherever an event is, and gets its target from `Study.add_reliability_constraint`.

    Parameters
    ----------
    limit_states : str or sequence of str
        The limit states that it depends on. An array stands for all of its modes.

    Attributes
    ----------
    is_monotone : bool
        Whether a safer mode never makes the requirement less safe. True by default.

    Examples
    --------
    A limit state that meets a new, independent draw of everything on each of 100 flights:

    >>> import numpy as np
    >>> from scipy import special
    >>> import mdao_rel as mr
    >>> class HundredFlights(mr.Requirement):
    ...     def index(self, beta, alpha):
    ...         log_safe = special.log_ndtr(beta)  # logarithms keep a slope in both tails
    ...         total = special.ndtri_exp(100 * log_safe[0])
    ...         return total, 100 * np.exp(99 * log_safe + (total**2 - beta**2) / 2), 0 * alpha
    ...
    ...     def sample(self, problem, **options):
    ...         one = problem.sample(self.modes[0], **options)
    ...         pf, *interval = 1 - (1 - np.array([one.pf, *one.interval])) ** 100
    ...         return problem.estimate("flights", pf, cov=one.cov, interval=tuple(interval))
    >>> study = mr.Study(lambda load: {"margin": 14 - load})
    >>> study.add_random_var("load", mr.Normal(10, 1))
    >>> study.add_limit_state("margin", lower=0)
    >>> round(study.analyze(HundredFlights("margin")).pf, 5)
    0.00316
    >>> mr.check_extension(HundredFlights("margin"))
    """

    is_monotone = True

    def __init__(self, limit_states: str | Sequence[str]) -> None:
        self._event = series(limit_states)

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of its modes, in the order of `index`, once a study has expanded arrays."""
        return tuple(self._event.names)

    @abstractmethod
    def index(self, beta: Array, alpha: Array) -> tuple[float, Array, Array]:
        """Give the requirement's reliability index from the design points of its modes.

        It should be smooth, and finite with a useful slope even where a design is far from safe.

        Parameters
        ----------
        beta : ndarray of shape (modes,)
            Each mode's index, between -37 and 37.
        alpha : ndarray of shape (modes, variables)
            Each mode's unit vector towards failure. Their products are the modes' correlations.

        Returns
        -------
        index : float
            The index, ``-ndtri(pf)``.
        to_beta : ndarray of shape (modes,)
            Its derivatives to `beta`.
        to_alpha : ndarray of shape (modes, variables)
            Its derivatives to `alpha`.
        """

    @abstractmethod
    def sample(self, problem: Any, **options: Any) -> Any:
        """Estimate the true probability by sampling the model.

        Parameters
        ----------
        problem : AnalysisProblem
            The modes at one design. Its `sample` estimates any event over them.
        **options
            The options for `AnalysisProblem.sample`: the method, `cov`, `seed` and so on.

        Returns
        -------
        Estimate
            From `AnalysisProblem.estimate`, with its `cov` and its 95% `interval`.
        """

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.modes)})"

    def _with_event(self, change: Callable[[Event], Event]) -> Self:
        """A copy over other names: those of an array's modes, or those in a hierarchy."""
        twin = copy(self)
        twin._event = change(self._event)
        return twin

    @property
    def _is_single_mode(self) -> bool:
        return False

    def _polarity(self) -> Array:
        """For each mode: 1 if making it safer helps, -1 if that harms, and 0 if it may do both."""
        return np.full(len(self.modes), float(self.is_monotone))

    def _critical_modes(self, beta: Array) -> Marks:
        """The modes that would each bring failure, once the weakest of the others have failed."""
        return np.zeros(len(beta), dtype=bool)

    def _screening_index(self, target: float) -> float:
        """The index beyond which a mode cannot matter."""
        return _FARTHEST_SEARCH

    def _first_order(self, beta: Array, alpha: Array) -> FirstOrder:
        beta = np.clip(beta, -MAX_INDEX, MAX_INDEX)
        index, to_beta, to_alpha = self.index(beta, np.array(alpha))
        # The share of the probability that goes with each mode's own.
        ratios = special.log_ndtr(-beta) - log_normal_density(beta)
        own = special.log_ndtr(-index) - log_normal_density(index)
        importance = np.clip(to_beta * np.exp(np.minimum(ratios - own, 700)), 0, 1)
        derivatives = np.asarray(to_beta, dtype=float), np.asarray(to_alpha, dtype=float)
        return PlainFirstOrder(float(index), float(special.ndtr(-index)), *derivatives, importance)

    def _refined(self, limit_state: LimitStateFunction, planes: LinearizedEvent) -> LinearizedEvent:
        """The linearisation to report, given that at each mode's own, confirmed, design point."""
        return planes


class EventRequirement(Requirement):
    """The occurrence of an event."""

    def __init__(self, event: str | Event) -> None:
        self._event = as_event(event)

    def __str__(self) -> str:
        return str(self._event)

    def index(self, beta: Array, alpha: Array) -> tuple[float, Array, Array]:
        found = self._first_order(beta, alpha)
        to_beta = found.dbeta_dbeta
        return found.beta, to_beta, found.dbeta_ddirection

    def sample(self, problem: Any, **options: Any) -> Any:
        return problem._sample(self._event, stop_below=problem._stop_below, **options)

    @property
    def _is_single_mode(self) -> bool:
        return is_single_mode(self._event)

    def _polarity(self) -> Array:
        return np.asarray(Diagram(self._event).polarity)

    def _critical_modes(self, beta: Array) -> Marks:
        if is_series(self._event):
            return np.ones(len(beta), dtype=bool)
        margins = np.ones(len(beta))
        for k in np.argsort(beta, kind="stable"):
            margins[k] = -1.0
            margins[k] = -np.sign(self._event.margin(dict(zip(self.modes, margins, strict=True))))
        return margins > 0

    def _screening_index(self, target: float) -> float:
        return screening_index(target)

    def _first_order(self, beta: Array, alpha: Array) -> FirstOrder:
        return event_first_order(self._event, beta, alpha)

    def _refined(self, limit_state: LimitStateFunction, planes: LinearizedEvent) -> LinearizedEvent:
        own = LinearizedEvent(self._event, planes.modes, planes.planes)
        return linearized_jointly(limit_state, own)


def as_requirement(given: str | Event | Requirement) -> Requirement:
    return given if isinstance(given, Requirement) else EventRequirement(given)
