"""Results as text."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mdao_rel.results.checks import check_name
from mdao_rel.results.sections import is_extrapolated, largest, shown_variables

_MOST_SHOWN = 8
_largest = partial(largest, least=0.005, most=_MOST_SHOWN)


def words_for(value: Any) -> str:
    if isinstance(value, np.ndarray):
        entries = [f"{entry:.6g}" for entry in value.ravel()[:_MOST_SHOWN]]
        return "  ".join(entries) + f"  ... ({value.size} entries)" * (value.size > _MOST_SHOWN)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def table(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _drivers_of_risk(estimate: Any, said: str = "") -> list[str]:
    lines = []
    if len(estimate.importance) > 1:
        shares, index = estimate.importance, {n: f"{b:.3f}" for n, b in estimate.mode_beta.items()}
        rows = [[name, index.get(name, ""), f"{shares[name]:.1%}"] for name in _largest(shares)]
        lines += table([["mode", "beta", "has failed when the system fails"], *rows], "  ")
        if rest := len(estimate.importance) - len(rows):
            lines.append(f"  and {rest} more that matter less")
    if shares := shown_variables(estimate.variable_importance, 0.005, _MOST_SHOWN):
        lines.append("  variables: " + ", ".join(f"{n} {shares[n]:.0%}" for n in shares))
    return lines + [f"  warning: {warning}" for warning in estimate.warnings if warning not in said]


def _runs(result: Any) -> str:
    gradients = result.gradient_evaluations
    failed = f" ({result.failed_runs} failed)" * bool(result.failed_runs)
    supplied = f", and {gradients} gradients" * bool(gradients)
    return f"Model runs: {result.evaluations}{failed}{supplied}"


def _figures(estimate: Any) -> list[str]:
    figures = [f"pf {estimate.pf:.3e}", f"beta {estimate.beta:.4f}", ""]
    if estimate.cov == np.inf and estimate.pf >= max(estimate.interval or [0]):  # only a bound
        figures = [f"pf below {estimate.pf:.3e}", f"beta above {estimate.beta:.2f}", "(95%)"]
    elif estimate.interval is not None:
        figures[2] = "95% within {:.3e} to {:.3e}".format(*estimate.interval)
    elif is_extrapolated(estimate.screened, estimate.importance):
        figures[2] = "extrapolated, as failure is so far off"
    if estimate.failed_runs:
        figures[2] += f", counting {estimate.failed_runs} failed runs"
    return figures


def estimate_text(estimate: Any) -> str:
    rows = [[estimate.method, *_figures(estimate)]]
    rows += [[name, words_for(value), "", ""] for name, value in estimate.details.items()]
    head = [f"Event: {estimate.event}", *table(rows, "  ")]
    return "\n".join([*head, *_drivers_of_risk(estimate), _runs(estimate)])


def _estimates(estimate: Any, said: str, *first_rows: list[str]) -> list[str]:
    rows, warnings = [*first_rows, ["first order", *_figures(estimate)]], []
    if estimate.sampled is not None:
        rows.append([check_name(estimate.sampled.method), *_figures(estimate.sampled)])
        warnings = [f"  warning: {warning}" for warning in estimate.sampled.warnings]
    return table(rows, "  ") + _drivers_of_risk(estimate, said) + warnings


def result_text(result: Any) -> str:
    lines = [f"{'Success' if result.success else 'FAILED'}. {result.message}", ""]
    risk = sum(own.expected_cost for own in result.risks.values())
    share = f", with {risk:.7g} for the risk of failure" * bool(result.risks)
    lines += [f"Objective: {result.objective:.7g}{share}", "Design"]
    units = result.design_units
    lines += table([[n, words_for(v), units.get(n, "")] for n, v in result.design.items()], "  ")
    if result.constraints:
        lines.append("Constraints, at the means")
        lines += table([[name, words_for(v)] for name, v in result.constraints.items()], "  ")
    for name, estimate in result.reliability.items():
        target = ["target", f"pf {estimate.target_pf:.3e}", f"beta {estimate.target_beta:.4f}", ""]
        lines += ["", f"Requirement: {name}", *_estimates(estimate, result.message, target)]
    for name, own in result.risks.items():
        product = f"  cost {own.cost:.6g} x pf {own.pf:.3e} = {own.expected_cost:.6g}"
        lines += ["", f"Failure cost: {name}", product, *_estimates(own.estimate, result.message)]
    if result.values:
        lines += ["", *table([[name, words_for(value)] for name, value in result.values.items()])]
    return "\n".join([*lines, "", f"{_runs(result)} ({result.method}, {result.cycles} cycles)"])
