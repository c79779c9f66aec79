"""The static system and the two chains as OpenMDAO components."""

from typing import Any

import numpy as np
import openmdao.api as om
from scipy import stats

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, positive, whole
from mdao_rel_load_sharing.fragility import STRENGTH_INDICES, CaseIndices, Fragility, StrengthTable
from mdao_rel_load_sharing.solver import Integral, MissionSolver, index_of
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission, check_pair


class MissionComp(om.ExplicitComponent):
    """What the three components share. A subclass says which loads come."""

    def initialize(self) -> None:
        self.options.declare("system", types=LoadSharingSystem, recordable=False)
        self.options.declare(
            "given",
            default="strength",
            values=("strength", "member_beta"),
            desc="The input. `strength` has a row for each kind: the loads that it carries with "
            "the indices STRENGTH_INDICES. `member_beta`, for a constant load, has the index of "
            "each of `load_cases`.",
        )
        self.options.declare("units", default=None, desc="The units of the load and the strength.")

    def _plan(self) -> tuple[MissionSolver, Array, bool]:
        """The solver, the numbers of loads or the times, and whether to give long-run figures."""
        raise NotImplementedError

    def setup(self) -> None:
        self._solver, self._spans, self._long = self._plan()
        self._latest: tuple[Array, Any] | None = None
        system, given = self.options["system"], self.options["given"]
        if given == "strength":
            row = system._nominal_load * (2 - 0.2 * np.array(STRENGTH_INDICES))
            self.add_input(given, np.tile(row, (len(system.kinds), 1)), units=self.options["units"])
        else:
            self.add_input(given, np.full(len(self.load_cases), 3.0))
        for name in ("pf", "reliability", "beta"):
            self.add_output(name, shape=len(self._spans))
        for name in ("mttf", "unavailability")[: self._solver.long_run_count * self._long]:
            self.add_output(name)
        if self._long and system.repair:
            self.add_output("availability")
        self.declare_partials("*", given)

    @property
    def load_cases(self) -> list[tuple[str, float]]:
        """The load cases that the entries of the input `member_beta` are for, in their order.

        Returns
        -------
        list of (str, float)
            For each case, the kind of member and the load that it carries.

        Raises
        ------
        InputError
            If the system's load is random.
        """
        return load_cases(self._plan()[0])

    def _solve(self, inputs: Any) -> tuple[Fragility, Integral, list[float], list[Array]]:
        """A pure function of the input, remembered only so that the partials need not repeat it."""
        given, solver = self.options["given"], self._solver
        if self._latest is None or not np.array_equal(self._latest[0], inputs[given]):
            values = inputs[given].copy()
            fragility = fragility_of(solver, given, values)
            integral = solver.solve(fragility, self._spans)
            long_run = solver.long_run(integral) if self._long else ([], [])
            self._latest = values, (fragility, integral, *long_run)
        return self._latest[1]

    def compute(self, inputs: Any, outputs: Any) -> None:
        _, integral, long_run, _ = self._solve(inputs)
        outputs["pf"], outputs["reliability"] = integral.ends.T
        outputs["beta"] = index_of(integral.ends)
        for name, value in zip(("mttf", "unavailability"), long_run, strict=False):
            outputs[name] = value
        if len(long_run) > 1:
            outputs["availability"] = 1 - long_run[1]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        (fragility, integral, _, slopes), given = self._solve(inputs), self.options["given"]
        jacobian = self._solver.jacobian(fragility, integral, slopes)
        to_pf, others = np.split(jacobian, [len(self._spans)])
        partials["pf", given], partials["reliability", given] = to_pf, -to_pf
        partials["beta", given] = -to_pf / stats.norm.pdf(index_of(integral.ends))[:, None]
        for name, row in zip(("mttf", "unavailability"), others, strict=False):
            partials[name, given] = row
        if len(others) > 1:
            partials["availability", given] = -others[1]


