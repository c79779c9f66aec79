"""The sections of a report on a result, each from JSON data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.plots.plot import plot_from
from mdao_rel.results.checks import how_checked, priced_estimates, ways_checked
from mdao_rel.results.markup import Html, figures, gauge, number, section, table, tag

Data = Mapping[str, Any]


def _warnings(estimate: Data) -> list[str]:
    return [*estimate["warnings"], *(estimate.get("sampled") or {}).get("warnings", ())]


def verdict(data: Data) -> Html:
    estimates = list(data.get("reliability", {}).values())
    if not data.get("finished", True):
        head = "The run did not finish."
    elif not data["success"]:
        head = "No acceptable design was found."
    elif not estimates:
        head = "The design meets its constraints."
    elif all(estimate.get("sampled") for estimate in estimates):
        head = f"The design meets its targets, checked by {ways_checked(estimates)}."
    else:
        head = "The design meets its targets to first order. It was not checked by sampling."
    objective = (data.get("definition") or {}).get("objective", {})
    line = ""
    if data.get("objective") is not None:
        name = f"{objective['name']} ({objective['sense']}d)" if objective else "Objective"
        line = f"{name}: {number(data['objective'], '.7g')} {objective.get('units') or ''}"
        if risks := data.get("risks"):
            risk = sum(own["expected_cost"] or 0 for own in risks.values())
            line = f"{line.rstrip()}, with {number(risk, '.7g')} for the risk of failure"
    warned = sum(len(_warnings(own)) for own in (*estimates, *priced_estimates(data).values()))
    what = f"{warned} warnings" if warned > 1 else "warning"
    caution = f" Read the {what} below." if warned else ""
    note = tag("div", data.get("message", ""), caution, css="note")
    css = "verdict" if data["success"] else "verdict failed"
    return tag("div", tag("strong", head), tag("div", line), note, css=css)


def _bound_state(x: float, lower: float, upper: float, is_met: bool) -> str:
    """NaN stands for no bound. One that `is_met` was judged by a scale that is not known here."""
    size = upper - lower if upper > lower else np.nanmax([*np.abs([x, lower, upper]), 1e-2])
    if not is_met and (lower - x > 1e-4 * size or x - upper > 1e-4 * size):
        return tag("strong", "violated")
    if lower == upper:
        return "equality"
    for side, end, room in (("lower", lower, x - lower), ("upper", upper, upper - x)):
        # A very wide range says little of what is near its small end.
        if room < 1e-4 * np.clip(abs(end), 1e-2 * size if upper > lower else size, size):
            return f"at {side} bound"
    return ""


def _against_bounds(values: Data, described: Data, is_met: bool) -> Iterator[list[Any]]:
    for name, value in values.items():
        flat, about = np.array(value, dtype=float).ravel(), described.get(name, {})
        entries = [name] if len(flat) == 1 else [f"{name}[{k}]" for k in range(len(flat))]
        labels = about.get("labels") or entries
        starts, lowers, uppers = (
            np.broadcast_to(np.array(about.get(key), dtype=float).ravel(), flat.shape)
            for key in ("start", "lower", "upper")
        )
        for label, x, start, lower, upper in zip(labels, flat, starts, lowers, uppers, strict=True):
            yield [
                label,
                number(float(x)),
                about.get("units") or "",
                *(number(None if np.isnan(end) else float(end)) for end in (lower, upper)),
                gauge((x - lower) / (upper - lower), filled=False) if upper > lower else "",
                _bound_state(x, lower, upper, is_met),
                "" if np.isnan(start) else number(float(start)),
            ]


def _bounds_table(kind: str, values: Data, described: Data, *, is_met: bool = False) -> Html:
    head = [kind, "value", "units", "lower", "upper", "", "", "started at"]
    rows = list(_against_bounds(values, described, is_met))
    kept = [k for k in range(len(head)) if any(row[k] not in ("", "—") for row in rows)]
    return table([head[k] for k in kept], ([row[k] for k in kept] for row in rows))


def design(data: Data) -> Html:
    definition = data.get("definition") or {}
    if not data.get("design"):
        return Html("")
    designed, about = definition.get("design_vars", {}), definition.get("constraints", {})
    pairs = definition.get("states", ())
    states = {name: labels for pair in pairs for name, labels in pair["variables"].items()}
    own = {name: v for name, v in data["design"].items() if name in designed or name not in states}
    values = data.get("constraints", {})
    tables = [_bounds_table("variable", own, designed)]
    tables.append(_bounds_table("constraint", values, about, is_met=data["success"]))
    solved = {name: value for name, value in data["design"].items() if name not in own}
    return section("Design", *tables, _states(solved, states, about, data.get("design_units", {})))


def _states(values: Data, labels: Data, constraints: Data, units: Data) -> Html:
    """The states at the means, folded away if they are as many as a trajectory has."""
    about = {}
    for name, value in values.items():
        bounds = constraints.get(f"{name}:bounds", {})
        is_whole = len(bounds.get("labels", ())) == np.size(value)
        about[name] = (
            {"units": units.get(name)} | (bounds if is_whole else {}) | {"labels": labels[name]}
        )
    listing = _bounds_table("state, at the means", values, about)
    count = sum(map(np.size, values.values()))
    return tag("details", tag("summary", f"{count} states"), listing) if count > 12 else listing


def _probability(estimate: Data | None) -> str:
    if not estimate:
        return "not checked"
    low, high = estimate.get("interval") or (None, None)
    if low == 0 and estimate["pf"] >= high:
        return f"below {number(high, '.2e')} (95%)"
    interval = "" if low is None else f" (95%: {number(low, '.2e')} to {number(high, '.2e')})"
    return number(estimate["pf"], ".3e") + interval


def _index(estimate: Data) -> str:
    beyond = "∞" if estimate["pf"] == 0 else "-∞"
    return beyond if estimate["beta"] is None else number(estimate["beta"], ".3f")


def _target_state(estimate: Data, target: float, success: bool) -> str:
    pf = ((sampled := estimate.get("sampled") or {}) or estimate)["pf"]
    low, high = sampled.get("interval") or (pf / (1.05 if sampled else 1.01), pf * 1.05)
    if low > target:
        return tag("strong", "missed")
    if high < target:
        return "met, with room"
    # Limits that merely hold the target may be too wide to tell.
    return "not confirmed" if sampled and not success else "met, active"


def requirements(data: Data) -> Html:
    estimates = data.get("reliability", {})
    if not estimates:
        return Html("")
    rows = []
    for name, estimate in estimates.items():
        target, sampled = float(special.ndtr(-estimate["target_beta"])), estimate.get("sampled")
        found = _probability(estimate), _index(estimate), _probability(sampled)
        state = _target_state(estimate, target, data["success"])
        if is_extrapolated(estimate.get("screened", ()), estimate.get("importance", {})):
            state += "; β is extrapolated"
        rows.append([name, f"{target:.3e}", f"{estimate['target_beta']:.3f}", *found, state])
    head = ["failure event", "target pf", "target β", "first-order pf", "β", "true pf", ""]
    return section("Requirements", table(head, rows), *_notes(estimates))


def _notes(estimates: Data) -> list[Html]:
    return [
        tag("div", tag("strong", f"{name}: "), warning, css="warning")
        for name, estimate in estimates.items()
        for warning in _warnings(estimate)
    ]


def failure_costs(data: Data) -> Html:
    if not (risks := data.get("risks")):
        return Html("")
    estimates = {name: own["estimate"] for name, own in risks.items()}
    rows = [
        [
            name,
            number(risks[name]["cost"]),
            _probability(estimate),
            _index(estimate),
            _probability(estimate["sampled"]),
            number(risks[name]["expected_cost"]),
        ]
        for name, estimate in estimates.items()
    ]
    head = ["failure event", "cost", "first-order pf", "β", "true pf", "expected cost"]
    return section("Failure costs", table(head, rows), *_notes(estimates))


def is_extrapolated(screened: Sequence[str], importance: Data) -> bool:
    """Whether an estimate rests on no search, because all of its modes were far from failure."""
    return len(screened) == len(importance) > 0


def largest(shares: Data, least: float = 0.001, most: int = 10) -> list[str]:
    """The names of the largest shares. Those that print alike keep their order."""
    ranked = sorted(shares, key=lambda name: -round(shares[name] or 0, 3))
    return [name for name in ranked if (shares[name] or 0) >= least][:most]


def shown_variables(shares: Data, least: float = 0.001, most: int = 10) -> dict[str, float]:
    """The largest shares, and then each array's other entries as one, lest a field go unseen."""
    shown, rest = {name: shares[name] for name in largest(shares, least, most)}, dict[str, float]()
    arrays = {name.partition("[")[0] for name in shown}
    for name, share in shares.items():
        if name not in shown and (array := name.partition("[")[0]) != name:
            label = f"the rest of {array}" if array in arrays else f"all of {array}"
            rest[label] = rest.get(label, 0.0) + (share or 0.0)
    return shown | {name: rest[name] for name in largest(rest, 0.01, most)}


