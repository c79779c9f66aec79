"""Warns where a parent's index suffers from taking a skewed response as normal."""

from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.cascade.gaps import Solvers
from mdao_rel.hierarchies.cascade.solver import ElementSolver
from mdao_rel.results.results import Estimate

# An error in an index that changes a probability near 1e-3 by more than a third.
_TELLING = 0.1


def _received_cumulants(solver: ElementSolver, solvers: Solvers) -> dict[str, Array]:
    """The third cumulant of each random response that an element receives, in its own units."""
    cumulants = {}
    for name, (child, output) in solver.element.received.items():
        if solvers[child].design.exact.size:
            variable = solver.element.bound.inputs.variable(name)
            units = solvers[child].element.bound.output(output).units
            factor = variable.conversion_from(units)[0]
            cumulants[variable.name] = factor**3 * _cumulant(solvers[child], output, solvers)
    return cumulants


def _cumulant(solver: ElementSolver, output: str, solvers: Solvers) -> Array:
    """From the distance between mean and median, and from the children's through the slopes."""
    bound, responses, design = solver.element.bound, solver.element.space.responses, solver.design
    entries = design.exact.with_modes(bound.entries_of([output]))
    median = entries.values(np.zeros((1, entries.size)))[0]
    starts = [responses.locate(f"{output}:{moment}")[1] for moment in ("mean", "std")]
    mean, std = np.add.outer(starts, np.arange(len(median)))
    values, slopes = responses.values(design), responses.jacobian(design)[mean]
    cumulant: Array = 6 * (values[mean] - median) * values[std] ** 2
    for name, below in _received_cumulants(solver, solvers).items():
        cumulant += slopes[:, bound.parameters.slices[name]] ** 3 @ below
    return cumulant


def with_skew_warning(estimate: Estimate, solver: ElementSolver, solvers: Solvers) -> Estimate:
    """Move each response by its Cornish-Fisher term at the design point, and see the index."""
    if not (estimate.design_points and solver.element.received):
        return estimate
    point = min(estimate.design_points, key=lambda point: point.beta)
    inputs, transform, changes = solver.element.bound.inputs, solver.design.transform, {}
    for name, cumulant in _received_cumulants(solver, solvers).items():
        places = inputs.positions(name).ravel()
        std = transform.deviations[np.isin(transform.columns, places)]
        variance = np.where(std > 0, std**2, np.inf)
        squares = (transform.to_x(point.u)[places] - transform.means[places]) ** 2 / variance
        shift = cumulant / (6 * variance) * (squares - 1)
        changes[name] = float(np.ravel(estimate.sensitivity.get(name, 0 * shift)) @ shift)
    change = sum(changes.values())
    # Far above its target, an index may be wrong without harm.
    is_near = estimate.beta + min(change, 0) < (estimate.target_beta or 0) + 0.5
    if not (abs(change) > _TELLING and is_near):
        return estimate
    warning = (
        f"The response {max(changes, key=lambda name: abs(changes[name]))!r} is skewed but taken "
        f"as normal, so the true index is {'higher' if change > 0 else 'lower'}, by roughly "
        f"{abs(change):.1g}. Check the design with as_study().analyze, or use method='all-in-one'."
    )
    return replace(estimate, warnings=(*estimate.warnings, warning))
