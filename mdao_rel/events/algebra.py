"""Failure events: how the failures of single modes combine into the failure of a system."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import InputError, unknown_name

Operands: TypeAlias = "str | Event | Iterable[str | Event]"


@dataclass(frozen=True, repr=False)
class Event:
    """A failure event: a logical combination of the failures of named modes.

    Build one with `fails`, `series`, `parallel`, `at_least`, `cut_sets` or `link_sets` rather than
    with this constructor, which checks nothing. Events combine further with the operators ``|``
    (either occurs), ``&`` (both occur) and ``~`` (it does not occur). An event has no truth value,
    so Python's ``and``, ``or`` and ``not`` raise an `InputError`.

    Parameters
    ----------
    kind : {"fails", "not", "series", "parallel", "at_least"}
        How the operands combine.
    operands : tuple of Event or str
        The events that are combined. An operand that is still a string stands for all the entries
        of that name, side by side.
    k : int, default 0
        For ``"at_least"``, the number of operands that must occur.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> event = mr.fails("shaft") | mr.parallel("pump", "spare")
    >>> print(event)
    series(shaft, parallel(pump, spare))
    >>> float(event.margin({"shaft": 2.0, "pump": -1.0, "spare": 0.5}))
    0.5
    """

    kind: Literal["fails", "not", "series", "parallel", "at_least"]
    operands: tuple[Event | str, ...]
    k: int = 0

    def __or__(self, other: Event | str) -> Event:
        return _join("series", self, as_event(other))

    def __ror__(self, other: Event | str) -> Event:
        return _join("series", as_event(other), self)

    def __and__(self, other: Event | str) -> Event:
        return _join("parallel", self, as_event(other))

    def __rand__(self, other: Event | str) -> Event:
        return _join("parallel", as_event(other), self)

    def __invert__(self) -> Event:
        return as_event(self.operands[0]) if self.kind == "not" else Event("not", (self,))

    def __bool__(self) -> NoReturn:
        raise InputError(
            "An event is neither true nor false, so 'and', 'or' and 'not' cannot combine events. "
            "Use &, | and ~."
        )

    def __str__(self) -> str:
        parts = ", ".join(map(str, self.operands))
        if self.kind == "fails":
            return parts
        if self.kind == "not":
            return f"~{parts}"
        return f"{self.kind}({f'{self.k}, ' if self.kind == 'at_least' else ''}{parts})"

    def __repr__(self) -> str:
        return f"<Event {self}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The distinct names in the event, in the order in which they first appear.

        Returns
        -------
        tuple of str
            The names as they were written, so an array's name appears without its entries.
        """
        return tuple(dict.fromkeys(self._leaves()))

    @property
    def threshold(self) -> int:
        """The number of operands that must occur, with each name taken as a single mode.

        Returns
        -------
        int
            All of them for a parallel system, `k` for ``"at_least"``, and otherwise 1.

        Raises
        ------
        InputError
            If `k` exceeds the number of operands.
        """
        count = len(self.operands)
        if self.k > count:
            raise InputError(
                f"{self} needs {self.k} failures among only {count}, so it can never occur. "
                "Lower k or name more modes."
            )
        return count if self.kind == "parallel" else max(self.k, 1)

    def expand(self, resolve: Callable[[str], Sequence[Event]]) -> Event:
        """Replace each name by the entries that it stands for.

        Parameters
        ----------
        resolve : callable
            A function from a name to a sequence of events, one for each entry of that name.

        Returns
        -------
        Event
            The same event over the entries.

        Raises
        ------
        InputError
            If a name has no entries, or an ``"at_least"`` asks for more failures than it has
            entries.
        """
        operands: list[Event] = []
        for operand in self.operands:
            if isinstance(operand, Event):
                operands.append(operand.expand(resolve))
                continue
            entries = [as_event(entry) for entry in resolve(operand)]
            if not entries:
                raise InputError(f"{operand!r} has no entries. Leave it out of the event.")
            operands += entries
        if self.kind == "not":
            return ~operands[0]
        expanded = Event("series" if self.kind == "fails" else self.kind, tuple(operands), self.k)
        return operands[0] if expanded.threshold == len(operands) == 1 else expanded

    def margin(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Combine the margins of the modes into a continuous margin of the event.

        A series system takes the least of its operands' margins, a parallel system the greatest,
        and ``at_least(k, ...)`` the k-th smallest. A negation changes the sign.

        Parameters
        ----------
        values : mapping of str to array_like
            The margin of each mode, which is zero or negative where the mode fails. The arrays are
            broadcast against each other, and each name is taken as a single mode.

        Returns
        -------
        ndarray
            A margin that is zero or negative where the event occurs. A NaN in any mode's margin
            gives NaN, so that a failed model run is never counted as safe.

        Raises
        ------
        InputError
            If a mode of the event is missing from `values`, or an ``"at_least"`` asks for more
            failures than it has operands.
        """
        margins = []
        for operand in self.operands:
            if isinstance(operand, Event):
                margins.append(operand.margin(values))
            elif operand in values:
                margins.append(np.asarray(values[operand], dtype=float))
            else:
                raise unknown_name("failure mode", operand, values)
        if self.kind == "not":
            # A margin of exactly zero is a failure, so its negation must come out positive.
            return np.where(margins[0] == 0, np.finfo(float).tiny, -margins[0])
        k = self.threshold
        if len(margins) == 1:
            return margins[0]
        stacked = np.stack(np.broadcast_arrays(*margins))
        if k == 1:
            return stacked.min(axis=0)
        if k == len(margins):
            return stacked.max(axis=0)
        kth = np.partition(stacked, k - 1, axis=0)[k - 1]
        return np.where(np.isnan(stacked).any(axis=0), np.nan, kth)

    def _leaves(self) -> Iterator[str]:
        for operand in self.operands:
            if isinstance(operand, Event):
                yield from operand._leaves()
            else:
                yield operand


def as_event(event: str | Event) -> Event:
    """The event itself, or the failure of the mode with that name."""
    return event if isinstance(event, Event) else fails(event)


def fails(name: str) -> Event:
    """Make the event that one mode fails.

    Parameters
    ----------
    name : str
        The name of a limit state, or of one entry such as ``"stress[3]"``. The name of an array
        means that any of its entries fails.

    Returns
    -------
    Event
        The failure of that mode.

    Raises
    ------
    InputError
        If `name` is empty or is not a string.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> print(mr.fails("yield") & ~mr.fails("buckling"))
    parallel(yield, ~buckling)
    """
    if not isinstance(name, str) or not name:
        raise InputError(
            f"{name!r} is not an event. Give the name of a limit state, or combine several "
            "with series, parallel or at_least."
        )
    return Event("fails", (name,))


def series(*modes: Operands) -> Event:
    """Make the failure event of a series system, which fails when any of its modes does.

    Parameters
    ----------
    *modes : str, Event or iterable of them
        The names of failure modes, or other events. A list counts as its items, and the name of an
        array as all of its entries.

    Returns
    -------
    Event
        The union of the events.

    Raises
    ------
    InputError
        If there are no modes, or one is neither a name nor an event.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> diagram = mr.Diagram(mr.series("a", "b"))
    >>> print(f"{diagram.probability([0.1, 0.2]):.2f}")  # 1 - 0.9 * 0.8
    0.28
    """
    operands = _operands("series", modes)
    return as_event(operands[0]) if len(operands) == 1 else Event("series", operands)


def parallel(*modes: Operands) -> Event:
    """Make the failure event of a parallel system, which fails when all of its modes do.

    Parameters
    ----------
    *modes : str, Event or iterable of them
        The names of failure modes, or other events. A list counts as its items, and the name of an
        array as all of its entries.

    Returns
    -------
    Event
        The intersection of the events.

    Raises
    ------
    InputError
        If there are no modes, or one is neither a name nor an event.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> diagram = mr.Diagram(mr.parallel("a", "b"))
    >>> print(f"{diagram.probability([0.1, 0.2]):.2f}")  # 0.1 * 0.2
    0.02
    """
    return Event("parallel", _operands("parallel", modes))


def at_least(k: int, *modes: Operands) -> Event:
    """Make the failure event of a system that fails when `k` or more of its modes do.

    Parameters
    ----------
    k : int
        The number of failures, not of survivors, that brings the system down. It is compared with
        the number of modes only when the event is used, once the sizes of arrays are known.
    *modes : str, Event or iterable of them
        The names of failure modes, or other events. A list counts as its items, and the name of an
        array as all of its entries. A mode that is listed twice counts twice.

    Returns
    -------
    Event
        The event that at least `k` of them occur.

    Raises
    ------
    InputError
        If `k` is not a whole number from 1 up, there are no modes, or one is neither a name nor an
        event.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> diagram = mr.Diagram(mr.at_least(2, "a", "b", "c"))
    >>> print(f"{diagram.probability([0.1, 0.1, 0.1]):.3f}")  # 3 * 0.1**2 * 0.9 + 0.1**3
    0.028
    """
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise InputError(
            f"at_least takes the number of failures first, a whole number from 1 up; got {k!r}."
        )
    return Event("at_least", _operands("at_least", modes), int(k))


def cut_sets(*sets: Operands | Iterable[Operands]) -> Event:
    """Make the failure event of a system that fails when all the members of any one set fail.

    Parameters
    ----------
    *sets : iterable of str or Event
        The cut sets, as one argument each or as a single list of lists. They need not be minimal.

    Returns
    -------
    Event
        A series system of parallel systems.

    Raises
    ------
    InputError
        If there are no sets, a set is empty, or a member is neither a name nor an event.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> print(mr.cut_sets(["a", "b"], ["a", "c"]))
    series(parallel(a, b), parallel(a, c))
    """
    return series(*(parallel(members) for members in _sets("cut_sets", sets)))


def link_sets(*sets: Operands | Iterable[Operands]) -> Event:
    """Make the failure event of a system that survives while any one set is wholly intact.

    Parameters
    ----------
    *sets : iterable of str or Event
        The link sets, also called path sets, as one argument each or as a single list of lists.
        They need not be minimal.

    Returns
    -------
    Event
        The event that every set has a failed member: a parallel system of series systems.

    Raises
    ------
    InputError
        If there are no sets, a set is empty, or a member is neither a name nor an event.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> print(mr.link_sets(["a", "b"], ["a", "c"]))
    parallel(series(a, b), series(a, c))
    """
    return parallel(*(series(members) for members in _sets("link_sets", sets)))


def prefixed(event: Event, prefix: str) -> Event:
    """The event with a prefix on every name. An array's name still stands for its entries."""
    operands = (prefixed(o, prefix) if isinstance(o, Event) else prefix + o for o in event.operands)
    return Event(event.kind, tuple(operands), event.k)


def _join(kind: Literal["series", "parallel"], *events: Event) -> Event:
    # Flattened, so that a chain of a thousand operators is not a thousand levels deep.
    groups = (event.operands if event.kind == kind else (event,) for event in events)
    return Event(kind, tuple(operand for group in groups for operand in group))


def _listed(item: object) -> list:
    if isinstance(item, str) or not isinstance(item, Iterable):
        return [item]
    # The order of a set of strings changes from run to run, and results must not.
    return sorted(item, key=str) if isinstance(item, set | frozenset) else list(item)


def _operands(caller: str, arguments: Iterable[object]) -> tuple[Event | str, ...]:
    operands = [operand for argument in arguments for operand in _listed(argument)]
    if not operands:
        raise InputError(f"{caller} got no failure modes. Give at least one name or event.")
    for operand in operands:
        as_event(operand)
    return tuple(operand if isinstance(operand, Event) else str(operand) for operand in operands)


def _sets(caller: str, arguments: Sequence[object]) -> list[tuple[Event | str, ...]]:
    sets = [_listed(argument) for argument in arguments]
    if len(sets) == 1 and not all(isinstance(member, str | Event) for member in sets[0]):
        sets = [_listed(members) for members in sets[0]]
    if not sets:
        raise InputError(f"{caller} got no sets. Give at least one list of names or events.")
    return [_operands(caller, [members]) for members in sets]
