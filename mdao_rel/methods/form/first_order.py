"""An event's first-order reliability from the design points of its modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.events.algebra import Event
from mdao_rel.methods.form.searches import DesignPoint, snapped
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.system import system_index

# Leaving out a mode this much rarer than the event changes the event's probability by no more.
_NEGLIGIBLE = 1e-6
_ALPHA_STEP = 0.02


class FirstOrder(Protocol):
    """The event's index with its derivatives and importances, in the order of `event.names`."""

    @property
    def beta(self) -> float: ...
    @property
    def pf(self) -> float: ...
    @property
    def error(self) -> float: ...
    @property
    def dbeta_dbeta(self) -> Array: ...
    @property
    def dbeta_ddirection(self) -> Array: ...
    @property
    def importance(self) -> Array: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class PlainFirstOrder:
    beta: float
    pf: float
    dbeta_dbeta: Array
    dbeta_ddirection: Array
    importance: Array
    warnings: tuple[str, ...] = ()
    error: float = 0.0


def is_single_mode(event: Event) -> bool:
    failed, safe = (event.margin(dict.fromkeys(event.names, g)) for g in (-1.0, 1.0))
    return len(event.names) == 1 and bool(failed <= 0 < safe)


def screening_index(beta: float) -> float:
    """The index beyond which a mode cannot matter to an event of index beta."""
    return float(-special.ndtri_exp(special.log_ndtr(-beta) + np.log(_NEGLIGIBLE)))


def event_first_order(event: Event, beta: Array, alpha: Array) -> FirstOrder:
    if is_single_mode(event):
        one = np.ones(1)
        return PlainFirstOrder(float(beta[0]), float(special.ndtr(-beta[0])), one, 0 * alpha, one)
    return system_index(event, event.names, beta, alpha)


def planes_of(points: Sequence[DesignPoint]) -> tuple[Array, Array]:
    """The indices and the alpha vectors."""
    return np.array([point.beta for point in points]), np.array([point.alpha for point in points])


def first_order(event: Event, points: Sequence[DesignPoint]) -> FirstOrder:
    return event_first_order(event, *planes_of(points))


def sensitivities(
    limit_state: LimitStateFunction, modes: Indices, points: Sequence[DesignPoint]
) -> Array:
    """Each margin's derivatives to the parameters with its point held fixed."""
    result = np.zeros((len(points), len(limit_state.p)))
    for k, point in enumerate(points):
        result[k] = 0.0 if point.to_p is None else point.to_p
    plain = ((k, point) for k, point in enumerate(points) if point.to_p is None)
    if each := [(k, *at) for k, point in plain for at in point.evaluation_points]:
        rows, weights, u = (np.array(column) for column in zip(*each, strict=True))
        np.add.at(result, rows, weights[:, None] * limit_state.sensitivities(u, modes[rows]))
    return result


def index_gradients(
    limit_state: LimitStateFunction, modes: Indices, points: Sequence[DesignPoint]
) -> Array:
    """The derivatives of each point's index to the parameters; zero where it is infinite.

    This is the result of Hohenbichler and Rackwitz (1986).
    """
    worth = [1 / point.slope if np.isfinite(point.beta) else 0.0 for point in points]
    return np.array(worth)[:, None] * sensitivities(limit_state, modes, points)


def pulls_on(points: Sequence[DesignPoint], to_alpha: Array) -> Array:
    """The part of an index's derivatives to each alpha that turns it; zero where none can."""
    beta, alpha = planes_of(points)
    pulls = to_alpha - (to_alpha * alpha).sum(axis=1, keepdims=True) * alpha
    return pulls * np.isfinite(beta)[:, None]


def alpha_term(
    limit_state: LimitStateFunction, modes: Indices, points: Sequence[DesignPoint], pulls: Array
) -> Array:
    """What the turning of these points adds to an index's derivatives, at one gradient each."""
    u = np.array([point.u for point in points]).reshape(len(points), limit_state.size)
    at, sizes = limit_state.sensitivities, np.linalg.norm(pulls, axis=1)
    change = at(snapped(u + _ALPHA_STEP * unit(pulls)), modes) - at(u, modes)
    return -(sizes / [_ALPHA_STEP * point.slope for point in points]) @ change


def sharing_radii(weights: Array) -> Array:
    """How far from its design point each mode may be run, given its weight in an event's index.

    A mode's error grows with the square of that distance, so each adds about the same error.
    """
    share = np.abs(weights) / max(np.max(np.abs(weights)), 1e-300)
    return 0.02 / np.sqrt(np.maximum(share, 4e-4))
