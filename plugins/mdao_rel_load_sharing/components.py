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
        """The kind and the load that each entry of `member_beta` is for."""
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
    """A load-sharing system under one load and its cascade: `pf`, `reliability` and `beta`."""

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
    """A load-sharing system after a number of loads: `pf`, `reliability`, `beta` and `mttf`."""

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("loads", desc="The number of loads, or several numbers.")

    def _plan(self) -> tuple[MissionSolver, Array, bool]:
        spans = np.array([whole(count, "loads") for count in self._spans_of("loads")], dtype=float)
        check_pair(self.options["system"], Mission(loads=1))
        return MissionSolver(self.options["system"], None), spans, self.options["long_run"]


class ContinuousChainComp(ChainComp):
    """A load-sharing system under loads at random times: `pf`, `reliability`, `beta` and `mttf`."""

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
