"""An event's first-order reliability from the design points of its modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.methods.searches import DesignPoint
from mdao_rel.methods.system import system_index

# Leaving out a mode this much rarer than the event changes the event's probability by no more.
_NEGLIGIBLE = 1e-6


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
class _SingleMode:
    beta: float
    pf: float
    dbeta_dbeta: Array
    dbeta_ddirection: Array
    importance: Array
    warnings: tuple[str, ...] = ()
    error: float = 0.0


def is_single_mode(event: Event) -> bool:
    return (
        len(event.names) == 1
        and bool(event.margin({event.names[0]: -1.0}) <= 0)
        and bool(event.margin({event.names[0]: 1.0}) > 0)
    )


def horizon_of(beta: float) -> float:
    """The index beyond which a mode cannot matter to an event of index beta."""
    return float(-special.ndtri_exp(special.log_ndtr(-beta) + np.log(_NEGLIGIBLE)))


def first_order(event: Event, points: Sequence[DesignPoint]) -> FirstOrder:
    beta = np.array([point.beta for point in points])
    directions = np.array([point.direction for point in points])
    if is_single_mode(event):
        one = np.ones(1)
        return _SingleMode(float(beta[0]), float(special.ndtr(-beta[0])), one, 0 * directions, one)
    return system_index(event, event.names, beta, directions)


def sharing_radii(weights: Array) -> Array:
    """How far from its design point each mode may be run, given its weight in an event's index.

    A mode's error grows with the square of that distance, so each adds about the same error.
    """
    share = np.abs(weights) / max(np.max(np.abs(weights)), 1e-300)
    return 0.02 / np.sqrt(np.maximum(share, 4e-4))
