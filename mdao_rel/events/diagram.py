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
    """An event whose cost follows its structure, not the 2**n states of its modes.

    Each name is one mode, so expand arrays first. `names` orders the last axis of every array,
    and may hold modes that the event does not use. `fixed` holds modes known to have failed
    (True) or survived (False).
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
        """True if the event always occurs, False if it never does, and otherwise None."""
        return None if self._root > ALWAYS else self._root == ALWAYS

    def occurs(self, failed: ArrayLike) -> np.ndarray:
        """Whether the event occurs, given which modes have failed."""
        states = np.moveaxis(np.asarray(failed, dtype=bool), -1, 0)
        values = {NEVER: np.zeros(states.shape[1:], bool), ALWAYS: np.ones(states.shape[1:], bool)}
        for node, mode, high, low in self._nodes:
            values[node] = (states[mode] & values[high]) | (~states[mode] & values[low])
        return values[self._root]

    def probability(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """The event's probability when the modes fail independently with probabilities `p`.

        Give the survival probabilities `q` too where `1 - p` would lose them to rounding.
        """
        return self._sweep(*self._by_mode(p, q), True)[self._root]

    def survival(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """One minus `probability`, accurate however small it is."""
        return self._sweep(*self._by_mode(p, q), False)[self._root]

    def birnbaum(self, p: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """The derivative of `probability` to each entry of `p`."""
        return self.analyse(p, q)[2]

    def analyse(
        self, p: ArrayLike, q: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`probability`, `survival` and `birnbaum` together, for the price of the last."""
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
        """For each mode: +1 if its failure never averts the event, -1 if it only can, else 0."""
        brings, averts = np.zeros((2, len(self.names)), dtype=bool)
        with _GROWING:
            for _, mode, high, low in self._nodes:
                brings[mode] |= self._table.without(high, low) != NEVER
                averts[mode] |= self._table.without(low, high) != NEVER
        polarity = np.where(averts, np.where(brings, 0, -1), 1)
        polarity.flags.writeable = False
        return polarity

    def primes(self, occurs: bool = True) -> Cover:
        """The event, or its complement, as few and short terms: minimal cut sets, if monotone."""
        if occurs not in self._primes:
            with _GROWING:
                function = self._root if occurs else self._table.without(ALWAYS, self._root)
                nodes, root = self._table.prime_cover(function)
            nodes = [
                (self._mode_at[level], value, take, skip) for level, value, take, skip in nodes
            ]
            self._primes[occurs] = Cover(nodes, root, disjoint=False)
        return self._primes[occurs]

    def paths(self, occurs: bool = True) -> Cover:
        """The event, or its complement, as terms that exclude each other."""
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
        """Positions in `names`, smallest set first; None if not monotone or more than `limit`."""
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
        values = {
            NEVER: np.full(p.shape[1:], float(not occurs)),
            ALWAYS: np.full(p.shape[1:], float(occurs)),
        }
        for node, mode, high, low in self._nodes:
            values[node] = p[mode] * values[high] + q[mode] * values[low]
        return values
