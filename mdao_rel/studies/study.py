"""The front door: declare a design problem under uncertainty, then optimise or analyse it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import openmdao.api as om
from numpy.typing import ArrayLike
from openmdao.core.driver import Driver
from scipy import special

from mdao_rel.arrays import as_number
from mdao_rel.errors import InputError, ReliabilityWarning, unknown_name
from mdao_rel.events.algebra import Event, as_event
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.groups.problem import ReliabilityProblem
from mdao_rel.groups.requirements import Requirement
from mdao_rel.models import moments
from mdao_rel.models.model import Declaration, Declarations, Statistic
from mdao_rel.models.uncertain import ModelLike, UncertainModel
from mdao_rel.models.variables import check_units
from mdao_rel.studies.analysis import AnalysisProblem, find_method
from mdao_rel.studies.compiling import Compiled, compile_study
from mdao_rel.studies.drivers import make_driver
from mdao_rel.studies.first_order import estimate_from
from mdao_rel.studies.recording import RunFolder
from mdao_rel.studies.results import Estimate, OptimizationResult, split_figures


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
        self._requirements: dict[str, Requirement] = {}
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
    ) -> None:
        """Declare a design variable, as in OpenMDAO. `val` is where it starts.

        A random variable of the same name and without a mean scatters around it.
        """
        self._model.find_input(name)
        scaling = _given(scaler=scaler, adder=adder, ref=ref, ref0=ref0)
        declared = Declaration(
            name, None, lower, upper, None, indices, flat_indices, units, scaling
        )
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
        declared = Declaration(
            name, alias, lower, upper, equals, indices, flat_indices, units, scaling
        )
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
        event: str | Event,
        *,
        pf: float | None = None,
        beta: float | None = None,
        name: str | None = None,
    ) -> None:
        """Require that a failure event has probability at most `pf`, or index at least `beta`.

        An array's name alone means that any of its entries fails. `name` is the key in
        `result.reliability`, by default the event as text.
        """
        event = as_event(event)
        name = str(event) if name is None else name
        if (pf is None) == (beta is None):
            raise InputError(f"The requirement {name!r} needs either pf or beta, and not both.")
        if pf is not None and not 0 < as_number(pf, "pf") < 1:
            raise InputError(f"pf is a probability between 0 and 1, not {pf!r}.")
        index = as_number(beta, "beta") if pf is None else float(-special.ndtri(pf))
        if abs(index) > 9.5:
            raise InputError(f"A target is limited to beta = 9.5, or pf = 1e-21; not {index:.3g}.")
        if name in self._requirements:
            raise InputError(f"There is a requirement {name!r} already. Give this one a name.")
        self._requirements[name] = Requirement(name, event, index)

    def add_summary(self, summarize: Callable[[OptimizationResult], Mapping[str, Any]]) -> None:
        """Add figures of your own to every result, its printout and its record.

        `summarize` takes the result and returns numbers, arrays, text and `Plot`s by name. The
        plots go to `result.plots`, and the rest to `result.values`.
        """
        self._summaries.append(summarize)

    def _compile(self, events: list[Event], **options: Any) -> Compiled:
        return compile_study(self, self._declared, self._starts, events, **options)

    def build_problem(self, method: str = "single-loop") -> om.Problem:
        """The problem that `optimize` would run, before `setup()`, with SLSQP as its driver.

        Set another driver before `setup()`. Its `run_driver()` repeats the driver until the
        design points are confirmed, and warns if the design does not meet its targets. Its
        variables have the model's names, with a colon for each dot.
        """
        return self._build(method, "slsqp", 0)

    def _build(self, method: str, driver: str | Driver, seed: int) -> ReliabilityProblem:
        if method not in FORMULATIONS:
            raise unknown_name("method", method, FORMULATIONS)
        chosen, declared = make_driver(driver, seed), list(self._requirements.values())
        bound, declarations, events = self._compile([r.event for r in declared], to_optimize=True)
        requirements = [replace(r, event=e) for r, e in zip(declared, events, strict=True)]
        return ReliabilityProblem(
            bound, declarations, requirements, FORMULATIONS[method], driver=chosen, reports=False
        )

    def optimize(
        self,
        method: str = "single-loop",
        driver: str | Driver = "slsqp",
        *,
        record: str | PathLike[str] | None = None,
        seed: int = 0,
    ) -> OptimizationResult:
        """Find the best design that meets every requirement.

        `method` is `"single-loop"`, `"sora"`, `"pma"` or `"ria"`. `driver` is `"slsqp"`, `"ga"`
        or an OpenMDAO driver. `record` names a new folder for the iterations and the result. A
        result without success also warns.
        """
        folder = None if record is None else RunFolder(record)
        problem = self._build(method, driver, seed)
        if folder is not None:
            folder.attach(problem)
        try:
            problem.setup()
            outcome = problem._optimize(problem._cycles())
        finally:
            if folder is not None:
                problem.cleanup()
        bound, space, margins = problem._bound, problem._space, outcome.margins
        reliability = {
            r.name: estimate_from(
                bound,
                margins,
                r.event,
                outcome.points,
                str(self._requirements[r.name].event),
                target_beta=r.beta,
                is_confirmed=outcome.is_confirmed,
            )
            for r in problem._rows.requirements
        }
        outputs = space.responses.values(margins)
        result = OptimizationResult(
            success=outcome.success,
            message=outcome.message,
            objective=float(space.objective.read(outputs)),
            design={v.declared.name: v.read(margins.p) for v in space.variables},
            reliability=reliability,
            constraints={c.declared.label: c.read(outputs) for c in space.constraints},
            method=method,
            cycles=outcome.cycles,
            evaluations=bound.evaluator.evaluations,
            gradient_evaluations=bound.evaluator.gradient_evaluations,
        )
        for summarize in self._summaries:
            values, plots = split_figures({**result.values, **result.plots, **summarize(result)})
            result = replace(result, values=values, plots=plots)
        if folder is not None:
            folder.write(result, driver, seed)
        if not result.success:
            warnings.warn(result.message, ReliabilityWarning, stacklevel=2)
        return result

    def analyze(
        self,
        event: str | Event,
        method: str = "form",
        *,
        design: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Estimate:
        """Estimate the probability of a failure event. `options` are the method's own.

        The design is the starting one, with any values in `design` (such as `result.design`) in
        its place.
        """
        run, event = find_method(method, options), as_event(event)
        bound, _, (resolved,) = self._compile([event], to_optimize=False, design=design)
        margins = bound.at(bound.parameters.values)
        return run(AnalysisProblem(bound, margins, resolved, str(event)), **options)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _add(known: dict[str, Declaration], declared: Declaration, kind: str) -> None:
    check_units(declared.units, declared.name)
    if declared.label in known:
        raise InputError(f"There is a {kind} {declared.label!r} already.")
    known[declared.label] = declared
