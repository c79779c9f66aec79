"""Classical bounds on a system probability, from single and pairwise probabilities."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.special import ndtr, owens_t

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.events.vectors import event_vector, states
from mdao_rel.methods.system.inputs import checked_problem, compiled

_METHODS = ("boole", "ditlevsen", "lp")
LP_MODE_LIMIT = 14
# Of a pairwise probability, relative to the larger single one.
_PAIR_ROUNDING = 1e-13


class Bounds(NamedTuple):
    """The result of `system_bounds`, which unpacks as ``(lower, upper)``.

    Attributes
    ----------
    lower, upper : float
        The lower and the upper bound on the probability of the event.
    """

    lower: float
    upper: float


def system_bounds(
    event: Event | str, beta: Mapping[str, float], correlation: ArrayLike, method: str = "lp"
) -> Bounds:
    """Bound the probability that `system_probability` computes from the same arguments.

    Parameters
    ----------
    event : Event or str
        The failure event, or the name of one mode. A name such as ``"s"`` stands for all of
        ``"s[0]"``, ``"s[1]"`` and so on.
    beta : mapping of str to float
        The reliability index of each mode, by name. An index may be negative or infinite.
    correlation : array_like
        The correlation matrix of the modes' margins, in the order of `beta`. It may be singular.
    method : {"lp", "ditlevsen", "boole"}, default "lp"
        ``"boole"`` uses the modes' single probabilities alone, so it holds for any dependence
        (Boole 1854; Fréchet 1935). ``"ditlevsen"`` adds the probabilities of pairs, for a series
        system (Ditlevsen 1979). ``"lp"`` finds by linear programming the narrowest bounds that
        singles and pairs allow, for any event of up to 14 modes (Song and Der Kiureghian 2003).

    Returns
    -------
    Bounds
        The named tuple ``(lower, upper)``.

    Raises
    ------
    InputError
        If `system_probability` would refuse the event, the indices or the matrix, or if the method
        is unknown or does not apply to the event.
    ConvergenceError
        If the linear program fails.

    Examples
    --------
    With p = Phi(-2) for both modes, the single probabilities allow p to 2 p. For two modes the pair
    settles the probability, here at 2 p - p**2.

    >>> import mdao_rel as mr
    >>> problem = mr.series("a", "b"), {"a": 2.0, "b": 2.0}, [[1, 0], [0, 1]]
    >>> [round(bound, 5) for bound in mr.system_bounds(*problem, method="boole")]
    [0.02275, 0.0455]
    >>> [round(bound, 5) for bound in mr.system_bounds(*problem)]
    [0.04498, 0.04498]
    """
    if method not in _METHODS:
        raise unknown_name("bounding method", method, _METHODS)
    event, names, indices, matrix = checked_problem(event, beta, correlation)
    if method == "boole":
        return _boole(event, dict(zip(names, indices, strict=True)))[0]
    used = np.sort([names.index(name) for name in event.names])
    bound = _ditlevsen if method == "ditlevsen" else _linear_program
    names = tuple(names[i] for i in used)
    return bound(event, names, np.clip(indices[used], -40, 40), matrix[np.ix_(used, used)])


def pair_probabilities(beta: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Compute the probability that modes i and j both fail, by the T function of Owen (1956).

    The diagonal holds the single probabilities.
    """
    beta = np.where(beta == 0, 1e-100, beta)
    h, k = beta[:, None], beta[None, :]
    p = ndtr(-beta)
    least, most = np.maximum(p[:, None] - ndtr(k), 0.0), np.minimum.outer(p, p)
    tied = np.abs(correlation) == 1
    root = np.sqrt(np.where(tied, 1.0, 1 - correlation**2))
    half = p[:, None] / 2 - owens_t(h, (k - correlation * h) / (h * root))
    pairs = np.clip(half + half.T - 0.5 * (h * k < 0), least, most)
    return np.where(tied, np.where(correlation > 0, most, least), pairs)


