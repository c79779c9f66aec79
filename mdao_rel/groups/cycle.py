"""The record that the loop hands from step to step."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.formulation import Formulation

_LONGEST_CHAIN = 10


@dataclass(frozen=True, eq=False)
class CycleState:
    """Where an optimisation stands. It has ended once there is a `message`."""

    formulation: Formulation
    points: DesignPoints
    # Runs of the driver in all, and those that a failed run of the model cut short.
    driver_runs: int = 0
    failed_runs: int = 0
    # How far, in scales, the driver may move the design.
    move_limit: float = np.inf
    may_restart: bool = True
    began_safe: bool = False

    # Since the latest start: the cycles, those in a row that gained nothing or in which the driver
    # did not converge, and those that did not bring the design points to rest.
    cycles: int = 0
    stalls: int = 0
    setbacks: int = 0
    oscillations: int = 0
    # Whether the run at the means may stand in for the modes' own, and its latest error.
    may_correct: bool = True
    misfit: float = np.inf
    # What the slopes last promised, and whether a driver has since failed to keep such a promise.
    promised_gain: float = 0.0
    has_met_kinks: bool = False
    # Whether the latest search came upon a design point elsewhere.
    has_new_points: bool = False

    # Of the present cycle. `movement` is how far the design points have yet to move.
    objective_before: float = np.nan
    precision: float = thresholds.FINEST_PRECISION
    driver_converged: bool = False
    was_held_back: bool = False
    movement: float = np.inf
    is_searched: bool = False
    is_stationary: bool = False
    is_candidate: bool = False

    success: bool = False
    message: str = ""
    # For each system, the sensitivity of the alphas as a share of its index's gradient.
    alpha_shares: dict[str, float] = field(default_factory=dict)

    def begun(self) -> Self:
        """The state from which cycles start again, with all that is known of the design points."""
        is_safe = all(self.slack(name) >= 0 for name in self.points.required)
        kept = self.driver_runs, self.failed_runs, self.move_limit, self.may_restart, is_safe
        return type(self)(self.formulation, self.points, *kept, alpha_shares=self.alpha_shares)

    def failed(self, message: str) -> Self:
        return replace(self, success=False, message=message)

    def requiring(self, indices: dict[str, float]) -> Self:
        """The state with other indices to be reached."""
        required = {**self.points.required, **indices}
        return replace(self, points=replace(self.points, required=required))

    def fallbacks(self) -> list[Formulation]:
        """The chain of formulations that can take over from the present one."""
        chain = [self.formulation]
        while len(chain) <= _LONGEST_CHAIN and (following := chain[-1].fallback()) is not None:
            chain.append(following)
        return chain[1:]

    def fallen_back(self) -> Self:
        """With the next formulation in the chain, unless this one searches already."""
        following = None if self.formulation._searches else self.formulation.fallback()
        return self if following is None else replace(self, formulation=following, oscillations=0)

    def slack(self, name: str) -> float:
        """How far a requirement's index, as the driver saw it, is above the one required."""
        return self.points.indices()[name] - self.points.required[name]

    def noise(self) -> float:
        """The noise in beta, which no cycle can remove."""
        is_slow = self.driver_runs >= thresholds.SLOW_CYCLES
        return max(self.points.model_noise(), self.points.sampling_noise() if is_slow else 0.0)
