"""An element's design problem: its own, plus the penalties on its gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import openmdao.api as om
from scipy import linalg

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups.design_space import DesignSpace, Slacks
from mdao_rel.groups.quantity import Quantity, resolve_quantity
from mdao_rel.hierarchies.moments.components import MeritComp, StepComp
from mdao_rel.methods.bundle import least_distance
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.design import Design
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.variables import openmdao_name

# In scales. It keeps the first steps, taken before any multiplier is known, within reason.
_LONGEST_MOVE = 10.0
# How many times less a design gives way against an active constraint, which may yet let go.
_WALL = 17.0


@dataclass(frozen=True)
class Merit:
    """The sum of `slope * d + weight * d**2 / 2`, where d is how far `places` are from `centre`."""

    places: Indices
    centre: Array
    slope: Array
    weight: Array


class ElementSpace(DesignSpace):
    """A design space whose objective is a `Merit`, and whose driver moves a whitened step.

    `passed` are the responses that go to the parent, and `deviations` the parameters that are
    targets for the deviations of children. Without `has_objective`, the declared one is a
    stand-in and `sense` is zero.
    """

    def __init__(
        self,
        bound: BoundModel,
        declarations: Declarations,
        passed: Sequence[str],
        deviations: Sequence[str],
        has_objective: bool,
    ) -> None:
        super().__init__(bound, declarations)
        self._bound, self._passed, self.declarations = bound, passed, declarations
        self.sense *= has_objective
        for name in deviations:
            variable, start = bound.parameters.variables[name], bound.parameters.slices[name].start
            deviation = Declaration(name, lower=0.0)
            self.variables.append(resolve_quantity(deviation, variable, start, None))
        self._gather_bounds()
        self.objective_place = self.objective.places
        self.response_count = bound.outputs.size + self.responses._layout.size
        self.objective_units = self.objective.units or self.objective.variable.units
        self.merit = Merit(self.objective_place, np.zeros(1), np.array([self.sense]), np.zeros(1))
        self._latest: tuple[object, Array, Array] | None = None
        self._basis, self._magnification = np.eye(len(self.columns)), 1.0

    def extend_inputs(self, inputs: RandomInputs) -> None:
        """Give the model inputs that have more parameters, after the present ones."""
        self._bound.inputs, self._bound.parameters = inputs, inputs.parameters
        self.responses._parameters = [openmdao_name(name) for name in inputs.parameters.slices]

    def source_of(self, response: str) -> str:
        """The name of a passed response in the element's group."""
        comp = self.responses._comp_of.get(response)
        if comp is None:
            return self.responses.own_name(f"{response}:mean")
        return f"{comp}.{self.responses.own_name(response)}"

    def add_responses(self, group: om.Group) -> None:
        """Add the components of the responses, and declare the deterministic constraints."""
        labelled = {self._label(q): q.declared.name for q in (self.objective, *self.constraints)}
        plain = [name for name in self._passed if name not in self.declarations.statistics]
        self.responses.add_to(group, labelled | {f"{name}:mean": name for name in plain})
        self._declare_constraints(group)

    def linearized(self, design: Design) -> tuple[Array, Array]:
        """The responses followed by the parameters, and their derivatives to the design."""
        key = design.p.tobytes(), self._bound.memory
        if self._latest is None or self._latest[0] != key:
            values = np.concatenate([self.responses.values(design), design.p])
            jacobian = np.vstack([self.responses.jacobian(design), np.eye(len(design.p))])
            self._latest = key, values, jacobian[:, self.columns]
        return self._latest[1:]

    def forget(self) -> None:
        self._latest = None

    def influence(self, design: Design, places: Indices) -> Array:
        """How much some quantities change when the design moves by its scales."""
        values, jacobian = self.linearized(design)
        if np.isnan(values[places]).any() or np.isnan(jacobian[places]).any():
            raise design.exact.failure()
        return np.linalg.norm(jacobian[places] * self.scales, axis=1)

    def _linearize(self, design: Design, response: Quantity) -> tuple[Array, Array]:
        values, jacobian = (part[response.places] for part in self.linearized(design))
        if np.isnan(values).any() or np.isnan(jacobian).any():
            raise design.exact.failure()
        return values, jacobian * self.scales

    def _terms(self, design: Design) -> tuple[float, Array, Array]:
        """The merit, its slope along each term, and each term's gradient in scales."""
        merit, (values, jacobian) = self.merit, self.linearized(design)
        distance = values[merit.places] - merit.centre
        value = float(distance @ (merit.slope + merit.weight * distance / 2))
        return value, merit.slope + merit.weight * distance, jacobian[merit.places] * self.scales

    def _objective(self, design: Design) -> tuple[float, Array]:
        value, slopes, gradients = self._terms(design)
        return value, slopes @ gradients

    def rescale(self, design: Design, index_gradients: Array, given: Array) -> None:
        """Choose the design's scales, but take those that are `given` for a parameter."""
        force = self._objective_scale
        passed = [self.responses.locate(n) for n in (*self._passed, *self.declarations.statistics)]
        rows = [start + entry for variable, start in passed for entry in range(variable.value.size)]
        slopes = np.zeros((len(rows), len(design.p)))
        slopes[:, self.columns] = np.nan_to_num(self.linearized(design)[1][rows])
        self.measure_scales(design, np.vstack([index_gradients, slopes]))
        self._objective_scale = force
        self.scales = np.where(given[self.columns] > 0, given[self.columns], self.scales)

    def force(self, design: Design, least: float) -> float:
        """The merit's scale: the size of the forces, as their sum vanishes at an optimum."""
        _, slopes, gradients = self._terms(design)
        # An element's own objective may be a very small part of the whole.
        least *= 0.03 if self.sense else 1.0
        return max(float(np.linalg.norm(slopes[:, None] * gradients)), least)

    def _round_basis(self, springs: Array) -> Array:
        """The basis in which `identity + springs.T @ springs` is the identity."""
        is_free = self.lower < self.upper
        # QR of the square root, as weights may differ by more than Cholesky could resolve.
        factor = linalg.qr(np.vstack([np.eye(len(is_free)), springs * is_free]), mode="economic")[1]
        return np.where(is_free[:, None], np.linalg.inv(factor), 0.0)

    def whiten(self, design: Design, force: float) -> None:
        """Choose the basis in which the merit's curvature is about `force` in every direction."""
        springs = np.sqrt(self.merit.weight / force)[:, None] * self._terms(design)[2]
        self._basis = self._round_basis(springs)
        self._objective_scale, self._magnification = force, 1.0

    def give(self, design: Design, slacks: Slacks, held: Indices, weights: Array) -> Array:
        """The `influence` on all quantities, with active constraints and springs on `held`."""
        jacobian = self.linearized(design)[1] * self.scales
        normals, room = self.linear_constraints(design, slacks)
        springs = np.sqrt(weights)[:, None] * jacobian[held], _WALL * normals[room < 1e-3]
        return np.linalg.norm(jacobian @ self._round_basis(np.vstack(springs)), axis=1)

    def expected_step(self, design: Design, slacks: Slacks) -> float:
        """The length of the step to the optimum of the linearised problem; one if it has none."""
        normals, room = self.linear_constraints(design, slacks)
        normals = normals @ self._basis
        downhill = -self._objective(design)[1] @ self._basis / self._objective_scale
        solved = least_distance(normals, -room - normals @ downhill - 1e-12)
        return 1.0 if solved is None else float(np.linalg.norm(downhill + solved[0]))

    def zoom(self, radius: float, *, with_merit: bool) -> None:
        """Make a step of `radius` count as one, and if asked the gain from it too."""
        self._basis = self._basis * radius
        self._magnification = radius**-2 if with_merit else 1.0

    def span_bounds(self, design: Design) -> None:
        """Let steps from -1 to 1 cover the bounds, for a driver that searches widely."""
        start = design.p[self.columns]
        farthest = np.maximum(start - self.lower, self.upper - start) / self.scales
        self._basis = np.diag(np.where(np.isfinite(farthest), farthest, 1.0).clip(0, _LONGEST_MOVE))

    def start_at(self, step: StepComp, p: Array, box: tuple[Array, Array]) -> None:
        start, farthest = p[self.columns], _LONGEST_MOVE * self.scales
        ends = np.maximum(box[0], start - farthest), np.minimum(box[1], start + farthest)
        basis = self.scales[:, None] * self._basis
        step.options.update({"origin": p, "basis": basis, "box": np.array(ends)})
        step.options["scales"] = self.scales

    def apply(self, group: om.Group, design: Design, box: tuple[Array, Array], raw: bool) -> None:
        self.start_at(group.step, design.p, box)
        group.set_val("step.step", 0.0)
        merit: MeritComp = group.merit
        factor = self._magnification / self._objective_scale
        merit.options["centre"] = self.merit.centre
        merit.options["slope"] = self.merit.slope * factor
        merit.options["weight"] = self.merit.weight * factor
        self._scale_constraints(group, design, raw)

    def step_comp(self) -> tuple[StepComp, list[tuple[str, str]]]:
        """The component that gives the parameters, and how its outputs are promoted."""
        comp = StepComp(parameters=self._bound.parameters, columns=self.columns)
        self.start_at(comp, self._bound.parameters.values, (self.lower, self.upper))
        names = map(openmdao_name, self._bound.parameters.slices)
        return comp, [(f"p:{name}", name) for name in names]
