"""The states of a system: how many have failed in each lump of interchangeable members."""

from math import comb, prod

import numpy as np
from scipy import sparse, stats

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Indices
from mdao_rel_load_sharing.system import LoadSharingSystem

# By rule: the most states, and the most members in one lump.
_LIMITS = {"paper": (16_384, 2_000), "redrawn": (512, 250), "kept": (1_024, 250)}
_MOST_STATES_WITH_REPAIR = 4_096
_MOST_CASCADE_STEPS = 3_000_000


class States:
    """State 0 is the intact one, and a failure always leads to a later state.

    A load case is a kind of member under one share of the load. `case_of` gives the case of each
    lump in each state, and is arbitrary where the lump has no survivor.
    """

    def __init__(self, system: LoadSharingSystem, rule: str) -> None:
        self.system, self.rule = system, rule
        lumps = _lumps(system)
        self.sizes = np.array([len(lump) for lump in lumps])
        self._check_size()
        self.failed = np.indices(self.sizes + 1).reshape(len(lumps), -1).T
        self.alive, self.count = self.sizes - self.failed, len(self.failed)
        self.strides = self.count // np.cumprod(self.sizes + 1)
        working = np.zeros((self.count, len(system.members)), dtype=bool)
        for k, lump in enumerate(lumps):
            working[:, lump] = np.arange(len(lump)) < self.alive[:, k, None]
        first = [lump[0] for lump in lumps]
        self.is_down, self.kind_of_lump = system._is_down(working), system._kind_of[first]
        shares = system._shares(working)[:, first]
        before, struck = np.nonzero(self.alive)
        after = before + self.strides[struck]
        self.is_monotone = not np.any(self.is_down[before] & ~self.is_down[after])
        if not self.is_monotone and (rule == "kept" or system.repair):
            raise mr.InputError(
                f"A further failure can end the event {system.failure}. With repair, kept "
                "strengths or a static load such an event has no exact model; use simulate."
            )
        sheds = (shares[after] < shares[before] * (1 - 1e-9)) & (self.alive[after] > 0)
        if rule != "paper" and sheds.any():
            raise mr.InputError(
                "Under this sharing rule a failure can lower a survivor's load, so the cascade "
                "has no exact model. Use simulate."
            )
        # Once the system is down, only repair makes it matter where the cascade ends.
        goes_on = rule == "redrawn" and (system.repair or not self.is_monotone)
        self.is_final = ~self.alive.any(axis=1) if goes_on else self.is_down
        self._find_cases(shares)

    def _check_size(self) -> None:
        most, longest = _LIMITS[self.rule]
        most = min(most, _MOST_STATES_WITH_REPAIR) if self.system.repair else most
        sizes = self.sizes.tolist()
        if (count := prod(size + 1 for size in sizes)) > most:
            shown = f"{count:,}" if count < 1e12 else f"over 1e{len(bin(count)) * 3 // 10 - 1}"
            excess = f"{shown} states, and the limit is {most:,}"
        elif max(sizes) > longest:
            excess = f"{max(sizes):,} members of one kind, and the limit is {longest:,}"
        elif self.rule != "paper" and prod(comb(n + 3, 3) for n in sizes) > _MOST_CASCADE_STEPS:
            excess = f"more than {_MOST_CASCADE_STEPS:,} possible steps of a cascade"
        else:
            return
        raise mr.InputError(
            f"Under the rule {self.rule!r} the system has {excess}. Use simulate, which needs "
            "no states, or declare identical members as one kind."
        )

    def _find_cases(self, shares: Array) -> None:
        is_loaded = (self.alive > 0) & ~self.is_final[:, None]
        kinds = np.broadcast_to(self.kind_of_lump, shares.shape)
        keys = kinds[is_loaded] + 1j * shares[is_loaded].round(14)
        cases, case_of = np.unique(keys, return_inverse=True)
        self.case_kinds, self.case_shares = cases.real.astype(np.intp), cases.imag
        self.case_of = np.zeros(shares.shape, dtype=np.intp)
        self.case_of[is_loaded] = case_of

    def later(self, state: int) -> Indices:
        """The states that failures can lead to, beginning with this one."""
        return np.flatnonzero((self.failed >= self.failed[state]).all(axis=1))

    def repair_rates(self) -> sparse.csr_array:
        rows, lumps = np.nonzero(self.failed)
        each = self.system._repair_of_each(self.failed.sum(axis=1))
        rates = self.failed[rows, lumps] * each[rows]
        return sparse.csr_array((rates, (rows, rows - self.strides[lumps])), (self.count,) * 2)

    def repair_probabilities(self) -> sparse.csr_array:
        """Where the repairs between two loads lead."""
        possible = sparse.coo_array(np.ones((1, 1)))
        for size in self.sizes:
            possible = sparse.kron(possible, sparse.coo_array(np.tri(size + 1)), format="coo")
        rows, cols = possible.coords
        chance = self.system._repair_of_each(self.failed.sum(axis=1))[rows]
        values = np.ones(len(rows))
        for failed in self.failed.T:
            values *= stats.binom.pmf(failed[rows] - failed[cols], failed[rows], chance)
        return sparse.csr_array((values, (rows, cols)), (self.count,) * 2)


def _lumps(system: LoadSharingSystem) -> list[list[int]]:
    """Members of one kind and weight, unless the sharing or the event tells them apart."""
    is_global = system.sharing in ("equal", "proportional")
    named = () if system.failure is None else mr.series(system.failure).names
    lumps: dict[object, list[int]] = {}
    for k, (kind, name) in enumerate(zip(system.members, system.names, strict=True)):
        key = (kind, system._weights[k]) if is_global and name not in named else k
        lumps.setdefault(key, []).append(k)
    return list(lumps.values())
