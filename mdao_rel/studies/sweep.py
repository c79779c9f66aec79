"""The same study optimised for one target after another."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.plots.plot import Plot, Series
from mdao_rel.records.writing import run_folder
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import FrozenDict, OptimizationResult


def run_sweep(
    indices: Mapping[str, float],
    optimize_for: Callable[..., OptimizationResult],
    options: dict[str, Any],
) -> Comparison:
    """Call `optimize_for(index, **options)` for each label, starting from the last good design."""
    folder = run_folder(options.pop("record", None), options.pop("overwrite", False))
    records = {label: folder and folder.inside(label.replace(" ", "-")) for label in indices}
    results = {}
    for label, index in indices.items():
        results[label] = result = optimize_for(index, record=records[label], **options)
        if result.success:
            options["start"] = result.design
    rows = sorted((indices[label], r.objective, r.success) for label, r in results.items())
    beta, cost, is_met = np.array(rows).T
    pf, met = special.ndtr(-beta), np.where(is_met, cost, np.nan)
    series = [Series("", pf, met), Series("" if is_met.all() else "optimum", pf, met, "points")]
    if not is_met.all():
        series.append(Series("target not met", pf, np.where(is_met, np.nan, cost), "points"))
    axes = "target probability of failure", "objective"
    plot = Plot("What reliability costs", *axes, series, log_x=True)
    comparison = Comparison(FrozenDict(results), plot)
    if folder is not None:
        comparison.save(folder.path / "sweep.html")
    return comparison
