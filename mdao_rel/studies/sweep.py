"""The same study or hierarchy optimised for one target after another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import as_numbers
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.records.writing import run_folder
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import FrozenDict
from mdao_rel.studies.targets import target_index


def run_sweep(
    retargeted: Callable[[Mapping[str, float]], Any],
    names: Sequence[str],
    pfs: Sequence[float] | None,
    betas: Sequence[float] | None,
    requirement: str | None,
    options: dict[str, Any],
) -> Comparison:
    """Optimise what `retargeted` gives for each target, starting from the last good design.

    The target goes to one `requirement` among `names`, or else to all of them.
    """
    if (pfs is None) == (betas is None) or not np.asarray(betas if pfs is None else pfs).size:
        raise InputError("A sweep needs a list of targets, as either pf or beta.")
    if not names or requirement not in (None, *names):
        raise unknown_name("requirement", str(requirement), names)
    kind, given = ("beta", betas) if pfs is None else ("pf", pfs)
    indices = {f"{kind} {t:g}": target_index(**{kind: t}) for t in as_numbers(given, kind).ravel()}
    swept = names if requirement is None else [requirement]
    folder = run_folder(options.pop("record", None), options.pop("overwrite", False))
    records = {label: folder and folder.inside(label.replace(" ", "-")) for label in indices}
    results = {}
    for label, index in indices.items():
        study = retargeted(dict.fromkeys(swept, index))
        results[label] = result = study.optimize(record=records[label], **options)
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
