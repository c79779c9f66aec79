"""Several results as one table, with a column for each."""

from collections.abc import Mapping

import numpy as np

from mdao_rel.plots.plot import Plot
from mdao_rel.results.markup import Html, figures, number, table, tag
from mdao_rel.results.sections import Data


def _column(data: Data) -> dict[tuple[int, str], str]:
    """A run's figures by section and name, so that runs of different studies still line up."""
    settings = (data.get("definition") or {}).get("settings", {})
    cells = {
        (0, "success"): number(data.get("success")),
        (0, "method"): data.get("method", settings.get("method")),
        (0, "driver"): settings.get("driver"),
        (1, "objective"): data.get("objective") and number(data["objective"], ".7g"),
    }
    for name, value in data.get("design", {}).items():
        for index, entry in np.ndenumerate(np.array(value, dtype=float)):
            cells[2, name + (str(list(index)) if index else "")] = number(float(entry))
    for name, estimate in data.get("reliability", {}).items():
        cells[3, f"pf of {name}"] = number(estimate["pf"], ".3e")
        if estimate.get("sampled"):
            cells[4, f"sampled pf of {name}"] = number(estimate["sampled"]["pf"], ".3e")
    for name, own in data.get("risks", {}).items():
        cells[4, f"expected cost of {name}"] = number(own["expected_cost"])
    cells |= {(5, name): number(value) for name, value in data.get("values", {}).items()}
    cells[6, "model runs"] = data.get("evaluations")
    cells[6, "gradients"] = data.get("gradient_evaluations") or None
    return {key: str(cell) for key, cell in cells.items() if cell is not None}


def comparison_rows(runs: Mapping[str, Data]) -> list[list[str]]:
    columns = [_column(data) for data in runs.values()]
    keys = sorted(dict.fromkeys(key for column in columns for key in column), key=lambda k: k[0])
    return [["", *runs], *([key[1], *(column.get(key, "") for column in columns)] for key in keys)]


def comparison_html(runs: Mapping[str, Data], plot: Plot | None) -> Html:
    head, *rows = comparison_rows(runs)
    return tag("div", table(head, rows), figures([plot] if plot else []))
