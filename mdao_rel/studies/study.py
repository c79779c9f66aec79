"""The front door: declare a design problem under uncertainty, then optimise or analyse it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike
from openmdao.core.driver import Driver

from mdao_rel.drivers.names import driver_settings, make_driver
from mdao_rel.errors import InputError, warn
from mdao_rel.events.algebra import Event
from mdao_rel.execution.resources import running
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import find_formulation
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import Requirement, as_requirement
from mdao_rel.models.declarations import Declaration, Declarations, Statistic
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.uncertain import ModelLike, UncertainModel
from mdao_rel.records.writing import recording, run_folder, working_folder
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import Estimate, OptimizationResult
from mdao_rel.studies.analysis.methods import Method, find_method, run_analysis
from mdao_rel.studies.checks import requested_verification
from mdao_rel.studies.compiling import Compiled, at_design, compile_study, merged_declarations
from mdao_rel.studies.definition import define
from mdao_rel.studies.failure_costs import add_failure_cost
from mdao_rel.studies.problem import StudyProblem
from mdao_rel.studies.statistics import declared_statistic
from mdao_rel.studies.sweep import run_sweep
from mdao_rel.studies.targets import add_requirement, retargeted
from mdao_rel.variables import check_units


class Study(UncertainModel):
    """A model with what is random, what counts as failure, and what is to be optimised.

    A problem's design variables, objective and constraints carry over, and declaring one of them
    again here replaces it. The model is left as it was.

    Parameters
    ----------
    model : callable, FunctionModel, OpenMDAOModel or om.Problem
        A function that takes its inputs by keyword and returns a dict of outputs, a problem (set up
        or not), or a function without arguments that builds a problem.

    Raises
    ------
    InputError
        If `model` is none of these.

    Examples
    --------
    The lightest tie whose reliability index is 3:

    >>> import mdao_rel as mr
    >>> study = mr.Study(lambda area, strength: {"mass": area, "margin": area * strength - 70})
    >>> study.add_design_var("area", val=5, lower=1, upper=10)
    >>> study.add_random_var("strength", mr.Normal(50, 5))
    >>> study.add_objective("mass")
    >>> study.add_limit_state("margin", lower=0)
    >>> study.add_reliability_constraint("margin", beta=3)
    >>> result = study.optimize()
    >>> result.success, round(result.design["area"], 3)
    (True, 2.0)
    >>> round(study.analyze("margin", design=result.design).pf, 5)
    0.00135
    """

    def __init__(self, model: ModelLike) -> None:
        super().__init__(model)
        self._declared = Declarations()
        self._starts: dict[str, Any] = {}
        self._requirements: dict[str, ReliabilityConstraint] = {}
        self._failure_costs: dict[str, ReliabilityConstraint] = {}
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
        """Declare a design variable, as in OpenMDAO.

        A random variable of the same name and without a mean scatters around it.

        Parameters
        ----------
        name : str
            An input of the model.
        val : array_like, optional
            The starting value, by default the model's own.
        lower, upper : array_like, optional
            The bounds.
        indices : optional
            The entries that vary, as a NumPy index. All of them by default.
        flat_indices : bool, optional
            Whether `indices` count through the flattened array.
        units : str, optional
            The units of the values given here and in results, by default the input's own.
        scaler, adder, ref, ref0 : array_like, optional
            OpenMDAO's scaling. Without it the variable is scaled by its size.
        integer : bool, optional
            Whether it takes whole numbers only, which needs the driver "ga", "de" or "ga+slsqp".

        Raises
        ------
        InputError
            If the name or the units are unknown, or the study has this variable already.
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
        """Declare the output to minimise, at the means of the random inputs.

        Parameters
        ----------
        name : str
            An output of the model, or a statistic.
        index : optional
            The entry, if it is an array.
        units : str, optional
            The units in results, by default the output's own.
        scaler, adder, ref, ref0 : float, optional
            OpenMDAO's scaling, of which only the sign matters: a negative one maximises.

        Raises
        ------
        InputError
            If the name is unknown, or the study has an objective already.
        """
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

        Parameters
        ----------
        name : str
            An output of the model, or a statistic.
        lower, upper : array_like, optional
            The bounds of an inequality.
        equals : array_like, optional
            The value of an equality, in place of bounds.
        alias : str, optional
            Its name in events and results, for a second constraint on one output.
        indices : optional
            The entries that are constrained, as a NumPy index. All of them by default.
        flat_indices : bool, optional
            Whether `indices` count through the flattened array.
        units : str, optional
            The units of the bounds, by default the output's own.
        scaler, adder, ref, ref0 : array_like, optional
            OpenMDAO's scaling. It is accepted, but the study scales a constraint by its gradient.

        Raises
        ------
        InputError
            If the name is unknown or taken, or both or neither of bounds and `equals` are given.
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
        quantile: float | None = None,
        superquantile: float | None = None,
    ) -> None:
        """Define a statistic of an output, for use in the objective and in constraints.

        It is a weighted sum of the mean and the standard deviation, a quantile or a superquantile.

        Parameters
        ----------
        name : str
            A new name, by which the objective and constraints refer to it.
        of : str
            An output of the model.
        mean, std : float, optional
            The weights of the two moments.
        method : {"pmi", "taylor", "quadrature"}, optional
            How the moments are found, as in `MomentsComp`.
        order : int, optional
            For "quadrature", the number of nodes for each variable, and for a superquantile
            the number along its tail. It is 3 by default.
        quantile : float, optional
            The level, such as 0.99, of the value that the output stays below with that
            probability. It is found to first order, by inverse FORM.
        superquantile : float, optional
            The level of a quantile, for the output's mean beyond it: above it for a level of 0.5
            or more, and below it for a lower one.

        Raises
        ------
        InputError
            If the name is taken, no kind of statistic or more than one is given, a level is not
            between 0 and 1, or an option is unknown.
        """
        levels = {"quantile": quantile, "superquantile": superquantile}
        self._add_statistic(declared_statistic(name, of, (mean, std), levels, method, order))

    def _add_statistic(self, statistic: Statistic) -> None:
        name, of = statistic.name, statistic.of
        if name == of or name in self._declared.statistics:
            raise InputError(f"The name {name!r} is taken. Give the statistic one of its own.")
        if of not in self._responses:
            self.add_response(of)
        self._declared.statistics[name] = statistic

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
        """Require that a way of failing is rare enough.

        Parameters
        ----------
        event : str, Event or Requirement
            The failure. An array's name alone means that any of its entries fails.
        pf : float, optional
            The largest probability of failure that is allowed, from 1e-21 to 0.5.
        beta : float, optional
            The least reliability index, in place of `pf`.
        name : str, optional
            The key in `result.reliability`, by default the event as text.

        Raises
        ------
        InputError
            If both or neither of `pf` and `beta` are given, the target is out of range, or the name
            is taken.
        """
        add_requirement(self._requirements, event, pf, beta, name)

    def add_failure_cost(
        self, event: str | Event | Requirement, cost: float | str, *, name: str | None = None
    ) -> None:
        """Add the cost of a failure, times its probability, to the objective.

        A maximised objective loses it instead. Without another objective the study finds the
        safest design. The event is held to a probability of at most 0.5.

        Parameters
        ----------
        event : str, Event or Requirement
            The failure, as for `add_reliability_constraint`.
        cost : float or str
            A positive number in the objective's units, or a scalar output, taken at the means.
        name : str, optional
            The key in `result.risks`, by default the event as text.

        Raises
        ------
        InputError
            If the cost is neither a positive number nor an output, or the name is taken.
        """
        if isinstance(cost, str) and cost in self._declared.statistics:
            raise InputError(
                f"A failure cost is a number or an output, not the statistic {cost!r}."
            )
        if isinstance(cost, str) and cost not in self._responses:
            self.add_response(cost)
        add_failure_cost(self._failure_costs, event, cost, name)

    @property
    def _constraints(self) -> list[ReliabilityConstraint]:
        """The requirements, and then those that the failure costs imply."""
        if taken := self._requirements.keys() & self._failure_costs.keys():
            raise InputError(
                f"A failure cost needs the name {min(taken)!r}. Rename the requirement."
            )
        return [*self._requirements.values(), *self._failure_costs.values()]

    def add_summary(self, summarize: Callable[[OptimizationResult], Mapping[str, Any]]) -> None:
        """Add figures of your own to every result, its printout and its record.

        Parameters
        ----------
        summarize : callable
            Takes the result, and returns numbers, arrays, text and `Plot` objects by name. The
            plots go to `result.plots`, and the rest to `result.values`.
        """
        self._summaries.append(summarize)

    @property
    def _own_driver(self) -> Driver | None:
        return self._model._problem and self._model._problem.driver

    def _declarations(self) -> tuple[Declarations, Mapping[str, Any]]:
        merged = merged_declarations(self._model, self._declared)
        return replace(merged, statistics=self._declared.statistics), self._starts

    def _compile(
        self, constraints: Sequence[ReliabilityConstraint] | None = None, **options: Any
    ) -> Compiled:
        """Bind the study to its model: to be optimised, or only for these `constraints`."""
        wanted = self._constraints if constraints is None else constraints
        options["to_optimize"] = constraints is None
        return compile_study(self, self._declared, self._starts, wanted, **options)

    def build_problem(
        self, method: str | Formulation = "single-loop", *, reports: Any = False
    ) -> om.Problem:
        """Make the OpenMDAO problem that `optimize` would run.

        Its `run_driver()` repeats the driver until the design points are confirmed, warns if the
        design does not meet its targets, and leaves the whole result in `problem.result`. Its
        variables have the model's names, with a colon for each dot.

        Parameters
        ----------
        method : str or Formulation, optional
            As for `optimize`.
        reports : optional
            OpenMDAO's reports, among which "reliability" is this package's. None by default.

        Returns
        -------
        om.Problem
            The problem before `setup()`, with SLSQP as its driver. Set any other before `setup()`.

        Raises
        ------
        InputError
            If the declarations are incomplete or contradict each other.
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
        """Find the best design that meets every requirement.

        Parameters
        ----------
        method : str or Formulation, optional
            "single-loop", "sora", "pma", "ria", or a plugin's formulation.
        driver : str or om.Driver, optional
            A name from ``mdao-rel list``, or an OpenMDAO driver.
        verify : bool or str, optional
            Without it the targets are met to first order. With it the design moves on until its
            true probabilities meet them, as "surrogate", "sampling" or a plugin's method shows.
            True is sampling for a vectorised model, and the surrogate for any other.
        record : path, optional
            A new folder for the run's cases, result, N2 diagram and report.
        executor : concurrent.futures.Executor or int, optional
            Where the model is run, or a number of local processes.
        cache : path, optional
            A file that keeps every finished model run, for this and later calls.
        seed : int, optional
            The seed of the driver's and the sampler's random numbers.
        start : mapping, optional
            Other starting values, by the names of design variables.
        driver_options : mapping, optional
            Options for a driver that is given by name.
        overwrite : bool, optional
            Whether `record` may replace an earlier run.
        verify_cov : float, optional
            The coefficient of variation that `verify` is to reach, 0.02 by default.
        verify_runs : int, optional
            The most model runs for its surrogate, and for each sampled estimate.
        on_failure : {"stop", "count"}, optional
            Whether a sample that the model fails on stops the run, or counts as a failure.

        Returns
        -------
        OptimizationResult
            The design. Look at its `success` and `message` first.

        Raises
        ------
        InputError
            If an option is wrong, or the declarations are incomplete or contradict each other.
        ConvergenceError
            If the model fails at the start, or wherever the driver turns.

        Warns
        -----
        ReliabilityWarning
            If the result is no success, or a random input disturbs an equality that is neither
            solved by a state nor held at the means.
        """
        formulation = find_formulation(method)
        chosen = make_driver(driver, seed, driver_options, self._own_driver)
        verification, sampling = requested_verification(
            verify, seed, verify_cov=verify_cov, verify_runs=verify_runs, on_failure=on_failure
        )
        folder = run_folder(record, overwrite)
        with running(executor, cache) as resources, working_folder(folder) as work_dir:
            compiled = self._compile(design=start, resources=resources)
            options = {"driver": chosen, "reports": False, "work_dir": work_dir}
            problem = StudyProblem(compiled, formulation, self._summaries, **options)
            problem._verification = verification
            settings = {"method": formulation.name, **driver_settings(driver, driver_options)}
            settings |= sampling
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
        """Set a design in the study's OpenMDAO problem.

        Parameters
        ----------
        design : mapping
            Values by name, such as `result.design`. Each is taken in the units, and for the
            indices, with which it was declared.

        Raises
        ------
        InputError
            If the model is a function, or a name is no design variable.
        """
        if self._model._problem is None:
            raise InputError("A function holds no design. Call it with the values instead.")
        own = at_design(self, self._declared, self._starts, design)[0]
        inputs = RandomInputs(self._model, own._inputs, [], [])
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

        Parameters
        ----------
        pf, beta : sequence of float, optional
            The targets, in one of the two forms.
        requirement : str, optional
            The name of the requirement that gets them. All requirements by default.
        **options
            Those of `optimize`. With `record`, each run gets a folder inside that one.

        Returns
        -------
        Comparison
            The results by target, with a plot of the objective against the target.

        Raises
        ------
        InputError
            If there is no target, or no such requirement.
        """
        return run_sweep(self._retargeted, list(self._requirements), pf, beta, requirement, options)

    def _retargeted(self, indices: Mapping[str, float]) -> "Study":
        """A copy in which some requirements have other targets."""
        study = copy(self)
        study._requirements = retargeted(self._requirements, indices)
        return study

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
        """Estimate a probability of failure at one design.

        Parameters
        ----------
        event : str, Event or Requirement
            The failure.
        method : str or callable, optional
            "form", "sorm", "surrogate", a way of sampling such as "auto", or a plugin's method.
        design : mapping, optional
            Values, such as `result.design`, that replace those of the starting design.
        executor : concurrent.futures.Executor or int, optional
            As for `optimize`.
        cache : path, optional
            As for `optimize`.
        **options
            The method's own: `search` for "form" and "sorm", `formula` for "sorm", and `cov`,
            `seed`, `max_runs` and `on_failure` for sampling and the surrogate.

        Returns
        -------
        Estimate
            The probability, with what drives it and any doubts about it.

        Raises
        ------
        InputError
            If a name or an option is unknown.
        ConvergenceError
            If the model fails where it is needed, or the method does not apply to this event.
        """
        requirement = as_requirement(event)
        run, label = find_method(method, requirement, options), str(requirement)
        with running(executor, cache) as resources:
            asked = ReliabilityConstraint(label, requirement, np.nan, label)
            bound, _, (resolved,), _ = self._compile([asked], design=design, resources=resources)
            return run_analysis(partial(run, **options), bound, resolved)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _add(known: dict[str, Declaration], declared: Declaration, kind: str) -> None:
    check_units(declared.units, declared.name)
    if declared.label in known:
        raise InputError(f"There is a {kind} {declared.label!r} already.")
    known[declared.label] = declared
