"""The front door for members that are described by a model of the user's."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

import mdao_rel as mr
from mdao_rel_load_sharing.assessment import Assessment, assess_with, warned
from mdao_rel_load_sharing.checks import not_among, positive
from mdao_rel_load_sharing.components import fragility_of
from mdao_rel_load_sharing.design import INDEX, MissionProblem
from mdao_rel_load_sharing.modelling import DesignVariable, MemberModel, component_name, given_by
from mdao_rel_load_sharing.simulation import loads_in
from mdao_rel_load_sharing.solver import MissionSolver
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission, check_pair

_METHODS = ("single-loop", "ria")
_MOST_CORRECTIONS = 3
_FAILURES_WANTED = 2_500  # for a coefficient of variation of 2%
# The model runs that one verifying simulation may take, by whether the model is vectorized.
_BUDGET = {True: 3e7, False: 3e5}


class LoadSharingStudy(mr.Study):
    """A study whose model is one member under the load in its input `load`.

    Each kind of member in `system` is the name of a limit state. Every member has its own,
    independent draw of the random variables. The objective and the other constraints are
    evaluated at the largest share of the median load in the intact system.
    """

    def __init__(self, model: Any, system: LoadSharingSystem, *, load: str = "load") -> None:
        check_pair(system, Mission(time=1, rate=1))
        self._member = MemberModel(model, system, load)
        super().__init__(self._member.model)
        super().add_input(load, self._member.nominal)
        self._target: tuple[Mission, float] | None = None
        self._own_summaries: list[Callable[[mr.OptimizationResult], Mapping[str, Any]]] = []

    def _declare(self, method: str, *args: Any, **options: Any) -> None:
        getattr(super(), method)(*args, **options)
        self._member.calls.append((method, args, options))

    def _refuse_load(self, name: str) -> None:
        if name == self._member.load:
            raise mr.InputError(
                f"The system sets {name!r} for each member. Give the total load, or its "
                "distribution, to LoadSharingSystem."
            )

    def add_input(self, name: str, *args: Any, **options: Any) -> None:
        self._refuse_load(name)
        self._declare("add_input", name, *args, **options)

    def add_random_var(self, name: str, *args: Any, **options: Any) -> None:
        self._refuse_load(name)
        self._declare("add_random_var", name, *args, **options)

    def set_correlation(self, *args: Any, **options: Any) -> None:
        self._declare("set_correlation", *args, **options)

    def add_limit_state(self, *args: Any, **options: Any) -> None:
        self._declare("add_limit_state", *args, **options)

    def add_design_var(self, name: str, val: Any = None, **options: Any) -> None:
        self._refuse_load(name)
        super().add_design_var(name, val, **options)
        selection = options.get("indices"), options.get("flat_indices", False)
        self._member.add_design_var(name, DesignVariable(val, *selection, options.get("units")))

    def add_summary(self, summarize: Callable[[mr.OptimizationResult], Mapping[str, Any]]) -> None:
        self._own_summaries.append(summarize)

    def add_mission_constraint(
        self, mission: Mission, *, reliability: float | None = None, pf: float | None = None
    ) -> None:
        """Require a `reliability` at the end of the mission, or at most a `pf` during it."""
        check_pair(self._member.system, mission)
        if self._target is not None:
            raise mr.InputError("The study has a mission already, and takes only one.")
        if (reliability is None) == (pf is None):
            raise mr.InputError("A mission constraint needs either reliability or pf, not both.")
        name, given = ("pf", pf) if reliability is None else ("reliability", reliability)
        if positive(given, name) >= 1:
            raise mr.InputError(f"{name} is a probability between 0 and 1, not {given!r}.")
        self._target = mission, float(special.ndtri(given)) * (-1 if reliability is None else 1)

    def assess(self, mission: Mission, *, design: Mapping[str, Any] | None = None) -> Assessment:
        """Solve the system at the starting design, or at `design`, with members by FORM."""
        check_pair(self._member.system, mission)
        solver = MissionSolver(self._member.system, mission.rate)
        members = self._member.group(self._member.at(design), solver, frozen=False)
        problem = om.Problem(members, reports=False)
        problem.setup()
        problem.run_model()
        table = problem.get_val("table")
        return warned(assess_with(solver, mission, fragility_of(solver, given_by(members), table)))

    def simulate(
        self,
        mission: Mission,
        *,
        design: Mapping[str, Any] | None = None,
        missions: int = 10_000,
        seed: int = 0,
    ) -> mr.Estimate:
        """Play missions out on the model itself, with a run for each member under each load."""
        system, nominal = self._member.system, self._member.nominal
        check_pair(system, mission)
        width = 1e4 * nominal  # so that every load lies near the middle of its carrier's law
        return self._member.at(design, load=mr.Normal(nominal, width)).analyze(
            mr.series(system.kinds),
            "load-sharing",
            system=system,
            mission=mission,
            centre=nominal,
            width=width,
            missions=missions,
            seed=seed,
        )

    def _mission_problem(self, method: str) -> tuple[MissionProblem, Mission, float]:
        if method not in _METHODS:
            raise not_among("method for a load-sharing system:", method, _METHODS)
        if self._target is None:
            raise mr.InputError("There is no mission yet. Declare it with add_mission_constraint.")
        build, (mission, beta) = super().build_problem, self._target
        return MissionProblem(self._member, mission, lambda: build("ria")), mission, beta

    def build_problem(self, method: str = "ria") -> om.Problem:
        """The double loop as an ordinary problem, before `setup()` and with SLSQP."""
        if method == "single-loop":
            raise mr.InputError("Only optimize runs the single loop. Ask for method='ria'.")
        problem, _, beta = self._mission_problem(method)
        driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
        return om.Problem(problem.build(beta).model, driver=driver, reports=False)

    def optimize(
        self,
        method: str = "single-loop",
        driver: Any = "slsqp",
        *,
        verify: bool = False,
        record: str | PathLike[str] | None = None,
        seed: int = 0,
        **others: Any,
    ) -> mr.OptimizationResult:
        """Find the best design that meets the mission's target and every other requirement.

        `method` is `"single-loop"` or `"ria"`, the double loop, which drivers without gradients
        always get. `verify` simulates the optimum, and raises the first-order target until the
        simulation no longer contradicts the required one.
        """
        for name in (name for name, value in others.items() if value is not None):
            raise mr.InputError(f"A load-sharing study has no option {name!r}. Leave it out.")
        problem, mission, target = self._mission_problem(method)
        before, beta, cycles = self._member.counts(), target, 0
        design: dict[str, Any] = {}
        method = method if _uses_gradients(driver) else "ria"
        sampled = None
        for corrections in range(_MOST_CORRECTIONS + 1):
            nested = problem.ready(problem.build(beta), gradients=_uses_gradients(driver))
            problem.move(nested, design)
            if method == "single-loop":
                cycles += problem.single_loop(nested, beta, driver, seed)
            found = _quietly(mr.Study(nested), driver, seed, record if not verify else None)
            design, cycles = dict(found.design), cycles + found.cycles
            if not (verify and found.success):
                break
            sampled = self._verify(mission, target, self._named(design), seed)
            if not _contradicts(sampled, target) or corrections == _MOST_CORRECTIONS:
                break
            beta += target - max(sampled.beta, target - 1)
        if verify and record is not None:
            problem.move(nested, design)
            found = _quietly(mr.Study(nested), driver, seed, record)
        result = self._result(found, problem.assess(nested, found.design), target, sampled)
        runs, gradients = (self._member.counts() - before).tolist()
        result = replace(
            result, method=method, cycles=cycles, evaluations=runs, gradient_evaluations=gradients
        )
        for summarize in self._own_summaries:
            result = _with_figures(result, summarize(result))
        if record is not None:
            path = Path(record).expanduser() / "result.json"
            path.write_text(json.dumps(json.loads(path.read_text()) | result.to_dict(), indent=1))
        if not result.success:
            warnings.warn(result.message, mr.ReliabilityWarning, stacklevel=2)
        return result

    def _named(self, design: Mapping[str, Any]) -> dict[str, Any]:
        values = {name: design[component_name(name)] for name in self._member.design_vars}
        return {name: np.ravel(v).item() if np.size(v) == 1 else v for name, v in values.items()}

    def _verify(
        self, mission: Mission, target: float, design: Mapping[str, Any], seed: int
    ) -> mr.Estimate:
        system, loads = self._member.system, loads_in(mission)
        # Kept strengths are run only for a load that exceeds all before it.
        runs = 1 + np.log1p(loads) if system.rule == "kept" and not system.repair else loads
        budget = _BUDGET[self._member.model.vectorized] / (runs * len(system.members))
        missions = min(_FAILURES_WANTED / special.ndtr(-target), budget, 1e8 / loads)
        return self.simulate(mission, design=design, missions=max(int(missions), 1), seed=seed)

    def _result(
        self,
        found: mr.OptimizationResult,
        assessed: Assessment,
        target: float,
        sampled: mr.Estimate | None,
    ) -> mr.OptimizationResult:
        success, message = (
            found.success,
            found.message.replace(f"'{INDEX}'", "on the mission's index"),
        )
        if success:
            message = "The design meets the mission's target, with its members to first order."
        if success and assessed.ignored > 0.5:
            success, message = (
                False,
                f"The design's reliability is not real. {assessed.warnings[0]}",
            )
        elif success and sampled is not None:
            success, verdict = _verdict(sampled, target)
            message += f" {verdict}"
        estimate = mr.Estimate(
            event="mission",
            method="form",
            pf=assessed.pf,
            beta=assessed.beta,
            target_beta=target,
            warnings=assessed.warnings,
            sampled=sampled,
        )
        figures: dict[str, Any] = {"mission reliability": assessed.reliability}
        for kind, value in assessed.member_reliability.items():
            figures[f"reliability of one {kind} under one load"] = value
        figures |= {"mean time to failure": assessed.mttf, "availability": assessed.availability}
        line = mr.Series(
            "target", [0, np.max(assessed.plot.series[0].x)], [special.ndtr(target)] * 2, "dashed"
        )
        figures["reliability"] = replace(assessed.plot, series=[*assessed.plot.series, line])
        result = replace(
            found,
            success=success,
            message=message,
            design=self._named(found.design),
            reliability={"mission": estimate},
            constraints={name: v for name, v in found.constraints.items() if name != INDEX},
        )
        return _with_figures(result, {name: v for name, v in figures.items() if v is not None})


def _uses_gradients(driver: Any) -> bool:
    if isinstance(driver, om.ScipyOptimizeDriver):
        return driver.options["optimizer"] in ("SLSQP", "trust-constr")
    if isinstance(driver, str):
        return driver.lower() == "slsqp"
    return hasattr(driver, "supports") and bool(driver.supports["gradients"])


def _quietly(study: mr.Study, driver: Any, seed: int, record: Any) -> mr.OptimizationResult:
    """Optimise without the warning of a failure, which the final result gives."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No design was|The design ", mr.ReliabilityWarning)
        return study.optimize(driver=driver, seed=seed, record=record)


def _contradicts(sampled: mr.Estimate, target: float) -> bool:
    return sampled.interval is not None and sampled.interval[0] > special.ndtr(-target)


def _verdict(sampled: mr.Estimate, target: float) -> tuple[bool, str]:
    missions = sampled.details["missions"]
    if _contradicts(sampled, target):
        return False, f"But the simulation gives pf = {sampled.pf:.3g}. Check the members' model."
    if missions * special.ndtr(-target) < 10:
        return False, (
            f"But the {missions:.0f} missions within the budget are too few to verify it. "
            "Vectorize the model, or call simulate with more missions."
        )
    return True, f"A simulation of {missions:,.0f} missions agrees."


def _with_figures(
    result: mr.OptimizationResult, figures: Mapping[str, Any]
) -> mr.OptimizationResult:
    plots = {name: figure for name, figure in figures.items() if isinstance(figure, mr.Plot)}
    values = {name: figure for name, figure in figures.items() if name not in plots}
    return replace(result, values={**result.values, **values}, plots={**result.plots, **plots})
