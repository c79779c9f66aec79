"""The words, the table and the plots that say how a design was checked, from JSON data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mdao_rel.methods.sampling import METHODS
from mdao_rel.plots.plot import plot_from
from mdao_rel.results.markup import Html, figures, section, table, tag
from mdao_rel.surrogates.estimation import METHOD as SURROGATE

_MOST_PLOTS = 6
_AUDIT = (
    "A surrogate's estimate and interval come from its audit: fresh runs of the model beside the "
    "limit surface that it predicts. Six more lie to both sides, and deep in the region of failure."
)


def check_name(method: str) -> str:
    """The label of a checked estimate in a printout."""
    return "audited" if method == SURROGATE else "sampled"


def ways_checked(estimates: Iterable[Mapping[str, Any]]) -> str:
    known = {SURROGATE: "an audited surrogate"} | dict.fromkeys(METHODS, "sampling")
    methods = (estimate["sampled"]["method"] for estimate in estimates)
    return " and by ".join(sorted({known.get(own, f"the method {own!r}") for own in methods}))


def priced_estimates(data: Mapping[str, Any]) -> dict[str, Any]:
    """The estimates of the events with a failure cost, under names that no requirement has."""
    return {
        f"{name} (failure cost)": own["estimate"] for name, own in data.get("risks", {}).items()
    }


def how_checked(data: Mapping[str, Any]) -> Html:
    """Each requirement's method and runs, and the audits of those nearest their targets."""
    each = (data.get("reliability", {}) | priced_estimates(data)).items()
    if not (checked := {name: own for name, own in each if own.get("sampled")}):
        return Html("")
    rows, plots = [], []
    for name, own in checked.items():
        found = own["sampled"]
        error = "a bound" if found["cov"] is None else f"{found['cov']:.1%}"
        error = error if found["cov"] is not None or (found["interval"] or [1])[0] == 0 else ""
        audit = found.get("details", {}).get("audit_runs", "")
        rows.append([name, found["method"], error, found["evaluations"], audit])
        if audit and found["cov"] is not None:
            plot = replace(plot_from(found["plots"]["audit"]), title=f"Audit of {name}"[:60])
            plots.append((found["beta"] - (own["target_beta"] or found["beta"]), plot))
    head = ["requirement", "method", "c.o.v.", "model runs", "runs of its audit"]
    width = 5 if any(row[4] for row in rows) else 4
    nearest = [plot for _, plot in sorted(plots, key=lambda own: own[0])[:_MOST_PLOTS]]
    shared = " The requirements share the surrogate's runs." * (len(rows) > 1)
    note = tag("div", _AUDIT + shared, css="note") if width == 5 else ""
    listing = table(head[:width], (row[:width] for row in rows))
    return section("How it was checked", listing, note, figures(nearest))
