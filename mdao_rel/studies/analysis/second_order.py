"""Second-order estimates, for one mode or a series of them."""

from dataclasses import replace

import numpy as np

from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.methods.form.joint_point import is_series
from mdao_rel.methods.form.linearized import LinearizedEvent
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, run_together
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sorm import (
    FORMULAS,
    Paraboloid,
    does_not_apply,
    fit_paraboloid,
    misfit,
    second_order,
)
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis, design_points, report, require_finite

# A design point with less than this share of the probability is left at first order.
_NEGLIGIBLE = 1e-4
_TELLING_MISFIT = 1.3
_TELLING_DISAGREEMENT = 1.5


def analyze_sorm(analysis: Analysis, formula: str | None, search: str) -> Estimate:
    """By `formula`, or by the most accurate one that applies. `details` holds all that do."""
    if formula is not None and formula not in FORMULAS:
        raise unknown_name("SORM formula", formula, FORMULAS)
    if not is_series(analysis.event):
        raise InputError(
            f"SORM takes one mode or a series of them, not {analysis.label}. "
            "Use sampling: method='auto'."
        )
    limit_state, points = analysis.limit_state, design_points(analysis, search)
    linear = analysis.regions(points)
    first = linear.solve()
    searched = [k for k, plane in enumerate(linear.planes) if plane.status is Status.FOUND]
    curved = [k for k in searched if first.importance[k] > _NEGLIGIBLE]
    searches = [_fit(Margin(limit_state, linear.modes[k]), linear.planes[k]) for k in curved]
    fits = dict(zip(curved, run_together(limit_state, searches), strict=True))
    shapes = {k: paraboloid for k, (paraboloid, _) in fits.items()}
    outcomes = {name: _corrected(limit_state, linear, shapes, name) for name in FORMULAS}
    valid = {name: found for name, found in outcomes.items() if isinstance(found, LinearizedEvent)}
    chosen = formula or next(iter(valid), "breitung")
    if chosen not in valid:
        others = "".join(f"formula={name!r}, or " for name in valid)
        reason = str(outcomes[chosen])
        if not valid:
            reason = "No SORM formula applies. " + reason
        raise ConvergenceError(f"{reason} Use {others}sampling: method='auto'.")
    # Curvature is now counted, so the warning that first order ignores it must go.
    flat = {mode: [replace(point, bend=0.0) for point in found] for mode, found in points.items()}
    estimate = report(analysis, flat, valid[chosen], counts_all=True)
    require_finite(estimate, points)
    figures = {name: found.solve().pf for name, found in valid.items()}
    warnings = [found for found in outcomes.values() if isinstance(found, str)]
    if max(figures.values()) > _TELLING_DISAGREEMENT * min(figures.values()):
        warnings.append("The SORM formulas disagree, so none can be trusted. Check by sampling.")
    warnings += dict.fromkeys(
        f"A paraboloid fits {limit_state.names[linear.modes[k]]!r} poorly away from its design "
        "point, so the true probability may be far off. Check by sampling."
        for k, (_, gap) in fits.items()
        if first.importance[k] * abs(np.expm1(abs(gap))) > _TELLING_MISFIT - 1
    )
    return replace(
        estimate,
        method="sorm",
        sensitivity={},  # those of first order would pass for this index's own
        warnings=(*estimate.warnings, *warnings),
        details={**figures, "form": first.pf},
    )


def _fit(margin: Margin, point: DesignPoint) -> Search[tuple[Paraboloid, float]]:
    paraboloid = yield from fit_paraboloid(margin, point)
    return paraboloid, (yield from misfit(margin, point, paraboloid))


def _corrected(
    limit_state: LimitStateFunction,
    linear: LinearizedEvent,
    shapes: dict[int, Paraboloid],
    formula: str,
) -> LinearizedEvent | str:
    """The planes moved to hold their paraboloids' probability, or why the formula gives none."""
    planes = list(linear.planes)
    for k, shape in shapes.items():
        plane = planes[k]
        found = second_order(formula, plane.beta, shape.curvatures)
        if found is None:
            name = limit_state.names[linear.modes[k]]
            return does_not_apply(name, formula, plane.beta, shape.curvatures)
        planes[k] = replace(plane, value=plane.value + (found.beta - plane.beta) * plane.slope)
    return replace(linear, planes=planes)
