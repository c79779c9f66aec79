"""The fields of an `Estimate`, from what sampling or a surrogate has found."""

from typing import Any

import numpy as np

from mdao_rel.events.algebra import Event
from mdao_rel.methods.sampling import Sampled
from mdao_rel.models.bound import BoundModel
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.studies.analysis.over_time import plots_over_time, times_of
from mdao_rel.surrogates.assessment import Assessment
from mdao_rel.surrogates.estimation import METHOD
from mdao_rel.surrogates.learner import Learner

_SHARED = ("pf", "cov", "interval", "warnings")


def sampled_fields(found: Sampled, event: Event, bound: BoundModel) -> dict[str, Any]:
    shares = [] if found.estimator is None else found.estimator.importance.tolist()
    fields = {name: getattr(found, name) for name in (*_SHARED, "method", "failed_runs")}
    if found.estimator is not None:
        failures, weights = found.estimator.failures()
        fields["plots"] = plots_over_time(
            times_of(bound, event), failures.by_mode, weights, found.pf
        )
    return fields | {"importance": dict(zip(event.names, shares, strict=False))}


def audited_fields(
    found: Assessment, event: Event, bound: BoundModel, learner: Learner
) -> dict[str, Any]:
    fields = {name: getattr(found, name) for name in _SHARED}
    uses = learner.budget.uses
    details: dict[str, float] = {f"{use}_runs": uses[use] for use in ("learning", "guard")}
    details["audit_runs"] = len(found.true)
    plots = {"audit": _audit_plot(found)} if found.true else {}
    if (cloud := found.cloud) is not None and not cloud.level:
        failures, weights = cloud.failures()
        shares = np.minimum(weights @ (failures.by_mode <= 0), 1.0).tolist()
        fields["importance"] = dict(zip(event.names, shares, strict=True))
        plots |= plots_over_time(times_of(bound, event), failures.by_mode, weights, found.pf)
        details["surrogate_pf"] = cloud.pf
    failed = len(learner.broken)
    return fields | {"method": METHOD, "details": details, "plots": plots, "failed_runs": failed}


def _audit_plot(found: Assessment) -> Plot:
    both = np.array([found.predicted, found.true])
    ends = [np.nanmin(both), np.nanmax(both)]
    series = [
        Series("fresh runs", found.predicted, found.true, "points"),
        Series("no error", ends, ends, "dashed"),
    ]
    labels = "predicted margin, in deviations", "true margin, in deviations"
    return Plot("The surrogate's audit", *labels, series)
