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
    """The reliability of a load-sharing system over a mission.

    Attributes
    ----------
    reliability : float
        The probability of surviving the whole mission without ever being down.
    pf : float
        One minus `reliability`, accurate even where it is very small.
    beta : float
        The generalised reliability index of `pf`.
    mttf : float or None
        The mean time, or number of loads, to the first failure of the system. It is infinite beyond
        1e100, and None for kept strengths.
    availability, unavailability : float or None
        The steady-state probabilities that the system is up and down. They are None without repair.
    member_reliability : mapping of str to float
        By kind, the probability that a member of the intact system survives one load. Where members
        of a kind carry different shares, it is that of the most loaded.
    ignored : float
        The probability that the mission meets a load that would break several members at once,
        which ``rule="paper"`` ignores. It is 0 under the other rules.
    warnings : tuple of str
        The doubts about the result.
    plot : mdao_rel.Plot
        The reliability against the time or the number of loads.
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
    """Compute the reliability of a system whose members have known distributions of strength.

    Strengths that are drawn anew for each load make the system a Markov chain, as in Bala
    Subramaniyan, Pan and Du (2019). With kept strengths only the mission's largest load counts. A
    random load is integrated by quadrature, and nothing is sampled.

    Parameters
    ----------
    system : LoadSharingSystem
        The members, their load and the rules by which they share it.
    mission : Mission
        The loads that the system has to survive.
    strengths : mapping of str to distribution
        For each kind of member, the distribution of the load that one member can carry: an
        `mdao_rel.Distribution` or a frozen continuous one of `scipy.stats`. It must have a positive
        median and some scatter.

    Returns
    -------
    Assessment
        The reliability at the end of the mission, its curve, and the long-run figures.

    Raises
    ------
    InputError
        If a kind has no valid strength, or if the system has too many states or no exact model, as
        with repair of kept strengths. `simulate` handles such systems.
    ConvergenceError
        If the integral over the load does not settle, because the strengths scatter far less than
        the load.

    Warns
    -----
    ReliabilityWarning
        If the loads that ``rule="paper"`` ignores are more than a quarter as likely as failure.

    Examples
    --------
    Each of two bolts fails under half the load with p = Phi(-2), and under all of it with
    probability 0.5. The pair therefore fails with probability p**2 + 2 p (0.5 - p), which is
    0.0222.

    >>> import mdao_rel as mr
    >>> import mdao_rel_load_sharing as ls
    >>> pair = ls.LoadSharingSystem({"bolt": 2}, load=100, rule="kept")
    >>> round(ls.assess(pair, ls.Mission(loads=1), {"bolt": mr.Normal(100, 25)}).pf, 4)
    0.0222
    """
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
