"""Several runs side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from mdao_rel.plots.plot import Plot, save_text
from mdao_rel.results.comparison_table import comparison_html, comparison_rows
from mdao_rel.results.markup import page
from mdao_rel.results.results import OptimizationResult
from mdao_rel.results.text import table


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several runs side by side. It prints as a table.

    Attributes
    ----------
    runs : mapping
        The results or recorded runs, by label.
    plot : Plot or None
        For a sweep, the objective against the target.
    """

    runs: Mapping[str, Any]
    plot: Plot | None = None

    def to_dict(self) -> dict[str, Any]:
        """Give the runs as JSON data.

        Returns
        -------
        dict
            Each run's data, by label.
        """
        return {
            label: run.to_dict() if isinstance(run, OptimizationResult) else run.data
            for label, run in self.runs.items()
        }

    def __str__(self) -> str:
        return "\n".join(table(comparison_rows(self.to_dict())))

    def _repr_html_(self) -> str:
        return comparison_html(self.to_dict(), self.plot)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table and the plot as one HTML page.

        Parameters
        ----------
        path : path
            The file, which is replaced if it exists.
        """
        save_text(path, page("Comparison of runs", self._repr_html_()))
