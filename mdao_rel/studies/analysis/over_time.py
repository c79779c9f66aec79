"""Limit states over time: the probability of any failure up to each instant.

First order joins a plane for each instant. Many planes can make a shape that the model does not
have, so such a union is tried against the model.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.groups.requirement import EventRequirement
from mdao_rel.methods.form.joint_point import is_series
from mdao_rel.methods.form.searches import snapped
from mdao_rel.models.bound import BoundModel
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis

_DRAWS, _TRIALS = 4000, 24
# So many modes that matter make a union worth trying, and so large a share of errors a warning.
MANY_MODES, _TELLING_SHARE = 8, 0.25
# Plain draws meet failure often enough from this probability up.
_COMMON = 0.05


def times_of(bound: BoundModel, event: Event) -> Array | None:
    """The instant of each mode, for a series over an output that is as long as a field in time."""
    lines = [field.points for field, _, _ in bound.inputs.fields if field.points.ndim == 1]
    if not lines or len(event.names) < 2 or not is_series(event):
        return None
    rows = bound.modes.rows[[bound.modes.position[name] for name in event.names]]
    for part in bound.outputs.slices.values():
        alike = [own for own in lines if len(own) == part.stop - part.start]
        is_within = part.start <= rows.min() and rows.max() < part.stop
        if is_within and alike and all(np.array_equal(own, alike[0]) for own in alike):
            return np.asarray(alike[0][rows - part.start])
    return None


def plots_over_time(
    times: Array | None, margins: Array, weights: Array, pf: float
) -> dict[str, Plot]:
    """From weighted failures, with their margins as (failures, modes)."""
    if times is None or not len(weights):
        return {}
    first = np.where(margins > 0, times.max(), times).min(axis=1)
    instants = np.unique(times)
    shares = np.bincount(np.searchsorted(instants, first), weights, len(instants)).cumsum()
    curve = Series("any failure so far", instants, pf * shares / shares[-1])
    return {"over_time": Plot("Failure up to each instant", "time", "probability", [curve])}


def with_union_tried(analysis: Analysis, estimate: Estimate, fewest_modes: float) -> Estimate:
    """A first-order estimate of a series, with its plot over time and the doubts of trials."""
    times, names = times_of(analysis.bound, analysis.event), analysis.event.names
    nearest = {p.mode: p for p in estimate.design_points[::-1] if np.isfinite(p.beta)}
    count = sum(share > 0.01 for share in estimate.importance.values())
    is_worth_it = times is not None or (count >= fewest_modes and is_series(analysis.event))
    is_worth_it &= isinstance(analysis.requirement, EventRequirement)
    if not (is_worth_it and nearest and estimate.pf > 0):
        return estimate
    beta = np.array([nearest[n].beta if n in nearest else np.inf for n in names])
    alpha = np.array(
        [
            nearest[n].direction if n in nearest else np.zeros(analysis.limit_state.size)
            for n in names
        ]
    )
    rng = np.random.default_rng(0)
    u, weights = _failures_of_planes(beta, alpha, rng)
    plots = plots_over_time(times, beta - u @ alpha.T, weights, estimate.pf)
    doubts = []
    if analysis.limit_state.cases is None:
        failing = u[rng.choice(len(u), _TRIALS, p=weights)]
        if (wrong := 1 - _share_that_fails(analysis, failing)) >= _TELLING_SHARE:
            doubts.append(_doubt(f"{wrong:.0%} of a sample of its failures are safe", "lower"))
        plain = rng.standard_normal((_DRAWS, alpha.shape[1]))
        safe = plain[(beta - plain @ alpha.T).min(axis=1) > 0][:_TRIALS]
        if estimate.pf > _COMMON and len(safe) == _TRIALS:
            missed = _share_that_fails(analysis, safe)
            if missed * _TRIALS > 2 and missed * (1 - estimate.pf) > _TELLING_SHARE * estimate.pf:
                doubts.append(_doubt(f"{missed:.0%} of a sample of its safe points fail", "higher"))
    return replace(
        estimate,
        plots=plots,
        warnings=(*doubts, *estimate.warnings),
        **analysis.bound.evaluator.counts,
    )


def _failures_of_planes(beta: Array, alpha: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Weighted draws from a union of half-spaces, after Owen, Maximov and Chertkov (2019)."""
    logs = special.log_ndtr(-beta)
    planes = rng.choice(len(beta), _DRAWS, p=special.softmax(logs))
    u = rng.standard_normal((_DRAWS, alpha.shape[1]))
    depth = -special.ndtri_exp(logs[planes] + np.log(rng.uniform(1e-12, 1, _DRAWS)))
    u += (depth - (u * alpha[planes]).sum(axis=1))[:, None] * alpha[planes]
    weights = 1 / np.maximum((u @ alpha.T >= beta).sum(axis=1), 1)
    return u, weights / weights.sum()


def _share_that_fails(analysis: Analysis, u: Array) -> float:
    margins = analysis.limit_state.values(snapped(u))[:, analysis.modes]
    return float(1 - np.mean((margins > 0).all(axis=1)))


def _doubt(finding: str, way: str) -> str:
    return (
        f"First order's planes do not have the shape of the model: {finding} in the model. The "
        f"true probability may be much {way}. Use sampling or a surrogate, or verify=True."
    )
