"""A run's report: one file, with the verdict first."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mdao_rel.plots.plot import Plot, Series, Style
from mdao_rel.results import sections
from mdao_rel.results.checks import how_checked
from mdao_rel.results.hierarchy_sections import hierarchy_html
from mdao_rel.results.markup import Html, figures, number, page, section, table, tag
from mdao_rel.results.sections import Data

# For each iteration: the objective, the design by name, and the requirements' indices by name.
History = Sequence[tuple[float, Mapping[str, Any], Mapping[str, float]]]

_MOST_LINES = 7
_MOST_POINTS = 500
_LINKS = {"n2.html": "N2 diagram of the formulation", "model_n2.html": "N2 diagram of the model"}


def _history_plots(history: History, definition: Data) -> Iterator[Plot]:
    shown = np.unique(np.linspace(0, len(history) - 1, _MOST_POINTS).round().astype(int))
    objectives, designs, indices = zip(*(history[k] for k in shown), strict=True)
    # A population jumps about, and lines between its members would only hide them.
    style: Style = "points" if len(history) > 300 else "line"
    about, axis = definition["objective"], "design tried"
    label = about["name"] + f", {about['units']}" * bool(about.get("units"))
    yield Plot("Objective", axis, label, [Series(label, shown, objectives, style)])
    requirements = definition.get("requirements", {})
    slacks = {n: np.array([at[n] for at in indices]) - r["beta"] for n, r in requirements.items()}
    nearest = [n for n in sorted(slacks, key=lambda n: slacks[n][-1]) if slacks[n][-1] < 3]
    if nearest:
        lines = nearest[: _MOST_LINES - 1]
        series = [Series(name, shown, np.clip(slacks[name], -6, 6), style) for name in lines]
        series.append(Series("target", shown[[0, -1]], [0, 0], "dashed"))
        label = "β above its target (cut off at ±6)"
        yield Plot("Reliability as the driver saw it", axis, label, series)
    shares: dict[str, Any] = {}
    for name, variable in definition.get("design_vars", {}).items():
        values = np.array([np.ravel(design[name]) for design in designs])
        lower, upper = (np.array(variable[end], dtype=float) for end in ("lower", "upper"))
        with np.errstate(invalid="ignore", divide="ignore"):
            percent = 100 * (values - lower) / (upper - lower)
            shares |= dict(zip(variable["labels"], percent.T, strict=True))
    moved = [name for name, share in shares.items() if np.isfinite(share).all()]
    moved.sort(key=lambda name: -np.ptp(shares[name]))
    if moved:
        title = "Design variables" + " that moved most" * (len(moved) > _MOST_LINES)
        series = [Series(n, shown, shares[n], style) for n in shares if n in moved[:_MOST_LINES]]
        yield Plot(title, axis, "% of the way from lower to upper bound", series)


def _history(history: History, definition: Data) -> Html:
    if len(history) < 2 or "objective" not in definition:
        return Html("")
    return section("Iteration history", figures(_history_plots(history, definition)))


def _rounded(text: str) -> str:
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.6g}", text)


def _assumptions(definition: Data) -> Html:
    if not definition.get("random_vars"):
        return Html("")
    marginals = [
        [
            ", ".join(
                name + (r["indices"] or "") for name in (r["name"], *r.get("also_feeds", ()))
            ),
            _rounded(r["distribution"])[:300],
            "" if r.get("centre") is None else number(r["centre"]),
            r["units"] or "",
        ]
        for r in definition["random_vars"]
    ]
    head = ["random variable", "distribution", "centred on", "units"]
    head = [word * any(marginal[k] for marginal in marginals) for k, word in enumerate(head)]
    correlations = definition.get("correlations", ())
    kinds = {"spearman": " (Spearman)", "kendall": " (Kendall)"}
    correlated = (
        [c["a"], c["b"], number(c["rho"]) + kinds.get(c.get("kind"), "")]
        for c in correlations
        if np.any(c["rho"])
    )
    joined = (
        [", ".join(c["names"]), c["family"], number(c["tau"]), number(c["df"])]
        for c in definition.get("copulas", ())
    )
    copulas = table(["joined by a copula", "family", "Kendall's tau", "degrees of freedom"], joined)
    modes = definition.get("limit_states", {}).items()
    limits = ([name, f"{mode['fails']} {number(mode['limit'])}"] for name, mode in modes)
    requirements = definition.get("requirements", {}).items()
    events = [[name, r["event"][:600]] for name, r in requirements if r["event"] != name]
    folded = tag("summary", "Limits of the modes"), table(["mode", "fails at or"], limits)
    random = table(head, marginals), table(["correlation of", "with", ""], correlated)
    failure = table(["requirement", "fails when"], events), tag("details", *folded)
    pairs = definition.get("states", ())
    solved = [[", ".join(pair["solves"]), ", ".join(pair["variables"])] for pair in pairs]
    held = [[name, "nothing: it holds at the means only"] for name in definition.get("held", ())]
    equalities = table(["equality", "met in every run by"], solved + held)
    return section("Assumptions", *random, copulas, equalities, *failure)


def _provenance(data: Data, links: Sequence[str]) -> Html:
    settings = dict((data.get("definition") or {}).get("settings", {}))
    settings.pop("gradient_free", None)
    rows = {
        "case settings": (data.get("case") or {}).get("settings"),
        **{name.replace("_", " "): value for name, value in settings.items()},
        "model runs": data.get("evaluations"),
        "model gradients": data.get("gradient_evaluations"),
        "failed model runs": data.get("failed_runs") or None,
        "cycles": data.get("cycles"),
        "started": data.get("started"),
        "versions": data.get("versions"),
    }
    known = ([name, number(value)] for name, value in rows.items() if value not in (None, {}))
    anchors = (Html(f'<p><a href="{name}">{_LINKS[name]}</a></p>') for name in links)
    return section("How it was run", table([], known), *anchors)


def report_html(
    data: Data,
    history: History,
    name: str,
    links: Sequence[str] = (),
    element_links: Mapping[str, str] | None = None,
) -> str:
    definition, case = data.get("definition") or {}, data.get("case") or {}
    is_analysis = data.get("finished") and "objective" not in data
    if not data.get("finished", True) and history:
        data = {**data, "design": history[-1][1]}
    body = [
        tag("p", case.get("summary", ""), css="note"),
        "" if is_analysis else sections.verdict(data),
        *(tag("div", warning, css="warning") for warning in data.get("warnings", ())),
        sections.design(data),
        sections.requirements(data),
        sections.failure_costs(data),
        how_checked(data),
        hierarchy_html(data, element_links),
        sections.risk(data),
        sections.further_figures(data),
        _history(history, definition),
        _assumptions(definition),
        _provenance(data, links),
    ]
    return page(f"Reliability report: {case.get('name', name)}", "\n".join(body))
