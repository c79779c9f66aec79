"""One plane that holds the probability of a mode and of all its branches.

It is the equivalent plane of Hohenbichler and Rackwitz (1983), for the event in which the mode
fails as it does at the means and no branch is entered, or is entered and fails there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array, unit
from mdao_rel.events.algebra import parallel, series
from mdao_rel.methods.form.branches import relocated
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.searches import (
    MAX_INDEX,
    Branch,
    DesignPoint,
    Margin,
    Search,
    Status,
    snapped,
)
from mdao_rel.methods.system import system_index
from mdao_rel.probability.distribution import hazard

_TOLERANCE = 3e-3
# Within this distance of its target, an index is as good as linear in the margins.
_NEAR_TARGET = 0.05


@dataclass(frozen=True)
class _Within(Margin):
    """A margin whose triggering inputs are held at their means beyond the thresholds."""

    triggers: Branch = field(default=())

    def _axes(self) -> tuple[Array, Array]:
        axes, inputs = self.limit_state.axes, [trigger.input for trigger in self.triggers]
        return axes.normals[inputs], axes.moves[inputs]

    def held(self, u: Array) -> Array:
        normals, moves = self._axes()
        levels = [trigger.side * hazard(trigger.outer) for trigger in self.triggers]
        return snapped(u + (levels - u @ normals.T) @ moves)

    def value(self, u: Array) -> Search[float]:
        return super().value(self.held(u))

    def values(self, points: Array) -> Search[Array]:
        return super().values(self.held(points))

    def gradient(self, u: Array) -> Search[Array]:
        normals, moves = self._axes()
        gradient = yield from super().gradient(self.held(u))
        return gradient - (moves @ gradient) @ normals


def branched_point(
    margin: Margin, main: DesignPoint, branches: Sequence[Branch], target: float = np.nan
) -> Search[DesignPoint]:
    """The equivalent plane, at the design point of the part that matters most.

    `main` is the design point outside all branches. The plane's slope is that of the chord to
    `target`: where a branch fails for certain, the tangent would point nowhere.
    """
    planes, kept = [main], []
    for branch in branches:
        within = _Within(margin.limit_state, margin.mode, triggers=branch)
        point = yield from find_design_point(within, None, _TOLERANCE, check_saddle=False)
        if point.status is Status.STALLED:
            return replace(point, branches=(branch,))
        at, triggers = within.held(point.u), []
        for trigger in branch:  # a threshold may also depend on the inputs that bring failure
            there = yield from relocated(margin, trigger, at, point.slope)
            triggers.append(min(trigger, there or trigger, key=lambda own: own.inner))
        kept.append(tuple(triggers))
        planes.append(replace(point, u=at))
    return _equivalent(margin, planes, kept, target)


def followed(
    margin: Margin, before: DesignPoint, start: Array, target: float
) -> Search[DesignPoint]:
    """The equivalent plane at a new design. The search for the main point begins at `start`."""
    main = yield from find_design_point(margin, start, _TOLERANCE, check_saddle=False)
    if main.status is Status.STALLED:
        main = yield from margin.linearized(0 * start)
    branches = []
    for branch in before.branches:
        base = _Within(margin.limit_state, margin.mode, triggers=branch).held(0 * start)
        triggers = []
        for trigger in branch:
            triggers.append((yield from relocated(margin, trigger, base, main.slope)) or trigger)
        branches.append(tuple(triggers))
    return (yield from branched_point(margin, main, branches, target))


def _equivalent(
    margin: Margin, planes: Sequence[DesignPoint], branches: Sequence[Branch], target: float
) -> DesignPoint:
    triggers, normals = [t for branch in branches for t in branch], margin.limit_state.axes.normals
    names = [str(k) for k in range(len(planes) + len(triggers))]
    passed = iter(names[len(planes) :])
    entered = [parallel([next(passed) for _ in branch]) for branch in branches]
    failed = (parallel(name, own) for name, own in zip(names[1:], entered, strict=False))
    event = series(parallel(names[0], ~series(*entered)), *failed)
    beta = np.r_[[plane.beta for plane in planes], [t.inner for t in triggers]].clip(-12, MAX_INDEX)
    alphas = np.array([p.alpha for p in planes] + [t.side * normals[t.input] for t in triggers])
    can_move = np.r_[[np.isfinite(plane.beta) for plane in planes], np.zeros(len(triggers))]

    def excess(shift: float) -> float:
        return system_index(event, names, beta + shift * can_move, alphas).beta - target

    found = system_index(event, names, beta, alphas)
    to_beta, alpha = found.dbeta_dbeta, unit(found.dbeta_dbeta @ alphas)
    weights = np.maximum(to_beta, 0)[: len(planes)] * can_move[: len(planes)]
    plane = equivalent_plane(planes, weights, found.beta, alpha, excess)[0]
    return replace(plane, branches=tuple(branches))


def equivalent_plane(
    planes: Sequence[DesignPoint],
    weights: Array,
    index: float,
    alpha: Array,
    excess: Callable[[float], float],
) -> tuple[DesignPoint, Array]:
    """One plane with this index and alpha, and the factors of the others' sensitivities in it.

    `weights` are the derivatives of the index to theirs. `excess` is how far it lies above its
    target, or NaN, once all of theirs are raised by some amount.
    """
    beta = np.array([plane.beta for plane in planes])
    if weights.sum() < 1e-12:
        weights = 1e-12 * (beta.clip(-12) == beta.clip(-12).min()) * np.isfinite(beta)
    lead, factors = planes[int(np.argmax(weights))], np.zeros(len(planes))
    if not weights.any():  # nothing but the thresholds decides
        lead = min(planes, key=lambda plane: plane.beta)
        gradient = -alpha * (abs(lead.value) or 1.0)
        support: tuple[tuple[float, Array], ...] = ((0.0, lead.u),)
    else:
        ratio, gap = 1 / weights.sum(), -excess(0.0)
        if abs(gap) > _NEAR_TARGET and excess(far := np.copysign(25.0, gap)) * gap > 0:
            ratio = optimize.brentq(excess, 0.0, far, xtol=1e-3) / gap
        gradient, shares = -alpha * lead.slope * ratio, weights / weights.sum()
        for k in np.flatnonzero(shares > 1e-6).tolist():
            factors[k] = shares[k] * lead.slope / planes[k].slope
        support = tuple((factor, p.u) for factor, p in zip(factors, planes, strict=True) if factor)
    value = float(np.linalg.norm(gradient) * index + gradient @ lead.u)
    return DesignPoint(lead.u, value, gradient, support=support), factors
