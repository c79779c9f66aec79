"""Gathers a hierarchy's result at one analysed design, however that was found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.errors import warn
from mdao_rel.events.algebra import series
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.binding import Element
from mdao_rel.hierarchies.prices.analysis import Analyst, Demand
from mdao_rel.hierarchies.prices.confirmation import Verdict
from mdao_rel.hierarchies.prices.descent import Cycle
from mdao_rel.hierarchies.prices.rows import Standing
from mdao_rel.methods.form.first_order import event_first_order, planes_of
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.results.hierarchy import HierarchyResult
from mdao_rel.results.results import Estimate, FrozenDict, OptimizationResult, Value, split_figures
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.candidate import Candidate
from mdao_rel.studies.equalities import equality_warning, nominal_states
from mdao_rel.studies.failure_costs import split_estimates
from mdao_rel.studies.optimum import note_on_unused
from mdao_rel.variables import Layout, plain


@dataclass(frozen=True)
class Coordination:
    """What a method says of its cycles and its couplings.

    `errors` are in tolerances, and `prices` are those of each requirement's index in each element.
    """

    method: str
    objectives: Array
    errors: Mapping[str, Array]
    couplings: Layout
    responses: Array
    gaps: Array
    multipliers: Array
    prices: Mapping[tuple[str, str], float]


def posed(analyst: Analyst, verdict: Verdict, asked: ReliabilityConstraint) -> AnalysisProblem:
    """A requirement at a confirmed design, for a sampler."""
    view = analyst.demands[asked.name].view
    problem = AnalysisProblem(view, view.within(verdict.standing.p), asked.requirement, asked.label)
    problem._points = verdict.points[asked.name]
    return problem


def index_prices(analyst: Analyst, cycle: Cycle) -> dict[tuple[str, str], float]:
    """What a unit of each requirement's indices costs in each element."""
    prices: dict[tuple[str, str], float] = {}
    for row, price in cycle.plan.prices.rows:
        if row.is_mode:
            mode = analyst.demands[row.name].constraint.requirement.modes[row.key.entry]
            key = row.name, mode.partition(".")[0]
            prices[key] = prices.get(key, 0.0) + price * row.slope
    return prices


def assemble(
    analyst: Analyst, standing: Standing, found: Candidate[Any], coordination: Coordination
) -> HierarchyResult:
    chain, message, estimates = analyst.whole.chain, found.message, dict(found.estimates)
    message += note_on_unused([f"{e.name}.{label}" for e in chain.top_down for label in e.unused])
    for view in analyst.views:
        if warning := equality_warning(view, view.within(standing.p)):
            warn(warning, 4)
            message += f" {warning}"
            for name, own in estimates.items():
                if set(view.owners) & set(analyst.demands[name].view.cone):
                    estimates[name] = replace(own, warnings=(warning, *own.warnings))
    priced = analyst.whole.risks
    designs = [(own, analyst.demands[n].view.within(standing.p)) for n, own in priced.items()]
    estimates, risks = split_estimates(estimates, designs)
    objective = sum(part.value for part in standing.parts if part.name not in priced)
    objective += sum(own.expected_cost for own in risks.values())
    found, figures = replace(found, message=message, estimates=estimates), _plots(coordination)
    each = {
        e.name: _own_result(analyst, e, standing.p, found, coordination) for e in chain.top_down
    }
    for name, result in each.items():
        own_risks = {n.partition(".")[2]: r for n, r in risks.items() if n.startswith(f"{name}.")}
        each[name] = replace(result, risks=own_risks)
    for element in chain.top_down:
        element.bound.evaluator.check_cache()
        for summarize in chain.structure.elements[element.name].study._summaries:
            figures |= {f"{element.name}.{n}": v for n, v in summarize(each[element.name]).items()}
    values, plots = split_figures(figures)

    def gathered(kind: str) -> dict[str, Any]:
        return {f"{e}.{n}": v for e, r in each.items() for n, v in getattr(r, kind).items()}

    def by_coupling(flat: Array) -> dict[str, Value]:
        return {name: plain(part) for name, part in coordination.couplings.split(flat).items()}

    # What an element receives, or shares under another's name, is no part of the design.
    given = {f"{e.name}.{own.declared.name}" for e in chain.top_down for own in e.variables}
    given -= analyst.design.variables.keys()
    units = {name: own.units for name, own in coordination.couplings.variables.items()}
    units |= {name: own.units or own.variable.units for name, (own, _) in chain.paying.items()}
    connections: dict[str, tuple[str, ...]] = {}
    for c in chain.structure.connections:
        connections[c.label] = (*connections.get(c.label, ()), f"{c.target}.{c.input}")
    return HierarchyResult(
        success=found.success,
        message=message,
        objective=float(analyst.sense * objective),
        design={n: value for n, value in gathered("design").items() if n not in given},
        design_units={n: own for n, own in gathered("design_units").items() if n not in given},
        reliability=estimates,
        risks=risks,
        constraints=gathered("constraints"),
        method=coordination.method,
        cycles=len(coordination.objectives),
        evaluations=chain.count(lambda own: own.evaluations),
        gradient_evaluations=chain.count(lambda own: own.gradient_evaluations),
        failed_runs=chain.count(lambda own: own.failed_runs),
        values=values,
        plots=plots,
        responses=by_coupling(coordination.responses),
        targets=by_coupling(coordination.responses + coordination.gaps),
        gaps=by_coupling(coordination.gaps),
        multipliers=by_coupling(coordination.multipliers),
        budgets={
            n: _budget(analyst, analyst.demands[n], standing, coordination) for n in estimates
        },
        element_objectives={name: each[name].objective for name in chain.paying},
        element_evaluations={e.name: e.bound.evaluator.evaluations for e in chain.top_down},
        units={name: own for name, own in units.items() if own},
        parents={e.name: chain.structure.elements[e.name].parent for e in chain.top_down},
        connections=connections,
    )


