"""Has the chained models judge a design that was found with normal responses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.whole import Whole
from mdao_rel.hierarchies.moments.compiling import Compilation
from mdao_rel.hierarchies.moments.gaps import Solvers
from mdao_rel.hierarchies.prices import confirmation
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.confirmation import Verdict
from mdao_rel.hierarchies.prices.coordinator import Coordinator
from mdao_rel.hierarchies.prices.result import index_prices
from mdao_rel.hierarchies.prices.variables import DesignVector
from mdao_rel.hierarchies.structure import Drivers
from mdao_rel.studies.candidate import Candidate

# First order itself is seldom nearer the true probability than this factor.
_MOST_EXCESS = 1.2
# The share of the objective that the assumptions may cost, and a constraint's violation in scales.
_MOST_COST, _MOST_VIOLATION = 0.01, 0.05
_REMEDY = " Use the default method, which assumes nothing of the responses."
_OTHER_WAY = " The default method may still find a design."


class Check:
    """The chain at the design where the `solvers` stand, with the bounds and targets they have."""

    def __init__(self, compiled: Compilation, solvers: Solvers, work_dir: str) -> None:
        self._solvers, self._work_dir, bounded = solvers, work_dir, dict[str, Quantity]()
        design = {
            n: own.read(solvers[e.name].design.p) for n, (e, own) in compiled.design_vars().items()
        }
        whole = Whole(Chain(compiled.structure, design, compiled.resources))
        linked = {link.members[0].label for link in compiled.links}
        bounded |= {n: own for n, (_, own) in compiled.design_vars().items() if n not in linked}
        for name, solver in solvers.items():
            bounded |= {f"{name}.{own.declared.label}": own for own in solver.space.constraints}
        self.analyst = Analyst(
            whole, DesignVector(whole, self._parameters(whole), bounded), bounded
        )
        self._goals = {
            f"{n}.{c.name}": c.beta
            for n, s in solvers.items()
            for c in s.element.constraints.declared
        }
        self.analyst.retarget(self._goals)

    def _parameters(self, whole: Whole) -> Array:
        p = whole.parameters.values
        for name, solver in self._solvers.items():
            values = solver.element.bound.parameters.split(solver.design.p)
            for own, label in whole.parameter_names(whole.chain.elements[name]).items():
                if label.startswith(f"{name}."):
                    p[whole.parameters.slices[label]] = values[own].ravel()
        return p

    def judged(self) -> Verdict:
        """The first-order estimates of the chained models, confirmed if they can be."""
        standing = self.analyst.started(self._parameters(self.analyst.whole), self._goals)
        try:
            return confirmation.confirmed(self.analyst, standing)
        except ConvergenceError:
            return confirmation.estimated(self.analyst, standing)

    def concluded(
        self, found: Candidate[Verdict], *, is_sampled: bool
    ) -> tuple[Candidate[Verdict], Mapping[tuple[str, str], float]]:
        """The verdict with what the assumptions cost, and the prices of the indices."""
        if not found.success:
            return replace(found, message=found.message + _OTHER_WAY), {}
        standing, estimates = found.state.standing, found.estimates
        if not all(own.confirmed for own in standing.points.values()):
            message = "The chained models could not confirm the design points of this design."
            return replace(found, success=False, message=message + _REMEDY), {}
        # A sampled design is compared with the best that has its own first-order indices.
        goals = {
            name: own.beta
            if is_sampled and found.slacks[name] < 0.01 and np.isfinite(own.beta)
            else self._goals[name]
            for name, own in estimates.items()
        }
        coordinator = Coordinator(self.analyst, Drivers(), self._work_dir)
        best = coordinator.optimize_from(
            self.analyst.again(replace(found.state.standing, required=goals)), goals
        )
        excess = {
            name: own.pf / special.ndtr(-self._goals[name]) for name, own in estimates.items()
        }
        worst = max(excess, key=excess.__getitem__, default=None)
        sentences = [found.message]
        success = True
        if worst is not None and not is_sampled:
            success = bool(excess[worst] <= _MOST_EXCESS)
            sentences.append(
                f"It takes responses as normal. Through the chained models, {worst!r} has "
                f"{excess[worst]:.3g} times its target pf to first order, and none has more."
            )
        for row in (
            r for r in standing.rows if not r.is_mode and r.violation > _MOST_VIOLATION * r.scale
        ):
            success = False
            sentences.append(f"There the constraint {row.name!r} is violated.")
            break
        if best.success:
            optimum = best.cycle.standing.objective
            cost = (standing.objective - optimum) / max(abs(optimum), 0.03 * best.cycle.worth)
            success &= bool(cost <= _MOST_COST)
            here, there = (self.analyst.sense * own for own in (standing.objective, optimum))
            sentences.append(
                f"The chained models give it an objective of {here:.7g}, and have their optimum at "
                f"{there:.7g}: it is {abs(cost):.2%} {'worse' if cost > 0 else 'better'}."
            )
        else:
            sentences.append("No optimum of the chained models was found to compare it with.")
        message = " ".join(sentences) + _REMEDY * (not success)
        return replace(found, success=success, message=message), index_prices(
            self.analyst, best.cycle
        )
