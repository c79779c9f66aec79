"""What a study makes of an optimum: its verification, its result and its record."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import mdao_rel as mr
from mdao_rel_load_sharing.assessment import Assessment
from mdao_rel_load_sharing.checks import positive, whole
from mdao_rel_load_sharing.design import INDEX
from mdao_rel_load_sharing.modelling import component_name
from mdao_rel_load_sharing.simulation import loads_in
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission

# The model runs that one verifying simulation may take, by whether the model is vectorized.
_BUDGET = {True: 3e7, False: 3e5}


def missions_to_verify(
    system: LoadSharingSystem,
    mission: Mission,
    target: float,
    is_vectorized: bool,
    cov: float | None,
    runs: int | None,
) -> int:
    """As many missions as give the target's pf to this c.o.v., or as the runs allow."""
    failures = (0.02 if cov is None else positive(cov, "verify_cov")) ** -2
    budget = _BUDGET[is_vectorized] if runs is None else whole(runs, "verify_runs")
    loads = loads_in(mission)
    # Kept strengths are run only for a load that exceeds all before it.
    each = 1 + np.log1p(loads) if system.rule == "kept" else loads
    affordable = min(budget / (each * len(system.members)), max(budget, 1e8) / loads)
    return max(round(min(failures / special.ndtr(-target), affordable)), 1)


def mission_result(
    found: mr.OptimizationResult,
    assessed: Assessment,
    target: float,
    sampled: mr.Estimate | None,
) -> mr.OptimizationResult:
    """The result of the deterministic study, with its constraint restated as a requirement."""
    success = found.success
    message = found.message.replace(f"'{INDEX}'", "on the mission's index")
    if success:
        message = "The design meets the mission's target, with its members to first order."
    if success and assessed.ignored > 0.5:
        success, message = False, f"The design's reliability is not real. {assessed.warnings[0]}"
    elif success and sampled is not None:
        success, verdict = _verdict(sampled, target)
        message += f" {verdict}"
    assessed_as = {name: getattr(assessed, name) for name in ("pf", "beta", "warnings")}
    assessed_as |= {"target_beta": target, "sampled": sampled}
    estimate = mr.Estimate(event="mission", method="form", **assessed_as)
    figures: dict[str, Any] = {"mission reliability": assessed.reliability}
    for kind, value in assessed.member_reliability.items():
        figures[f"reliability of one {kind} under one load"] = value
    figures |= {"mean time to failure": assessed.mttf, "availability": assessed.availability}
    span = [0, np.max(assessed.plot.series[0].x)]
    line = mr.Series("target", span, [special.ndtr(target)] * 2, "dashed")
    figures["reliability"] = replace(assessed.plot, series=[*assessed.plot.series, line])
    constraints = {name: value for name, value in found.constraints.items() if name != INDEX}
    result = replace(found, success=success, message=message, constraints=constraints)
    result = replace(result, reliability={"mission": estimate})
    return with_figures(result, {name: v for name, v in figures.items() if v is not None})


def falls_short(sampled: mr.Estimate, target: float) -> bool:
    """Whether the simulation exceeds the required pf by more than its standard error."""
    required = special.ndtr(-target)
    return sampled.pf > required + np.sqrt(required * (1 - required) / sampled.details["missions"])


def _verdict(sampled: mr.Estimate, target: float) -> tuple[bool, str]:
    missions = sampled.details["missions"]
    if sampled.interval is not None and sampled.interval[0] > special.ndtr(-target):
        return False, f"But the simulation gives pf = {sampled.pf:.3g}. Check the members' model."
    if missions * special.ndtr(-target) < 10:
        return False, (
            f"But the {missions:.0f} missions within the budget are too few to verify it. "
            "Vectorize the model, or raise verify_runs."
        )
    return True, f"A simulation of {missions:,.0f} missions agrees."


def with_figures(
    result: mr.OptimizationResult, figures: Mapping[str, Any]
) -> mr.OptimizationResult:
    plots = {name: figure for name, figure in figures.items() if isinstance(figure, mr.Plot)}
    values = {name: figure for name, figure in figures.items() if name not in plots}
    return replace(result, values={**result.values, **values}, plots={**result.plots, **plots})


def refuse_taken(record: str | Path) -> None:
    """The core would refuse the folder only for the last loop, when most runs have been made."""
    if (Path(record).expanduser() / "result.json").exists():
        raise mr.InputError(
            f"{record} already holds a run. Name a new folder, or ask with overwrite=True."
        )


def complete_record(
    record: str | PathLike[str],
    result: mr.OptimizationResult,
    start: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Make the record of the last optimisation tell of the whole run, and report it again."""
    run = mr.load_run(record)
    run.data.update(result.to_dict())
    definition = run.data["definition"]
    given = {name: value for name, value in settings.items() if value is not None}
    definition["settings"].update(given, method=result.method)
    recorded, definition["design_vars"] = definition["design_vars"], {}
    for name, value in start.items():
        described = recorded[component_name(name)]
        labels = [label.replace(component_name(name), name) for label in described["labels"]]
        own = {"start": np.asarray(value).tolist(), "labels": labels}
        definition["design_vars"][name] = described | own
    text = json.dumps(run.data, indent=1, default=float) + "\n"
    (run.path / "result.json").write_text(text, encoding="utf-8")
    run.write_report()
