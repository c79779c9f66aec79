"""Ways to fail that lie behind an `if`: inputs without a slope, but with an effect farther out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mdao_rel.arrays import Array, Marks
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Trigger, snapped
from mdao_rel.methods.limit_state import LimitStateFunction

# As shares of a mode's largest slope: one that leads no search far, and one that is none at all.
WEAK, NONE = 0.1, 1e-3
# Idle inputs are tried this many deviations apart.
_BAND = 0.75
# A loss of margin, in deviations, that changes a probability by less than a tenth.
_TELLING_LOSS = 0.02
# A fall within this width, in deviations, is a jump. It is placed as exactly as an index is.
_NARROW, _NARROWEST = 1.5e-3, 5e-5
MOST_BRANCHES = 4


@dataclass
class Findings:
    """What lies along one mode's flat inputs.

    Each of `branches` is entered where all of its triggers are passed. At `ramps` the margin has
    begun to fall without a jump. `unexplained` names inputs with an effect that is neither.
    """

    branches: list[tuple[Trigger, ...]] = field(default_factory=list)
    ramps: list[Array] = field(default_factory=list)
    unexplained: list[str] = field(default_factory=list)


def flat_inputs(
    limit_state: LimitStateFunction, mode: int, *points: DesignPoint, share: float = NONE
) -> Marks:
    """The inputs whose slope, at all of these points, is within this share of the largest."""
    slopes = np.abs([point.gradient for point in points] @ limit_state.axes.moves.T)
    noise = 3 * limit_state.noise[mode] / (limit_state.difference_step or 1.0)
    is_flat = slopes <= np.maximum(share * slopes.max(axis=1, keepdims=True), noise)
    return np.logical_and(is_flat.all(axis=0), limit_state.axes.moves.any(axis=1))


def shared_groups(flat: Marks) -> list[Marks]:
    """A few sets of inputs that test each row's flat inputs, each while its others stand still.

    Members that each have an input of their own need about twice the logarithm of their number.
    """
    patterns = np.unique(flat[flat.any(axis=1)], axis=0)
    untested, groups = patterns.copy(), []
    while untested.any():
        order = np.argsort(-untested.sum(axis=1), kind="stable")
        group, counts = patterns[order[0]], untested[order[0]].astype(int)
        for row in order[1:]:
            narrower, more = group & patterns[row], counts + untested[row]
            if more[narrower].sum() > counts[group].sum():
                group, counts = narrower, more
        groups.append(group)
        untested[patterns[:, group].all(axis=1)] &= ~group
    return groups


def explore_flat_inputs(
    margin: Margin, origin: DesignPoint, groups: Sequence[Marks], idle: Marks, radius: float
) -> Search[Findings]:
    """Move each group out to `radius` both ways, and trace any loss of margin to its inputs.

    The `idle` inputs, to which no mode has any slope, are in the model for some reason. They are
    also moved against each other, and part of the way.
    """
    explorer, findings = _Explorer(margin, origin), Findings()
    patterns = [*(group.astype(np.float64) for group in groups), *_opposed(idle)]
    trials = [side * radius * pattern for pattern in patterns for side in (1.0, -1.0)]
    distances = np.arange(_BAND, radius - _BAND / 2, _BAND) if idle.any() else ()
    stops = [side * distance * idle for distance in distances for side in (1.0, -1.0)]
    if trials:
        yield from margin.values(np.array([*map(explorer.moved, trials + stops)]))
    traced = np.zeros((2, len(idle)), dtype=bool)
    for levels in trials:
        if np.isnan((yield from explorer.loss(levels))):
            levels = 0.6 * levels
        levels = levels * ~np.where(levels > 0, traced[0], traced[1])
        while levels.any() and (yield from explorer.tells(levels)):
            causes = yield from explorer.causes(levels)
            traced |= [causes > 0, causes < 0]
            if len(findings.branches) + len(findings.ramps) >= 2 * MOST_BRANCHES:
                findings.unexplained += explorer.names(causes)
                return findings
            yield from explorer.trace(causes, findings)
            levels = levels - causes
    for levels in (stop * ~np.where(stop > 0, traced[0], traced[1]) for stop in stops):
        if levels.any() and (yield from explorer.tells(levels)):  # a band, which ends again
            causes = yield from explorer.causes(levels)
            traced |= [causes > 0, causes < 0]
            findings.unexplained += explorer.names(causes)
    return findings


def _opposed(idle: Marks) -> list[Array]:
    """Signs for these inputs, such that any two of the first sixteen differ in one set."""
    order, bits = np.cumsum(idle) - 1, min(int(idle.sum() - 1).bit_length(), 4) * bool(idle.any())
    return [idle * (1.0 - 2 * (order >> bit & 1)) for bit in range(bits)]


def relocated(
    margin: Margin, trigger: Trigger, base: Array, slope: float
) -> Search[Trigger | None]:
    """A trigger as it lies from another point, or at another design. None if it has gone."""
    axes = margin.limit_state.axes
    move = trigger.side * axes.moves[trigger.input]
    base = base - trigger.side * (axes.normals[trigger.input] @ base) * move
    line = _Line(margin, base, move, _TELLING_LOSS * slope)
    ends = trigger.inner, trigger.outer
    found = [ends] if (yield from line.falls(*ends)) else (yield from line.jumps(0, ends[1] + 2))
    each = (Trigger(trigger.name, trigger.input, trigger.side, *own) for own in found)
    return min(each, key=lambda own: abs(own.inner - trigger.inner), default=None)


class _Explorer:
    """A margin's losses, against its plane at the origin, as each input is moved to its level."""

    def __init__(self, margin: Margin, origin: DesignPoint) -> None:
        self._margin, self._origin, axes = margin, origin, margin.limit_state.axes
        self._names, self._moves = axes.names, axes.moves
        self._slopes = axes.moves @ origin.gradient
        noise = 5 * float(margin.limit_state.noise[margin.mode])
        self._least = max(_TELLING_LOSS * origin.slope, noise, 1e-9 * abs(origin.value))

    def names(self, levels: Array) -> list[str]:
        return [self._names[j] for j in np.flatnonzero(levels).tolist()]

    def moved(self, levels: Array) -> Array:
        return snapped(levels @ self._moves)

    def loss(self, levels: Array) -> Search[float]:
        (value,) = yield from self._margin.values(self.moved(levels)[None])
        return float(self._origin.value + self._slopes @ levels - value)

    def tells(self, levels: Array) -> Search[bool]:
        """Whether the loss is more than the bending of a weak slope would explain."""
        return (yield from self.loss(levels)) > self._least + np.abs(self._slopes * levels).sum()

    def causes(self, levels: Array) -> Search[Array]:
        """The levels of as few of the inputs as still cause a loss, and zero for the others."""
        while len(inputs := np.flatnonzero(levels)) > 1:
            parts = np.array_split(inputs, min(len(inputs), 4))
            halves = np.array_split(inputs, 2)
            for fewer in [*halves, *(np.setdiff1d(inputs, part) for part in parts)]:
                if (yield from self.tells(kept := levels * np.isin(range(len(levels)), fewer))):
                    levels = kept
                    break
            else:
                break
        return levels

    def trace(self, causes: Array, findings: Findings) -> Search[None]:
        """Find where along each cause the margin jumps, with the others at their levels."""
        inputs, triggers = np.flatnonzero(causes).tolist(), []
        for j in inputs if len(inputs) <= MOST_BRANCHES else ():
            base, side = self.moved(causes * (np.arange(len(causes)) != j)), np.sign(causes[j])
            line = _Line(self._margin, base, side * self._moves[j], self._least)
            if jumps := (yield from line.jumps(0.0, abs(causes[j]))):
                triggers.append([Trigger(self._names[j], j, float(side), *ends) for ends in jumps])
        if not triggers:
            findings.ramps.append(self.moved(causes))
            return
        steps, *others = triggers
        findings.branches += [(step, *(own[0] for own in others)) for step in steps]
        if len(steps) >= MOST_BRANCHES:
            findings.unexplained.append(steps[0].name)


