"""What the user declares: the system, and the mission that it has to survive."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_load_sharing import sharing as rules
from mdao_rel_load_sharing.checks import (
    Array,
    Indices,
    Mask,
    check_distribution,
    not_among,
    positive,
    quantiles,
    whole,
)

_RULES = ("paper", "redrawn", "kept")
_SHARING = ("equal", "proportional", "nearest-neighbour", "nearest-neighbour-ring")
_MOST_MEMBERS = 10_000


@dataclass(frozen=True, kw_only=True)
class Mission:
    """The loads that a system has to survive: a number of them, or those that come in a time.

    Give either `loads`, or both `time` and `rate`.

    Parameters
    ----------
    loads : int, optional
        The number of loads. One load is the static case.
    time : float, optional
        The length of a mission in which loads arrive at random, as a Poisson process.
    rate : float, optional
        The mean number of loads in a unit of that time.

    Raises
    ------
    InputError
        If the arguments are neither combination, one is not positive, or `loads` is not whole.

    Examples
    --------
    >>> from mdao_rel_load_sharing import Mission
    >>> Mission(loads=100).length, Mission(time=300, rate=4).length
    (100.0, 300.0)
    """

    loads: int | None = None
    time: float | None = None
    rate: float | None = None

    def __post_init__(self) -> None:
        if not (self.loads is not None) == (self.time is None) == (self.rate is None):
            raise mr.InputError("A mission has either loads, or both time and rate.")
        if self.loads is not None:
            whole(self.loads, "loads")
        else:
            positive(self.time, "time")
            positive(self.rate, "rate")

    @property
    def length(self) -> float:
        """The length of the mission in its own measure.

        Returns
        -------
        float
            The number of loads, or the time.
        """
        return float(self.loads or self.time or 0)


@dataclass(frozen=True, eq=False)
class LoadSharingSystem:
    """Members that share one load, and take over the shares of those that fail.

    Parameters
    ----------
    members : mapping of str to int, or list of str
        How many members there are of each kind, or the kind of each member in their order; at most
        10,000 in all. Members of one kind are alike, and all members' strengths are independent.
        The attribute holds the kind of each member, as a tuple.
    load : float, mdao_rel.Distribution or frozen scipy.stats distribution
        The total load: a positive number, or a distribution from which each load is drawn anew. All
        members feel the same draw.
    rule : {"kept", "redrawn", "paper"}
        What a load does. Under ``"kept"`` the strengths are drawn once, and under ``"redrawn"``
        anew for each load; under both, failures cascade until the survivors hold. ``"paper"``, the
        rule of Bala Subramaniyan, Pan and Du (2019), is as ``"redrawn"`` but has no cascade, and a
        load that would break several members breaks none.
    sharing : str or callable, default "equal"
        How the working members divide the load: ``"equal"``, ``"proportional"`` (to `weights`),
        ``"nearest-neighbour"`` (in a row), ``"nearest-neighbour-ring"``, or a function from a
        boolean array of the working members to each one's fraction of the load. Between neighbours,
        half of a failed member's own share goes to the nearest survivor on each side.
    weights : array_like, optional
        Each member's relative share in the intact system. Proportional sharing needs them, and
        nearest-neighbour sharing may have them.
    failure : mdao_rel.Event or str, optional
        The system's failure event over kinds and members, such as ``at_least(3, "bolt")`` or
        ``"bolt[0]"``. Losing all members is always a failure, and by default the only one.
    repair : float, optional
        The rate at which a failed member is repaired or, for a mission counted in loads, the
        probability of that between two loads. No load acts while the system is down. By default
        there is no repair.
    crews : int, optional
        The number of repair crews, which divide their time among the failed members. By default
        each member has its own.

    Raises
    ------
    InputError
        If an argument is invalid or does not go with the others, or `failure` names an unknown
        member or holds before any member has failed.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> from mdao_rel_load_sharing import LoadSharingSystem
    >>> joint = LoadSharingSystem(
    ...     {"bolt": 3, "pin": 1}, load=100, rule="kept", failure=mr.at_least(2, "bolt")
    ... )
    >>> joint.kinds, joint.names
    (('bolt', 'pin'), ('bolt[0]', 'bolt[1]', 'bolt[2]', 'pin'))
    """

    members: Mapping[str, int] | Sequence[str]
    _: KW_ONLY
    load: Any
    rule: str
    sharing: str | Callable[[Mask], ArrayLike] = "equal"
    weights: ArrayLike | None = None
    failure: mr.Event | str | None = None
    repair: float | None = None
    crews: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", _listed(self.members))
        if self.rule not in _RULES:
            raise not_among("rule", self.rule, _RULES)
        if isinstance(self.load, Real):
            positive(self.load, "load")
        else:
            check_distribution(self.load, "load, unless it is a number,")
        if self.repair is not None:
            positive(self.repair, "repair")
        if self.crews is not None and whole(self.crews, "crews") and self.repair is None:
            raise mr.InputError("crews has no effect without repair. Give a repair rate too.")
        self._check_sharing()
        if self._is_down(np.ones((1, len(self.members)), dtype=bool))[0]:
            raise mr.InputError(f"{self.failure} holds before any member has failed. Restate it.")

    def _check_sharing(self) -> None:
        if not (callable(self.sharing) or self.sharing in _SHARING):
            raise not_among("sharing rule", self.sharing, _SHARING)
        if self.weights is None and self.sharing == "proportional":
            raise mr.InputError("Proportional sharing needs weights, one for each member.")
        if self.weights is not None:
            if self.sharing == "equal" or callable(self.sharing):
                raise mr.InputError("weights go with proportional or nearest-neighbour sharing.")
            weights = tuple(positive(w, "A weight") for w in np.ravel(self.weights).tolist())
            if len(weights) != len(self.members):
                raise mr.InputError(
                    f"Give one weight for each of the {len(self.members)} members, "
                    f"not {len(weights)}."
                )
            object.__setattr__(self, "weights", weights)
        if abs((total := self._intact_shares.sum()) - 1) > 1e-6:
            raise mr.InputError(
                f"The sharing function must return fractions of the load, which add up to 1 while "
                f"all members work; these add up to {total:g}."
            )

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The distinct kinds of member.

        Returns
        -------
        tuple of str
            The kinds, in the order in which they first appear in `members`.
        """
        return tuple(dict.fromkeys(self.members))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name by which an event refers to each member.

        Returns
        -------
        tuple of str
            Each member's kind, numbered as in ``"bolt[0]"`` if there are several of that kind.
        """
        total, seen, names = Counter(iter(self.members)), Counter[str](), []
        for kind in self.members:
            names.append(kind if total[kind] == 1 else f"{kind}[{seen[kind]}]")
            seen[kind] += 1
        return tuple(names)

    @cached_property
    def _kind_of(self) -> Indices:
        return np.array([self.kinds.index(kind) for kind in self.members])

    @cached_property
    def _weights(self) -> Array:
        return np.ones(len(self.members)) if self.weights is None else np.array(self.weights)

    @cached_property
    def _intact_shares(self) -> Array:
        return self._shares(np.ones((1, len(self.members)), dtype=bool))[0]

    @cached_property
    def _nominal_load(self) -> float:
        """The largest share of the median load in the intact system."""
        return float(self._loads_at(np.zeros(1))[0] * self._intact_shares.max())

    @cached_property
    def _is_load_constant(self) -> bool:
        return bool(np.ptp(self._loads_at(np.array([-1.0, 1.0]))) == 0)

    @cached_property
    def _event(self) -> mr.Event | None:
        """The failure event over single members."""
        if self.failure is None:
            return None
        return mr.series(self.failure).expand(lambda n: list(map(mr.fails, self._called(n))))

    def _called(self, name: str) -> list[str]:
        found = [own for own in self.names if own == name or own.startswith(f"{name}[")]
        if not found:
            raise not_among("member", name, dict.fromkeys([*self.kinds, *self.names]))
        return found

    def _loads_at(self, z: Array) -> Array:
        if isinstance(self.load, Real):
            return np.full(z.shape, float(self.load))
        return quantiles(self.load, z)

    def _shares(self, working: Mask) -> Array:
        if callable(self.sharing):
            return rules.by_function(working, self.sharing)
        if self.sharing.startswith("nearest"):
            is_ring = self.sharing.endswith("ring")
            return rules.to_neighbours(working, self._weights, is_ring=is_ring)
        return rules.in_proportion(working, self._weights)

    def _is_down(self, working: Mask) -> Mask:
        is_down = np.logical_not(working.any(axis=1))
        if self._event is None:
            return is_down
        margins = dict(zip(self.names, np.where(working, 1.0, -1.0).T, strict=True))
        return is_down | (self._event.margin(margins) <= 0)

    def _repair_of_each(self, failed: Indices) -> Array:
        """The repair rate of one member, where so many have failed."""
        crews = self.crews or len(self.members)
        return (self.repair or 0.0) * np.minimum(1, crews / np.maximum(failed, 1))


def check_pair(system: LoadSharingSystem, mission: Mission) -> None:
    if not (isinstance(system, LoadSharingSystem) and isinstance(mission, Mission)):
        raise mr.InputError(
            f"Give a LoadSharingSystem and then a Mission, not {system!r} and {mission!r}."
        )
    if mission.loads and (system.repair or 0) > 1:
        raise mr.InputError(
            f"In a mission counted in loads, repair is a probability; not {system.repair}. "
            "For a rate, give the mission a time and a rate of loads."
        )


def _listed(members: Any) -> tuple[str, ...]:
    if isinstance(members, Mapping):
        counts = [(kind, whole(count, f"The count of {kind!r}")) for kind, count in members.items()]
    else:
        counts = [(kind, 1) for kind in members] if isinstance(members, list | tuple) else []
    if not counts or not all(isinstance(kind, str) and kind for kind, _ in counts):
        raise mr.InputError(
            f"members is a dict such as {{'bolt': 6}} or a list of names, not {members!r}."
        )
    if sum(count for _, count in counts) > _MOST_MEMBERS:
        raise mr.InputError(f"A system is limited to {_MOST_MEMBERS:,} members.")
    return tuple(kind for kind, count in counts for _ in range(count))
