"""The reliability of a given system over a mission."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_load_sharing.checks import check_distribution, not_among, quantiles
from mdao_rel_load_sharing.fragility import Fragility, Marginals
from mdao_rel_load_sharing.solver import MissionSolver, index_of
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission, check_pair

_CURVE_POINTS = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """A system at the end of a mission.

    `mttf` is the mean time, or number of loads, to the first failure of the system; kept
    strengths have none. `availability` and `unavailability` are the steady ones, with repair.
    `member_reliability` is, by kind, the probability that a member of the intact system survives
    one load; for the most loaded member, where they differ. `ignored` is the probability that the
    mission meets a load that the paper's rule ignores.
    """

    reliability: float
    pf: float
    beta: float
    mttf: float | None
    availability: float | None
    unavailability: float | None
    member_reliability: Mapping[str, float]
    ignored: float
    warnings: tuple[str, ...]
    plot: mr.Plot = field(repr=False)


def assess(system: LoadSharingSystem, mission: Mission, strengths: Mapping[str, Any]) -> Assessment:
    """Solve a system whose members have a distribution of strength, given by kind."""
    check_pair(system, mission)
    marginals, solver = marginals_of(system, strengths), MissionSolver(system, mission.rate)
    return warned(assess_with(solver, mission, Marginals(solver.states, marginals)))


def marginals_of(system: LoadSharingSystem, strengths: Mapping[str, Any]) -> list[Any]:
    if not isinstance(strengths, Mapping):
        raise mr.InputError(f"strengths is a dict with a distribution for each of {system.kinds}.")
    for kind in strengths.keys() - set(system.kinds):
        raise not_among("kind of member", kind, system.kinds)
    for kind in system.kinds:
        check_distribution(strengths.get(kind), f"The strength of {kind!r}")
        if np.ptp(quantiles(strengths[kind], np.array([-1.0, 1.0]))) == 0:
            raise mr.InputError(f"The strength of {kind!r} is a constant. Give it some scatter.")
    return [strengths[kind] for kind in system.kinds]


def warned(assessment: Assessment) -> Assessment:
    for text in assessment.warnings:
        warnings.warn(text, mr.ReliabilityWarning, stacklevel=3)
    return assessment


def assess_with(solver: MissionSolver, mission: Mission, fragility: Fragility) -> Assessment:
    spans = np.linspace(0, mission.length, _CURVE_POINTS + 1)[1:]
    spans = np.unique(np.ceil(spans)) if mission.loads else spans
    integral = solver.solve(fragility, spans)
    pf, reliability = integral.ends[-1].tolist()
    mttf, down = [*solver.long_run(integral)[0], None, None][:2]
    ignored, notes = solver.ignored(fragility, integral, mission.length), []
    if ignored > 0.25 * pf:
        notes.append(
            f"The paper's rule ignores loads that break several members at once, and the mission "
            f"meets one with probability {ignored:.3g}, against pf = {pf:.3g}. Compare with "
            "rule='redrawn'."
        )
    survives = (1 - solver.member_pf(fragility, integral)).tolist()
    label, axis = f"rule: {solver.system.rule}", "loads" if mission.loads else "time"
    style: Any = "points" if len(spans) < 10 else "line"
    curve = mr.Series(label, np.append(0, spans), np.append(1, integral.ends[:, 1]), style)
    return Assessment(
        reliability=reliability,
        pf=pf,
        beta=float(index_of(integral.ends[-1])),
        mttf=mttf,
        availability=None if down is None else 1 - down,
        unavailability=down,
        member_reliability=dict(zip(solver.system.kinds, survives, strict=True)),
        ignored=ignored,
        warnings=tuple(notes),
        plot=mr.Plot("Reliability over the mission", axis, "reliability", [curve]),
    )
