"""The front door: declare a design problem under uncertainty, then optimise or analyse it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike
from openmdao.core.driver import Driver
from scipy import special

from mdao_rel.arrays import as_number, as_numbers
from mdao_rel.drivers.names import driver_settings, make_driver
from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.events.algebra import Event
from mdao_rel.execution.resources import running
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import find_formulation
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import Requirement, as_requirement
from mdao_rel.models import moments
from mdao_rel.models.declarations import Declaration, Declarations, Statistic
from mdao_rel.models.uncertain import ModelLike, UncertainModel
from mdao_rel.records.writing import recording, run_folder, working_folder
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import Estimate, OptimizationResult
from mdao_rel.studies.analysis.first_order import Analysis
from mdao_rel.studies.analysis.methods import Method, find_method
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.compiling import Compiled, compile_study
from mdao_rel.studies.definition import define
from mdao_rel.studies.problem import StudyProblem
from mdao_rel.studies.sweep import run_sweep
from mdao_rel.studies.verification import Verification, wants_verification
from mdao_rel.variables import check_units


class Study(UncertainModel):
    """A model with what is random, what counts as failure, and what is to be optimised.

    `model` is a function, a `FunctionModel`, an `om.Problem` (set up or not), or a function
    without arguments that builds one. A problem's design variables, objective and constraints
    carry over, and declaring one of them again here replaces it. The model is left as it was.
    """

    def __init__(self, model: ModelLike) -> None:
        super().__init__(model)
        self._declared = Declarations()
        self._starts: dict[str, Any] = {}
        self._requirements: dict[str, ReliabilityConstraint] = {}
        self._summaries: list[Callable[[OptimizationResult], Mapping[str, Any]]] = []

    def add_design_var(
        self,
        name: str,
        val: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        indices: Any = None,
        flat_indices: bool = False,
        units: str | None = None,
        scaler: ArrayLike | None = None,
        adder: ArrayLike | None = None,
        ref: ArrayLike | None = None,
        ref0: ArrayLike | None = None,
        integer: bool = False,
    ) -> None:
        """Declare a design variable, as in OpenMDAO. `val` is where it starts.

        A random variable of the same name and without a mean scatters around it. An `integer`
        needs the driver `"ga"`, `"de"` or `"ga+slsqp"`.
        """
        self._model.find_input(name)
        scaling = _given(scaler=scaler, adder=adder, ref=ref, ref0=ref0)
        selection = indices, flat_indices, units
        declared = Declaration(name, None, lower, upper, None, *selection, scaling, integer)
        _add(self._declared.design_vars, declared, "design variable")
        self._starts[name] = val

    def add_objective(
        self,
        name: str,
        *,
        index: Any = None,
        units: str | None = None,
        scaler: float | None = None,
        adder: float | None = None,
        ref: float | None = None,
        ref0: float | None = None,
    ) -> None:
        """Declare the output to minimise at the means. A negative `scaler` maximises it."""
        self._check_response(name)
        if self._declared.objectives:
            raise InputError(f"The objective is {next(iter(self._declared.objectives))!r} already.")
        scaling = _given(scaler=scaler, adder=adder, ref=ref, ref0=ref0)
        declared = Declaration(name, indices=index, units=units, scaling=scaling)
        _add(self._declared.objectives, declared, "objective")

    def add_constraint(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equals: ArrayLike | None = None,
        *,
        alias: str | None = None,
        indices: Any = None,
        flat_indices: bool = False,
        units: str | None = None,
        scaler: ArrayLike | None = None,
        adder: ArrayLike | None = None,
        ref: ArrayLike | None = None,
        ref0: ArrayLike | None = None,
    ) -> None:
        """Declare a constraint that holds at the means, as in OpenMDAO.

        An inequality can also be named in an event. The entries named are then limit states, and
        no longer deterministic constraints.
        """
        self._check_response(name)
        if (equals is None) == (lower is None and upper is None):
            raise InputError(f"The constraint {name!r} needs either equals, or lower or upper.")
        scaling = _given(scaler=scaler, adder=adder, ref=ref, ref0=ref0)
        selection = indices, flat_indices, units
        declared = Declaration(name, alias, lower, upper, equals, *selection, scaling)
        _add(self._declared.constraints, declared, "constraint")

    def add_statistic(
        self,
        name: str,
        of: str,
        *,
        mean: float = 0.0,
        std: float = 0.0,
        method: str = "pmi",
        order: int | None = None,
    ) -> None:
        """Define `name` as `mean` times the mean of the output `of` plus `std` times its std.

        The objective and constraints can then name it, which gives robust design. `method` is
        `"pmi"`, `"taylor"` or `"quadrature"`, the last with `order` nodes (3) for each variable.
        """
        weights = as_number(mean, "mean"), as_number(std, "std")
        if not any(weights):
            raise InputError(f"{name!r} needs a weight, such as mean=1, std=3.")
        if method not in moments.METHODS:
            raise unknown_name("method for moments", method, moments.METHODS)
        if order is not None and (method != "quadrature" or order not in range(2, 61)):
            raise InputError("order is a whole number from 2 to 60, for method='quadrature'.")
        if name == of or name in self._declared.statistics:
            raise InputError(f"The name {name!r} is taken. Give the statistic one of its own.")
        if of not in self._responses:
            self.add_response(of)
        self._declared.statistics[name] = Statistic(name, of, *weights, method, int(order or 3))

    def _check_response(self, name: str) -> None:
        if name not in self._declared.statistics:
            self._model.find_output(name)

    def add_reliability_constraint(
        self,
        event: str | Event | Requirement,
        *,
        pf: float | None = None,
        beta: float | None = None,
        name: str | None = None,
    ) -> None:
        """Require that a failure event has probability at most `pf`, or index at least `beta`.

        An array's name alone means that any of its entries fails. `name` is the key in
        `result.reliability`, by default the event as text.
        """
        requirement = as_requirement(event)
        name = str(requirement) if name is None else name
        if (pf is None) == (beta is None):
            raise InputError(f"The requirement {name!r} needs either pf or beta, and not both.")
        if name in self._requirements:
            raise InputError(f"There is a requirement {name!r} already. Give this one a name.")
        target = _index(pf, beta)
        self._requirements[name] = ReliabilityConstraint(
            name, requirement, target, str(requirement)
        )

    def add_summary(self, summarize: Callable[[OptimizationResult], Mapping[str, Any]]) -> None:
        """Add figures of your own to every result, its printout and its record.

        `summarize` takes the result and returns numbers, arrays, text and `Plot`s by name. The
        plots go to `result.plots`, and the rest to `result.values`.
        """
        self._summaries.append(summarize)

    @property
    def _own_driver(self) -> Driver | None:
        return self._model._problem and self._model._problem.driver

    def _compile(
        self, constraints: Sequence[ReliabilityConstraint] | None = None, **options: Any
    ) -> Compiled:
        """Bind the study to its model: to be optimised, or only for these `constraints`."""
        wanted = list(self._requirements.values()) if constraints is None else constraints
        options["to_optimize"] = constraints is None
        return compile_study(self, self._declared, self._starts, wanted, **options)

    def build_problem(
        self, method: str | Formulation = "single-loop", *, reports: Any = False
    ) -> om.Problem:
        """The problem that `optimize` would run, before `setup()`, with SLSQP as its driver.

        Set another driver before `setup()`. Its `run_driver()` repeats the driver until the
        design points are confirmed, warns if the design does not meet its targets, and leaves the
        whole result in `problem.result`. Its variables have the model's names, with a colon for
        each dot. `reports` are OpenMDAO's, among which `"reliability"` is this package's.
        """
        formulation, driver = find_formulation(method), make_driver("slsqp", 0)
        given = self._compile(), formulation, self._summaries
        problem = StudyProblem(*given, driver=driver, reports=reports)
        problem._define = lambda: define(self, problem, {"method": formulation.name})
        return problem

    def optimize(
        self,
        method: str | Formulation = "single-loop",
        driver: str | Driver = "slsqp",
        verify: bool | str = False,
        record: str | PathLike[str] | None = None,
        executor: Executor | int | None = None,
        cache: str | PathLike[str] | None = None,
        seed: int = 0,
        *,
        start: Mapping[str, Any] | None = None,
        driver_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        verify_cov: float | None = None,
        verify_runs: int | None = None,
        on_failure: str | None = None,
    ) -> OptimizationResult:
        """Find the best design that meets every requirement. A result without success also warns.

        `method` is `"single-loop"`, `"sora"`, `"pma"` or `"ria"`. `driver` is a name from
        `mdao-rel list` or an OpenMDAO driver. `start` replaces starting values, by name.

        The targets are met to first order unless `verify` is set. The model is then sampled at
        the optimum, to a c.o.v. of `verify_cov` (0.02) in at most `verify_runs` runs each time,
        and the targets are corrected until the samples meet them. `on_failure="count"` counts a
        sample that the model fails on as a failure, where the default is to stop.

        `record` names a new folder for the run, or with `overwrite` an earlier run's. `executor`
        is a `concurrent.futures.Executor` or a number of local processes. `cache` names a file
        that keeps every finished model run.
        """
        sampling = _given(verify_cov=verify_cov, verify_runs=verify_runs, on_failure=on_failure)
        formulation, verify = find_formulation(method), wants_verification(verify)
        if sampling and not verify:
            raise InputError(f"{next(iter(sampling))} has no use without verify=True.")
        chosen = make_driver(driver, seed, driver_options, self._own_driver)
        cov = 0.02 if verify_cov is None else verify_cov
        on_failure = on_failure or "stop"
        verification = Verification(cov, seed, verify_runs, on_failure) if verify else None
        folder = run_folder(record, overwrite)
        with running(executor, cache) as resources, working_folder(folder) as work_dir:
            compiled = self._compile(design=start, resources=resources)
            options = {"driver": chosen, "reports": False, "work_dir": work_dir}
            problem = StudyProblem(compiled, formulation, self._summaries, **options)
            problem._verification = verification
            settings = {"method": formulation.name, **driver_settings(driver, driver_options)}
            settings |= {"seed": seed, "verify": bool(verify), **sampling}
            with recording(folder, problem, lambda: define(self, problem, settings)) as finish:
                # First, so that a diagram that cannot be drawn does not cost a finished result.
                if folder is not None and self._model._problem is not None:
                    folder.draw_n2(self._model._problem, "model_n2.html")
                result = problem._solve()
                finish(result)
        if not result.success:
            warn(result.message, 2)
        return result

    def adopt(self, design: Mapping[str, Any]) -> None:
        """Set a design, such as `result.design`, in the study's OpenMDAO problem.

        Each value is taken in the units, and for the indices, with which it was declared.
        """
        if self._model._problem is None:
            raise InputError("A function holds no design. Call it with the values instead.")
        inputs = self._compile([], design=design).bound.inputs
        for name in design:
            variable = inputs.variable(name)
            value = variable.value.astype(int)[()] if variable.is_integer else variable.value
            self._model._problem.set_val(self._model.find_input(name)[0], value)

    def sweep(
        self,
        *,
        pf: Sequence[float] | None = None,
        beta: Sequence[float] | None = None,
        requirement: str | None = None,
        **options: Any,
    ) -> Comparison:
        """Optimise for each of several targets, starting each from the design before it.

        The target is set on the named `requirement`, or on all of them. `options` are those of
        `optimize`; with `record`, each run gets a folder inside that one.
        """
        if (pf is None) == (beta is None) or not np.asarray(beta if pf is None else pf).size:
            raise InputError("A sweep needs a list of targets, as either pf or beta.")
        if not self._requirements or requirement not in (None, *self._requirements):
            raise unknown_name("requirement", str(requirement), self._requirements)
        kind, targets = ("beta", beta) if pf is None else ("pf", pf)
        indices = {f"{kind} {t:g}": _index(**{kind: t}) for t in as_numbers(targets, kind).ravel()}

        def optimize_for(index: float, **settings: Any) -> OptimizationResult:
            study = copy(self)
            study._requirements = {
                name: replace(r, beta=index) if requirement in (None, name) else r
                for name, r in self._requirements.items()
            }
            return study.optimize(**settings)

        return run_sweep(indices, optimize_for, options)

    def analyze(
        self,
        event: str | Event | Requirement,
        method: str | Method = "form",
        *,
        design: Mapping[str, Any] | None = None,
        executor: Executor | int | None = None,
        cache: str | PathLike[str] | None = None,
        **options: Any,
    ) -> Estimate:
        """Estimate the probability of a failure event. `options` are the method's own.

        The design is the starting one, with any values in `design` (such as `result.design`) in
        its place. `executor` and `cache` are as in `optimize`.
        """
        requirement = as_requirement(event)
        run, label = find_method(method, requirement, options), str(requirement)
        with running(executor, cache) as resources:
            asked = ReliabilityConstraint(label, requirement, np.nan, label)
            bound, _, (resolved,), _ = self._compile([asked], design=design, resources=resources)
            at = bound.at(bound.parameters.values)
            analysis = Analysis(bound, at, resolved.requirement, label)
            estimate = run(AnalysisProblem(analysis), **options)
            before = bound.evaluator.evaluations
            bound.evaluator.check_cache()
        repeated = bound.evaluator.evaluations - before
        spent = estimate.evaluations + repeated
        return replace(estimate, evaluations=spent) if repeated else estimate


def _index(pf: float | None = None, beta: float | None = None) -> float:
    """A target as a reliability index."""
    if pf is not None and not 0 < as_number(pf, "pf") < 1:
        raise InputError(f"pf is a probability between 0 and 1, not {pf!r}.")
    index = as_number(beta, "beta") if pf is None else float(-special.ndtri(pf))
    if index < 0:
        raise InputError(
            f"This target lets the design fail {special.ndtr(-index):.1%} of the time. pf is the "
            "probability of failure, not the reliability, and is at most 0.5."
        )
    if index > 9.5:
        raise InputError(f"A target is limited to beta = 9.5, or pf = 1e-21; not {index:.3g}.")
    return index


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _add(known: dict[str, Declaration], declared: Declaration, kind: str) -> None:
    check_units(declared.units, declared.name)
    if declared.label in known:
        raise InputError(f"There is a {kind} {declared.label!r} already.")
    known[declared.label] = declared
