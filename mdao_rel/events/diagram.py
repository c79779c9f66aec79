"""An event compiled to a decision diagram: exact probabilities for independent modes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from threading import Lock

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event, as_event
from mdao_rel.events.boolean import ALWAYS, NEVER, Functions
from mdao_rel.events.cover import Cover

# The table of functions grows when a cover or the polarity is first asked for.
_GROWING = Lock()


class Diagram:
    """An event compiled to a binary decision diagram, for exact results with independent modes.

    The cost follows the structure of the event, not the ``2**n`` states of its modes. The diagram
    (Bryant 1986) orders the modes as the event first names them, so it stays smallest when modes
    that act together are written next to each other.

    Parameters
    ----------
    event : Event or str
        The failure event. Each name in it is one mode, so expand arrays first with `Event.expand`.
    names : sequence of str, optional
        The order of the modes along the last axis of every array. It may hold modes that the event
        does not use. The default is ``event.names``.
    fixed : mapping of str to bool, optional
        Modes that are known to have failed (True) or survived (False). They keep their places in
        the arrays, but their entries have no effect.

    Attributes
    ----------
    names : tuple of str
        The modes, in the order of the arrays.
    size : int
        The number of decision nodes.

    Raises
    ------
    InputError
        If `names` repeats a mode or lacks one that `event` or `fixed` uses, an ``"at_least"`` asks
        for more failures than it has operands, or the diagram takes more than 250,000 steps to
        build.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> diagram = mr.Diagram(mr.series("shaft", mr.parallel("pump", "spare")))
    >>> p = [0.01, 0.1, 0.1]
    >>> print(f"{diagram.probability(p):.4f}")  # 1 - 0.99 * (1 - 0.1**2)
    0.0199
    >>> diagram.birnbaum(p).round(3).tolist()
    [0.99, 0.099, 0.099]
    >>> diagram.minimal_cut_sets()
    ((0,), (1, 2))
    """

    def __init__(
        self,
        event: Event | str,
        names: Sequence[str] | None = None,
        *,
        fixed: Mapping[str, bool] | None = None,
    ) -> None:
        event = as_event(event)
        used = event.names
        self.names = used if names is None else tuple(names)
        position = {name: i for i, name in enumerate(self.names)}
        if len(position) < len(self.names):
            twice = next(name for i, name in enumerate(self.names) if position[name] != i)
            raise InputError(f"The mode {twice!r} is listed twice. Give each mode its own name.")
        for name in (*used, *(fixed or ())):
            if name not in position:
                raise unknown_name("failure mode", name, self.names)
        # Modes that are written together usually act together, which keeps the diagram small.
        self._mode_at = [position[name] for name in used]
        self._table = Functions()
        leaves = {name: self._table.node(i, ALWAYS, NEVER) for i, name in enumerate(used)}
        leaves |= {name: ALWAYS if failed else NEVER for name, failed in (fixed or {}).items()}
        self._root = self._compile(event, leaves)
        self._nodes = self._reachable()
        self.size = len(self._nodes)
        self._primes: dict[bool, Cover] = {}
        self._paths: dict[bool, Cover] = {}

    @property
    def constant(self) -> bool | None:
        """The outcome of the event, if logic and the fixed modes alone settle it.

        Returns
        -------
        bool or None
            True if the event always occurs, False if it never does, and otherwise None.
        """
        return None if self._root > ALWAYS else self._root == ALWAYS

    def occurs(self, failed: ArrayLike) -> np.ndarray:
        """Tell whether the event occurs, given which modes have failed.

        Parameters
        ----------
        failed : array_like of bool
            True for each failed mode along the last axis, in the order of `names`. Any axes before
            it hold separate cases.

        Returns
        -------
        ndarray of bool
            True for each case in which the event occurs.
        """
        states = np.moveaxis(np.asarray(failed, dtype=bool), -1, 0)
        values = {NEVER: np.zeros(states.shape[1:], bool), ALWAYS: np.ones(states.shape[1:], bool)}
        for node, mode, high, low in self._nodes:
            values[node] = (states[mode] & values[high]) | (~states[mode] & values[low])
        return values[self._root]

    def probability(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """Compute the probability of the event when the modes fail independently.

        Parameters
        ----------
        p : array_like
            The modes' probabilities of failure along the last axis, in the order of `names`. Any
            axes before it hold separate cases.
        q : array_like, optional
            Their probabilities of survival, in the same shape. Give them where ``1 - p`` would lose
            them to rounding.

        Returns
        -------
        ndarray
            The probability for each case, in the shape of `p` without its last axis.

        Raises
        ------
        InputError
            If the last axis does not have one entry for each mode, a probability is outside [0, 1],
            or `p` and `q` do not add up to 1.
        """
        return self._sweep(*self._by_mode(p, q), True)[self._root]

    def survival(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """Compute one minus `probability`, in a way that stays accurate however small it is.

        Parameters
        ----------
        p : array_like
            The modes' probabilities of failure along the last axis, in the order of `names`. Any
            axes before it hold separate cases.
        q : array_like, optional
            Their probabilities of survival, in the same shape. Give them where ``1 - p`` would lose
            them to rounding.

        Returns
        -------
        ndarray
            The probability that the event does not occur, in the shape of `p` without its last
            axis.

        Raises
        ------
        InputError
            If the last axis does not have one entry for each mode, a probability is outside [0, 1],
            or `p` and `q` do not add up to 1.
        """
        return self._sweep(*self._by_mode(p, q), False)[self._root]

    def birnbaum(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """Compute the importance of each mode in the sense of Birnbaum (1969).

        Parameters
        ----------
        p : array_like
            The modes' probabilities of failure along the last axis, in the order of `names`. Any
            axes before it hold separate cases.
        q : array_like, optional
            Their probabilities of survival, in the same shape. Give them where ``1 - p`` would lose
            them to rounding.

        Returns
        -------
        ndarray
            The derivative of `probability` with respect to each entry of `p`, in the shape of `p`.

        Raises
        ------
        InputError
            If the last axis does not have one entry for each mode, a probability is outside [0, 1],
            or `p` and `q` do not add up to 1.
        """
        return self.analyse(p, q)[2]

    def analyse(
        self, p: ArrayLike, q: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compute `probability`, `survival` and `birnbaum` together, for the cost of the last.

        Parameters
        ----------
        p : array_like
            The modes' probabilities of failure along the last axis, in the order of `names`. Any
            axes before it hold separate cases.
        q : array_like, optional
            Their probabilities of survival, in the same shape. Give them where ``1 - p`` would lose
            them to rounding.

        Returns
        -------
        probability, survival : ndarray
            The probabilities that the event does and does not occur, in the shape of `p` without
            its last axis.
        birnbaum : ndarray
            The derivative of `probability` with respect to each entry of `p`, in the shape of `p`.

        Raises
        ------
        InputError
            If the last axis does not have one entry for each mode, a probability is outside [0, 1],
            or `p` and `q` do not add up to 1.
        """
        p, q = self._by_mode(p, q)
        occurs, avoided = self._sweep(p, q, True), self._sweep(p, q, False)
        result = np.zeros(p.shape)
        reach = {self._root: occurs[ALWAYS]}
        for node, mode, high, low in reversed(self._nodes):
            here = reach.pop(node)
            # Equal to occurs[high] - occurs[low], which cancels when both are near 1.
            result[mode] += here * (occurs[high] * avoided[low] - occurs[low] * avoided[high])
            for child, chance in ((high, p[mode]), (low, q[mode])):
                if child > ALWAYS:
                    reach[child] = reach.get(child, 0.0) + here * chance
        return occurs[self._root], avoided[self._root], np.moveaxis(result, 0, -1)

    @cached_property
    def polarity(self) -> np.ndarray:
        """The way in which the failure of each mode acts on the event.

        Returns
        -------
        ndarray of int
            For each of `names`, +1 if its failure never averts the event, -1 if its failure can
            avert the event but never brings it about, and 0 if it can do both. The event is
            monotone if all are +1. The array is read-only.
        """
        brings, averts = np.zeros((2, len(self.names)), dtype=bool)
        with _GROWING:
            for _, mode, high, low in self._nodes:
                brings[mode] |= self._table.without(high, low) != NEVER
                averts[mode] |= self._table.without(low, high) != NEVER
        polarity = np.where(averts, np.where(brings, 0, -1), 1)
        polarity.flags.writeable = False
        return polarity

    def primes(self, occurs: bool = True) -> Cover:
        """Write the event, or its complement, as a union of few and short terms.

        The terms may overlap. For a monotone event they are the minimal cut sets. They come from
        the recursion of Morreale (1970) and Minato (1992).

        Parameters
        ----------
        occurs : bool, default True
            Whether to describe the event itself or, if False, its complement.

        Returns
        -------
        Cover
            The terms. Its `count` says how many there are, and its `terms` lists each as a tuple of
            literals. Literal ``i`` says that the mode at position ``modes[i]`` of `names` fails
            (``signs[i]`` is +1) or survives (-1).

        Raises
        ------
        InputError
            If finding the terms takes the diagram past its limit of steps.
        """
        if occurs not in self._primes:
            with _GROWING:
                function = self._root if occurs else self._table.without(ALWAYS, self._root)
                nodes, root = self._table.prime_cover(function)
            nodes = [(self._mode_at[at], value, take, skip) for at, value, take, skip in nodes]
            self._primes[occurs] = Cover(nodes, root, disjoint=False)
        return self._primes[occurs]

    def paths(self, occurs: bool = True) -> Cover:
        """Write the event, or its complement, as a union of terms that exclude each other.

        Each term is one path through the diagram, so the terms' probabilities add up to that of the
        union.

        Parameters
        ----------
        occurs : bool, default True
            Whether to describe the event itself or, if False, its complement.

        Returns
        -------
        Cover
            The terms. Its `count` says how many there are, and its `terms` lists each as a tuple of
            literals. Literal ``i`` says that the mode at position ``modes[i]`` of `names` fails
            (``signs[i]`` is +1) or survives (-1).
        """
        if occurs not in self._paths:
            number = {NEVER: int(not occurs), ALWAYS: int(occurs)}
            nodes: list[tuple[int, bool, int, int]] = []
            for node, mode, high, low in self._nodes:
                number[node] = NEVER
                for failed, child in ((False, low), (True, high)):
                    if number[child] != NEVER:
                        nodes.append((mode, failed, number[child], number[node]))
                        number[node] = len(nodes) + 1
            self._paths[occurs] = Cover(nodes, number[self._root], disjoint=True)
        return self._paths[occurs]

    def minimal_cut_sets(self, limit: int = 10_000) -> tuple[tuple[int, ...], ...] | None:
        """List the minimal cut sets of a monotone event.

        Parameters
        ----------
        limit : int, default 10000
            The largest number of sets to list.

        Returns
        -------
        tuple of tuple of int, or None
            Each set as positions in `names`, with the smallest sets first. It is None if the event
            is not monotone or has more than `limit` sets.

        Raises
        ------
        InputError
            If finding the sets takes the diagram past its limit of steps.
        """
        if (self.polarity != 1).any() or self.primes().count > limit:
            return None
        cover = self.primes()
        sets = (tuple(sorted(int(cover.modes[i]) for i in term)) for term in cover.terms)
        return tuple(sorted(sets, key=lambda members: (len(members), members)))

    def _compile(self, event: Event | str, leaves: Mapping[str, int]) -> int:
        if isinstance(event, str):
            return leaves[event]
        operands = [self._compile(operand, leaves) for operand in event.operands]
        if event.kind == "not":
            return self._table.without(ALWAYS, operands[0])
        return self._table.at_least(event.threshold, operands)

    def _reachable(self) -> list[tuple[int, int, int, int]]:
        """(node, mode, high, low) for the nodes in use, children first."""
        wanted, nodes = {self._root}, []
        for node in range(self._root, ALWAYS, -1):
            if node in wanted:
                level, high, low = self._table.nodes[node]
                wanted |= {high, low}
                nodes.append((node, self._mode_at[level], high, low))
        return nodes[::-1]

    def _by_mode(self, p: ArrayLike, q: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        p = np.asarray(p, dtype=float)
        q = 1 - p if q is None else np.asarray(q, dtype=float)
        if p.shape[-1:] != (len(self.names),) or q.shape != p.shape:
            raise InputError(
                f"Give one probability for each of the {len(self.names)} modes along the last "
                f"axis; got p of shape {p.shape} and q of shape {q.shape}."
            )
        if not ((p >= 0) & (q >= 0) & (np.abs(p + q - 1) < 1e-9)).all():
            raise InputError("Probabilities must lie between 0 and 1, and p + q must be 1.")
        return np.moveaxis(p, -1, 0).copy(), np.moveaxis(q, -1, 0).copy()

    def _sweep(self, p: np.ndarray, q: np.ndarray, occurs: bool) -> dict[int, np.ndarray]:
        # Only sums of products of non-negative numbers, so the relative error stays small.
        values = {NEVER: np.full(p.shape[1:], float(not occurs))}
        values[ALWAYS] = 1 - values[NEVER]
        for node, mode, high, low in self._nodes:
            values[node] = p[mode] * values[high] + q[mode] * values[low]
        return values
