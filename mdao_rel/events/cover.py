"""An event as a union of terms, each of which is an intersection of literals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mdao_rel.events.boolean import ALWAYS, NEVER


class Cover:
    """The terms of an event, stored as a graph so that they need not be listed.

    Literal `i` says that mode `modes[i]` fails (`signs[i]` is +1) or survives (-1). Terms may
    overlap unless `disjoint`. Arrays of weights have one row for each literal.
    """

    def __init__(
        self, nodes: Sequence[tuple[int, bool, int, int]], root: int, *, disjoint: bool
    ) -> None:
        self.disjoint = disjoint
        literals = sorted({(mode, failed) for mode, failed, _, _ in nodes})
        number = {literal: i for i, literal in enumerate(literals)}
        self.modes = np.array([mode for mode, _ in literals], dtype=int)
        self.signs = np.array([1.0 if failed else -1.0 for _, failed in literals])
        self._nodes = [(number[mode, failed], take, skip) for mode, failed, take, skip in nodes]
        self._root = root
        counts, longest = [0, 1], [0, 0]
        for _, take, skip in self._nodes:
            counts.append(counts[take] + counts[skip])
            longest.append(max(longest[take] + 1, longest[skip]))
        self.count: int = counts[root]
        self.longest: int = longest[root]
        self.size = len(nodes)

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        """Every term, as the numbers of its literals. Look at `count` first."""
        terms = []
        stack: list[tuple[int, tuple[int, ...]]] = [(self._root, ())]
        while stack:
            node, taken = stack.pop()
            if node == ALWAYS:
                terms.append(taken)
            elif node != NEVER:
                literal, take, skip = self._nodes[node - 2]
                stack += [(skip, taken), (take, (*taken, literal))]
        return terms

    @cached_property
    def any_literal(self) -> "Cover":
        """The union of the single literals, which contains every term."""
        literals = zip(self.modes.tolist(), self.signs.tolist(), strict=True)
        nodes = [
            (mode, sign > 0, ALWAYS, i + 1 if i else NEVER)
            for i, (mode, sign) in enumerate(literals)
        ]
        return Cover(nodes, len(nodes) + 1, disjoint=False)

    def depth(self, excess: np.ndarray) -> np.ndarray:
        """The greatest, over the terms, of the least excess among a term's literals."""
        depths = [np.array(-np.inf), np.array(np.inf)]
        for literal, take, skip in self._nodes:
            depths.append(np.maximum(np.minimum(excess[literal], depths[take]), depths[skip]))
        return depths[self._root]

    def sums(self, weights: np.ndarray) -> list[np.ndarray]:
        """Sums over terms of the product of their weights; the last is over all the terms."""
        if self.longest == 1:
            return [weights.sum(axis=0)]
        sums = [np.zeros(weights.shape[1:]), np.ones(weights.shape[1:])]
        for literal, take, skip in self._nodes:
            taken = weights[literal] if take == ALWAYS else weights[literal] * sums[take]
            sums.append(taken if skip == NEVER else taken + sums[skip])
        return sums

    def gradient(self, weights: np.ndarray, sums: list[np.ndarray]) -> np.ndarray:
        """The derivative of the last of `sums` to each weight."""
        if self.longest == 1:
            return np.broadcast_to(1.0, weights.shape)
        gradient = np.zeros_like(weights)
        reach = {self._root: sums[ALWAYS]}
        for node in range(self._root, ALWAYS, -1):
            literal, take, skip = self._nodes[node - 2]
            here = reach.pop(node)
            gradient[literal] += here if take == ALWAYS else here * sums[take]
            if take > ALWAYS:
                reach[take] = reach.get(take, 0.0) + here * weights[literal]
            if skip > ALWAYS:
                reach[skip] = reach[skip] + here if skip in reach else here
        return gradient

    def log_sums(self, log_weights: np.ndarray) -> np.ndarray:
        """The logarithm of the sum below every node, for weights too small to multiply."""
        sums = np.zeros((self.size + 2, *log_weights.shape[1:]))
        sums[NEVER] = -np.inf
        for node, (literal, take, skip) in enumerate(self._nodes, start=2):
            sums[node] = np.logaddexp(log_weights[literal] + sums[take], sums[skip])
        return sums

    def draw(
        self, log_weights: np.ndarray, columns: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """For each of `columns`, a term drawn in proportion to the product of those weights.

        Returns one row for each draw, true at the term's literals.
        """
        sums = self.log_sums(log_weights)
        drawn = np.zeros((len(columns), len(self.modes)), dtype=bool)
        at = np.full(len(columns), self._root)
        chance = rng.random(drawn.shape)
        for node in range(self._root, ALWAYS, -1):
            literal, take, skip = self._nodes[node - 2]
            here = np.flatnonzero(at == node)
            share = np.exp(log_weights[literal] + sums[take] - sums[node])
            taken = chance[here, literal] < share[columns[here]]
            taken |= skip == NEVER
            drawn[here, literal] = taken
            at[here] = np.where(taken, take, skip)
        return drawn
