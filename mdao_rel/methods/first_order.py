"""An event's first-order reliability from the design points of its modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.methods.searches import DesignPoint
from mdao_rel.methods.system import system_index

# Leaving out a mode this much rarer than the event changes the event's probability by no more.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class FirstOrder:
    """The event's index with its derivatives and importances, in the order of `event.names`."""

    beta: float
    pf: float
    dbeta_dbeta: Array
    dbeta_ddirection: Array
    importance: Array
    warnings: tuple[str, ...] = ()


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
        return FirstOrder(float(beta[0]), float(special.ndtr(-beta[0])), one, 0 * directions, one)
    system = system_index(event, event.names, beta, directions)
    return FirstOrder(
        float(system.beta),
        float(system.pf),
        system.dbeta_dbeta,
        system.dbeta_ddirection,
        system.importance,
        tuple(system.warnings),
    )


def sharing_radii(weights: Array) -> Array:
    """How far from its design point each mode may be run, given its weight in an event's index.

    A mode's error grows with the square of that distance, so each adds about the same error.
    """
    share = np.abs(weights) / max(np.max(np.abs(weights)), 1e-300)
    return 0.02 / np.sqrt(np.maximum(share, 4e-4))
