"""A mission's reliability and its derivatives, with the common load integrated over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

import mdao_rel as mr
from mdao_rel_load_sharing import long_run
from mdao_rel_load_sharing.checks import Array
from mdao_rel_load_sharing.fragility import Fragility
from mdao_rel_load_sharing.states import States
from mdao_rel_load_sharing.system import LoadSharingSystem
from mdao_rel_load_sharing.transient import Transient
from mdao_rel_load_sharing.transitions import Cascade, SingleFailures

# The trapezoidal rule on a smooth integrand squares its error, or better, with each halving.
# Two sums can agree by chance on a sharp one, so the halving before must have been close too.
_AGREEMENT, _AGREEMENT_BEFORE = 1e-4, 1e-2
_FINEST_SPACING = 2.0**-10
_TINY = 1e-300


@dataclass(frozen=True)
class Integral:
    """The integral over the load, and the trapezoidal rule that gave it.

    `total` is the chain's entries in one row or, where strengths are kept, a row for each span.
    `ends` holds failure and survival for each span, each accurate however small.
    """

    spans: Array
    total: Array
    ends: Array
    nodes: Array
    spacing: float


def index_of(ends: Array) -> Array:
    """The reliability index, from whichever of failure and survival is smaller."""
    size = -special.ndtri(np.maximum(ends.min(axis=-1), _TINY))
    return np.where(ends[..., 0] < ends[..., 1], size, -size)


def _agree(ends: Array, others: Array, share: float = _AGREEMENT) -> bool:
    return bool(np.all(np.abs(ends - others) <= share * ends + [1e-130, 1e-9]))


class MissionSolver:
    """One system under loads that are counted, or that arrive at a `rate`."""

    def __init__(self, system: LoadSharingSystem, rate: float | None, rule: str = "") -> None:
        rule = rule or system.rule
        if rule == "kept" and system.repair:
            raise mr.InputError(
                "With kept strengths a repaired system remembers its past loads, so it is no "
                "Markov chain. Use simulate."
            )
        self.system, self._rate, self.states = system, rate, States(system, rule)
        self._is_chain = rule != "kept"
        self.long_run_count = self._is_chain * (2 if system.repair else 1)
        self._load: SingleFailures | Cascade = (
            SingleFailures(self.states)
            if rule == "paper"
            else Cascade(self.states, from_intact=rule == "kept")
        )
        self._per_load = (rate or 1.0) * sparse.eye_array(self.states.count, format="csr")
        self._repairs = sparse.csr_array((self.states.count,) * 2)
        if system.repair and rate:
            self._repairs = self.states.repair_rates()
        elif system.repair:
            self._repairs = self.states.repair_probabilities()

    def long_run(self, at: Integral) -> tuple[list[float], list[Array]]:
        """Mean time to failure and, with repair, unavailability, with slopes to the entries."""
        rows, cols, values, slopes = self._load.rows, self._load.cols, [], []
        for measure in (long_run.time_to_failure, long_run.unavailability)[: self.long_run_count]:
            moves, before = self._moves(at.total[0], absorbs=measure is long_run.time_to_failure)
            value, stay, worth = measure(moves, self.states.is_down)
            values.append(value)
            slopes.append((stay @ before)[rows] * (worth[cols] - worth[rows]))
        return values, slopes

    def jacobian(self, fragility: Fragility, at: Integral, further: list[Array]) -> Array:
        """Derivatives to the fragility's values: of each span's pf, then from `further` slopes."""
        side = (at.ends[:, 0] >= at.ends[:, 1]).astype(int)  # the smaller end has more digits
        if self._is_chain:
            moves, before = self._moves(at.total[0], absorbs=True)
            chain, is_down = self._transient(moves, at.spans), self.states.is_down
            sets, entries = 1.0 * np.array([is_down, ~is_down]), (self._load.rows, self._load.cols)
            own = [
                (1 - 2 * end) * chain.gradient(span, sets[end], before, *entries) / chain.pace
                for span, end in enumerate(side)
            ]
            seeds, seed_of = np.array(own + further), np.arange(len(own + further))
        else:
            seeds, seed_of = np.diag([1.0, -1.0])[np.unique(side)], side - side.min()
        parts = []
        for z, loads in self._batches(at.nodes):
            slopes = self._load.pull_back(fragility.hazards(loads), seeds)[seed_of]
            parts.append(fragility.pull_back(loads, slopes * self._weights(z, at.spans)[..., None]))
        return at.spacing * np.sum(parts, axis=0)

    def _batches(self, nodes: Array) -> Iterator[tuple[Array, Array]]:
        for start in range(0, len(nodes), self._load.batch):
            z = nodes[start : start + self._load.batch]
            yield z, self.system._loads_at(z)

    def _density(self, z: Array) -> Array:
        if self.system._is_load_constant:
            return np.ones(1)
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    def _weights(self, z: Array, spans: Array) -> Array:
        """The density of one load or, where strengths are kept, of each span's largest."""
        if self._is_chain:
            return self._density(z)[None]
        counts = spans[:, None] * (self._rate or 1)
        if self.system._is_load_constant:
            return -np.expm1(-counts) if self._rate else np.ones_like(counts)
        if self._rate:
            return counts * self._density(z) * np.exp(-counts * special.ndtr(-z))
        return counts * self._density(z) * np.exp((counts - 1) * special.log_ndtr(z))

    def solve(self, fragility: Fragility, spans: Array) -> Integral:
        """The trapezoidal rule over the load's normal variable, refined until the answer stays."""

        def summed(nodes: Array) -> Array:
            chances = self._load.probabilities
            batches = self._batches(nodes)
            parts = [
                self._weights(z, spans) @ chances(fragility.hazards(loads)) for z, loads in batches
            ]
            return np.sum(parts, axis=0)

        if self.system._is_load_constant:
            total = summed(np.zeros(1))
            return Integral(spans, total, self._ends(total, spans), np.zeros(1), 1.0)
        spacing, nodes = 1.0, np.arange(-7.0, 9.0)
        total = spacing * summed(nodes)
        ends, counts = self._ends(total, spans), spans * (self._rate or 1)
        # A rare failure may come from a rarer load than the nodes reach.
        while nodes[-1] < 26 and np.any(counts * special.ndtr(-nodes[-1]) > 1e-8 * ends[:, 0]):
            more = nodes[-1] + np.arange(1.0, 3.0)
            nodes, total = np.append(nodes, more), total + spacing * summed(more)
            ends = self._ends(total, spans)
        # Under the paper's rule, overloaded survivors may wait for a load that breaks only one.
        while self.states.rule == "paper" and nodes.min() > -26:
            more, narrow = nodes.min() - np.arange(1.0, 3.0), ends
            nodes, total = np.append(nodes, more), total + spacing * summed(more)
            ends = self._ends(total, spans)
            if _agree(ends, narrow):
                break
        was_close = False
        while spacing > _FINEST_SPACING:
            spacing, coarse = spacing / 2, ends
            more = np.sort(nodes)[:-1] + spacing
            nodes, total = np.append(nodes, more), total / 2 + spacing * summed(more)
            ends = self._ends(total, spans)
            if was_close and _agree(ends, coarse):
                return Integral(spans, total, ends, nodes, spacing)
            was_close = _agree(ends, coarse, _AGREEMENT_BEFORE)
        raise mr.ConvergenceError(
            "The integral over the load does not settle, as the strengths scatter far less than "
            "the load does. Use simulate."
        )

    def _moves(self, entries: Array, *, absorbs: bool) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The chain between different states, and the factor before the load's matrix in it."""
        shape, is_down = self._repairs.shape, self.states.is_down
        places = self._load.rows, self._load.cols
        failures = sparse.csr_array((entries * (self._rate or 1.0), places), shape)
        if not self.system.repair:
            return failures, self._per_load
        repairs = sparse.diags_array(1.0 * ~is_down) @ self._repairs if absorbs else self._repairs
        if self._rate:
            return failures + repairs, self._per_load
        step = repairs @ (failures + sparse.diags_array(np.maximum(1 - failures.sum(axis=1), 0)))
        return (step - sparse.diags_array(step.diagonal())).tocsr(), repairs

    def _transient(self, moves: sparse.csr_array, spans: Array) -> Transient:
        return Transient(moves, spans, not self._rate, len(self.system.members))

    def _ends(self, total: Array, spans: Array) -> Array:
        if self._is_chain:
            sets = np.column_stack([self.states.is_down, ~self.states.is_down]).astype(float)
            moves, _ = self._moves(total[0], absorbs=True)
            ends = self._transient(moves, spans).probabilities(sets)
        else:
            unloaded = np.exp(-self._rate * spans) if self._rate else 0 * spans
            ends = total + np.outer(unloaded, [0, 1])
        # The larger of the two is best known as the complement of the smaller.
        return np.where(ends > ends[:, ::-1], 1 - ends[:, ::-1], ends)

    def _mean(self, of: Callable[[Array], Array], fragility: Fragility, at: Integral) -> Array:
        parts = [self._density(z) @ of(fragility.hazards(x)) for z, x in self._batches(at.nodes)]
        return at.spacing * np.sum(parts, axis=0)

    def member_pf(self, fragility: Fragility, at: Integral) -> Array:
        """By kind, the largest probability that one load breaks a member of the intact system."""
        by_lump = self._mean(lambda h: -np.expm1(-h[:, self.states.case_of[0]]), fragility, at)
        by_kind = np.zeros(len(self.system.kinds))
        np.maximum.at(by_kind, self.states.kind_of_lump, by_lump)
        return by_kind

    def ignored(self, fragility: Fragility, at: Integral, span: float) -> float:
        """The probability that a mission meets a load that would break several members at once."""
        if not isinstance(self._load, SingleFailures):
            return 0.0
        mean = self._mean(self._load.probabilities, fragility, at)
        moves, before = self._moves(mean, absorbs=True)
        leak = sparse.csr_array((before @ self._mean(self._load.several, fragility, at))[:, None])
        wider = sparse.block_array([[moves, leak], [None, sparse.csr_array((1, 1))]], format="csr")
        sink = np.eye(1, wider.shape[0], moves.shape[0]).T
        return float(self._transient(wider, np.array([span])).probabilities(sink)[0, 0])
