"""First-order estimates: finding a requirement's design points, and reporting them by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import ConvergenceError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.groups.requirement import Requirement
from mdao_rel.methods.form import searches
from mdao_rel.methods.form.confirmation import SearchPlan, at_origin, confirm_design_points
from mdao_rel.methods.form.first_order import index_gradients, planes_of
from mdao_rel.methods.form.global_search import MOST_POINTS, all_design_points
from mdao_rel.methods.form.joint_point import is_series, linearized_jointly
from mdao_rel.methods.form.linearized import LinearizedEvent
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.design import Design
from mdao_rel.results.results import DesignPoint, Estimate, Value
from mdao_rel.studies.analysis.input_doubts import doubts_about_inputs
from mdao_rel.variables import plain

# The design points of each mode, nearest first.
Points = Mapping[int, Sequence[searches.DesignPoint]]

# Curvature that changes a probability by more than this factor is worth a warning.
_TELLING_BEND = 1.5


@dataclass(frozen=True)
class Analysis:
    """A requirement over the modes of a model at one design. `label` is its text for the result."""

    bound: BoundModel
    design: Design
    requirement: Requirement
    label: str

    @property
    def event(self) -> Event:
        return self.requirement._event

    @property
    def limit_state(self) -> LimitStateFunction:
        return self.design.limit_state

    @property
    def modes(self) -> list[int]:
        return [self.bound.modes.position[name] for name in self.event.names]

    def regions(self, points: Points) -> LinearizedEvent:
        """The event in which each mode fails beyond any of its design points."""
        return LinearizedEvent.of_regions(self.event, self.modes, [points[m] for m in self.modes])


def analyze_form(analysis: Analysis, search: str) -> Estimate:
    points = design_points(analysis, search)
    estimate = (nearest_estimate if search == "local" else _global_estimate)(analysis, points)
    require_finite(estimate, points)
    return estimate


def design_points(analysis: Analysis, search: str) -> Points:
    """The design points of each mode; only a linearisation if the mode cannot matter."""
    if search not in ("local", "global"):
        raise unknown_name("search", search, ["local", "global"])
    limit_state, modes, requirement = analysis.limit_state, analysis.modes, analysis.requirement
    if search == "global":
        return all_design_points(limit_state, modes, in_series=is_series(analysis.event))

    def screening_index(points: Sequence[searches.DesignPoint]) -> float:
        index = requirement._first_order(*planes_of(points)).beta
        return requirement._screening_index(max(index, 0))

    def confirmed(farthest: float) -> Points:
        plans = dict.fromkeys(modes, SearchPlan(screening_index=farthest))
        return confirm_design_points(limit_state, plans)

    origin = at_origin(limit_state)
    first = screening_index([origin[mode] for mode in modes]) if len(modes) > 1 else np.inf
    points = confirmed(first)
    second = screening_index([points[mode][0] for mode in modes])
    return confirmed(second) if second > first + 1 else points  # it is rarer than it looked


def require_finite(estimate: Estimate, points: Points) -> None:
    if np.isinf(estimate.beta) and any(np.isinf(found[0].beta) for found in points.values()):
        state = "safe" if estimate.beta > 0 else "failed"
        raise ConvergenceError(
            f"{estimate.event!r} has no design point: the model stayed {state} wherever the search "
            "looked, out to 9 standard deviations and more. Check the safe range, and that the "
            "limit state depends on the random variables; method='auto' can find a narrow region."
        )


def nearest_estimate(analysis: Analysis, points: Points, is_confirmed: bool = True) -> Estimate:
    """The estimate from each mode's nearest design point."""
    requirement, planes = analysis.requirement, [points[mode][0] for mode in analysis.modes]
    modes, index = np.array(analysis.modes), requirement._first_order
    linear = LinearizedEvent(analysis.event, modes, planes, index=index)
    if is_confirmed:
        linear = requirement._refined(analysis.limit_state, linear)
    return report(analysis, points, linear, is_confirmed=is_confirmed)


def _global_estimate(analysis: Analysis, points: Points) -> Estimate:
    linear = linearized_jointly(analysis.limit_state, analysis.regions(points))
    estimate = report(analysis, points, linear, counts_all=True)
    if not (analysis.requirement._is_single_mode and len(linear.planes) > 1):
        return estimate
    # One mode's index is, by its definition, the distance to the nearest design point.
    nearest, details = nearest_estimate(analysis, points), {"generalized_beta": estimate.beta}
    return replace(estimate, beta=nearest.beta, sensitivity=nearest.sensitivity, details=details)


