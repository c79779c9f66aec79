"""The event and probability vectors of matrix-based system reliability, for small systems.

Each has an entry for every one of the 2**n states, and their product is the event's probability.
The first mode changes fastest, and failure comes before survival.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import InputError
from mdao_rel.events.algebra import Event

MODE_LIMIT = 20


def states(count: int) -> np.ndarray:
    """One row for each state, true where a mode has failed."""
    if count > MODE_LIMIT:
        raise InputError(
            f"{count} modes have too many states to list; the limit is {MODE_LIMIT} modes. "
            "Use system_probability, which does not list them."
        )
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 0


def event_vector(event: Event, names: Sequence[str]) -> np.ndarray:
    """True for the states in which the event occurs."""
    margins = np.where(states(len(names)), -1.0, 1.0)
    return event.margin(dict(zip(names, margins.T, strict=True))) <= 0


def probability_vector(p: ArrayLike) -> np.ndarray:
    """The probability of each state, for modes that fail independently with probabilities `p`."""
    p = np.asarray(p, dtype=float)
    return np.where(states(len(p)), p, 1 - p).prod(axis=1)
