"""All couplings of a hierarchy as one flat vector, with their scales and tolerances."""

from collections.abc import Mapping

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.moments.elements import End, Tree
from mdao_rel.hierarchies.moments.solver import ElementSolver
from mdao_rel.hierarchies.structure import naming
from mdao_rel.variables import Layout

Solvers = Mapping[str, ElementSolver]

# A gap is closed within these shares of its scale and of the deviation of its variable.
_OF_SCALE, _OF_DEVIATION = 5e-5, 1e-3
# Curvature times a scale squared, over the force: 1 to 4 for the powers common in design.
_STIFFER = 3.0


class Gaps:
    """`signs` is 1 where the target belongs to an even level, which leads, and else -1."""

    def __init__(self, tree: Tree) -> None:
        self._couplings = tree.couplings
        self.layout = Layout(coupling.variable for coupling in tree.couplings)
        self._parts = list(self.layout.slices.values())
        self._pairs = list(zip(tree.couplings, self._parts, strict=True))
        self.ends: dict[str, list[tuple[End, slice]]] = {name: [] for name in tree.elements}
        self.signs, self.is_std = np.ones(self.layout.size), np.zeros(self.layout.size, bool)
        for coupling, part in self._pairs:
            for end in (coupling.target, coupling.response):
                self.ends[end.element].append((end, part))
            self.signs[part] = (-1) ** tree.elements[coupling.target.element].depth
            self.is_std[part] = coupling.kind == "std"
        self.scales, self._deviations, self._first_scales = np.zeros((3, self.layout.size))

    def sides(self, solvers: Solvers) -> tuple[Array, Array]:
        """The targets and the responses."""
        targets, responses = (
            np.concatenate([solvers[end.element].value(end) for end in ends])
            for ends in zip(*((c.target, c.response) for c in self._couplings), strict=True)
        )
        return targets, responses

    def values(self, solvers: Solvers, *, leading: bool) -> Array:
        return np.where((self.signs > 0) == leading, *self.sides(solvers))

    def differences(self, solvers: Solvers) -> Array:
        targets, responses = self.sides(solvers)
        return targets - responses

    def measure(self, solvers: Solvers) -> None:
        """From the bottom up, scale each gap and its target by how far the child can move it."""
        for name, solver in solvers.items():
            with naming(name):
                own = [(c, p) for c, p in self._pairs if c.target.element == name]
                solver.rescale([(c.target, self.scales[p]) for c, p in own if c.kind != "link"])
                for k, coupling in enumerate(self._couplings):
                    if coupling.response.element == name:
                        self._measure_one(k, solver, solvers)
        self._first_scales = np.where(self._first_scales > 0, self._first_scales, self.scales)

    def _measure_one(self, k: int, child: ElementSolver, solvers: Solvers) -> None:
        coupling, part = self._couplings[k], self._parts[k]
        end = coupling.response
        if coupling.kind == "std":  # it follows its mean
            mean = self.scales[self._parts[k - 1]]
            std = self._deviations[part] = self._deviations[self._parts[k - 1]]
            # A pull like that on the mean then moves the target by about the deviation itself.
            typical = np.where(std > 1e-9 * mean, 0.7 * np.sqrt(std * mean), mean)
            influence = np.maximum(child.influence(end), typical)
        elif end.places is None:  # a copy is as the variable that it stands for
            below = next(j for j, c in enumerate(self._couplings) if c.target is end)
            self._deviations[part] = self._deviations[self._parts[below]]
            influence = self.scales[self._parts[below]]
        else:
            has_std = k + 1 < len(self._parts) and self._couplings[k + 1].kind == "std"
            std = child.value(self._couplings[k + 1].response) if has_std else child.deviations(end)
            self._deviations[part] = std
            # A response may start where its gradient vanishes, or be out of the child's hands.
            least = np.maximum(std, 1e-3 * np.abs(child.value(end)))
            influence = np.maximum(child.influence(end), least)
        influence = np.maximum(influence, 1e-3 * self._first_scales[part])
        self.scales[part] = np.where(influence > 0, influence, 1.0)

    def first_weights(self, share: float) -> Array:
        """Weights by which a gap of one scale costs about one child's share of the objective."""
        return _STIFFER * share / self.scales**2

    def stiffness(self, solvers: Solvers, least_force: float) -> Array:
        """How hard each child resists a change of its response, with its own children behind it."""
        stiffness = np.zeros(self.layout.size)
        pairs = self._pairs
        for name, solver in solvers.items():
            own = [(c, part) for c, part in pairs if c.response.element == name]
            below = [(c.target, stiffness[part]) for c, part in pairs if c.target.element == name]
            if own:
                held = [(end, weight) for end, weight in below if end.places is not None]
                force, give = solver.compliance(held, least_force)
            for coupling, part in own:
                end, moves = coupling.response, self.scales[part]
                if end.places is None:
                    stiffness[part] = sum(weight for target, weight in below if target is end)
                    continue
                if coupling.kind != "std":
                    moves = np.maximum(give[end.places] * abs(end.factor), 0.01 * moves)
                stiffness[part] = _STIFFER * force / moves**2
        return stiffness

    def tolerances(self, noise: float) -> Array:
        """`noise` is that of the models, as an error in an index."""
        by_deviation = _OF_DEVIATION * self._deviations * np.where(self.is_std, 0.4, 1.0)
        by_deviation[self._deviations <= 1e-9 * self.scales] = np.inf
        tolerances = np.clip(by_deviation, 1e-8 * self.scales, _OF_SCALE * self.scales)
        return np.maximum(tolerances, 3 * noise * self._deviations)

    def describe(self, place: int, solvers: Solvers) -> str:
        """A sentence on one open gap."""
        coupling = next(coupling for coupling, part in self._pairs if place < part.stop)
        target, response = (side[place] for side in self.sides(solvers))
        return (
            f"The gap {self.layout.label(place)!r} stays open: {coupling.target.element!r} asks "
            f"for {target:.6g}, and {coupling.response.element!r} reaches {response:.6g}."
        )
