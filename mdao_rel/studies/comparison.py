"""Several runs side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from mdao_rel.errors import InputError
from mdao_rel.plots.plot import Plot, save_text
from mdao_rel.reports.comparison import comparison_html, comparison_rows
from mdao_rel.reports.markup import page
from mdao_rel.studies.records import RecordedRun, load_run
from mdao_rel.studies.results import FrozenDict, OptimizationResult
from mdao_rel.studies.summary import table

Run = OptimizationResult | RecordedRun


@dataclass(frozen=True, eq=False)
class Comparison:
    """Runs by label. It prints as a table, and a sweep has a `plot` of cost against target."""

    runs: Mapping[str, Run]
    plot: Plot | None = None

    def to_dict(self) -> dict[str, Any]:
        """Each run as JSON data."""
        return {
            label: run.data if isinstance(run, RecordedRun) else run.to_dict()
            for label, run in self.runs.items()
        }

    def __str__(self) -> str:
        return "\n".join(table(comparison_rows(self.to_dict())))

    def _repr_html_(self) -> str:
        return comparison_html(self.to_dict(), self.plot)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table and the plot as one HTML page."""
        save_text(path, page("Comparison of runs", self._repr_html_()))


def compare(
    *runs: Run | str | PathLike[str] | Mapping[str, Run | str | PathLike[str]],
) -> Comparison:
    """Put results, recorded runs or their folders in one table. A dict gives them labels."""
    labelled: dict[str, Run] = {}
    for given in runs:
        for label, run in given.items() if isinstance(given, Mapping) else [("", given)]:
            if isinstance(run, str | PathLike):
                label, run = label or str(run), load_run(run)
            if not isinstance(run, Run):
                raise InputError(f"Only results and run folders can be compared, not {run!r}.")
            label = label or (
                run.path.name if isinstance(run, RecordedRun) else f"run {len(labelled) + 1}"
            )
            labelled[label + f" ({len(labelled) + 1})" * (label in labelled)] = run
    if not labelled:
        raise InputError("There is nothing to compare. Give results or run folders.")
    return Comparison(FrozenDict(labelled))
