"""What the searches in standard normal space share.

A search is a generator that asks for model runs and is sent their results. Many searches can
then advance together, and each round of their runs goes out as one batch.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.methods.limit_state import Case, LimitStateFunction

MAX_INDEX = 37.0  # the largest index whose probability a float can hold


class Want(Enum):
    VALUES = auto()
    VALUES_THEN_GRADIENTS = auto()
    GRADIENTS = auto()


T = TypeVar("T")
# A search asks for something at some points, of one mode or several.
Request = tuple[Want, Array, int | Indices]
Search = Generator[Request, Array, T]


def run_together(limit_state: LimitStateFunction, searches: Sequence[Search[T]]) -> list[T]:
    """Advance the searches in step, and return their results in order.

    Each kind of request has its turn. A search goes on as soon as it is answered, so those that
    have fallen out of step catch up, and their runs go out in one batch again.
    """
    results: dict[int, T] = {}
    asks: dict[int, Request] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    for want in cycle(Want):
        for k, answer in answers.items():
            try:
                asks[k] = searches[k].send(answer)
            except StopIteration as stop:
                results[k] = stop.value
        if not asks:
            break
        batch = {k: asks.pop(k) for k in sorted(asks) if asks[k][0] is want}
        answers = _answer(limit_state, want, batch) if batch else {}
    return [results[k] for k in range(len(searches))]


def _answer(
    limit_state: LimitStateFunction, want: Want, batch: dict[int, Request]
) -> dict[int, Array]:
    rows: dict[bytes, int] = {}
    places = {k: [rows.setdefault(u.tobytes(), len(rows)) for u in r[1]] for k, r in batch.items()}
    asked = ((row, m) for k, at in places.items() for row in at for m in np.ravel(batch[k][2]))
    points = np.array([np.frombuffer(row) for row in rows])
    if want is Want.GRADIENTS:
        found = limit_state._gradients_of(points, asked)
    elif want is Want.VALUES_THEN_GRADIENTS:
        found = limit_state._values_of(points, asked)
    else:
        found = limit_state.values(points)
    return {k: found[at[0]][None] if len(at) == 1 else found[at] for k, at in places.items()}


def snapped(u: Array) -> Array:
    """A point on a very fine grid, so that modes a rounding error apart ask for the same run."""
    return u.round(10) + 0.0


@dataclass(frozen=True)
class Margin:
    """One mode's margin as a search sees it: `sign * (margin - level)`."""

    limit_state: LimitStateFunction
    mode: int
    sign: float = 1.0
    level: float = 0.0

    @property
    def name(self) -> str:
        return self.limit_state.names[self.mode]

    def value(self, u: Array) -> Search[float]:
        found = yield Want.VALUES_THEN_GRADIENTS, u[None], self.mode
        return self.sign * (float(found[0, self.mode]) - self.level)

    def values(self, points: Array) -> Search[Array]:
        found = yield Want.VALUES, points, self.mode
        return self.sign * (found[:, self.mode] - self.level)

    def gradient(self, u: Array) -> Search[Array]:
        found = yield Want.GRADIENTS, u[None], self.mode
        return self.sign * found[0, self.mode]

    def linearized(self, u: Array) -> "Search[DesignPoint]":
        return DesignPoint(u, (yield from self.value(u)), (yield from self.gradient(u)))

    def beta_noise(self, slope: float) -> float:
        """The margin's noise as a distance."""
        noise = float(self.limit_state.noise[self.mode])
        return noise / slope if noise and slope else 0.0

    def tolerances(self, tolerance: float, u: Array, slope: float) -> tuple[float, float]:
        """How near the surface, and how near along it, this model lets a search come."""
        beta_noise, step = self.beta_noise(slope), self.limit_state.difference_step
        along = max(tolerance, 1e-4 * bool(step))
        if beta_noise:
            along = max(along, float(np.linalg.norm(u)) * np.sqrt(len(u)) * beta_noise / step)
        return max(tolerance, 2 * beta_noise), along


class Status(Enum):
    FOUND = auto()
    # From a linearisation away from the design point, and not yet confirmed.
    ESTIMATED = auto()
    # The margin keeps its sign as far as the search can see.
    UNREACHABLE = auto()
    STALLED = auto()


@dataclass(frozen=True)
class Trigger:
    """A margin jumps down as one input goes from `inner` to `outer` deviations, to one `side`."""

    name: str
    input: int
    side: float
    inner: float
    outer: float


# A part of the model that is entered where all of its triggers have been passed.
Branch = tuple[Trigger, ...]


class CasePoint(NamedTuple):
    case: Case
    weight: float
    point: "DesignPoint"


@dataclass(frozen=True)
class DesignPoint:
    """A margin's linearisation at `u`, which is its design point if the status is FOUND.

    On a kink the gradient is a weighted mean over `support`, the points on its faces. Where
    the margin jumps, `on_jump` is set and the gradient only gives the direction. `bend` is the
    logarithm of the factor by which curvature, as far as it was seen, changes the probability.
    `bulge` is the curvature times the radius along one direction across u: -1 on a sphere.
    With `branches`, the plane is one that holds their probability too. `doubted` names inputs
    that lead to failure in a way that is not counted. With `cases`, the leading one first, it holds
    the probability of all those of discrete inputs, and has its sensitivities in `to_p`.
    """

    u: Array
    value: float
    gradient: Array
    status: Status = Status.FOUND
    support: tuple[tuple[float, Array], ...] = ()
    on_jump: bool = False
    bend: float = 0.0
    bulge: float = 0.0
    branches: tuple[Branch, ...] = ()
    doubted: tuple[str, ...] = ()
    cases: tuple[CasePoint, ...] = ()
    to_p: Array | None = None

    @property
    def is_equivalent(self) -> bool:
        """Whether it stands for several planes, and so is no design point itself."""
        return bool(self.branches or self.cases)

    @cached_property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @cached_property
    def alpha(self) -> Array:
        """The unit vector towards failure."""
        alpha = -unit(self.gradient)
        alpha.flags.writeable = False
        return alpha

    @cached_property
    def beta(self) -> float:
        """The signed distance from the origin to where the linearisation is zero."""
        if self.status is Status.UNREACHABLE or self.slope == 0:
            return np.inf if self.value > 0 else -np.inf
        return float(self.alpha @ self.u) + self.value / self.slope

    @property
    def is_on_kink(self) -> bool:
        return len(self.support) > 1 and not self.is_equivalent

    @property
    def evaluation_points(self) -> tuple[tuple[float, Array], ...]:
        """The weights and points at which sensitivities are taken."""
        return self.support or ((1.0, self.u),)

    def seen_from(self, margin: Margin) -> "DesignPoint":
        """The point in terms of the margin itself, if it was found in terms of `margin`."""
        value = margin.sign * self.value + margin.level
        return replace(self, value=value, gradient=margin.sign * self.gradient)
