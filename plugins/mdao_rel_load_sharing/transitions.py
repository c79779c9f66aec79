"""What one load of known size does to a system, from the hazards of its load cases.

Probabilities are sums of products of non-negative terms, so small ones keep their digits. Hazards
come as (loads, cases), and probabilities leave as (loads, entries).

The rule of single failures is that of Bala Subramaniyan, Pan and Du (2019). For identical members
that share equally, the cascade is that of the bundle of Daniels (1945).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mdao_rel_load_sharing.checks import Array, Indices
from mdao_rel_load_sharing.states import States

_BATCH = 3_000_000  # numbers held for one batch of loads
# Terms below exp(-330) are dropped: their products would be subnormal, which is very slow.
_NEGLIGIBLE = -330.0


class SingleFailures:
    """The paper's rule: entry k is that exactly one member fails, from `rows[k]` to `cols[k]`."""

    def __init__(self, states: States) -> None:
        self._states = states
        self.rows, lumps = np.nonzero(states.alive * ~states.is_down[:, None])
        self.cols = self.rows + states.strides[lumps]
        self._alive, self._cases = states.alive[self.rows, lumps], states.case_of[self.rows, lumps]
        self._firsts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        self._run_of = np.cumsum(np.diff(self.rows, prepend=0) > 0)
        self.batch = max(1, _BATCH // (10 * len(self.rows)))

    def _by_state(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts, axis=-1)[..., self._run_of]

    def _terms(self, hazards: Array) -> tuple[Array, Array]:
        """The probabilities that exactly this one fails, and that none does."""
        own = hazards[:, self._cases]
        total = self._by_state(self._alive * own)
        return -self._alive * np.expm1(-own) * np.exp(own - total), np.exp(-total)

    def probabilities(self, hazards: Array) -> Array:
        return self._terms(hazards)[0]

    def several(self, hazards: Array) -> Array:
        """By state, the probability that two or more fail, which this rule ignores."""
        own = hazards[:, self._states.case_of] * (self._states.alive > 0)
        none, one, more = np.ones(own.shape[:2]), np.zeros(own.shape[:2]), np.zeros(own.shape[:2])
        for alive, hazard in zip(self._states.alive.T, np.moveaxis(own, 2, 0), strict=True):
            p, spared = -np.expm1(-hazard), np.exp(-alive * hazard)
            single = alive * p * np.exp(-(alive - 1) * hazard)
            many = special.betainc(2, np.maximum(alive - 1, 1), p) if alive.max() > 1 else 0.0
            more += none * many * (alive > 1) - one * np.expm1(-alive * hazard)
            none, one = none * spared, one * spared + none * single
        return more * ~self._states.is_down

    def pull_back(self, hazards: Array, seeds: Array) -> Array:
        """Derivatives (outputs, entries) as derivatives (outputs, loads, cases) to the hazards."""
        single, none = self._terms(hazards)
        result = np.zeros((len(seeds), *hazards.shape))
        places = (np.arange(len(hazards))[:, None] * hazards.shape[1] + self._cases).ravel()
        for output, seed in zip(result, seeds, strict=True):
            weighted = seed * single
            slopes = weighted + self._alive * (seed * none - self._by_state(weighted))
            output[:] = np.bincount(places, slopes.ravel(), hazards.size).reshape(hazards.shape)
        return result


@dataclass(frozen=True)
class _Round:
    """One round of a cascade, in one state. Its rows are the states before it, then a new load."""

    state: int
    arrivals: Indices  # the places of its rows among all pairs of states
    departures: slice  # the places of the pairs that it leads to
    ends: Indices | slice
    cases: Indices
    cases_before: Indices
    lost: Array  # (lumps, next states)
    spared: Array
    log_ways: Array


class Cascade:
    """Failures in rounds: all members that cannot carry their new share fail together.

    A survivor is known to be stronger than its previous share, so a cascade is a Markov chain on
    pairs of successive states. Sweeping those from the last state to the first gives where each
    ends. Entry k leads from `rows[k]` to `cols[k]`; with `from_intact` there are just two, the
    failure and the survival of the intact system.
    """

    def __init__(self, states: States, *, from_intact: bool) -> None:
        self._states, self._from_intact = states, from_intact
        live = np.flatnonzero(~states.is_final)
        later = [states.later(state) for state in live.tolist()]
        starts = np.cumsum([0, *map(len, later)])
        before, after = np.repeat(live, np.diff(starts)), np.concatenate(later)
        # The pair (s, s) holds a new load on the state s.
        self._pair_count = len(before)
        self._end_of = (~states.is_down).astype(np.intp) if from_intact else np.arange(states.count)
        self._width = 2 if from_intact else states.count
        self._stopped = np.flatnonzero(states.is_final[after])
        self._stopped_at = self._end_of[after[self._stopped]]
        is_entry = (before != after) & ~states.is_down[before]
        self.rows, self.cols = before[is_entry], after[is_entry]
        self._entries = starts[np.searchsorted(live, self.rows)], self.cols
        if from_intact:
            self._entries = np.zeros(2, dtype=np.intp), np.arange(2)
        self._rounds = []
        for k, state in enumerate(live.tolist()):
            arrivals, lumps = np.flatnonzero(after == state), np.flatnonzero(states.alive[state])
            spared, alive = states.alive[later[k]][:, lumps], states.alive[state, lumps]
            ways = special.gammaln([alive + 0 * spared + 1, spared + 1, alive - spared + 1])
            ends: Indices | slice = later[k]
            if from_intact:
                ends = slice(None)
            elif later[k][-1] - state == len(later[k]) - 1:  # a slice spares a copy
                ends = slice(state, later[k][-1] + 1)
            self._rounds.append(
                _Round(
                    state,
                    arrivals,
                    slice(starts[k] + 1, starts[k + 1]),
                    ends,
                    states.case_of[state, lumps],
                    states.case_of[before[arrivals[:-1]]][:, lumps],
                    (alive - spared).T.astype(float),
                    spared.T.astype(float),
                    (ways[0] - ways[1] - ways[2]).sum(axis=1),
                )
            )
        self.batch = max(1, _BATCH // (self._pair_count * max(self._width, 10)))

    def _moves(self, step: _Round, hazards: Array) -> tuple[Array, Array]:
        """The probabilities (loads, rows, next states), and the hazards added in this round."""
        added = np.repeat(hazards[:, None, step.cases], len(step.arrivals), axis=1)
        added[:, :-1] -= hazards[:, step.cases_before]
        added = np.maximum(added, 1e-300)
        terms = np.concatenate([np.log(-np.expm1(-added)), -added], axis=2)
        logs = terms.reshape(-1, terms.shape[2]) @ np.vstack([step.lost, step.spared])
        logs += step.log_ways
        moves = np.exp(logs, out=np.zeros(logs.shape), where=logs > _NEGLIGIBLE)
        return moves.reshape(*added.shape[:2], -1), added

    def _stay(self, step: _Round) -> int:
        """The column, among the round's ends, of a cascade that stops here."""
        return int(self._end_of[step.state]) if self._from_intact else 0

    def _block(self, step: _Round) -> tuple[slice, Indices, Indices | slice]:
        rows = step.arrivals if isinstance(step.ends, slice) else step.arrivals[:, None]
        return slice(None), rows, step.ends

    def _sweep(self, hazards: Array) -> Array:
        """For each pair of states, the probability of each end."""
        ends = np.zeros((len(hazards), self._pair_count, self._width))
        ends[:, self._stopped, self._stopped_at] = 1.0
        for step in reversed(self._rounds):
            moves, _ = self._moves(step, hazards)
            reached = moves[:, :, 1:] @ ends[:, step.departures][:, :, step.ends]
            reached[:, :, self._stay(step)] += moves[:, :, 0]
            ends[self._block(step)] = reached * (reached > np.exp(_NEGLIGIBLE))
        return ends

    def probabilities(self, hazards: Array) -> Array:
        return self._sweep(hazards)[:, *self._entries]

    def pull_back(self, hazards: Array, seeds: Array) -> Array:
        """Derivatives (outputs, entries) as derivatives (outputs, loads, cases) to the hazards."""
        ends, result = self._sweep(hazards), np.zeros((len(seeds), *hazards.shape))
        for output, seed in zip(result, seeds, strict=True):
            to_ends = np.zeros(ends.shape)
            to_ends[:, *self._entries] = seed
            for step in self._rounds:
                (moves, added), here = self._moves(step, hazards), to_ends[self._block(step)]
                onward = ends[:, step.departures][:, :, step.ends]
                to_ends[:, step.departures][:, :, step.ends] = moves[:, :, 1:].mT @ here
                stay = here[:, :, self._stay(step), None]
                to_logs = moves * np.concatenate([stay, here @ onward.mT], axis=2)
                odds = np.exp(-added) / -np.expm1(-added)
                slopes = (to_logs @ step.lost.T * odds - to_logs @ step.spared.T) * (added > 1e-300)
                np.add.at(output.T, step.cases, slopes.sum(axis=1).T)
                np.subtract.at(output.T, step.cases_before, np.moveaxis(slopes[:, :-1], 0, -1))
        return result
