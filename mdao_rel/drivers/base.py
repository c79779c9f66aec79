"""What the package's own drivers share: the problem as functions of one scaled vector."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.openmdao_internals import DriverBase

_LEAST_SHARE = 0.45


@dataclass
class Advice:
    """What the cycles of a study tell a driver before each of its runs."""

    # The change of the scaled objective that is worth resolving.
    precision: float = 1e-7
    is_first_cycle: bool = True
    # Whether earlier runs have gained far less than the slopes promised.
    expects_kinks: bool = field(default=False, kw_only=True)
    integers: frozenset[str] = frozenset()
    # Makes the model runs of several designs, given by name, in one batch.
    prefetch: Callable[[list[dict[str, Array]]], None] | None = field(default=None, repr=False)


class VectorDriver(DriverBase):
    """A driver that sees constraints as `inequalities >= 0` and `equalities == 0`.

    OpenMDAO's own drivers are not used for these optimisers, because in version 3.45 they mix
    scaled and unscaled bounds, drop entries or sides of constraints, and misjudge failed runs.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in ("optimization", "inequality_constraints", "equality_constraints"):
            self.supports[feature] = True
        self.supports["two_sided_constraints"] = self.supports["gradients"] = True
        self.supports["linear_constraints"] = self.supports["multiple_objectives"] = False
        self.supports["integer_design_vars"] = False
        self.options["invalid_desvar_behavior"] = "ignore"
        self.advice = Advice()

    def _begin(self) -> Array:
        """Read the bounds for a run, and return its starting point."""
        self.result.reset()
        self.iter_count = 0
        self.forget_totals()
        self._latest: tuple[bytes, Array] | None = None
        values = self.get_design_var_values()
        sizes = [np.size(value) for value in values.values()]
        self._lower, self._upper = self._bounds("design_var")
        self._is_integer = np.repeat([name in self.advice.integers for name in values], sizes)
        scalers = zip(self.scalers("design_var"), sizes, strict=True)
        self._scalers = np.concatenate([_spread(scaler, 1.0, size) for scaler, size in scalers])
        lower, upper = self._bounds("constraint")
        is_equal = lower == upper
        below, above = (np.flatnonzero(np.isfinite(end) & ~is_equal) for end in (lower, upper))
        equal = np.flatnonzero(is_equal)
        self._equalities = len(equal)
        # Row 0 is the objective, then come the equalities and the inequalities.
        self._rows = 1 + np.concatenate([[-1], equal, below, above]).astype(int)
        self._signs = np.r_[np.ones(1 + len(equal) + len(below)), -np.ones(len(above))]
        self._shifts = np.r_[0.0, lower[equal], lower[below], upper[above]]
        return np.clip(np.concatenate([*map(np.ravel, values.values())]), self._lower, self._upper)

    def _bounds(self, kind: str) -> tuple[Array, Array]:
        ends: tuple[list[Array], list[Array]] = [np.zeros(0)], [np.zeros(0)]
        for size, bounds in self.scaled_bounds(kind).values():
            equals = getattr(bounds, "equals", None)
            ends[0].append(_spread(bounds.lower if equals is None else equals, -np.inf, size))
            ends[1].append(_spread(bounds.upper if equals is None else equals, np.inf, size))
        return np.concatenate(ends[0]), np.concatenate(ends[1])

    def _move_to(self, x: Array) -> None:
        self.set_scaled_design(x.clip(self._lower, self._upper))

    def _values(self, x: Array) -> Array:
        """The objective, the equalities and the inequalities. Each new x is a recorded case."""
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = None
            self._move_to(x)
            self.run_case()
            objectives = self.get_objective_values().values()
            responses = *objectives, *self.get_constraint_values().values()
            stacked = np.concatenate(responses, axis=None)
            self._latest = x.tobytes(), self._signs * (stacked[self._rows] - self._shifts)
        return self._latest[1]

    def _gradients(self, x: Array) -> Array:
        self._values(x)
        return self._signs[:, None] * self.scaled_totals()[self._rows]

    def _cautious_bounds(self, x: Array) -> Array:
        """The least values to which one step may take the variables.

        Stresses and the like have their poles towards zero, and a linearisation does not see them.
        """
        is_guarded = (self._lower > 0) | ((self._lower == 0) & (x > 0.1))
        return np.where(is_guarded, np.maximum(_LEAST_SHARE * x, self._lower), self._lower)

    def _violation(self, values: Array) -> float:
        equalities, inequalities = values[1 : 1 + self._equalities], values[1 + self._equalities :]
        return float(np.abs(equalities).sum() - np.minimum(inequalities, 0).sum())


def _spread(value: Any, default: float, size: int) -> Array:
    return np.full(size, default if value is None else np.ravel(value), dtype=float)
