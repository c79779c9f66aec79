"""Puts results and run folders side by side."""

from collections.abc import Mapping
from os import PathLike

from mdao_rel.errors import InputError
from mdao_rel.records.reading import RecordedRun, load_run
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import FrozenDict, OptimizationResult

Run = OptimizationResult | RecordedRun
Folder = str | PathLike[str]


def compare(*runs: Run | Folder | Mapping[str, Run | Folder]) -> Comparison:
    """Put several runs in one table.

    Parameters
    ----------
    *runs : OptimizationResult, RecordedRun, path or mapping
        Results, recorded runs or their folders. A dict of them gives them labels.

    Returns
    -------
    Comparison
        The runs side by side.

    Raises
    ------
    InputError
        If there is none, or one is of another kind.
    """
    labelled: dict[str, Run] = {}
    for given in runs:
        for label, run in given.items() if isinstance(given, Mapping) else [("", given)]:
            if isinstance(run, str | PathLike):
                label, run = label or str(run), load_run(run)
            if not isinstance(run, Run):
                raise InputError(f"Only results and run folders can be compared, not {run!r}.")
            own = run.path.name if isinstance(run, RecordedRun) else f"run {len(labelled) + 1}"
            label = label or own
            labelled[label + f" ({len(labelled) + 1})" * (label in labelled)] = run
    if not labelled:
        raise InputError("There is nothing to compare. Give results or run folders.")
    return Comparison(FrozenDict(labelled))
