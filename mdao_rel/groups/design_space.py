"""The deterministic side of a design problem: its scaling, feasibility and optimality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.utils.general_utils import determine_adder_scaler

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.errors import InputError
from mdao_rel.groups.responses import Responses
from mdao_rel.methods.cutting_planes import least_distance
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.models.inputs import openmdao_name
from mdao_rel.models.limit_states import bounds_of
from mdao_rel.models.model import Declaration, Declarations, Statistic
from mdao_rel.models.variables import Variable, difference_units, plain, spread

_LEAST_INFLUENCE = 0.05

# How far a further constraint is above zero, and its gradient to the parameters.
Reserve = tuple[float, Array]


@dataclass(frozen=True)
class Quantity:
    """A declaration resolved to places in a flat vector, with bounds in the model's units."""

    declared: Declaration
    variable: Variable
    entries: Indices
    places: Indices
    lower: Array
    upper: Array
    units: str | None
    scaler: Array | None

    def in_declared_units(self, values: Array) -> Array:
        factor, offset = self.variable.conversion_from(self.units)
        return values / factor - offset

    def scaler_for(self, scale: Array | float) -> Array:
        """OpenMDAO's scaler that makes a change of `scale`, in the model's units, count as one."""
        return np.asarray(self.variable.conversion_from(self.units)[0] / scale)

    def read(self, flat: Array) -> float | Array:
        return plain(self.in_declared_units(flat[self.places]).reshape(self.entries.shape))

    def with_bounds(self, meta: Mapping[str, Any]) -> "Quantity":
        """The quantity with the bounds in OpenMDAO's metadata, unless they are its own."""
        ends: dict[str, Any] = {side: meta.get(side) for side in ("lower", "upper", "equals")}
        start = int(self.places[0] - self.entries.flat[0])
        other = _resolve(replace(self.declared, **ends), self.variable, start, self.units)
        is_same = np.allclose([other.lower, other.upper], [self.lower, self.upper], 1e-13, 0)
        return self if is_same else other

    @property
    def selection(self) -> dict[str, object]:
        if self.declared.indices is None:
            return {"units": self.units}
        return {"units": self.units, "indices": self.entries.ravel(), "flat_indices": True}


def _resolve(declared: Declaration, variable: Variable, start: int, units: str | None) -> Quantity:
    entries = variable.select(declared.indices, declared.flat_indices)
    if declared.equals is None:
        lower, upper = bounds_of(declared, variable)
    else:
        lower = upper = spread(declared.equals, entries, f"equals of {declared.label!r}")
    factor, offset = variable.conversion_from(units)
    scaler = None
    if declared.scaling:
        keys = ("ref0", "ref", "adder", "scaler")
        try:
            _, total = determine_adder_scaler(*(declared.scaling.get(key) for key in keys))
        except ValueError as error:
            raise InputError(f"The scaling of {declared.label!r} is wrong: {error}") from None
        scaler = spread(total, entries, f"The scaling of {declared.label!r}") / factor
        if not scaler.all():
            raise InputError(f"The scaler of {declared.label!r} is zero.")
    bounds = (lower + offset) * factor, (upper + offset) * factor
    return Quantity(declared, variable, entries, start + entries.ravel(), *bounds, units, scaler)