@dataclass(frozen=True)
class _Line:
    """A margin along `base + distance * move`. A fall of less than `least` does not count."""

    margin: Margin
    base: Array
    move: Array
    least: float

    def _fall(self, inner: float, outer: float) -> Search[float]:
        points = snapped(self.base + np.outer([inner, outer], self.move))
        before, after = yield from self.margin.values(points)
        return float(np.nan_to_num(before - after))

    def falls(self, inner: float, outer: float) -> Search[bool]:
        return (yield from self._fall(inner, outer)) > self.least

    def jumps(self, inner: float, outer: float) -> Search[list[tuple[float, float]]]:
        """Narrow brackets of the places where the margin jumps down, the nearest first."""
        stretches, found = [(inner, outer)], list[tuple[float, float]]()
        while stretches and len(found) < MOST_BRANCHES:
            inner, outer = stretches.pop(0)
            if bracket := (yield from self._steepest(inner, outer)):
                found.append(bracket)
                stretches += [(inner, bracket[0]), (bracket[1], outer)]
        return sorted(found)

    def _steepest(self, inner: float, outer: float) -> Search[tuple[float, float] | None]:
        """Halve the stretch. A jump keeps its height as it narrows, and a slope does not."""
        fall, shrunk = (yield from self._fall(inner, outer)), 0
        while fall > self.least and shrunk < 4:
            if outer - inner < _NARROWEST:
                return inner, outer
            middle = (inner + outer) / 2
            first = yield from self._fall(inner, middle)
            kept = max(first, fall - first)
            if outer - inner < _NARROW and (kept < 0.9 * fall or kept <= self.least):
                return inner, outer
            inner, outer = (inner, middle) if first >= fall / 2 else (middle, outer)
            fall, shrunk = kept, (shrunk + 1) * (kept < 0.7 * fall)
        return None


def groups_by_mode(flat: Mapping[int, Marks]) -> dict[int, list[Marks]]:
    """For each mode, those of the shared groups that hold only its flat inputs, and all of them."""
    groups = shared_groups(np.array([*flat.values()]))
    return {mode: [g for g in groups if own[g].all()] for mode, own in flat.items()}
