"""The front door for members that are described by a model of the user's."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import openmdao.api as om
from scipy import special

import mdao_rel as mr
from mdao_rel_load_sharing.assessment import Assessment, assess_with, warned
from mdao_rel_load_sharing.checks import not_among, positive
from mdao_rel_load_sharing.components import fragility_of
from mdao_rel_load_sharing.counting import RunCounter
from mdao_rel_load_sharing.design import MissionProblem
from mdao_rel_load_sharing.modelling import DesignVariable, MemberModel, component_name
from mdao_rel_load_sharing.outcome import (
    complete_record,
    falls_short,
    mission_result,
    missions_to_verify,
    refuse_taken,
    with_figures,
)
from mdao_rel_load_sharing.solver import MissionSolver
from mdao_rel_load_sharing.system import LoadSharingSystem, Mission, check_pair

_METHODS = ("single-loop", "ria")
_MOST_CORRECTIONS = 3


class LoadSharingStudy(mr.Study):
    """A study whose model is one member under the load in its input `load`.

    Each kind of member in `system` is the name of a limit state. Every member has its own,
    independent draw of the random variables. The objective and the other constraints are
    evaluated at the largest share of the median load in the intact system.
    """

    def __init__(self, model: Any, system: LoadSharingSystem, *, load: str = "load") -> None:
        check_pair(system, Mission(time=1, rate=1))
        self._counter = RunCounter(model)
        self._member = MemberModel(self._counter.model, system, load)
        super().__init__(self._member.model)
        super().add_input(load, self._member.nominal)
        self._target: tuple[Mission, float] | None = None
        self._own_summaries: list[Callable[[mr.OptimizationResult], Mapping[str, Any]]] = []

    def _declare(self, method: str, *args: Any, **options: Any) -> None:
        getattr(super(), method)(*args, **options)
        self._member.calls.append((method, args, options))

    def add_input(self, name: str, *args: Any, **options: Any) -> None:
        self._member.refuse_load(name)
        self._declare("add_input", name, *args, **options)

    def add_random_var(self, name: str, *args: Any, **options: Any) -> None:
        self._member.refuse_load(name)
        self._declare("add_random_var", name, *args, **options)

    def set_correlation(self, *args: Any, **options: Any) -> None:
        self._declare("set_correlation", *args, **options)

    def add_limit_state(self, *args: Any, **options: Any) -> None:
        self._declare("add_limit_state", *args, **options)

    def add_design_var(self, name: str, val: Any = None, **options: Any) -> None:
        self._member.check_design_var(name, options.get("integer", False))
        super().add_design_var(name, val, **options)
        selection = options.get("indices"), options.get("flat_indices", False)
        self._member.add_design_var(DesignVariable(name, val, *selection, options.get("units")))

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
        return warned(assess_with(solver, mission, fragility_of(solver, members.given, table)))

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
        width = 1e4 * nominal  # so that every load lies near the middle of its carrier's marginal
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

    def build_problem(self, method: str = "ria", *, reports: Any = False) -> om.Problem:
        """The double loop, in which either method ends, before `setup()` and with SLSQP."""
        problem, _, beta = self._mission_problem(method)
        return mr.Study(problem.ready(problem.build(beta))).build_problem(reports=reports)

    def optimize(  # type: ignore[override]
        self,
        method: str = "single-loop",
        driver: Any = "slsqp",
        verify: bool | str = False,
        record: str | PathLike[str] | None = None,
        *,
        seed: int = 0,
        start: Mapping[str, Any] | None = None,
        driver_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        verify_cov: float | None = None,
        verify_runs: int | None = None,
        **others: Any,
    ) -> mr.OptimizationResult:
        """Find the best design that meets the mission's target and every other requirement.

        `method` is `"single-loop"` or `"ria"`, the double loop, which drivers without gradients
        always get. `verify` simulates the optimum, and raises the first-order target until the
        simulation meets the required one. The other options are as in `Study`.
        """
        for name in (name for name, value in others.items() if value is not None):
            raise mr.InputError(f"A load-sharing study has no option {name!r}. Leave it out.")
        if not (verify is None or verify in (True, False, "sampling")):
            raise mr.InputError(f"verify is True, False or 'sampling', not {verify!r}.")
        if isinstance(record, str | Path) and not overwrite:
            refuse_taken(record)
        before = self._counter.counts()
        problem, mission, target = self._mission_problem(method)
        model, system = self._member.model, self._member.system
        missions = missions_to_verify(
            system, mission, target, model.vectorized, verify_cov, verify_runs
        )
        if not verify and (verify_cov or verify_runs):
            raise mr.InputError("verify_cov and verify_runs have no use without verify=True.")
        design = {component_name(name): value for name, value in (start or {}).items()}
        for name in design.keys() - set(map(component_name, self._member.design_vars)):
            raise not_among("design variable", name, self._member.design_vars)
        driving = {"driver": driver, "seed": seed, "driver_options": driver_options}
        method = method if _is_local(driver) else "ria"
        beta, cycles, sampled = target, 0, None
        for corrections in range(_MOST_CORRECTIONS + 1):
            nested = problem.ready(problem.build(beta), gradients=not _is_gradient_free(driver))
            problem.move(nested, design)
            if not corrections:
                started = self._named(problem.design_of(nested))
            if method == "single-loop":
                cycles += problem.single_loop(nested, beta, driving)
            found = _quietly(mr.Study(nested), record=record, overwrite=overwrite, **driving)
            design, cycles, sampled = dict(found.design), cycles + found.cycles, None
            if not (verify and found.success):
                break
            sampled = self.simulate(
                mission, design=self._named(design), missions=missions, seed=seed
            )
            if not falls_short(sampled, target) or corrections == _MOST_CORRECTIONS:
                break
            beta, overwrite = beta + target - max(sampled.beta, target - 1), record is not None
        result = replace(
            mission_result(found, problem.assess(nested, design), target, sampled),
            design=self._named(design),
            method=method,
            cycles=cycles,
        )
        runs, gradients = (self._counter.counts() - before).tolist()
        result = replace(result, evaluations=runs, gradient_evaluations=gradients)
        for summarize in self._own_summaries:
            result = with_figures(result, summarize(result))
        if record is not None:
            complete_record(
                record,
                result,
                started,
                verify=verify,
                verify_cov=verify_cov,
                verify_runs=verify_runs,
            )
        if not result.success:
            warnings.warn(result.message, mr.ReliabilityWarning, stacklevel=2)
        return result

    def sweep(self, **options: Any) -> NoReturn:
        raise mr.InputError("A mission's target cannot be swept. Optimise once for each target.")

    def _named(self, design: Mapping[str, Any]) -> dict[str, Any]:
        values = {name: design[component_name(name)] for name in self._member.design_vars}
        return {name: np.ravel(v).item() if np.size(v) == 1 else v for name, v in values.items()}


def _is_local(driver: Any) -> bool:
    """Whether the driver follows gradients from its start, as the single loop needs."""
    if isinstance(driver, str):
        name = driver.lower().removeprefix("pyoptsparse:")
    else:
        options = getattr(driver, "options", {})
        name = options["optimizer"].lower() if "optimizer" in options else ""
    return name in ("slsqp", "trust-constr", "ipopt", "snopt", "psqp")


def _is_gradient_free(driver: Any) -> bool:
    if isinstance(driver, str):
        return driver.lower() in ("ga", "de", "cobyla", "pyoptsparse:nsga2")
    return isinstance(driver, om.SimpleGADriver | om.DifferentialEvolutionDriver)


def _quietly(study: mr.Study, **options: Any) -> mr.OptimizationResult:
    """Optimise without the warning of a failure, which the final result gives."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No design was|The design ", mr.ReliabilityWarning)
        return study.optimize(**options)
