"""Second-order estimates, for one mode or a series of them."""

from dataclasses import replace

import numpy as np

from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.methods.joint_point import is_series
from mdao_rel.methods.linearized import Linearized
from mdao_rel.methods.searches import DesignPoint, Margin, Search, Status, run_together
from mdao_rel.methods.sorm import (
    FORMULAS,
    Paraboloid,
    does_not_apply,
    fit_paraboloid,
    misfit,
    second_order,
)
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.studies.first_order import design_points, report, require_finite
from mdao_rel.studies.results import Estimate

# A design point with less than this share of the probability is left at first order.
_NEGLIGIBLE = 1e-4
_TELLING_MISFIT = 1.3
_TELLING_DISAGREEMENT = 1.5


def analyze_sorm(
    bound: BoundModel, event: Event, label: str, formula: str | None, search: str
) -> Estimate:
    """By `formula`, or by the most accurate one that applies. `details` holds all that do."""
    if formula is not None and formula not in FORMULAS:
        raise unknown_name("SORM formula", formula, FORMULAS)
    if not is_series(event):
        raise InputError(
            f"SORM takes one mode or a series of them, not {label}. Use sampling: method='auto'."
        )
    margins = bound.at(bound.parameters.values)
    points = design_points(bound, margins, event, search)
    modes = [bound.modes.position[name] for name in event.names]
    linear = Linearized.of_regions(event, modes, [points[mode] for mode in modes])
    first = linear.solve()
    curved = [
        k
        for k, plane in enumerate(linear.planes)
        if plane.status is Status.FOUND and first.importance[k] > _NEGLIGIBLE
    ]
    searches = [_fit(Margin(margins, linear.modes[k]), linear.planes[k]) for k in curved]
    fits = dict(zip(curved, run_together(margins, searches), strict=True))
    shapes = {k: paraboloid for k, (paraboloid, _) in fits.items()}
    outcomes = {name: _corrected(margins, linear, shapes, name) for name in FORMULAS}
    valid = {name: found for name, found in outcomes.items() if isinstance(found, Linearized)}
    chosen = formula or next(iter(valid), "breitung")
    if chosen not in valid:
        others = "".join(f"formula={name!r}, or " for name in valid)
        reason = str(outcomes[chosen])
        if not valid:
            reason = "No SORM formula applies. " + reason
        raise ConvergenceError(f"{reason} Use {others}sampling: method='auto'.")
    # Curvature is now counted, so the warning that first order ignores it must go.
    flat = {mode: [replace(point, bend=0.0) for point in found] for mode, found in points.items()}
    estimate = report(bound, margins, event, flat, label, valid[chosen], counts_all=True)
    require_finite(estimate, points)
    figures = {name: found.solve().pf for name, found in valid.items()}
    warnings = [found for found in outcomes.values() if isinstance(found, str)]
    if max(figures.values()) > _TELLING_DISAGREEMENT * min(figures.values()):
        warnings.append("The SORM formulas disagree, so none can be trusted. Check by sampling.")
    warnings += dict.fromkeys(
        f"A paraboloid fits {margins.names[linear.modes[k]]!r} poorly away from its design point, "
        "so the true probability may be far off. Check by sampling."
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
    margins: Margins, linear: Linearized, shapes: dict[int, Paraboloid], formula: str
) -> Linearized | str:
    """The planes moved to hold their paraboloids' probability, or why the formula gives none."""
    planes = list(linear.planes)
    for k, shape in shapes.items():
        plane = planes[k]
        found = second_order(formula, plane.beta, shape.curvatures)
        if found is None:
            name = margins.names[linear.modes[k]]
            return does_not_apply(name, formula, plane.beta, shape.curvatures)
        planes[k] = replace(plane, value=plane.value + (found.beta - plane.beta) * plane.slope)
    return replace(linear, planes=planes)
