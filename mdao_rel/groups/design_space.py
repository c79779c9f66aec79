"""The deterministic side of a design problem: its scaling, feasibility and optimality."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array, unit
from mdao_rel.groups.quantity import Quantity, design_variable
from mdao_rel.groups.repeats import repeated_rows
from mdao_rel.groups.responses import Responses
from mdao_rel.methods.bundle import least_distance
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declarations
from mdao_rel.models.design import Design

_LEAST_INFLUENCE = 0.05
# A design is cornered if it is this many scales from a constraint, and cannot mend this share.
_CLEARLY_VIOLATED, _LEAST_PROGRESS = 2e-3, 0.3

# How far a further constraint is above zero, and its gradient to the parameters.
Slack = tuple[float, Array]
Slacks = Mapping[str, Slack]


class DesignSpace:
    """Design variables, objective and deterministic constraints, evaluated at the means.

    Design variables are scaled by their size, or as the user has it. The objective and the
    constraints are scaled by their gradients, so that tolerances mean the same in every problem.
    """

    def __init__(
        self, bound: BoundModel, declarations: Declarations, responses: Responses | None = None
    ) -> None:
        self.responses = responses or Responses(bound, list(declarations.statistics.values()))
        self.variables = [design_variable(bound, v) for v in declarations.design_vars.values()]
        self.objective, self.sense = self.responses.objective(*declarations.objectives.values())
        self.constraints = [self.responses.resolve(c) for c in declarations.constraints.values()]
        # The constraints as they were stated, where the driver gets only a part of them.
        self._whole: dict[str, Quantity] = {}
        self._labels = [*(c.declared.label for c in self.constraints)]
        if not (declarations.statistics or responses):
            named = self.objective, *self.constraints
            bound.runs.response_rows = np.concatenate([own.places for own in named])
        self._gather_bounds()
        self._first_scales: tuple[Array, float] | None = None
        self._objective_scale = 1.0

    @property
    def stated(self) -> list[Quantity]:
        """All constraints, with the equalities that repeat others."""
        known = {c.declared.label: c for c in self.constraints} | self._whole
        return [known[label] for label in self._labels]

    def set_aside_repeats(self, bound: BoundModel) -> None:
        """Keep equalities that others imply from the driver. They are still checked."""
        equalities = [c for c in self.constraints if c.declared.equals is not None]
        if not equalities:
            return
        places, start = np.concatenate([c.places for c in equalities]), bound.parameters.values
        scales = self._scales_by_size(np.abs(start[self.columns]))

        def normals_at(step: Array | float) -> Array:
            p = start.copy()
            p[self.columns] = np.clip(p[self.columns] + step * scales, self.lower, self.upper)
            return self.responses.jacobian(bound.at(p))[places][:, self.columns] * scales

        is_repeat = repeated_rows(normals_at, len(scales))
        ends = np.cumsum([len(c.places) for c in equalities])[:-1]
        for whole, repeats in zip(equalities, np.split(is_repeat, ends), strict=True):
            if repeats.any():
                self._whole[whole.declared.label], kept = whole, whole.entries.ravel()[~repeats]
                equals = whole.in_declared_units(whole.lower)[~repeats]
                part = replace(whole.declared, equals=equals, indices=kept, flat_indices=True)
                rest = [self.responses.resolve(replace(part, scaling={}))] if len(kept) else []
                self.constraints = [c for c in self.constraints if c is not whole] + rest

    def _gather_bounds(self) -> None:
        self.columns, self.lower, self.upper = (
            np.concatenate([getattr(variable, name) for variable in self.variables])
            for name in ("places", "lower", "upper")
        )
        self.scales = np.ones(len(self.columns))

    def adopt_bounds(self, group: om.Group) -> None:
        """Take the bounds as a group now has them, where its user may have changed them."""
        variables, responses = (
            {meta["name"]: meta for meta in getter(recurse=False).values() if not meta.get("alias")}
            for getter in (group.get_design_vars, group.get_constraints)
        )
        self.variables = [v.with_bounds(variables[v.openmdao_name]) for v in self.variables]
        self.constraints = [c.with_bounds(responses[self.output_name(c)]) for c in self.constraints]
        self._gather_bounds()

    def _label(self, response: Quantity) -> str:
        label = response.declared.label
        is_taken = response is not self.objective and label == self.objective.declared.label
        return f"{label}:constraint" if is_taken else label

    def output_name(self, response: Quantity) -> str:
        return self.responses.own_name(self._label(response))

    def declare(self, group: om.Group) -> None:
        """Add the responses to a group, and declare the problem on it."""
        responses = self.objective, *self.stated
        self.responses.add_to(group, {self._label(q): q.declared.name for q in responses})
        for variable in self.variables:
            group.add_design_var(variable.openmdao_name, **variable.bounds, **variable.selection)
        objective = self.objective.selection
        if "indices" in objective:
            objective["index"] = int(self.objective.entries.ravel()[0])
            del objective["indices"]
        group.add_objective(self.output_name(self.objective), scaler=self.sense, **objective)
        self._declare_constraints(group)

    def _declare_constraints(self, group: om.Group) -> None:
        for own in self.constraints:
            bounds = own.bounds if own.declared.equals is None else {"equals": own.bounds["lower"]}
            group.add_constraint(self.output_name(own), **bounds, **own.selection)

    def restart_scaling(self) -> None:
        self._first_scales = None

    def measure_scales(self, design: Design, index_gradients: Array) -> None:
        """Choose the scales for a run of the driver that starts at these parameters.

        `index_gradients` are those of the failure modes that are near enough to matter.
        """
        self.scales = self._scales_by_size(np.abs(design.p[self.columns]))
        # A variable that nothing seems to depend on may only be measured in too small a unit, as
        # one that starts at zero is. Neither a driver nor `descent` would ever see its slope.
        responses = [self._linearize(design, r)[1] for r in (self.objective, *self.constraints)]
        slopes = np.vstack([*responses, index_gradients[:, self.columns] * self.scales])
        influence, width = np.abs(unit(slopes)).max(axis=0), self.upper - self.lower
        widest = np.where(width < 1e15, 0.1 * width, 1e4 * self.scales * (influence > 0))
        wanted = self.scales * _LEAST_INFLUENCE / np.maximum(influence, 1e-12)
        self.scales = np.maximum(self.scales, np.minimum(wanted, widest))
        value, gradient = self._objective(design)
        scale = float(np.linalg.norm(gradient))
        if self._first_scales is None:
            self._first_scales = self.scales, scale or abs(value) or 1.0
        # The gradient vanishes at an optimum that no constraint holds.
        first = self._first_scales[1]
        self._objective_scale = max(scale, 0.03 * min(abs(value), first), 1e-7 * first)

    def _scales_by_size(self, size: Array) -> Array:
        width = self.upper - self.lower
        # Where a variable may pass through zero, its size says little about its scale.
        is_signed = (self.lower <= 0) & (self.upper >= 0)
        typical = np.where(width < 1e3 * np.maximum(size, 1), 0.1 * width, 1.0 * (size == 0))
        scales = np.minimum(np.maximum(size, typical * is_signed), width)
        if self._first_scales is not None:
            earlier = 0.2 * self._first_scales[0]
            scales = np.maximum(scales, np.where(is_signed, earlier, np.minimum(earlier, 5 * size)))
        each = (0 * v.places if v.scaler is None else 1 / v.scaler for v in self.variables)
        given = np.concatenate([*each])
        return np.where(given != 0, np.abs(given), np.where(scales > 0, scales, 1.0))

    def runaway(self, design: Design) -> str | None:
        """The name of a design variable that has gone off towards infinity, if any has."""
        assert self._first_scales is not None
        names = [v.declared.name for v in self.variables for _ in v.places]
        is_gone = np.abs(design.p[self.columns]) > 1e12 * self._first_scales[0]
        return next((name for name, gone in zip(names, is_gone, strict=True) if gone), None)

    def _objective(self, design: Design) -> tuple[float, Array]:
        values, gradients = self._linearize(design, self.objective)
        return self.sense * float(values[0]), self.sense * gradients[0]

    def scaled_objective(self, design: Design) -> float:
        value = self.responses.values(design)[self.objective.places[0]]
        return float(self.sense * value / self._objective_scale)

    def _linearize(self, design: Design, response: Quantity) -> tuple[Array, Array]:
        values = self.responses.values(design)[response.places]
        gradients = self.responses.jacobian(design)[response.places][:, self.columns] * self.scales
        if np.isnan(values).any() or np.isnan(gradients).any():
            raise design.exact.failure()
        return values, gradients

    def _constraint_scales(self, design: Design, constraint: Quantity) -> Array:
        values, gradients = self._linearize(design, constraint)
        bounds = np.abs(np.stack([constraint.lower, constraint.upper]))
        size = np.maximum(np.abs(values), np.max(bounds, 0, initial=0, where=np.isfinite(bounds)))
        scales = np.maximum(np.linalg.norm(gradients, axis=1), 0.01 * size)
        return np.where(scales > 0, scales, 1.0)

    def apply(self, group: om.Group, design: Design, box: tuple[Array, Array], raw: bool) -> None:
        """Give the driver the scales, and bounds narrowed to `box`.

        OpenMDAO's population drivers mix scaled values with unscaled bounds. For them (`raw`)
        design variables stay unscaled, and a constraint is scaled about its bound.
        """
        start = 0
        for variable in self.variables:
            part = slice(start, start := start + variable.places.size)
            is_unscaled = raw or variable.declared.is_integer
            own = 1.0 if is_unscaled else variable.scaler_for(self.scales[part])
            bounds = replace(variable, lower=box[0][part], upper=box[1][part]).bounds
            group.set_design_var_options(variable.openmdao_name, scaler=own, **bounds)
        scaler = self.sense * float(self.objective.scaler_for(self._objective_scale))
        group.set_objective_options(self.output_name(self.objective), scaler=scaler, adder=0.0)
        self._scale_constraints(group, design, raw)

    def _scale_constraints(self, group: om.Group, design: Design, raw: bool) -> None:
        for constraint in self.constraints:
            scalers = constraint.scaler_for(self._constraint_scales(design, constraint))
            adder = np.zeros_like(scalers)
            if raw:  # population drivers compare scaled values with unscaled bounds
                lower, upper = constraint.in_declared_units(
                    np.array([constraint.lower, constraint.upper])
                )
                scalers = np.where(np.isfinite(lower - upper) & (lower < upper), 1.0, scalers)
                pivot = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
                adder = pivot / scalers - pivot
            group.set_constraint_options(self.output_name(constraint), scaler=scalers, adder=adder)

    def violations(self, design: Design, tolerance: float) -> list[str]:
        """A phrase for each deterministic constraint that is not met."""
        phrases = [
            f"{variable.declared.name!r} is not a whole number"
            for variable in self.variables
            if variable.declared.is_integer and np.any(np.round(variable.read(design.p), 9) % 1)
        ]
        for constraint in self.stated:
            values = self.responses.values(design)[constraint.places]
            excess = np.maximum(constraint.lower - values, values - constraint.upper)
            worst = int(np.argmax(excess / (scales := self._constraint_scales(design, constraint))))
            if excess[worst] > tolerance * scales[worst]:
                entry = constraint.entries.ravel()[worst]
                label = constraint.variable.label(entry, constraint.declared.label)
                amount = excess[worst] * float(constraint.scaler_for(1.0))
                phrases.append(f"the constraint {label!r} is violated by {amount:.3g}")
        return phrases

    def rooms(self, design: Design) -> Array:
        """How far a design is within each side of each bound and constraint."""
        start = design.p[self.columns]
        rooms = [(start - self.lower) / self.scales, (self.upper - start) / self.scales]
        for constraint in self.constraints:
            values = self.responses.values(design)[constraint.places]
            rooms += [values - constraint.lower, constraint.upper - values]
        return np.concatenate(rooms)

    def normals(self, design: Design) -> Array:
        """The gradients of `rooms` to the scaled design."""
        slopes = [np.eye(len(self.columns))]
        slopes += [self._linearize(design, constraint)[1] for constraint in self.constraints]
        return np.vstack([side for own in slopes for side in (own, -own)])

    def linear_constraints(self, design: Design, slacks: Slacks) -> tuple[Array, Array]:
        """Unit normals and distances, in scales, of all bounds and constraints that are near."""
        rooms, normals = [self.rooms(design)], [self.normals(design)]
        for slack, gradient in slacks.values():
            rooms.append(np.array([slack]))
            normals.append(gradient[None, self.columns] * self.scales)
        matrix, room = np.vstack(normals), np.concatenate(rooms)
        length = np.linalg.norm(matrix, axis=1)
        near = (room < 2 * length) & (length > 0)
        return matrix[near] / length[near, None], room[near] / length[near]

    def constraint_scales(self, design: Design) -> Array:
        """For each of the `rooms` of the constraints, the change that counts as large."""
        each = [np.tile(self._constraint_scales(design, own), 2) for own in self.constraints]
        return np.concatenate([np.zeros(0), *each])

    def downhill(self, design: Design) -> Array:
        """The negative gradient of the scaled objective."""
        return -self._objective(design)[1] / self._objective_scale

    def descent(self, design: Design, slacks: Slacks) -> tuple[float, float]:
        """What one projected gradient step could win of the scaled objective, and its length.

        The gain is zero exactly where the Karush-Kuhn-Tucker conditions hold.
        """
        normals, room = self.linear_constraints(design, slacks)
        downhill = self.downhill(design)
        solved = least_distance(normals, -np.maximum(room, 0) - normals @ downhill - 1e-12)
        if solved is None:
            return np.inf, np.inf
        return float(downhill @ (downhill + solved[0])), float(np.abs(downhill + solved[0]).max())

    def is_cornered(self, design: Design, slacks: Slacks) -> bool:
        """Whether the bounds keep any step from mending most of the worst violation."""
        normals, room = self.linear_constraints(design, slacks)
        start, worst = design.p[self.columns], -room.min(initial=0.0)
        if worst < _CLEARLY_VIOLATED:
            return False
        # A constraint that is met, as the bounds are, stays so. The others may keep most of it.
        mended = room + np.where(room < -1e-9, (1 - _LEAST_PROGRESS) * worst, 1e-9)
        is_on_bound = (start <= self.lower + 1e-6 * self.scales) | (
            start >= self.upper - 1e-6 * self.scales
        )
        return bool(is_on_bound.any()) and least_distance(normals, -mended) is None

    def restored(self, design: Design, slacks: Slacks) -> Array | None:
        """The nearest parameters that meet the linearised constraints, if they are very near."""
        normals, room = self.linear_constraints(design, slacks)
        solved = least_distance(normals, -room - 1e-12)
        if solved is None or not 0 < np.linalg.norm(solved[0]) < 0.01:
            return None
        p = design.p.copy()
        p[self.columns] = np.clip(p[self.columns] + solved[0] * self.scales, self.lower, self.upper)
        return p
