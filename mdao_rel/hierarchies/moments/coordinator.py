"""Solves the elements in turn until their targets and responses agree at an optimum.

This is analytical target cascading (Kim, Michelena, Papalambros and Jiang, 2003), on the means and
deviations of the responses.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.optimality import WIDER_BOUNDS
from mdao_rel.hierarchies.moments.consensus import Consensus
from mdao_rel.hierarchies.moments.correlation import Correlations
from mdao_rel.hierarchies.moments.elements import End, Tree
from mdao_rel.hierarchies.moments.gaps import Gaps
from mdao_rel.hierarchies.moments.solver import ElementSolver
from mdao_rel.hierarchies.structure import naming
from mdao_rel.models.design import Design
from mdao_rel.progress import Progress

_MOST_CYCLES = 400
# What a requirement may lack of its index: at its element's targets, and at the true responses.
_OWN_SLACK, _FINAL_SLACK = 5e-4, 2e-3
_PATIENCE = 5
# An element's imbalance that is put up with, once it has lasted that many cycles.
_NEARLY = 500
_STUCK_CYCLES = 12
_NOISE = 5.0
# A multiplier that is worth this many objectives is pulling at something that cannot move.
_HOPELESS = 1e4


@dataclass(frozen=True)
class Cycle:
    """The objective, and the largest gap and dual residual as multiples of their tolerances."""

    objective: float
    consistency: float
    stationarity: float

    @property
    def error(self) -> float:
        return max(self.consistency, self.stationarity)


@dataclass(frozen=True)
class Setting:
    """How jobs are run side by side, and where drivers may write.

    `corrects` looks at a confirmed element, and says whether it changed the indices required.
    """

    side_by_side: Callable[[Sequence[Callable[[], Any]]], Any]
    work_dir: str
    corrects: Callable[[ElementSolver], bool]


class Coordinator:
    """One optimisation of a hierarchy, from each element's parameters in `starts`.

    Couplings join only neighbouring levels. So the even levels form one block and the odd ones
    another, at any depth, and the elements of a block can be solved side by side.
    """

    def __init__(
        self, tree: Tree, correlations: Correlations, starts: Mapping[str, Array], setting: Setting
    ) -> None:
        self._tree, self._correlations, self._setting = tree, correlations, setting
        self.gaps = Gaps(tree)
        self.solvers: dict[str, ElementSolver] = {}
        for name, element in tree.elements.items():
            with naming(name):
                ends = [end for end, _ in self.gaps.ends[name]]
                self.solvers[name] = ElementSolver(element, ends, starts[name], setting.work_dir)
        self._senses = {
            name: factor * tree.paying[0].space.sense
            for name, (factor, _) in tree.objective_weights().items()
        }
        self.history: list[Cycle] = []
        self._sizes: list[Array] = []
        self._first_worth = self._worth = 0.0
        self._strictness = 1.0
        self._unproven: list[str] = []
        self.open_gaps = self.gaps.differences(self.solvers)
        self._correlate()
        self._measure()
        following = self.gaps.values(self.solvers, leading=False)
        self._consensus = Consensus(following, self.gaps.first_weights(self._share))

    @property
    def multipliers(self) -> Array:
        """Those of the gaps as target minus response."""
        return self.gaps.signs * self._consensus.multipliers

    @property
    def _share(self) -> float:
        """The part of the objective's size that rests on one child."""
        return self._worth / self._tree.breadth

    @property
    def _least_force(self) -> float:
        return 0.03 * self._share

    def objective(self) -> float:
        weights = self._tree.objective_weights().items()
        return sum((self.solvers[n].objective() + shift) * factor for n, (factor, shift) in weights)

    def _measure(self) -> None:
        """Take the scales of the gaps and of the objective from the present design."""
        self.gaps.measure(self.solvers)
        worth = sum(abs(s) * self.solvers[n].objective_influence() for n, s in self._senses.items())
        size = abs(self.objective())
        first = self._first_worth = self._first_worth or worth or size or 1.0
        # The gradient vanishes at an optimum that no constraint holds.
        self._worth = max(worth, 0.03 * min(size, first), 1e-4 * first)

    def _correlate(self) -> None:
        design: dict[str, Design] = {}
        for own, solver in self.solvers.items():
            with naming(own):
                solver.move_to(self._correlations.updated(solver.element, solver.design.p, design))
            design[own] = solver.design

    def _solve_block(self, parity: int, aims: Array, accuracy: float) -> None:
        def solve(name: str) -> None:
            parts, solver = [part for _, part in self.gaps.ends[name]], self.solvers[name]
            weights = [self._consensus.weights[part] for part in parts]
            with naming(name):
                solver.penalize(self._senses.get(name, 0.0), [aims[p] for p in parts], weights)
                solver.solve(self._least_force, accuracy)

        block = [name for name, e in self._tree.elements.items() if e.depth % 2 == parity]
        self._setting.side_by_side([partial(solve, name) for name in block])

    def run(self, on_cycle: Callable[[], None]) -> tuple[bool, str]:
        """Coordinate, and end at a consistent design. Returns success and a message."""
        with Progress("Target cascading") as progress:
            failure = self._cycles(on_cycle, progress)
        if failure is None:
            return True, self._success_message()
        try:
            self._settle()
        except ConvergenceError as error:
            failure += f" The design could not be confirmed. {error}"
        return False, failure

    def _cycles(self, on_cycle: Callable[[], None], progress: Progress) -> str | None:
        consensus, accuracy, settled, short = self._consensus, np.inf, 0, 0
        for count in range(1, _MOST_CYCLES + 1):
            self._solve_block(0, consensus.leading_aims(), accuracy)
            leading = self.gaps.values(self.solvers, leading=True)
            gaps = leading - consensus.following
            cycle = self._note(gaps)
            on_cycle()
            progress.update(note=f"cycle {count}, objective {cycle.objective:.6g}")
            shortfalls = self._shortfalls(_OWN_SLACK)
            is_closed = self._is_closed()
            settled = settled + 1 if is_closed and not shortfalls and count > 1 else 0
            short = short + 1 if shortfalls else 0
            lasting = shortfalls if short >= min(count, 2 * _STUCK_CYCLES) else []
            try:
                if settled and self._is_optimal(settled):
                    if self._is_confirmed():
                        return None
                    settled = 0
            except ConvergenceError as error:
                return f"The design could not be confirmed. {error}"
            if hopeless := self._why_hopeless(lasting, settled):
                return hopeless
            accuracy = 1e-3 * float(consensus.weights @ gaps**2) / self._tree.breadth
            self._solve_block(1, consensus.plan(leading), accuracy)
            consensus.follow(self.gaps.values(self.solvers, leading=False))
            self._correlate()
            self._measure()
            stiffness = self.gaps.stiffness(self.solvers, self._least_force)
            # An error that is mere noise says nothing of the weights.
            consensus.reweigh(stiffness, cycle.error if cycle.error > _NOISE else 0.0)
        widest = self.gaps.describe(int(np.argmax(self._sizes[-1])), self.solvers)
        state = widest if cycle.consistency > 1 else "The design may not be the best."
        return (
            f"The coordination did not converge in {_MOST_CYCLES} cycles. {state} Start again "
            "from this design, or use the default method."
        )

    def _note(self, gaps: Array) -> Cycle:
        """Add a cycle to the history. `weight * gap` is how far the leaders are from stationary."""
        consensus = self._consensus
        noise = max(solver.state.noise() for solver in self.solvers.values())
        sizes = np.abs(gaps) / self.gaps.tolerances(noise)
        forces = np.abs(consensus.multipliers) + 0.1 * self._share / self.gaps.scales
        unbalanced = np.abs(consensus.weights * gaps) / (max(1e-3, noise**0.5) * forces)
        self._sizes.append(sizes)
        self.history.append(Cycle(self.objective(), float(sizes.max()), float(unbalanced.max())))
        return self.history[-1]

    def _is_closed(self) -> bool:
        """Within tolerance, or kept just outside it for long by the noise of the solves."""
        errors = [cycle.error / self._strictness for cycle in self.history[-_STUCK_CYCLES:]]
        return errors[-1] < 1 or (len(errors) == _STUCK_CYCLES and max(errors) < _NOISE)

    def _shortfalls(self, slack: float) -> list[str]:
        return [phrase for solver in self.solvers.values() for phrase in solver.shortfalls(slack)]

    def _is_optimal(self, settled: int) -> bool:
        """Whether every element is stationary, as one that stands still also closes its gaps."""
        imbalances = {name: solver.imbalance() for name, solver in self.solvers.items()}
        ranked = sorted(imbalances, key=lambda name: -imbalances[name])
        self._unproven = [name for name in ranked if imbalances[name] >= 1]
        return imbalances[ranked[0]] < (_NEARLY if settled >= _PATIENCE else 1)

    def _is_confirmed(self) -> bool:
        if not self._settle():
            return False
        if self._shortfalls(_FINAL_SLACK):
            self._strictness = max(0.3 * self._strictness, 0.01)
            return False
        corrects = self._setting.corrects
        corrected = [s for s in self.solvers.values() if s.needs_alpha_terms() or corrects(s)]
        return not corrected

    def _settle(self) -> bool:
        """Close every gap, so that what is confirmed and reported is one real design.

        Returns whether the responses there are those that the drivers saw.
        """
        self.open_gaps = self.gaps.differences(self.solvers)
        wanted = {name: solver.design.p.copy() for name, solver in self.solvers.items()}

        def put(end: End, value: Array) -> None:
            solver = self.solvers[end.element]
            if end.places is None:
                solver.copies[end.source] = value
            else:
                columns = end.places - solver.element.space.response_count
                wanted[end.element][columns] = end.inward(value)

        agreed: dict[str, Array] = {}
        for link in self._tree.couplings:
            if link.bounds is None:
                continue
            value = np.clip(self.solvers[link.target.element].value(link.target), *link.bounds)
            for end in (link.target, link.response):
                put(end, agreed.setdefault(link.family, value))
        design: dict[str, Design] = {}
        are_sound = True
        for name, solver in self.solvers.items():
            with naming(name):
                for coupling in self._tree.couplings:
                    if coupling.bounds is None and coupling.target.element == name:
                        child = self.solvers[coupling.response.element]
                        put(coupling.target, child.value(coupling.response))
                solver.move_to(self._correlations.updated(solver.element, wanted[name], design))
                are_sound &= solver.responses_hold()
            design[name] = solver.design

        def confirm(name: str) -> None:
            with naming(name):
                self.solvers[name].confirm_points()

        self._setting.side_by_side([partial(confirm, name) for name in self.solvers])
        return are_sound

    def _why_hopeless(self, shortfalls: list[str], settled: int) -> str:
        """Why more cycles are of no use, if so. `shortfalls` are those that have lasted."""
        if shortfalls and len(self.history) >= 2 * _STUCK_CYCLES:
            missed = "; ".join(shortfalls)
            return f"No design was found that meets the targets: {missed}. {WIDER_BOUNDS}"
        if settled >= 3 * _PATIENCE:
            return (
                f"The design may not be the best: the driver of {self._unproven[0]!r} stops "
                "short of an optimum, or that lies on a kink. Try another driver there."
            )
        if len(self._sizes) <= _STUCK_CYCLES:
            return ""
        recent = np.array(self._sizes[-_STUCK_CYCLES:])
        worth = np.abs(self._consensus.multipliers) * self.gaps.scales / self._worth
        is_stuck = (recent.min(axis=0) > np.maximum(1, 0.7 * recent[0])) & (worth > _HOPELESS)
        if not is_stuck.any():
            return ""
        # A deviation mostly follows its mean, which then says more.
        is_open_mean = (recent.min(axis=0) > 1) & (worth > 0.01 * _HOPELESS) & ~self.gaps.is_std
        is_stuck = is_open_mean if is_open_mean.any() else is_stuck
        own = f" Also, {'; '.join(shortfalls)}." if shortfalls else ""
        return (
            f"{self.gaps.describe(int(np.argmax(is_stuck * worth * recent[-1])), self.solvers)}"
            f"{own} Widen the bounds, or relax the requirements on either side."
        )

    def _success_message(self) -> str:
        found = "The optimum"
        if self._unproven:
            found = f"The best design that the driver of {self._unproven[0]!r} found"
        return f"{found} closes every gap between the moments."
