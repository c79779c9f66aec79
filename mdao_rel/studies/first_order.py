"""First-order estimates: finding an event's design points, and reporting them by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.components.base import index_gradients
from mdao_rel.errors import ConvergenceError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.methods import searches
from mdao_rel.methods.first_order import first_order, horizon_of, is_single_mode
from mdao_rel.methods.global_search import MOST_POINTS, global_survey
from mdao_rel.methods.joint_point import at_joint_points, cut_sets_of, is_same_plane, is_series
from mdao_rel.methods.linearized import Linearized
from mdao_rel.methods.survey import Lead, at_origin, survey
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.models.variables import plain
from mdao_rel.studies.results import DesignPoint, Estimate, Value

Points = Mapping[int, Sequence[searches.DesignPoint]]

# Curvature that changes a probability by more than this factor is worth a warning.
_TELLING_BEND = 1.5


def analyze_form(bound: BoundModel, event: Event, label: str, search: str = "local") -> Estimate:
    margins = bound.at(bound.parameters.values)
    points = design_points(bound, margins, event, search)
    if search == "local":
        estimate = joint_estimate(bound, margins, event, points, label)
    else:
        estimate = _global_estimate(bound, margins, event, points, label)
    require_finite(estimate, points)
    return estimate


def design_points(bound: BoundModel, margins: Margins, event: Event, search: str) -> Points:
    """The design points of each mode, nearest first; only a linearisation if it cannot matter."""
    if search not in ("local", "global"):
        raise unknown_name("search", search, ["local", "global"])
    modes = _modes_of(bound, event)
    if search == "global":
        return global_survey(margins, modes, in_series=is_series(event))
    origin = at_origin(margins)
    horizon = np.inf
    if len(modes) > 1:
        horizon = horizon_of(max(first_order(event, [origin[mode] for mode in modes]).beta, 0))
    points = survey(margins, dict.fromkeys(modes, Lead(horizon=horizon)))
    beta = first_order(event, [points[mode][0] for mode in modes]).beta
    if horizon_of(max(beta, 0)) > horizon + 1:  # the event is rarer than it looked
        points = survey(margins, dict.fromkeys(modes, Lead(horizon=horizon_of(beta))))
    return points


def require_finite(estimate: Estimate, points: Points) -> None:
    if np.isinf(estimate.beta) and any(np.isinf(found[0].beta) for found in points.values()):
        state = "safe" if estimate.beta > 0 else "failed"
        raise ConvergenceError(
            f"{estimate.event!r} has no design point: the model stayed {state} wherever the search "
            "looked, out to 9 standard deviations and more. Check the safe range, and that the "
            "limit state depends on the random variables; method='auto' can find a narrow region."
        )


def _modes_of(bound: BoundModel, event: Event) -> list[int]:
    return [bound.modes.position[name] for name in event.names]


def _nearest_planes(bound: BoundModel, event: Event, points: Points) -> Linearized:
    modes = _modes_of(bound, event)
    return Linearized(event, np.array(modes), [points[mode][0] for mode in modes])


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
    linear = _nearest_planes(bound, event, points)
    estimate = report(bound, margins, event, points, label, linear, is_confirmed=is_confirmed)
    return replace(estimate, target_beta=target_beta)


def joint_estimate(
    bound: BoundModel, margins: Margins, event: Event, points: Points, label: str
) -> Estimate:
    """As `estimate_from`, with modes that must fail together linearised where they do so."""
    linear = _jointly(margins, _nearest_planes(bound, event, points))
    return report(bound, margins, event, points, label, linear)


def _global_estimate(
    bound: BoundModel, margins: Margins, event: Event, points: Points, label: str
) -> Estimate:
    modes = _modes_of(bound, event)
    linear = _jointly(margins, Linearized.of_regions(event, modes, [points[m] for m in modes]))
    estimate = report(bound, margins, event, points, label, linear, counts_all=True)
    if not (is_single_mode(event) and len(linear.planes) > 1):
        return estimate
    # One mode's index is, by its definition, the distance to the nearest design point.
    nearest = estimate_from(bound, margins, event, points, label)
    return replace(
        estimate,
        beta=nearest.beta,
        sensitivity=nearest.sensitivity,
        details={"generalized_beta": estimate.beta},
    )


def _jointly(margins: Margins, linear: Linearized) -> Linearized:
    if is_series(linear.event):
        return linear
    if cut_sets_of(linear.event) is not None:
        return at_joint_points(margins, linear)
    origin = at_origin(margins)
    is_curved = any(
        abs(plane.bend) > 0.05 or not is_same_plane(plane, origin[mode])
        for mode, plane in zip(linear.modes, linear.planes, strict=True)
        if np.isfinite(plane.beta)
    )
    doubt = (
        "The event has a negation or too many cut sets, so its curved modes are taken at their "
        "own design points and not where they fail together. Check by sampling."
    )
    return replace(linear, warnings=(doubt,) * (is_curved and len(set(linear.modes)) > 1))


def report(
    bound: BoundModel,
    margins: Margins,
    event: Event,
    points: Points,
    label: str,
    linear: Linearized,
    *,
    is_confirmed: bool = True,
    counts_all: bool = False,
) -> Estimate:
    """The estimate for a linearised event. `counts_all` says that it holds every design point."""
    modes, standing = _modes_of(bound, event), linear.solve()
    nearest = {name: points[mode][0] for name, mode in zip(event.names, modes, strict=True)}
    importance = linear.by_mode(standing.importance, modes)
    warnings = [*bound.differentiator.notes, *standing.warnings, *linear.warnings]
    if not is_confirmed:
        warnings.append("The design points were not confirmed, so this figure may be far off.")
    screened = [
        name
        for name, point in nearest.items()
        if is_confirmed and point.status is searches.Status.ESTIMATED
    ]
    doubts = {
        event.names[k]: _doubts(event.names[k], points[modes[k]], counts_all)
        for k in np.argsort(-np.asarray(importance), kind="stable")
        if importance[k] > 0.01 or len(modes) == 1
    }
    warnings += _folded(doubts)
    weights = standing.dbeta_dbeta
    return Estimate(
        event=label,
        method="form",
        pf=standing.pf,
        beta=standing.beta,
        warnings=tuple(warnings),
        importance=dict(zip(event.names, map(float, importance), strict=True)),
        mode_beta={name: point.beta for name, point in nearest.items() if name not in screened},
        screened=tuple(screened),
        design_points=tuple(
            named_point(bound, margins, name, point)
            for name, mode in zip(event.names, modes, strict=True)
            for point in points[mode]
            if point.status is searches.Status.FOUND
        ),
        variable_importance=_variable_importance(bound, margins, linear.planes, weights),
        sensitivity=_sensitivity(bound, margins, linear, weights),
        evaluations=bound.evaluator.evaluations,
        gradient_evaluations=bound.evaluator.gradient_evaluations,
    )


def _sensitivity(
    bound: BoundModel, margins: Margins, linear: Linearized, weights: Array
) -> dict[str, Value]:
    planes = linear.planes
    if any(plane.on_jump for plane in planes):  # the model's slopes say nothing of a jump
        return {}
    gradient = weights @ index_gradients(margins, linear.modes, planes)
    parts = bound.parameters.split(gradient).items()
    return {name: plain(part * bound.inputs.unit_factor(name)) for name, part in parts}


def _doubts(name: str, points: Sequence[searches.DesignPoint], counts_all: bool) -> list[str]:
    nearest, *others = points
    if np.isinf(nearest.beta):
        state = "failure" if nearest.beta > 0 else "safe state"
        return [f"No {state} of {name!r} was found; its index is taken as {nearest.beta}."]
    doubts = []
    rivals = [f"{p.beta:.3g}" for p in others if abs(p.beta) < abs(nearest.beta) + 1]
    if rivals and not counts_all:
        doubts.append(
            f"{name!r} has further design points, of index {', '.join(rivals)}. Only the nearest "
            "is counted. Use verify=True or search='global', or give each way of failing its own "
            "limit state."
        )
    if len(points) >= MOST_POINTS:
        doubts.append(f"{name!r} has more design points than were counted. Check by sampling.")
    if len(nearest.support) > 1 or nearest.on_jump:
        where = "a jump" if nearest.on_jump else "a kink"
        doubts.append(f"The design point of {name!r} lies on {where}, where first order is rough.")
    if abs(nearest.bend) > np.log(_TELLING_BEND):
        way = "higher" if nearest.bend * nearest.beta > 0 else "lower"
        doubts.append(
            f"{name!r} is strongly curved at its design point, so its true probability may be "
            f"much {way} than first order gives. Check by sampling."
        )
    return doubts


def _folded(doubts: Mapping[str, list[str]]) -> list[str]:
    """Say a doubt that many modes share once, of the first of them."""
    alike: dict[str, list[str]] = {}
    for name, sentences in doubts.items():
        for sentence in sentences:
            alike.setdefault(sentence.replace(repr(name), ""), []).append(sentence)
    folded = []
    for first, *rest in alike.values():
        many = f"{first} The same holds for {len(rest)} modes that matter less."
        folded += [many] if len(rest) > 3 else [first, *rest]
    return folded


def named_point(
    bound: BoundModel, margins: Margins, mode: str, point: searches.DesignPoint
) -> DesignPoint:
    u = point.beta * point.direction
    x = margins.scatter.to_x(u)
    inputs = {name: plain(bound.inputs.as_named(name, x)) for name in bound.inputs.random_names}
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
