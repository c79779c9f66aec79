"""Missions played out load by load. It shares no states, integral or matrix with the chains."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special, stats

import mdao_rel as mr
from mdao_rel_load_sharing.assessment import marginals_of
from mdao_rel_load_sharing.checks import Array, Indices, Mask, quantiles, whole
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission, check_pair

_MOST_DRAWS, _MOST_LOADS = 5e9, 1e6
_BATCH = 1_000_000


@dataclass(frozen=True)
class _Members:
    """`breaks(u, kinds, loads)` judges members, each a row of `size` standard normal variables."""

    size: int
    breaks: Callable[[Array, Indices, Array], Mask]


def simulate(
    system: LoadSharingSystem,
    mission: Mission,
    strengths: Mapping[str, Any],
    *,
    missions: int = 10_000,
    seed: int = 0,
) -> mr.Estimate:
    """Estimate a system's probability of failure by playing missions out, load by load.

    Unlike `assess`, this has no limit on the number of states, and allows repair of kept strengths:
    a repaired member is a new one.

    Parameters
    ----------
    system : LoadSharingSystem
        The members, their load and the rules by which they share it.
    mission : Mission
        The loads that the system has to survive.
    strengths : mapping of str to distribution
        For each kind of member, the distribution of the load that one member can carry: an
        `mdao_rel.Distribution` or a frozen continuous one of `scipy.stats`. It must have a positive
        median and some scatter.
    missions : int, default 10000
        The number of missions to simulate.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    mdao_rel.Estimate
        The share `pf` of missions in which the system failed, with its `cov` and the 95% `interval`
        of Clopper and Pearson (1934). With repair, ``details["unavailability"]`` is the share of
        the mission that was spent down. Fewer than ten failures leave a note in `warnings`.

    Raises
    ------
    InputError
        If a kind has no valid strength, `missions` or `seed` is invalid, or the simulation would
        take more than 1e6 loads in a mission or 5e9 draws in all.

    Examples
    --------
    Each of two bolts fails under half the load with p = Phi(-2), and under all of it with
    probability 0.5. The pair therefore fails with probability p**2 + 2 p (0.5 - p), which is
    0.0222.

    >>> import mdao_rel as mr
    >>> import mdao_rel_load_sharing as ls
    >>> pair = ls.LoadSharingSystem({"bolt": 2}, load=100, rule="kept")
    >>> estimate = ls.simulate(pair, ls.Mission(loads=1), {"bolt": mr.Normal(100, 25)})
    >>> round(estimate.pf, 2)
    0.02
    """
    check_pair(system, mission)
    marginals = marginals_of(system, strengths)

    def breaks(u: Array, kinds: Indices, loads: Array) -> Mask:
        broken = np.zeros(len(u), dtype=bool)
        for kind, marginal in enumerate(marginals):
            own = kinds == kind
            broken[own] = quantiles(marginal, u[own, 0]) <= loads[own]
        return broken

    return _estimate(system, mission, _Members(1, breaks), missions, seed)


def simulate_model(
    problem: mr.AnalysisProblem,
    *,
    system: LoadSharingSystem,
    mission: Mission,
    centre: float,
    width: float,
    missions: int,
    seed: int,
) -> mr.Estimate:
    """Missions of a load-sharing system, for LoadSharingStudy.simulate.

    The event names one limit state for each kind. The last random variable, `Normal(centre,
    width)`, is not drawn: it is how each run is told the load on its member.
    """
    if len(problem.event.names) != len(system.kinds):
        raise mr.InputError(f"Each of {system.kinds} must be one limit state with one bound.")

    def breaks(u: Array, kinds: Indices, loads: Array) -> Mask:
        points = np.column_stack([u, (loads - centre) / width])
        return problem.margins(points)[np.arange(len(u)), kinds] <= 0

    found = _estimate(system, mission, _Members(problem.size - 1, breaks), missions, seed)
    counts = problem.estimate(found.method, found.pf)
    return replace(found, evaluations=counts.evaluations)


def loads_in(mission: Mission) -> float:
    return mission.length * (mission.rate or 1)


def _estimate(
    system: LoadSharingSystem, mission: Mission, members: _Members, missions: int, seed: int
) -> mr.Estimate:
    missions, count = whole(missions, "missions"), len(system.members)
    if not isinstance(seed, Integral) or seed < 0:
        raise mr.InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    draws = missions * loads_in(mission) * (1 if system.rule == "kept" else count)
    if loads_in(mission) > _MOST_LOADS or draws > _MOST_DRAWS:
        raise mr.InputError(
            f"A simulation is limited to {_MOST_LOADS:.0e} loads in a mission and "
            f"{_MOST_DRAWS:.0e} draws in all, and this has {loads_in(mission):.3g} and "
            f"{draws:.3g}. Ask for fewer missions, or shorter ones."
        )
    rng, batch = np.random.default_rng(seed), max(1, _BATCH // (count * members.size))
    failures, downtime = 0, 0.0
    for done in range(0, missions, batch):
        fleet = _Fleet(system, members, min(batch, missions - done), rng)
        downtime += fleet.run_timed(mission) if mission.rate else fleet.run_counted(mission)
        failures += int(fleet.has_failed.sum())
    pf, details = failures / missions, {"missions": float(missions)}
    if system.repair:
        details["unavailability"] = float(downtime) / (missions * mission.length)
    interval = stats.binomtest(failures, missions).proportion_ci()
    few = f"Only {failures} of {missions} missions failed, so rely on the interval alone."
    return mr.Estimate(
        event="mission",
        method="simulation",
        pf=pf,
        beta=float(-special.ndtri(pf)),
        cov=float(np.sqrt((1 - pf) / failures)) if failures else np.inf,
        interval=(float(interval.low), float(interval.high)),
        details=details,
        warnings=(few,) * (failures < 10),
    )


class _Fleet:
    """Many copies of a system, a row each."""

    def __init__(
        self, system: LoadSharingSystem, members: _Members, size: int, rng: np.random.Generator
    ) -> None:
        self._system, self._members, self._rng = system, members, rng
        self._working = np.ones((size, len(system.members)), dtype=bool)
        self._shares = np.tile(system._intact_shares, (size, 1))
        self._u = rng.standard_normal((*self._working.shape, members.size))
        # Kept strengths that have borne a load bear any smaller one, so it needs no model run.
        self._borne = np.full(size, -np.inf)
        self._is_down, self.has_failed = np.zeros((2, size), dtype=bool)

    def run_counted(self, mission: Mission) -> float:
        """Returns the downtime of all copies together."""
        downtime = 0.0
        for _ in range(int(mission.length)):
            if self._system.repair:
                rows, places = np.nonzero(~self._working)
                chance = self._system._repair_of_each((~self._working).sum(axis=1))[rows]
                mended = self._rng.random(len(rows)) < chance
                self._repair(rows[mended], places[mended])
            self._load(np.flatnonzero(~self._is_down))
            downtime += self._is_down.sum()
        return downtime

    def run_timed(self, mission: Mission) -> float:
        """Returns the downtime of all copies together, if they are repaired."""
        rows, downtime = np.arange(len(self._working)), 0.0
        left = np.full(len(rows), mission.length)
        while len(rows):
            loading = np.where(self._is_down[rows], 0.0, mission.rate or 0.0)
            pace = loading
            if self._system.repair:
                failed = (~self._working[rows]).sum(axis=1)
                pace = loading + failed * self._system._repair_of_each(failed)
            with np.errstate(divide="ignore"):
                wait = self._rng.standard_exponential(len(rows)) / pace
            downtime += np.minimum(wait, left) @ self._is_down[rows]
            is_load, goes_on = self._rng.random(len(rows)) * pace < loading, wait < left
            mended = rows[goes_on & ~is_load]
            lots = self._rng.random((len(mended), self._working.shape[1])) - self._working[mended]
            self._repair(mended, lots.argmax(axis=1))
            self._load(rows[goes_on & is_load])
            rows, left = rows[goes_on], (left - wait)[goes_on]
        return downtime

    def _repair(self, rows: Indices, places: Indices) -> None:
        self._working[rows, places], self._borne[rows] = True, -np.inf
        self._u[rows, places] = self._rng.standard_normal((len(rows), self._members.size))
        self._redistribute(np.unique(rows))
        self._judge(np.unique(rows))

    def _redistribute(self, rows: Indices) -> None:
        if len(rows):
            self._shares[rows] = self._system._shares(self._working[rows])

    def _judge(self, rows: Indices) -> None:
        if len(rows):
            self._is_down[rows] = self._system._is_down(self._working[rows])
            self.has_failed[rows] |= self._is_down[rows]

    def _load(self, rows: Indices) -> None:
        system = self._system
        loads = system._loads_at(self._rng.standard_normal(len(rows)))
        if system.rule == "kept":
            is_record = loads > self._borne[rows]
            rows, loads = rows[is_record], loads[is_record]
            self._borne[rows], u = loads, self._u[rows]
        else:
            u = self._rng.standard_normal((len(rows), *self._u.shape[1:]))
        hit = None
        while (alive := self._working[rows]).any():
            kinds = np.broadcast_to(system._kind_of, alive.shape)[alive]
            broken = np.zeros(alive.shape, dtype=bool)
            carried = (loads[:, None] * self._shares[rows])[alive]
            drawn = u.reshape(alive.size, -1).compress(alive.ravel(), axis=0)
            broken[alive] = self._members.breaks(drawn, kinds, carried)
            lost = broken @ np.ones(alive.shape[1])
            changes = lost == 1 if system.rule == "paper" else lost > 0
            rows, loads, u = rows[changes], loads[changes], u[changes]
            self._working[rows] &= ~broken[changes]
            self._redistribute(rows)
            hit = rows if hit is None else hit
            if system.rule == "paper":
                break
        if hit is not None:
            self._judge(hit)
