"""The study of a load-sharing system whose members are described by the user's model."""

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
    """A study that sizes the members of a load-sharing system to survive a mission.

    The model describes one member under its own share of the load. Each kind of member in `system`
    is the name of a limit state, or of one entry of it. Every member has its own, independent draw
    of the random variables. The objective and the other constraints are evaluated at the largest
    share of the median load in the intact system.

    The study is declared as an `mdao_rel.Study` is. It takes one mission, and has no integer
    variables, executor, cache or sweep.

    Parameters
    ----------
    model : callable, openmdao.api.Problem, mdao_rel.FunctionModel or mdao_rel.OpenMDAOModel
        The model of one member.
    system : LoadSharingSystem
        The members, their total load and the rules by which they share it.
    load : str, default "load"
        The name of the model's input that takes the load on the member. The study sets it, so it
        cannot be declared as an input, a random variable or a design variable.

    Raises
    ------
    InputError
        If `system` is not a `LoadSharingSystem`, or the model has no input `load`.

    Examples
    --------
    A single rod has the index (50 area - 100) / (5 area), which is 2 at an area of 2.5.

    >>> import mdao_rel as mr
    >>> import mdao_rel_load_sharing as ls
    >>> def rod(area, strength, load):
    ...     return {"mass": area, "rod": area * strength - load}
    >>> study = ls.LoadSharingStudy(rod, ls.LoadSharingSystem(["rod"], load=100, rule="kept"))
    >>> study.add_design_var("area", 3.0, lower=1, upper=5)
    >>> study.add_random_var("strength", mr.Normal(50, 5))
    >>> study.add_objective("mass")
    >>> study.add_limit_state("rod", lower=0)
    >>> study.add_mission_constraint(ls.Mission(loads=1), pf=0.02275)
    >>> round(study.optimize("ria").design["area"], 2)
    2.5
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
        """Set an input of the model that is not random.

        Parameters
        ----------
        name : str
            The name of the input, which must not be the member's load.
        *args : object
            The value `val`, as in `mdao_rel.Study.add_input`.
        **options : object
            The keyword arguments of that method.

        Raises
        ------
        InputError
            If the input is the member's load, or `mdao_rel.Study` refuses the declaration.
        """
        self._member.refuse_load(name)
        self._declare("add_input", name, *args, **options)

    def add_random_var(self, name: Any, *args: Any, **options: Any) -> None:
        """Make an input random. Every member gets its own, independent draw of it.

        Parameters
        ----------
        name : str
            The name of the input, which must not be the member's load. A random load is given to
            `LoadSharingSystem`.
        *args : object
            The `distribution`, as in `mdao_rel.Study.add_random_var`.
        **options : object
            The keyword arguments of that method.

        Raises
        ------
        InputError
            If the input is the member's load, or `mdao_rel.Study` refuses the declaration.
        """
        for own in [name] if isinstance(name, str) else name:
            self._member.refuse_load(own)
        self._declare("add_random_var", name, *args, **options)

    def set_correlation(self, *args: Any, **options: Any) -> None:
        """Set the Pearson correlation of two random variables within one member.

        Different members stay independent of each other.

        Parameters
        ----------
        *args : object
            The names `a` and `b` and the correlation `rho`, as in `mdao_rel.Study.set_correlation`.
        **options : object
            Any of those by keyword.

        Raises
        ------
        InputError
            If `mdao_rel.Study` refuses the declaration.
        """
        self._declare("set_correlation", *args, **options)

    def add_limit_state(self, *args: Any, **options: Any) -> None:
        """Declare the safe range of an output.

        A limit state that stands for a kind of member has that kind's name or alias and only one
        bound, and its margin must fall as the load rises.

        Parameters
        ----------
        *args : object
            The output's `name` and the ends `lower` and `upper`, as in
            `mdao_rel.Study.add_limit_state`.
        **options : object
            The keyword arguments of that method.

        Raises
        ------
        InputError
            If `mdao_rel.Study` refuses the declaration.
        """
        self._declare("add_limit_state", *args, **options)

    def add_design_var(self, name: str, val: Any = None, **options: Any) -> None:
        """Declare a continuous design variable, whose value all members share.

        Parameters
        ----------
        name : str
            The name of an input of the model, which must not be the member's load.
        val : array_like, optional
            The starting value, by default the model's own.
        **options : object
            The bounds, indices, units and scaling, as in `mdao_rel.Study.add_design_var`.

        Raises
        ------
        InputError
            If the variable is an integer or the member's load, or `mdao_rel.Study` refuses the
            declaration.
        """
        self._member.check_design_var(name, options.get("integer", False))
        super().add_design_var(name, val, **options)
        selection = options.get("indices"), options.get("flat_indices", False)
        self._member.add_design_var(DesignVariable(name, val, *selection, options.get("units")))

    def add_summary(self, summarize: Callable[[mr.OptimizationResult], Mapping[str, Any]]) -> None:
        """Add figures of your own to every result, its printout and its record.

        Parameters
        ----------
        summarize : callable
            A function that takes the `OptimizationResult` and returns numbers, arrays, text and
            plots by name. The plots go to ``result.plots``, and the rest to ``result.values``.
        """
        self._own_summaries.append(summarize)

    def add_mission_constraint(
        self, mission: Mission, *, reliability: float | None = None, pf: float | None = None
    ) -> None:
        """Require the system to survive a mission. Give either `reliability` or `pf`.

        Parameters
        ----------
        mission : Mission
            The loads that the system has to survive.
        reliability : float, optional
            The least probability of surviving to the end of the mission.
        pf : float, optional
            The greatest probability of failing during it.

        Raises
        ------
        InputError
            If the study has a mission already, not exactly one of the two targets is given, or the
            target is not strictly between 0 and 1.
        """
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
        """Compute the system's reliability at one design, with the members analysed by FORM.

        Parameters
        ----------
        mission : Mission
            The loads that the system has to survive.
        design : mapping of str to array_like, optional
            Values of design variables, such as ``result.design``. The others keep their starting
            values.

        Returns
        -------
        Assessment
            The reliability at the end of the mission, its curve, and the long-run figures.

        Raises
        ------
        InputError
            If `design` has an unknown name, a kind is not one limit state with one bound, or the
            system is too large or has no exact model.
        ConvergenceError
            If a member's analysis or the integral over the load gives no usable answer.

        Warns
        -----
        ReliabilityWarning
            If the loads that ``rule="paper"`` ignores are more than a quarter as likely as failure.
        """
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
        """Estimate the probability of failure by playing missions out on the model itself.

        There is no first-order approximation. The model runs for each working member under each
        load, except that kept strengths need no run for a load below one that they have borne.

        Parameters
        ----------
        mission : Mission
            The loads that the system has to survive.
        design : mapping of str to array_like, optional
            Values of design variables, such as ``result.design``. The others keep their starting
            values.
        missions : int, default 10000
            The number of missions to simulate.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        mdao_rel.Estimate
            The share `pf` of missions in which the system failed, with its `cov`, its 95%
            `interval` and the number of model runs in `evaluations`.

        Raises
        ------
        InputError
            If `design` has an unknown name, a kind is not one limit state with one bound, or the
            simulation would take more than 1e6 loads in a mission or 5e9 draws in all.
        """
        system, nominal = self._member.system, self._member.nominal
        check_pair(system, mission)
        width = 1e4 * nominal  # so that every load lies near the middle of its carrier's marginal
        member = self._member.at(design, load=mr.Normal(nominal, width))
        options: dict[str, Any] = {"system": system, "mission": mission, "missions": missions}
        options |= {"centre": nominal, "width": width, "seed": seed}
        return member.analyze(mr.series(system.kinds), "load-sharing", **options)

    def _mission_problem(self, method: str) -> tuple[MissionProblem, Mission, float]:
        if method not in _METHODS:
            raise not_among("method for a load-sharing system:", method, _METHODS)
        if self._target is None:
            raise mr.InputError("There is no mission yet. Declare it with add_mission_constraint.")
        build, (mission, beta) = super().build_problem, self._target
        return MissionProblem(self._member, mission, lambda: build("ria")), mission, beta

    def build_problem(self, method: Any = "ria", *, reports: Any = False) -> om.Problem:
        """Build the double-loop problem, in which either method of `optimize` ends.

        Parameters
        ----------
        method : {"ria", "single-loop"}, default "ria"
            Both give the same problem.
        reports : bool, str or sequence of str, default False
            The OpenMDAO reports to write.

        Returns
        -------
        openmdao.api.Problem
            The problem before ``setup()``, with SLSQP as its driver.

        Raises
        ------
        InputError
            If the method is unknown, or the study has no mission yet.
        """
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

        Parameters
        ----------
        method : {"single-loop", "ria"}, default "single-loop"
            ``"ria"`` is the double loop, which searches the members' design points at every design.
            The single loop (Bala Subramaniyan, Pan and Du 2019) holds their unit vectors alpha
            fixed during each run of the driver, and the double loop then confirms its result. Only
            drivers that follow gradients from a start can use it; the others always get the double
            loop.
        driver : str or openmdao.core.driver.Driver, default "slsqp"
            A name from ``mdao-rel list``, or an OpenMDAO driver.
        verify : bool or "sampling", default False
            Whether to simulate the optimum on the model itself. While the simulation exceeds the
            required probability of failure by more than its standard error, the first-order target
            is raised and the design optimised again, up to three times.
        record : str or path-like, optional
            A new folder in which to record the run. The recorded iterations are those of the last
            double loop.
        seed : int, default 0
            The seed of the simulation, and of a driver that draws random numbers.
        start : mapping of str to array_like, optional
            Starting values that replace the declared ones, by name.
        driver_options : mapping, optional
            Options for the driver, as in `mdao_rel.Study.optimize`.
        overwrite : bool, default False
            Whether `record` may be the folder of an earlier run.
        verify_cov : float, optional
            The coefficient of variation that the simulation aims for, by default 0.02.
        verify_runs : int, optional
            The budget of model runs for one simulation, by default 3e5, or 3e7 for a vectorized
            model.
        **others : None
            The other options of `mdao_rel.Study.optimize`, such as `executor` and `cache`. They are
            accepted only as None.

        Returns
        -------
        mdao_rel.OptimizationResult
            The design, with the mission's estimate in ``reliability["mission"]`` and the
            reliability of each kind of member in `values`.

        Raises
        ------
        InputError
            If the study has no mission, an option is invalid or unsupported, `record` already holds
            a run, or the system is too large or has no exact model.

        Warns
        -----
        ReliabilityWarning
            If the result is not a success.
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
        result = mission_result(found, problem.assess(nested, design), target, sampled)
        result = replace(result, design=self._named(design), method=method, cycles=cycles)
        runs, gradients = (self._counter.counts() - before).tolist()
        result = replace(result, evaluations=runs, gradient_evaluations=gradients)
        for summarize in self._own_summaries:
            result = with_figures(result, summarize(result))
        if record is not None:
            verifying = {"verify": verify, "verify_cov": verify_cov, "verify_runs": verify_runs}
            complete_record(record, result, started, **verifying)
        if not result.success:
            warnings.warn(result.message, mr.ReliabilityWarning, stacklevel=2)
        return result

    def sweep(self, **options: Any) -> NoReturn:
        """Refuse to sweep the target. Call `optimize` once for each target instead.

        Parameters
        ----------
        **options : object
            The options of `mdao_rel.Study.sweep`, which are not used.

        Raises
        ------
        InputError
            Always.
        """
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
