"""From the loop's last state to estimates and a result, for a study or an element."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdao_rel.errors import warn
from mdao_rel.groups import thresholds
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.expected_cost import PricedSpace
from mdao_rel.models.bound import BoundModel
from mdao_rel.results.results import Estimate, EventRisk, OptimizationResult
from mdao_rel.studies.analysis.by_cases import with_cases_summed
from mdao_rel.studies.analysis.first_order import Analysis, nearest_estimate
from mdao_rel.studies.analysis.over_time import with_union_tried
from mdao_rel.studies.equalities import equality_warning, nominal_states
from mdao_rel.studies.failure_costs import split_estimates

Optimum = tuple[CycleState, dict[str, Estimate]]


def estimates_at(bound: BoundModel, state: CycleState) -> dict[str, Estimate]:
    """Each requirement's first-order estimate."""
    points, estimates = state.points, {}
    latest = {int(m): [p] for m, p in zip(points.constraints.modes, points.nearest, strict=True)}
    for c in points.constraints.declared:
        analysis = Analysis(bound, points.design, c.requirement, c.label)
        found = nearest_estimate(analysis, points.confirmed or latest, bool(points.confirmed))
        if points.confirmed:
            found = found if c.cost else with_cases_summed(analysis, found)
            found = with_union_tried(analysis, found, np.inf)
        shares = {"turning": state.alpha_shares[c.name]} if c.name in state.alpha_shares else {}
        estimates[c.name] = replace(found, target_beta=c.beta, details={**found.details, **shares})
    return estimates


def joint_corrections(
    state: CycleState, estimates: Mapping[str, Estimate], goals: Mapping[str, float]
) -> dict[str, float]:
    """New indices to require, where an estimate misses its goal or exceeds it at a cost.

    The driver sees each mode linearised at its own design point. Modes that must fail together
    belong at their joint one, so the driver's targets are offset by the difference.
    """
    corrected, tolerance = {}, thresholds.JOINT_TOLERANCE
    for name, goal in goals.items():
        joint, separate = estimates[name].beta, state.points.indices()[name]
        is_as_seen = max(abs(joint - separate), abs(state.points.required[name] - goal)) < tolerance
        is_costly = state.slack(name) < thresholds.ACTIVE_SLACK and joint > goal + tolerance
        if not is_as_seen and (joint < goal - tolerance or is_costly):
            corrected[name] = separate + float(np.clip(goal - joint, -1, 1))
    return corrected


def result_at(
    bound: BoundModel,
    space: DesignSpace,
    state: CycleState,
    estimates: Mapping[str, Estimate],
    method: str,
) -> OptimizationResult:
    design, evaluator = state.points.design, bound.evaluator
    responses = space.responses.values(design)
    states = nominal_states(bound, design)
    values = {v.declared.name: (v.read(design.p), v.units) for v in space.variables}
    values, bounds = {**values, **states}, {f"{name}:bounds" for name in states}
    if warning := equality_warning(bound, design):
        estimates = {n: replace(e, warnings=(warning, *e.warnings)) for n, e in estimates.items()}
        warn(warning, 4)
    objective = float(space.objective.read(responses)) if space.sense else np.nan
    risks: dict[str, EventRisk] = {}
    if isinstance(space, PricedSpace):
        plain, each = space.plain, [(risk, design) for risk in space.risks]
        factor = 1 / plain.variable.conversion_from(plain.units)[0] if plain else 1.0
        estimates, risks = split_estimates(estimates, each, factor)
        objective = float(plain.read(responses)) if plain else 0.0
        objective += space.sense * sum(own.expected_cost for own in risks.values())
    return OptimizationResult(
        success=state.success,
        message=f"{state.message} {warning}".rstrip(),
        objective=objective,
        design={name: value for name, (value, _) in values.items()},
        design_units={name: units for name, (_, units) in values.items() if units},
        reliability=estimates,
        risks=risks,
        constraints={
            c.declared.label: c.read(responses)
            for c in space.stated
            if c.declared.label not in bounds
        },
        method=method,
        cycles=state.driver_runs,
        failed_runs=evaluator.failed_runs,
        **evaluator.counts,
    )


def note_on_unused(labels: Sequence[str]) -> str:
    """A sentence for the result's message, if there are limit states that no requirement names."""
    listed = ", ".join(map(repr, labels))
    return f" No requirement names {listed}, which may fail freely." if labels else ""
