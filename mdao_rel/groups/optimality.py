"""Whether a design is feasible and optimal, and the words for it."""

from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.groups import thresholds
from mdao_rel.groups.allocation import allocate
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_space import DesignSpace, Slack

WIDER_BOUNDS = "Widen the bounds, lower the target or the scatter, or start from a safer design."


class Optimality:
    """The tests of the loop. A driver that `is_gradient_free` is held to wider tolerances."""

    def __init__(self, space: DesignSpace, is_gradient_free: bool) -> None:
        self._space, self._is_blind = space, is_gradient_free
        # Whether success rests on the driver's word alone, though the slopes could be asked.
        self.is_rough = is_gradient_free and not any(v.declared.is_integer for v in space.variables)

    def shortfalls(self, state: CycleState, tolerance: float | None = None) -> list[str]:
        """A phrase for each requirement missed by over `tolerance`, and for each constraint."""
        if tolerance is None:
            wide = thresholds.INDEX_TOLERANCE_WITHOUT_GRADIENTS
            tolerance = wide if self._is_blind else thresholds.INDEX_TOLERANCE
        points = state.points
        tolerance = max(tolerance, thresholds.NOISE_WIDTH * state.noise())
        missed = [
            f"{name!r} reaches beta = {beta:.4g} of the {points.required[name]:.4g} required"
            for name, beta in points.indices().items()
            if not beta >= points.required[name] - tolerance
        ]
        distance = thresholds.CONSTRAINT_SHARE * tolerance
        return missed + self._space.violations(points.design, distance)

    def has_stalled(self, state: CycleState) -> bool:
        """Whether a driver that was free to improve the objective has not done so."""
        least = thresholds.NO_GAIN_WITHOUT_GRADIENTS if self._is_blind else thresholds.NO_GAIN
        if state.points.floors:  # along a sharp ridge, allocations creep
            least = max(
                least, thresholds.CREEP * min(state.promised_gain, thresholds.CREEPING_GAIN)
            )
        resolution = max(least, thresholds.NOISE_SHARE * (noise := state.noise()))
        was_exact = state.precision <= thresholds.NOISE_SHARE * max(resolution, noise)
        change = self._space.scaled_objective(state.points.design) - state.objective_before
        return abs(change) < resolution and was_exact and not state.was_held_back

    def is_out_of_reach(self, state: CycleState) -> bool:
        """Whether the driver has twice failed to meet the constraints, and the bounds are why."""
        if not (state.setbacks or state.stalls) or state.cycles < 2 or self._is_blind:
            return False
        points = state.points
        return self._space.is_cornered(points.design, points.slacks())

    def has_broken_its_promise(self, state: CycleState) -> bool:
        """Whether a cycle has gained next to nothing of what the slopes promised."""
        gained = state.objective_before - self._space.scaled_objective(state.points.design)
        is_large = state.promised_gain > thresholds.STALLED_GAIN and not state.points.floors
        is_at_rest = state.movement < thresholds.FAR_MOVEMENT
        return is_large and is_at_rest and gained < thresholds.KEPT_PROMISE * state.promised_gain

    def is_lost(self, state: CycleState) -> bool:
        """Whether the driver keeps failing, or has converged where only a kink would let it."""
        if self._is_blind or not state.driver_converged:
            return not self._is_blind and state.setbacks > 1
        return not self.shortfalls(state) and self.gain(state) > thresholds.LOST_GAIN

    def gain(self, state: CycleState, slacks: dict[str, Slack] | None = None) -> float:
        """What one step could win of the scaled objective."""
        if state.points.floors:
            return allocate(state.points, self._space, [*state.points.floors]).gain
        return self._space.descent(state.points.design, slacks or state.points.slacks())[0]

    def tested(self, state: CycleState) -> CycleState:
        """A candidate if the optimality conditions hold, or the driver can do no more from here."""
        if self._is_blind:
            return replace(state, is_candidate=state.driver_converged)
        enough = max(thresholds.NO_GAIN, noise := state.noise())
        if state.stalls:
            enough = max(thresholds.STALLED_GAIN, thresholds.STALLED_NOISE_WIDTH * noise)
        for found in map(state.points.estimates().get, state.points.floors):
            if found and found.pf:
                enough = max(
                    enough, thresholds.NO_GAIN_PER_ERROR * min(found.error / found.pf, 0.1)
                )
        state = replace(state, promised_gain=self.gain(state))
        is_stationary = bool(state.promised_gain < enough)
        is_candidate = is_stationary or (state.stalls >= 2 and state.driver_converged)
        if is_candidate and not (is_stationary or state.formulation._is_exact_at_rest):
            # The driver may be held by an error of the approximation, and by no true constraint.
            return replace(state.fallen_back(), is_candidate=False, stalls=0)
        return replace(state, is_stationary=is_stationary, is_candidate=is_candidate)

    def retested(self, state: CycleState, before: CycleState) -> CycleState:
        """As `tested`, with confirmed points and with the sensitivity of their alphas.

        If the points that showed the design to be optimal `before` had their indices right, they
        still show it, even where the confirmation has ended on other faces of a maximum.
        """
        if self._is_blind:
            return state
        near = [name for name in state.points.required if before.slack(name) < 1]
        changes = [abs(state.slack(name) - before.slack(name)) for name in near]
        if not (before.is_stationary and max(changes, default=0) < thresholds.INDEX_TOLERANCE):
            state = self.tested(state)
        return self.with_alpha_terms(state) if state.is_candidate else state

    def with_alpha_terms(self, state: CycleState) -> CycleState:
        """Fall back on a formulation that differentiates alpha, if that would move the optimum."""
        if state.points.floors:
            return state
        slacks, shares = state.points.slacks(), dict(state.alpha_shares)
        frozen_gain, space = self.gain(state, slacks), self._space
        for name, term in alpha_terms(state, thresholds.ACTIVE_SLACK).items():
            slack, gradient = slacks[name]
            both = np.array([gradient, term])[:, space.columns] * space.scales
            whole, part = np.linalg.norm(both, axis=1)
            slacks[name], shares[name] = (slack, gradient + term), float(part / (whole or 1.0))
        state = replace(state, alpha_shares=shares)
        able = next((f for f in state.fallbacks() if f._differentiates_alpha), None)
        if able is None or self.gain(state, slacks) < frozen_gain + thresholds.ALPHA_GAIN:
            return state
        return replace(state, formulation=able, is_candidate=False)

    def success_message(self, state: CycleState) -> str:
        # A kink at the optimum, or constraints that a user added to the problem, hide the
        # optimality conditions from these tests.
        found = "The optimum" if state.is_stationary else "The best design that the driver found"
        if all(own.cost for own in state.points.constraints.declared):
            return f"{found} meets every constraint. No reliability requirement was set."
        message = f"{found} meets every requirement to first order, at confirmed design points."
        points = (point for own in state.points.confirmed.values() for point in own)
        if doubted := dict.fromkeys(name for point in points for name in point.doubted):
            names = ", ".join(map(repr, doubted))
            message += f" It may still be unsafe: an effect of {names} is not counted."
        return message

    def failure_message(self, state: CycleState) -> str:
        if shortfalls := self.shortfalls(state):
            remedy = WIDER_BOUNDS
            design, slacks = state.points.design, state.points.slacks()
            is_free = not self._space.is_cornered(design, slacks)
            if state.began_safe and is_free and not self._space.violations(design, 1e-3):
                remedy = (
                    "The start looked safe, so the driver may have leapt a peak of a limit state: "
                    "try method='ria', or bounds that keep to this side of it."
                )
            if any(point.slope == 0 and point.beta < 0 for point in state.points.nearest):
                remedy += " If a limit state depends on nothing random, use add_constraint for it."
            missed = "; ".join(shortfalls) + ", at the last design"
            return f"No design was found that meets the targets: {missed}. {remedy}"
        cause = "design kept changing" if state.driver_converged else "driver did not converge"
        return (
            f"The design meets its targets but may not be the best: the {cause} in "
            f"{state.driver_runs} cycles. Start again from it, or try another method or driver."
        )


def alpha_terms(state: CycleState, widest_slack: float) -> dict[str, Array]:
    """What the sensitivity of the alphas adds to the gradient of each system that is this near."""
    systems = state.points.constraints.systems
    names = [system.name for system in systems if not state.slack(system.name) > widest_slack]
    return {name: term for name in names if (term := state.points.alpha_term(name)) is not None}