def _boole(event: Event | str, beta: Mapping[str, float]) -> tuple[Bounds, Bounds]:
    """Bounds on the event and on its complement, each computed without subtracting from 1."""
    if isinstance(event, str):
        p, q = float(ndtr(-beta[event])), float(ndtr(beta[event]))
        return Bounds(p, p), Bounds(q, q)
    parts = np.array([_boole(operand, beta) for operand in event.operands])
    if event.kind == "not":
        return Bounds(*parts[0, 1].tolist()), Bounds(*parts[0, 0].tolist())
    k, spare = event.threshold, len(parts) - event.threshold + 1
    (least_p, most_p), (least_q, most_q) = parts.transpose(1, 2, 0)
    failing = Bounds(_least(k, least_p), _most(k, most_p))
    return failing, Bounds(_least(spare, least_q), _most(spare, most_q))


def _most(k: int, p: np.ndarray) -> float:
    """Leave out the j likeliest: k - j of the others must occur, which Markov's bound limits."""
    rest = np.cumsum(np.sort(p))[::-1][:k]
    return float(min((rest / np.arange(k, 0, -1)).min(), 1.0))


def _least(k: int, p: np.ndarray) -> float:
    """Of the j likeliest, all j occur at most while the event does, and otherwise k - 1."""
    expected = np.cumsum(np.sort(p)[::-1])[k - 1 :]
    return float(max(((expected - (k - 1)) / np.arange(1, len(expected) + 1)).max(), 0.0))


def _ditlevsen(event: Event, names: tuple[str, ...], beta: Array, correlation: Array) -> Bounds:
    cover = compiled(event, names).primes()
    if cover.longest != 1:
        raise InputError(
            f"Ditlevsen's bounds hold for a series system, and {event} is not one. "
            "Use method='lp' or method='boole'."
        )
    order = np.argsort(cover.signs * beta[cover.modes], kind="stable")
    modes, signs = cover.modes[order], cover.signs[order]
    signed = np.outer(signs, signs) * correlation[np.ix_(modes, modes)]
    pairs = pair_probabilities(signs * beta[modes], signed)
    single, earlier = pairs.diagonal(), np.tril(pairs, -1)
    lower = np.maximum(single - earlier.sum(axis=1), 0.0).sum()
    return Bounds(float(lower), float(min((single - earlier.max(axis=1)).sum(), 1.0)))


def _linear_program(
    event: Event, names: tuple[str, ...], beta: np.ndarray, correlation: np.ndarray
) -> Bounds:
    if len(names) > LP_MODE_LIMIT:
        raise InputError(
            f"The event has {len(names)} modes, and method='lp' takes at most {LP_MODE_LIMIT}. "
            "Use method='ditlevsen' for a series system, or method='boole'."
        )
    # Work with each mode's rarer outcome, and leave out the state that has none of them.
    signs = np.where(beta < 0, -1.0, 1.0)
    rare = states(len(names)) ^ (beta < 0)
    occurs, usual = event_vector(event, names), ~rare.any(axis=1)
    complement = bool(occurs[usual][0])
    rare, counted = rare[~usual], occurs[~usual] ^ complement

    pairs = pair_probabilities(np.abs(beta), np.outer(signs, signs) * correlation)
    i, j = np.triu_indices(len(names))
    slack = _PAIR_ROUNDING * np.maximum(pairs[i, i], pairs[j, j]) * (i != j) + 1e-300
    member = np.vstack([(rare[:, i] & rare[:, j]).T, np.ones(len(rare), dtype=bool)])
    most = np.append(pairs[i, j] * (1 + 1e-8) + slack, 1.0)
    least = np.append(np.maximum(pairs[i, j] * (1 - 1e-8) - slack, 0.0), 0.0)

    # The solver's tolerances are absolute, so measure each state against the most it can be.
    unit = np.where(member, most[:, None], 1.0).min(axis=0)
    rows = member * unit / most[:, None]
    scale = (counted * unit).max(initial=1e-300)
    extremes = []
    for sense in (1, -1):
        limits = np.vstack([rows, -rows]), np.concatenate([np.ones(len(rows)), -least / most])
        cost = sense * counted * unit / scale
        result = linprog(cost, *limits, bounds=(0, 1), options={"presolve": False})
        if not result.success:
            raise ConvergenceError(
                f"The linear program for the bounds failed ({result.message}). Use method='boole'."
            )
        extremes.append(float(np.clip(sense * result.fun * scale, 0, 1)))
    return Bounds(1 - extremes[1], 1 - extremes[0]) if complement else Bounds(*extremes)
