"""The event and probability vectors of matrix-based system reliability, for small systems.

The formulation is that of Song and Kang (2009). Each vector has an entry for every one of the
``2**n`` states of the modes, and the inner product of the two is the event's probability. The first
mode changes fastest, and failure comes before survival.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import InputError
from mdao_rel.events.algebra import Event

MODE_LIMIT = 20


def states(count: int) -> np.ndarray:
    """List every combination of failed and surviving modes.

    Parameters
    ----------
    count : int
        The number of modes, at most 20.

    Returns
    -------
    ndarray of bool
        One row for each of the ``2**count`` states and one column for each mode, true where the
        mode has failed. The first mode changes fastest, and failure comes before survival.

    Raises
    ------
    InputError
        If there are more than 20 modes.

    Examples
    --------
    >>> from mdao_rel.events.vectors import states
    >>> states(2).tolist()
    [[True, True], [False, True], [True, False], [False, False]]
    """
    if count > MODE_LIMIT:
        raise InputError(
            f"{count} modes have too many states to list; the limit is {MODE_LIMIT} modes. "
            "Use system_probability, which does not list them."
        )
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 0


def event_vector(event: Event, names: Sequence[str]) -> np.ndarray:
    """Mark the states in which an event occurs.

    Parameters
    ----------
    event : Event
        The failure event. Each name in it is taken as a single mode.
    names : sequence of str
        The modes, in the order of the columns of `states`.

    Returns
    -------
    ndarray of bool
        One entry for each row of ``states(len(names))``, true where the event occurs.

    Raises
    ------
    InputError
        If there are more than 20 modes, or the event uses one that is not in `names`.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> from mdao_rel.events.vectors import event_vector
    >>> event_vector(mr.series("a", "b"), ["a", "b"]).tolist()
    [True, True, True, False]
    """
    margins = np.where(states(len(names)), -1.0, 1.0)
    return event.margin(dict(zip(names, margins.T, strict=True))) <= 0


def probability_vector(p: ArrayLike) -> np.ndarray:
    """Compute the probability of each state, for modes that fail independently.

    Parameters
    ----------
    p : array_like
        The probability of failure of each mode, as a flat array.

    Returns
    -------
    ndarray
        One entry for each row of ``states(len(p))``.

    Raises
    ------
    InputError
        If there are more than 20 modes.

    Examples
    --------
    >>> from mdao_rel.events.vectors import probability_vector
    >>> probability_vector([0.1, 0.2]).round(2).tolist()
    [0.02, 0.18, 0.08, 0.72]
    """
    p = np.asarray(p, dtype=float)
    return np.where(states(len(p)), p, 1 - p).prod(axis=1)