def _likeliest_failure(estimate: Data) -> dict[str, float]:
    """The inputs at the design point of the leading mode, where one mode alone is a failure."""
    shares = estimate.get("importance", {})
    least = (estimate["beta"] or 0) - 1e-3
    points = [point for point in estimate.get("design_points", ()) if point["beta"] >= least]
    if not points or len(points) < len(estimate["design_points"]):
        return {}
    leading = max(points, key=lambda point: shares.get(point["mode"], 0))
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): float(entry)
        for name, value in leading["inputs"].items()
        for index, entry in np.ndenumerate(np.array(value, dtype=float))
    }


def _share(share: float) -> tuple[str, str]:
    return f"{share:.1%}", gauge(share, filled=True)


def drivers_of_risk(estimate: Data, units: Data) -> Html:
    """`units` are those of the model's random inputs, where they are known."""
    parts = []
    modes, variables = estimate.get("importance", {}), estimate.get("variable_importance", {})
    if len(modes) > 1:
        index = {name: number(estimate["mode_beta"].get(name), ".3f") for name in largest(modes)}
        rows = [[name, beta, *_share(modes[name])] for name, beta in index.items()]
        rest = f"Modes that matter less: {len(modes) - len(rows)}." * (len(modes) > len(rows))
        head = ["mode", "β", "has failed in", "of the failures"]
        parts.append(tag("div", table(head, rows), tag("div", rest, css="note")))
    if variables:
        likeliest = _likeliest_failure(estimate)
        rows = []
        for name, share in shown_variables(variables).items():
            value, own = number(likeliest.get(name), ".5g"), units.get(name.partition("[")[0])
            rows.append([name, *_share(share), f"{value} {own or ''}".strip()])
        head = ["random variable", "share", "of the variance", "at the likeliest failure"]
        width = 4 if likeliest else 3
        parts.append(table(head[:width], (row[:width] for row in rows)))
    plots = ((estimate.get("sampled") or estimate).get("plots") or {}).get("over_time")
    parts += [figures([plot_from(plots)])] if plots else []
    return tag("div", *parts, css="beside")


