"""First-order estimates: finding an event's design points, and reporting them by name."""

from collections.abc import Mapping, Sequence

import numpy as np

from mdao_rel.arrays import unit
from mdao_rel.components.base import sensitivities
from mdao_rel.errors import ConvergenceError
from mdao_rel.events.algebra import Event
from mdao_rel.methods import searches
from mdao_rel.methods.first_order import first_order, horizon_of
from mdao_rel.methods.survey import Lead, at_origin, survey
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.models.variables import plain
from mdao_rel.studies.results import DesignPoint, Estimate

Points = Mapping[int, Sequence[searches.DesignPoint]]


def analyze_form(bound: BoundModel, event: Event, label: str) -> Estimate:
    margins = bound.at(bound.parameters.values)
    modes = [bound.modes.position[name] for name in event.names]
    origin = at_origin(margins)
    horizon = np.inf
    if len(modes) > 1:
        horizon = horizon_of(max(first_order(event, [origin[mode] for mode in modes]).beta, 0))
    points = survey(margins, dict.fromkeys(modes, Lead(horizon=horizon)))
    beta = first_order(event, [points[mode][0] for mode in modes]).beta
    if horizon_of(max(beta, 0)) > horizon + 1:  # the event is rarer than it looked
        points = survey(margins, dict.fromkeys(modes, Lead(horizon=horizon_of(beta))))
    estimate = estimate_from(bound, margins, event, points, label)
    if np.isinf(estimate.beta) and any(np.isinf(points[mode][0].beta) for mode in modes):
        state = "safe" if estimate.beta > 0 else "failed"
        raise ConvergenceError(
            f"{label!r} has no design point: the model stayed {state} wherever the search looked, "
            "out to 9 standard deviations and more. Check the safe range, and that the limit "
            "state depends on the random variables."
        )
    return estimate


def estimate_from(
    bound: BoundModel,
    margins: Margins,
    event: Event,
    points: Points,
    label: str,
    *,
    target_beta: float | None = None,
    is_confirmed: bool = True,
) -> Estimate:
    """The first-order estimate from each mode's nearest design point."""
    modes = np.array([bound.modes.position[name] for name in event.names])
    nearest = [points[mode][0] for mode in modes]
    standing = first_order(event, nearest)
    weights = standing.dbeta_dbeta
    worth = np.array([1 / point.slope if np.isfinite(point.beta) else 0.0 for point in nearest])
    gradient = (weights * worth) @ sensitivities(margins, modes, nearest)
    warnings = [*bound.differentiator.notes, *standing.warnings]
    if not is_confirmed:
        warnings.append("The design points were not confirmed, so this figure may be far off.")
    screened = [
        name
        for name, point in zip(event.names, nearest, strict=True)
        if is_confirmed and point.status is searches.Status.ESTIMATED
    ]
    for name, mode, importance in zip(event.names, modes, standing.importance, strict=True):
        if importance > 0.01 or len(modes) == 1:
            warnings += _doubts(name, points[mode])
    return Estimate(
        event=label,
        method="form",
        pf=standing.pf,
        beta=standing.beta,
        warnings=tuple(warnings),
        target_beta=target_beta,
        importance=dict(zip(event.names, map(float, standing.importance), strict=True)),
        mode_beta={
            name: point.beta
            for name, point in zip(event.names, nearest, strict=True)
            if name not in screened
        },
        screened=tuple(screened),
        design_points=tuple(
            named_point(bound, margins, name, point)
            for name, mode in zip(event.names, modes, strict=True)
            for point in points[mode]
            if point.status is searches.Status.FOUND
        ),
        variable_importance=_variable_importance(bound, margins, nearest, weights),
        sensitivity={name: plain(part) for name, part in bound.parameters.split(gradient).items()},
        evaluations=bound.evaluator.evaluations,
        gradient_evaluations=bound.evaluator.gradient_evaluations,
    )


def _doubts(name: str, points: Sequence[searches.DesignPoint]) -> list[str]:
    nearest, *others = points
    if np.isinf(nearest.beta):
        state = "failure" if nearest.beta > 0 else "safe state"
        return [f"No {state} of {name!r} was found; its index is taken as {nearest.beta}."]
    doubts = []
    if rivals := [f"{p.beta:.3g}" for p in others if abs(p.beta) < abs(nearest.beta) + 1]:
        doubts.append(
            f"{name!r} has further design points, of index {', '.join(rivals)}. Only the nearest "
            "is counted, so the true probability is likely to be higher."
        )
    if len(nearest.support) > 1:
        doubts.append(f"The design point of {name!r} lies on a kink, where first order is rough.")
    return doubts


def named_point(
    bound: BoundModel, margins: Margins, mode: str, point: searches.DesignPoint
) -> DesignPoint:
    u = point.beta * point.direction
    values = bound.inputs.layout.split(margins.scatter.to_x(u))
    inputs = {name: plain(values[name]) for name in bound.inputs.random_names}
    return DesignPoint(mode=mode, beta=point.beta, inputs=inputs, u=u, direction=point.direction)


def _variable_importance(
    bound: BoundModel,
    margins: Margins,
    points: Sequence[searches.DesignPoint],
    weights: np.ndarray,
) -> dict[str, float]:
    """Squared direction cosines, averaged over the modes by their weight in the index.

    They are taken before the inputs are decorrelated, so that they do not depend on their order.
    """
    cosines = unit(margins.scatter.to_own_normals(np.array([p.gradient for p in points])))
    shares = np.abs(weights) @ cosines**2
    return dict(zip(bound.inputs.labels, map(float, shares / (shares.sum() or 1.0)), strict=True))