class DesignSpace:
    """Design variables, objective and deterministic constraints, evaluated at the means.

    Design variables are scaled by their size, or as the user has it. The objective and the
    constraints are scaled by their gradients, so that tolerances mean the same in every problem.
    """

    def __init__(self, bound: BoundModel, declarations: Declarations) -> None:
        self.responses = Responses(bound, list(declarations.statistics.values()))
        self.variables = []
        for declared in declarations.design_vars.values():
            variable = bound.inputs.variable(declared.name)
            start = bound.parameters.slices[variable.name].start
            units = bound.inputs.units_of(declared.name, declared.units)
            self.variables.append(_resolve(declared, variable, start, units))
        (self.objective,) = map(self._response, declarations.objectives.values())
        if self.objective.entries.size != 1:
            raise InputError(
                f"The objective {self.objective.declared.label!r} has "
                f"{self.objective.entries.size} entries. Pick one with index."
            )
        self.sense = (
            1.0 if self.objective.scaler is None else float(np.sign(self.objective.scaler[0]))
        )
        self.constraints = [self._response(c) for c in declarations.constraints.values()]
        if not declarations.statistics:
            bound.response_rows = np.concatenate(
                [r.places for r in (self.objective, *self.constraints)]
            )
        self._gather_bounds()
        self._first_scales: tuple[Array, float] | None = None
        self._objective_scale = 1.0

    def _gather_bounds(self) -> None:
        self.columns, self.lower, self.upper = (
            np.concatenate([getattr(variable, name) for variable in self.variables])
            for name in ("places", "lower", "upper")
        )
        self.scales = np.ones(len(self.columns))

    def adopt_bounds(self, group: om.Group) -> None:
        """Take the bounds as a group now has them, where its user may have changed them."""
        variables, constraints = (
            {meta["name"]: meta for meta in getter(recurse=False).values() if not meta.get("alias")}
            for getter in (group.get_design_vars, group.get_constraints)
        )
        self.variables = [
            v.with_bounds(variables[openmdao_name(v.variable.name)]) for v in self.variables
        ]
        self.constraints = [
            c.with_bounds(constraints[self.output_name(c)]) for c in self.constraints
        ]
        self._gather_bounds()

    def _response(self, declared: Declaration) -> Quantity:
        units, statistic = declared.units, self.responses.statistics.get(declared.name)
        if statistic is not None and statistic.mean != 1:
            if statistic.mean and units != self.responses.units_of(statistic.of):
                _require_no_offset(statistic, units, self.responses.units_of(statistic.of))
            units = difference_units(units)
        return _resolve(declared, *self.responses.locate(declared.name), units)

    def _label(self, response: Quantity) -> str:
        label = response.declared.label
        is_taken = response is not self.objective and label == self.objective.declared.label
        return f"{label}:constraint" if is_taken else label

    def output_name(self, response: Quantity) -> str:
        return self.responses.own_name(self._label(response))

    def declare(self, group: om.Group) -> None:
        """Add the responses to a group, and declare the problem on it."""
        responses = self.objective, *self.constraints
        self.responses.add_to(group, {self._label(q): q.declared.name for q in responses})
        for variable in self.variables:
            name = openmdao_name(variable.variable.name)
            bounds = _bounds(variable, variable.lower, variable.upper)
            group.add_design_var(name, **bounds, **variable.selection)
        objective = self.objective.selection
        if "indices" in objective:
            objective["index"] = int(self.objective.entries.ravel()[0])
            del objective["indices"]
        group.add_objective(self.output_name(self.objective), scaler=self.sense, **objective)
        for constraint in self.constraints:
            bounds = _bounds(constraint, constraint.lower, constraint.upper)
            if constraint.declared.equals is not None:
                bounds = {"equals": bounds["lower"]}
            group.add_constraint(self.output_name(constraint), **bounds, **constraint.selection)

    def restart_scaling(self) -> None:
        self._first_scales = None

    def measure_scales(self, margins: Margins, index_gradients: Array) -> None:
        """Choose the scales for a run of the driver that starts at these parameters.

        `index_gradients` are those of the failure modes that are near enough to matter.
        """
        self.scales = self._scales_by_size(np.abs(margins.p[self.columns]))
        # A variable that nothing seems to depend on may only be measured in too small a unit, as
        # one that starts at zero is. Neither a driver nor `gain` would ever see its slope.
        responses = [self._linearize(margins, r)[1] for r in (self.objective, *self.constraints)]
        slopes = np.vstack([*responses, index_gradients[:, self.columns] * self.scales])
        influence, width = np.abs(unit(slopes)).max(axis=0), self.upper - self.lower
        widest = np.where(width < 1e15, 0.1 * width, 1e4 * self.scales * (influence > 0))
        wanted = self.scales * _LEAST_INFLUENCE / np.maximum(influence, 1e-12)
        self.scales = np.maximum(self.scales, np.minimum(wanted, widest))
        value, gradient = self._objective(margins)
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
        given = np.concatenate(
            [np.zeros(v.places.size) if v.scaler is None else 1 / v.scaler for v in self.variables]
        )
        return np.where(given != 0, np.abs(given), np.where(scales > 0, scales, 1.0))

    def runaway(self, margins: Margins) -> str | None:
        """The name of a design variable that has gone off towards infinity, if any has."""
        assert self._first_scales is not None
        names = [v.declared.name for v in self.variables for _ in v.places]
        is_gone = np.abs(margins.p[self.columns]) > 1e12 * self._first_scales[0]
        return next((name for name, gone in zip(names, is_gone, strict=True) if gone), None)

    def _objective(self, margins: Margins) -> tuple[float, Array]:
        values, gradients = self._linearize(margins, self.objective)
        return self.sense * float(values[0]), self.sense * gradients[0]

    def scaled_objective(self, margins: Margins) -> float:
        value = self.responses.values(margins)[self.objective.places[0]]
        return float(self.sense * value / self._objective_scale)

    def _linearize(self, margins: Margins, response: Quantity) -> tuple[Array, Array]:
        values = self.responses.values(margins)[response.places]
        gradients = self.responses.jacobian(margins)[response.places][:, self.columns] * self.scales
        if np.isnan(values).any() or np.isnan(gradients).any():
            raise margins.failure()
        return values, gradients

    def _constraint_scales(self, margins: Margins, constraint: Quantity) -> Array:
        values, gradients = self._linearize(margins, constraint)
        bounds = np.abs(np.stack([constraint.lower, constraint.upper]))
        size = np.maximum(np.abs(values), np.max(bounds, 0, initial=0, where=np.isfinite(bounds)))
        scales = np.maximum(np.linalg.norm(gradients, axis=1), 0.01 * size)
        return np.where(scales > 0, scales, 1.0)

    def apply(self, group: om.Group, margins: Margins, box: tuple[Array, Array], raw: bool) -> None:
        """Give the driver the scales, and bounds narrowed to `box`.

        OpenMDAO's population drivers mix scaled values with unscaled bounds. For them (`raw`)
        design variables stay unscaled, and a constraint is scaled about its bound.
        """
        start = 0
        for variable in self.variables:
            part = slice(start, start + variable.places.size)
            start = part.stop
            group.set_design_var_options(
                openmdao_name(variable.variable.name),
                scaler=1.0
                if raw or variable.declared.is_integer
                else variable.scaler_for(self.scales[part]),
                **_bounds(variable, box[0][part], box[1][part]),
            )
        scaler = self.sense * float(self.objective.scaler_for(self._objective_scale))
        group.set_objective_options(self.output_name(self.objective), scaler=scaler, adder=0.0)
        self._scale_constraints(group, margins, raw)

    def _scale_constraints(self, group: om.Group, margins: Margins, raw: bool) -> None:
        for constraint in self.constraints:
            scalers = constraint.scaler_for(self._constraint_scales(margins, constraint))
            adder = np.zeros_like(scalers)
            if raw:  # population drivers compare scaled values with unscaled bounds
                lower, upper = map(
                    constraint.in_declared_units, (constraint.lower, constraint.upper)
                )
                scalers = np.where(np.isfinite(lower - upper) & (lower < upper), 1.0, scalers)
                pivot = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
                adder = pivot / scalers - pivot
            group.set_constraint_options(self.output_name(constraint), scaler=scalers, adder=adder)

    def violations(self, margins: Margins, tolerance: float) -> list[str]:
        """A phrase for each deterministic constraint that is not met."""
        phrases = [
            f"{variable.declared.name!r} is not a whole number"
            for variable in self.variables
            if variable.declared.is_integer and np.any(np.round(variable.read(margins.p), 9) % 1)
        ]
        for constraint in self.constraints:
            values = self.responses.values(margins)[constraint.places]
            excess = np.maximum(constraint.lower - values, values - constraint.upper)
            worst = int(
                np.argmax(excess / (scales := self._constraint_scales(margins, constraint)))
            )
            if excess[worst] > tolerance * scales[worst]:
                label = constraint.variable.label(
                    constraint.entries.ravel()[worst], constraint.declared.label
                )
                amount = excess[worst] * float(constraint.scaler_for(1.0))
                phrases.append(f"the constraint {label!r} is violated by {amount:.3g}")
        return phrases

    def _linearized(self, margins: Margins, reserves: Sequence[Reserve]) -> tuple[Array, Array]:
        """Unit normals and distances, in scales, of all bounds and constraints that are near."""
        design, identity = margins.p[self.columns], np.eye(len(self.columns))
        slack = [(design - self.lower) / self.scales, (self.upper - design) / self.scales]
        normals = [identity, -identity]
        for constraint in self.constraints:
            values, gradients = self._linearize(margins, constraint)
            slack += [values - constraint.lower, constraint.upper - values]
            normals += [gradients, -gradients]
        for reserve, gradient in reserves:
            slack.append(np.array([reserve]))
            normals.append(gradient[None, self.columns] * self.scales)
        matrix, room = np.vstack(normals), np.concatenate(slack)
        length = np.linalg.norm(matrix, axis=1)
        near = (room < 2 * length) & (length > 0)
        return matrix[near] / length[near, None], room[near] / length[near]

    def _descent(self, margins: Margins, reserves: Sequence[Reserve]) -> tuple[Array, Array | None]:
        normals, room = self._linearized(margins, reserves)
        downhill = -self._objective(margins)[1] / self._objective_scale
        solved = least_distance(normals, -np.maximum(room, 0) - normals @ downhill - 1e-12)
        return downhill, None if solved is None else downhill + solved[0]

    def descent_length(self, margins: Margins, reserves: Sequence[Reserve]) -> float:
        """How far, in scales, the step behind `gain` moves any one variable."""
        step = self._descent(margins, reserves)[1]
        return np.inf if step is None else float(np.abs(step).max())

    def gain(self, margins: Margins, reserves: Sequence[Reserve]) -> float:
        """How much of the scaled objective one projected gradient step could still win.

        It is zero exactly where the first-order optimality conditions hold.
        """
        downhill, step = self._descent(margins, reserves)
        return np.inf if step is None else float(downhill @ step)

    def restored(self, margins: Margins, reserves: Sequence[Reserve]) -> Array | None:
        """The nearest parameters that meet the linearised constraints, if they are very near."""
        normals, room = self._linearized(margins, reserves)
        solved = least_distance(normals, -room - 1e-12)
        if solved is None or not 0 < np.linalg.norm(solved[0]) < 0.01:
            return None
        p = margins.p.copy()
        p[self.columns] = np.clip(p[self.columns] + solved[0] * self.scales, self.lower, self.upper)
        return p


def _require_no_offset(statistic: Statistic, units: str | None, own: str | None) -> None:
    if units is not None and (difference_units(units), difference_units(own)) != (units, own):
        raise InputError(
            f"{statistic.name!r} takes {statistic.mean:g} times a temperature, so it does not "
            f"convert from {own!r} to {units!r}. Give it in {own!r}."
        )


def _bounds(quantity: Quantity, lower: Array, upper: Array) -> dict[str, Array | None]:
    return {
        side: quantity.in_declared_units(end) if np.isfinite(end).any() else None
        for side, end in (("lower", lower), ("upper", upper))
    }