def report(
    analysis: Analysis,
    points: Points,
    linear: LinearizedEvent,
    *,
    is_confirmed: bool = True,
    counts_all: bool = False,
) -> Estimate:
    """The estimate for a linearised event. `counts_all` says that it holds every design point."""
    bound, names, modes = analysis.bound, analysis.event.names, analysis.modes
    found = linear.solve()
    nearest = {name: points[mode][0] for name, mode in zip(names, modes, strict=True)}
    importance = linear.by_mode(found.importance, modes)
    warnings = [*bound.runs.differentiator.notes, *found.warnings, *linear.warnings]
    warnings += doubts_about_inputs(
        bound.inputs, has_several_modes=len(modes) > 1 and any(p.cases for p in nearest.values())
    )
    if not is_confirmed:
        warnings.append("The design points were not confirmed, so this figure may be far off.")
    estimated = [name for name, p in nearest.items() if p.status is searches.Status.ESTIMATED]
    screened = estimated if is_confirmed else []
    # A requirement on one mode has nothing else to show, however far off that mode is.
    shown = screened if len(modes) == 1 and np.isfinite(found.beta) else []
    ranked = np.argsort(-np.asarray(importance), kind="stable")
    telling = [
        k for k in ranked if importance[k] > 0.01 or len(modes) == 1 or points[modes[k]][0].doubted
    ]
    doubts = {names[k]: _doubts(names[k], points[modes[k]], counts_all) for k in telling}
    weights = found.dbeta_dbeta
    return Estimate(
        event=analysis.label,
        method="form",
        pf=found.pf,
        beta=found.beta,
        warnings=(*warnings, *_folded(doubts)),
        importance=dict(zip(names, map(float, importance), strict=True)),
        mode_beta={
            name: point.beta
            for name, point in nearest.items()
            if name in shown or name not in screened
        },
        screened=tuple(screened),
        design_points=tuple(
            _named_point(analysis, name, point)
            for name, mode in zip(names, modes, strict=True)
            for point in points[mode][: 1 if points[mode][0].cases else None]
            if point.status is searches.Status.FOUND or name in shown
        ),
        variable_importance=_variable_importance(analysis, linear.planes, weights),
        sensitivity=_sensitivity(analysis, linear, weights),
        **bound.evaluator.counts,
    )


def _sensitivity(analysis: Analysis, linear: LinearizedEvent, weights: Array) -> dict[str, Value]:
    if any(plane.on_jump for plane in linear.planes):  # the model's slopes say nothing of a jump
        return {}
    gradient = weights @ index_gradients(analysis.limit_state, linear.modes, linear.planes)
    parts, inputs = analysis.bound.parameters.split(gradient), analysis.bound.inputs
    # A threshold's probability moves with its input's moments, which no slope of the model shows.
    triggers = {t.name.partition("[")[0] for p in linear.planes for b in p.branches for t in b}
    known = {name: part for name, part in parts.items() if name.partition(":")[0] not in triggers}
    return {name: plain(part * inputs.unit_factor(name)) for name, part in known.items()}


def _doubts(name: str, points: Sequence[searches.DesignPoint], counts_all: bool) -> list[str]:
    nearest, *others = points
    doubts = []
    if nearest.cases:
        names = _listed(nearest.doubted)
        rough = f"{name!r} may fail in more cases of {names} than were counted. Check by sampling."
        lead, main = nearest.cases[0], others[0]
        is_main = np.isfinite(main.beta) and not lead.case
        return [rough] * bool(nearest.doubted) + (
            _doubts(name, others, counts_all) if is_main else []
        )
    if nearest.doubted:
        doubts.append(
            f"{name!r} has no slope to {_listed(nearest.doubted)}, but farther out there is an "
            "effect that is not counted. Check by sampling, or use verify=True."
        )
    if nearest.branches:
        inputs = _listed([trigger.name for branch in nearest.branches for trigger in branch])
        return [
            *doubts,
            f"{name!r} has no slope to {inputs}, but jumps farther out. That branch is counted, as "
            "if its threshold were fixed. If it moves with other inputs, check by sampling.",
        ]
    if np.isinf(nearest.beta):
        state = "failure" if nearest.beta > 0 else "safe state"
        return [*doubts, f"No {state} of {name!r} was found; its index is taken as {nearest.beta}."]
    close = [f"{p.beta:.3g}" for p in others if abs(p.beta) < abs(nearest.beta) + 1]
    if close and not counts_all:
        doubts.append(
            f"{name!r} has further design points, of index {', '.join(close)}. Only the nearest "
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


def _listed(names: Sequence[str]) -> str:
    return " or ".join(map(repr, dict.fromkeys(names)))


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


def _named_point(analysis: Analysis, mode: str, point: searches.DesignPoint) -> DesignPoint:
    u, margins = (
        point.u if point.is_equivalent else point.beta * point.alpha,
        analysis.design.searched,
    )
    if point.cases:
        u, margins = point.cases[0].point.u, margins.given(point.cases[0].case)
    x, inputs = margins.transform.to_x(u), analysis.bound.inputs
    values = {name: plain(inputs.as_named(name, x)) for name in inputs.random_names}
    return DesignPoint(mode=mode, beta=point.beta, inputs=values, u=u, direction=point.alpha)


def _variable_importance(
    analysis: Analysis, points: Sequence[searches.DesignPoint], weights: Array
) -> dict[str, float]:
    """Squared direction cosines, averaged over the modes by their weight in the index.

    They are taken before the inputs are decorrelated, so that they do not depend on their order.
    """
    u, gradients = np.array([(point.u, point.gradient) for point in points]).swapaxes(0, 1)
    shares = np.abs(weights) @ unit(analysis.design.transform.importance_vectors(u, gradients)) ** 2
    labels = analysis.bound.inputs.labels
    return dict(zip(labels, map(float, shares / (shares.sum() or 1.0)), strict=True))