class StaticSystemComp(MissionComp):
    """The reliability of a load-sharing system under one load and the cascade that it starts.

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if an option is invalid, or the system is too large or has no exact model.
    ConvergenceError
        In a run, if the input is not finite, a row of `strength` does not rise, or the integral
        over the load does not settle.

    Notes
    -----
    The options are:

    system : LoadSharingSystem
        The system. It has no repair, and its rule is ``"kept"`` or ``"redrawn"``, which agree for
        one load.
    given : {"strength", "member_beta"}, default "strength"
        Which of the two inputs describes the members.
    units : str, optional
        The units of the load and of the input `strength`.

    The input is one of:

    strength : ndarray
        A row for each of the system's `kinds`: the loads that one member carries with the
        reliability indices `STRENGTH_INDICES`. Each row must rise.
    member_beta : ndarray
        For a constant load only, the reliability index of each of `load_cases`.

    The outputs, which have analytic partials, are:

    pf, reliability, beta : float
        The probabilities of failure and of survival, and the generalised reliability index.

    Examples
    --------
    Each of two bolts fails under half the load with p = Phi(-2), and under all of it with
    probability 0.5. The pair therefore fails with probability p**2 + 2 p (0.5 - p), which is
    0.0222.

    >>> import openmdao.api as om
    >>> import mdao_rel_load_sharing as ls
    >>> pair = ls.LoadSharingSystem({"bolt": 2}, load=100, rule="kept")
    >>> joint = ls.StaticSystemComp(system=pair, given="member_beta")
    >>> joint.load_cases
    [('bolt', 50.0), ('bolt', 100.0)]
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("joint", joint)
    >>> problem.setup().set_val("joint.member_beta", [2.0, 0.0])
    >>> problem.run_model()
    >>> round(problem["joint.pf"].item(), 4)
    0.0222
    """

    def _plan(self) -> tuple[MissionSolver, Array, bool]:
        system = self.options["system"]
        if system.rule == "paper" or system.repair:
            raise mr.InputError(
                "One load leaves no time for repair, and under the paper's rule it has no "
                "cascade. Give a static system rule='kept' and no repair."
            )
        return MissionSolver(system, None, "kept"), np.ones(1), False


class ChainComp(MissionComp):
    def initialize(self) -> None:
        super().initialize()
        self.options.declare(
            "long_run",
            default=True,
            types=bool,
            desc="Whether to give `mttf` and, with repair, the steady `availability` and "
            "`unavailability`. Kept strengths have none of them.",
        )

    def _spans_of(self, name: str) -> list[Any]:
        spans: list[Any] = np.ravel(self.options[name]).tolist()
        if not spans:
            raise mr.InputError(f"{name} is empty. Give a number, or several.")
        return spans