def _own_result(
    analyst: Analyst, element: Element, p: Array, found: Candidate[Any], coordination: Coordination
) -> OptimizationResult:
    """An element's part, as its own summaries expect it."""
    whole, bound = analyst.whole, element.bound
    view, design = whole.views[element.name], whole.element_at(element, p)
    responses, states = view.responses.values(view.within(p)), nominal_states(bound, design)

    def read(own: Quantity) -> Value:
        start = view.responses.locate(whole.chain.output_name(element, own.declared.name))[1]
        return replace(own, places=start + own.entries.ravel()).read(responses)

    values = {v.declared.name: (v.read(design.p), v.units) for v in element.variables} | states
    stated = (
        c for c in element.constraints if c.declared.label.removesuffix(":bounds") not in states
    )
    own: dict[str, Estimate] = {
        r.name: found.estimates[f"{element.name}.{r.name}"]
        for r in element.requirements
        if r.cost is None
    }
    return OptimizationResult(
        success=found.success,
        message=found.message,
        objective=np.nan if element.objective is None else float(read(element.objective)),
        design={name: value for name, (value, _) in values.items()},
        design_units={name: units for name, (_, units) in values.items() if units},
        reliability=own,
        constraints={c.declared.label: read(c) for c in stated},
        method=coordination.method,
        cycles=len(coordination.objectives),
        failed_runs=bound.evaluator.failed_runs,
        **bound.evaluator.counts,
    )


def _budget(
    analyst: Analyst, demand: Demand, standing: Standing, coordination: Coordination
) -> FrozenDict:
    """In series an element's share is that of the sum of all `pf`, and else that of the slopes."""
    own, places = demand.constraint, dict[str, list[int]]()
    beta, alpha = planes_of(analyst.planes(demand, standing.points, standing.p))
    beta = beta.clip(-MAX_INDEX, MAX_INDEX)
    for k, mode in enumerate(own.requirement.modes):
        places.setdefault(mode.partition(".")[0], []).append(k)
    pf = {}
    for name, rows in places.items():
        event = series(*(own.requirement.modes[k] for k in rows))
        pf[name] = float(special.ndtr(-event_first_order(event, beta[rows], alpha[rows]).beta))
    weights = pf
    if demand.budget is not None and not demand.budget.is_series:
        slopes = np.abs(own.requirement._first_order(beta, alpha).dbeta_dbeta)
        weights = {name: float(slopes[rows].sum()) for name, rows in places.items()}
    total, shares = sum(weights.values()), {}
    for name in places:
        share = weights[name] / total if total else 1 / len(places)
        price = coordination.prices.get((own.name, name), 0.0)
        shares[name] = FrozenDict(pf=pf[name], share=share, price=price)
    return FrozenDict(shares)


def _plots(coordination: Coordination) -> dict[str, Any]:
    cycles = np.arange(1, len(coordination.objectives) + 1)
    objective = Series("sum over the elements", cycles, coordination.objectives)
    errors = [Series(n, cycles, np.where(e > 0, e, np.nan)) for n, e in coordination.errors.items()]
    errors.append(Series("tolerance", cycles[[0, -1]], [1, 1], "dashed"))
    return {
        "history": Plot("Objective during the coordination", "cycle", "objective", [objective]),
        "convergence": Plot(
            "The stopping tests", "cycle", "multiples of the tolerance", errors, log_y=True
        ),
    }