def risk(data: Data) -> Html:
    """The requirements that are far from their targets have no risk to explain."""
    near = {
        name: estimate
        for name, estimate in (data.get("reliability", {}) | priced_estimates(data)).items()
        if estimate["beta"] is not None
        and (estimate["target_beta"] is None or estimate["beta"] < estimate["target_beta"] + 1.5)
        and (len(estimate["importance"]) > 1 or estimate["variable_importance"])
    }
    units = (data.get("definition") or {}).get("model_units", {})
    blocks = [tag("div", tag("h3", name), drivers_of_risk(e, units)) for name, e in near.items()]
    if not blocks:
        return Html("")
    return section("What drives the risk", tag("div", *blocks, css="beside"))


def further_figures(data: Data) -> Html:
    values, plots = data.get("values", {}), data.get("plots", {})
    if not (values or plots):
        return Html("")
    listed = table([], ([name, number(value)] for name, value in values.items()))
    title = "Further figures" if "design" in data else "Results"
    return section(title, listed, figures(map(plot_from, plots.values())))


def result_html(data: Data) -> Html:
    """A result as tables, as a notebook shows it."""
    parts = verdict, design, requirements, failure_costs, how_checked, risk, further_figures
    return tag("div", *(part(data) for part in parts))


def estimate_html(estimate: Data) -> Html:
    rows = [[key, estimate[key]] for key in ("event", "method")] + [["pf", _probability(estimate)]]
    rows += [["β", _index(estimate)], *([n, number(v)] for n, v in estimate["details"].items())]
    rows += [["model runs", estimate["evaluations"]], ["failed runs", estimate["failed_runs"]]]
    warnings = (tag("div", warning, css="warning") for warning in estimate["warnings"])
    plots = figures(
        plot_from(own) for name, own in estimate["plots"].items() if name != "over_time"
    )
    return tag("div", table([], rows), *warnings, drivers_of_risk(estimate, {}), plots)