class DiscreteChainComp(ChainComp):
    """The reliability of a load-sharing system after a number of loads.

    Unless strengths are kept, the system is a discrete-time Markov chain (Bala Subramaniyan, Pan
    and Du 2019).

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if an option is invalid, or the system is too large or has no exact model.
    ConvergenceError
        In a run, if the input is not finite, a row of `strength` does not rise, or the integral
        over the load does not settle.

    Notes
    -----
    The options are:

    system : LoadSharingSystem
        The system. Its `repair` is the probability of a repair between two loads.
    loads : int or array_like of int
        The number of loads, or several numbers.
    given : {"strength", "member_beta"}, default "strength"
        Which of the two inputs describes the members.
    units : str, optional
        The units of the load and of the input `strength`.
    long_run : bool, default True
        Whether to give `mttf` and, with repair, `availability` and `unavailability`. Kept strengths
        have none of them.

    The input is one of:

    strength : ndarray
        A row for each of the system's `kinds`: the loads that one member carries with the
        reliability indices `STRENGTH_INDICES`. Each row must rise.
    member_beta : ndarray
        For a constant load only, the reliability index of each of `load_cases`.

    The outputs, which have analytic partials, are:

    pf, reliability, beta : ndarray
        For each entry of `loads`, the probabilities of failure and of survival, and the generalised
        reliability index.
    mttf : float
        The mean number of loads to the first failure of the system.
    availability, unavailability : float
        With repair, the steady-state probabilities that the system is up and down.

    Examples
    --------
    A single member of index 3 survives 100 loads with probability Phi(3)**100.

    >>> import openmdao.api as om
    >>> import mdao_rel_load_sharing as ls
    >>> rod = ls.LoadSharingSystem(["rod"], load=100, rule="redrawn")
    >>> chain = ls.DiscreteChainComp(system=rod, loads=100, given="member_beta")
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("chain", chain)
    >>> problem.setup().set_val("chain.member_beta", 3.0)
    >>> problem.run_model()
    >>> round(problem["chain.reliability"].item(), 4)
    0.8736
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("loads", desc="The number of loads, or several numbers.")

    def _plan(self) -> tuple[MissionSolver, Array, bool]:
        spans = np.array([whole(count, "loads") for count in self._spans_of("loads")], dtype=float)
        check_pair(self.options["system"], Mission(loads=1))
        return MissionSolver(self.options["system"], None), spans, self.options["long_run"]


class ContinuousChainComp(ChainComp):
    """The reliability of a load-sharing system under loads that arrive as a Poisson process.

    Unless strengths are kept, the system is a continuous-time Markov chain (Bala Subramaniyan, Pan
    and Du 2019).

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if an option is invalid, or the system is too large or has no exact model.
    ConvergenceError
        In a run, if the input is not finite, a row of `strength` does not rise, or the integral
        over the load does not settle.

    Notes
    -----
    The options are:

    system : LoadSharingSystem
        The system. Its `repair` is a rate.
    time : float or array_like
        The length of the mission, or several lengths.
    rate : float
        The mean number of loads in a unit of time.
    given : {"strength", "member_beta"}, default "strength"
        Which of the two inputs describes the members.
    units : str, optional
        The units of the load and of the input `strength`.
    long_run : bool, default True
        Whether to give `mttf` and, with repair, `availability` and `unavailability`. Kept strengths
        have none of them.

    The input is one of:

    strength : ndarray
        A row for each of the system's `kinds`: the loads that one member carries with the
        reliability indices `STRENGTH_INDICES`. Each row must rise.
    member_beta : ndarray
        For a constant load only, the reliability index of each of `load_cases`.

    The outputs, which have analytic partials, are:

    pf, reliability, beta : ndarray
        For each entry of `time`, the probabilities of failure and of survival, and the generalised
        reliability index.
    mttf : float
        The mean time to the first failure of the system.
    availability, unavailability : float
        With repair, the steady-state probabilities that the system is up and down.

    Examples
    --------
    A single member of index 3 fails at the rate 4 Phi(-3), whose inverse is its mean life.

    >>> import openmdao.api as om
    >>> import mdao_rel_load_sharing as ls
    >>> rod = ls.LoadSharingSystem(["rod"], load=100, rule="redrawn")
    >>> chain = ls.ContinuousChainComp(system=rod, time=25, rate=4, given="member_beta")
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("chain", chain)
    >>> problem.setup().set_val("chain.member_beta", 3.0)
    >>> problem.run_model()
    >>> round(problem["chain.mttf"].item(), 1)
    185.2
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("time", desc="The length of the mission, or several lengths.")
        self.options.declare("rate", desc="The mean number of loads in a unit of time.")

    def _plan(self) -> tuple[MissionSolver, Array, bool]:
        spans = np.array([positive(time, "time") for time in self._spans_of("time")])
        solver = MissionSolver(self.options["system"], positive(self.options["rate"], "rate"))
        return solver, spans, self.options["long_run"]


def load_cases(solver: MissionSolver) -> list[tuple[str, float]]:
    system, states = solver.system, solver.states
    if not system._is_load_constant:
        raise mr.InputError("A random load has no list of load cases. Use given='strength'.")
    loads = (system._loads_at(np.zeros(1)) * states.case_shares).tolist()
    return [(system.kinds[kind], load) for kind, load in zip(states.case_kinds, loads, strict=True)]


def fragility_of(solver: MissionSolver, given: str, values: Array) -> Fragility:
    if not np.isfinite(values).all():
        raise mr.ConvergenceError(f"{given} must be finite, but it is {values.tolist()}.")
    return StrengthTable(solver.states, values) if given == "strength" else CaseIndices(values)


def component_for(system: LoadSharingSystem, mission: Mission, **options: Any) -> MissionComp:
    if mission.loads == 1 and system.rule != "paper" and not system.repair:
        return StaticSystemComp(system=system, **options)
    if mission.loads:
        return DiscreteChainComp(system=system, loads=mission.loads, long_run=False, **options)
    timing = {"time": mission.time, "rate": mission.rate}
    return ContinuousChainComp(system=system, long_run=False, **timing, **options)
