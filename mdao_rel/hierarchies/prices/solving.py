"""From a bound hierarchy to its result: coordination by prices, and then any verification."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.coordinator import Coordinator, Outcome
from mdao_rel.hierarchies.prices.couplings import Couplings
from mdao_rel.hierarchies.prices.descent import Cycle
from mdao_rel.hierarchies.prices.movable import movable_hierarchy
from mdao_rel.hierarchies.prices.result import Coordination, assemble, index_prices, posed
from mdao_rel.hierarchies.structure import Drivers
from mdao_rel.models.design import Design
from mdao_rel.results.hierarchy import HierarchyResult
from mdao_rel.studies.candidate import Candidate
from mdao_rel.studies.checks import Verification
from mdao_rel.studies.failure_costs import require_positive_cost
from mdao_rel.studies.goals import Goals


def _within(view: View) -> Callable[[Outcome], Design]:
    return lambda outcome: view.within(outcome.verdict.standing.p)


def solve(
    analyst: Analyst,
    p: Array,
    drivers: Drivers,
    verification: Verification | None,
    work_dir: str,
    method: str,
    watch: Callable[[Cycle], None] = lambda cycle: None,
    finish: Callable[[Cycle], None] = lambda cycle: None,
) -> HierarchyResult:
    """`watch` is shown every cycle, and `finish` the final design with its confirmed points."""
    coordinator = Coordinator(analyst, drivers, work_dir, watch)

    def candidate(outcome: Outcome) -> Candidate[Outcome]:
        estimates = outcome.verdict.estimates
        indices = {name: own.beta for name, own in estimates.items()}
        # An index that has no price is free to fall, however near its target it stands.
        costly = {row.name for row, _ in outcome.cycle.plan.prices.rows}
        slacks = {
            n: 0.0
            if n in costly and outcome.success and own < outcome.goals[n] + 0.1
            else own - outcome.goals[n]
            for n, own in indices.items()
        }
        pose = partial(posed, analyst, outcome.verdict)
        found = Candidate(
            outcome, outcome.success, outcome.message, estimates, indices, slacks, pose
        )
        if verification is None:
            return found
        return replace(found, movable=movable_hierarchy(coordinator, outcome, candidate))

    def again(outcome: Outcome, goals: Mapping[str, float]) -> Candidate[Outcome]:
        return candidate(coordinator.retargeted(outcome, {**outcome.goals, **goals}))

    requirements = [demand.constraint for demand in analyst.demands.values()]
    views, priced = analyst.views, analyst.whole.risks
    quantiles = [(own, _within(v)) for v in views for own in v.responses.quantiles.values()]
    risks = [(own, _within(analyst.demands[name].view)) for name, own in priced.items()]
    goals = Goals(quantiles, risks, requirements, again)
    goals.forget()
    for name, risk in priced.items():
        require_positive_cost(risk, analyst.demands[name].view.within(p))
    found = candidate(coordinator.optimize(p, {own.name: own.beta for own in requirements}))
    found = goals.reached(found, verification)
    cycle, verdict, couplings = found.state.cycle, found.state.verdict, Couplings(analyst)
    finish(replace(cycle, standing=verdict.standing))
    gaps = couplings.targets(cycle) - couplings.first_order(cycle.standing.p)
    responses, multipliers = couplings.moments(cycle.standing.p), couplings.multipliers(cycle)
    history = np.array(coordinator.history)
    errors = {"largest violation": history[:, 1], "gain that is left": history[:, 2]}
    coupled, prices = (couplings.layout, responses, gaps, multipliers), index_prices(analyst, cycle)
    return assemble(
        analyst,
        verdict.standing,
        found,
        Coordination(method, history[:, 0], errors, *coupled, prices),
    )
