"""A design problem that is spread over several studies."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from functools import partial
from operator import attrgetter
from os import PathLike
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel.drivers.names import driver_settings, make_driver
from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.events.algebra import Event
from mdao_rel.execution.resources import Resources, running
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import formulation_names
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import Requirement, as_requirement
from mdao_rel.hierarchies.adopting import adopt_design
from mdao_rel.hierarchies.chain.all_in_one import all_in_one
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.whole import Whole
from mdao_rel.hierarchies.moments.compiling import compile_cascade
from mdao_rel.hierarchies.moments.problem import MomentsProblem
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.problem import PricesProblem
from mdao_rel.hierarchies.prices.solving import solve
from mdao_rel.hierarchies.prices.variables import DesignVector
from mdao_rel.hierarchies.problem import HierarchyProblem
from mdao_rel.hierarchies.structure import (
    OWN_NAMES,
    Connection,
    DeclaredElement,
    Drivers,
    Structure,
)
from mdao_rel.models import moments as moment_methods
from mdao_rel.records.writing import recording, run_folder, working_folder
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.results import Estimate, OptimizationResult
from mdao_rel.studies.analysis.methods import Method, find_method, run_analysis
from mdao_rel.studies.checks import requested_verification
from mdao_rel.studies.study import Study
from mdao_rel.studies.sweep import run_sweep
from mdao_rel.studies.targets import add_requirement, retargeted

_COORDINATIONS = ("cascade", "prices", "moments")
_OWN_METHODS = (*_COORDINATIONS, "all-in-one")


class Hierarchy:
    """Studies that feed each other, and reach the optimum of the whole by prices and targets.

    The objective is the sum of the elements' objectives. The studies are left as they were, and
    one study may serve as several elements.

    Examples
    --------
    A rod whose stretch is limited by the element above it:

    >>> import mdao_rel as mr
    >>> rod = mr.Study(lambda area, load: {"mass": area, "stretch": load / area})
    >>> rod.add_design_var("area", val=2, lower=0.1, upper=10)
    >>> rod.add_random_var("load", mr.Normal(1, 0.1))
    >>> rod.add_objective("mass")
    >>> frame = mr.Study(lambda stretch: {"gap": 1 - stretch})
    >>> frame.add_limit_state("gap", lower=0)
    >>> frame.add_reliability_constraint("gap", beta=3)
    >>> hierarchy = mr.Hierarchy()
    >>> hierarchy.add_element("frame", frame)
    >>> hierarchy.add_element("rod", rod, parent="frame", responses="stretch")
    >>> round(hierarchy.optimize().design["rod.area"], 2)
    1.3
    """

    def __init__(self) -> None:
        self._elements: dict[str, DeclaredElement] = {}
        self._connections: list[Connection] = []
        self._links: list[dict[str, str]] = []
        self._requirements: dict[str, ReliabilityConstraint] = {}
        # The indices that a sweep puts in place of the declared ones.
        self._targets: dict[str, float] = {}

    def add_element(
        self,
        name: str,
        study: Study,
        *,
        parent: str | None = None,
        responses: str | Sequence[str] | Mapping[str, str] = (),
        driver: str | Driver | None = None,
        moments: str = "pmi",
        objective: bool = True,
    ) -> None:
        """Add a study as an element. The order does not matter.

        Parameters
        ----------
        name : str
            A word, which goes in front of the element's names, as in "wing.t".
        study : Study
            The element's own problem.
        parent : str, optional
            The element above it, if there is one.
        responses : str, sequence or mapping, optional
            Outputs that become the parent's inputs of the same names, or a dict from output to
            input. `connect` joins any other pair.
        driver : str or om.Driver, optional
            This element's own driver.
        moments : {"pmi", "taylor", "quadrature"}, optional
            How ``method="moments"`` finds the responses' moments, as in `MomentsComp`.
        objective : bool, optional
            Whether the study's objective is part of the sum.

        Raises
        ------
        InputError
            If the name is taken or no word, an option is unknown, or responses have no parent.
        """
        if not (isinstance(name, str) and name.isidentifier() and name[0].isalpha()):
            raise InputError(f"An element's name is a word such as 'wing_box', not {name!r}.")
        if name in self._elements or name in OWN_NAMES or hasattr(om.Group(), name):
            raise InputError(f"The name {name!r} is taken. Give this element another.")
        if not isinstance(study, Study):
            raise InputError(f"The element {name!r} must be a Study. Wrap a model: Study(model).")
        if moments not in moment_methods.METHODS:
            raise unknown_name(f"moments of {name!r}:", moments, moment_methods.METHODS)
        passed = _by_name(responses, f"The responses of {name!r}")
        if parent is None and passed:
            raise InputError(f"The element {name!r} has responses, but no parent to take them.")
        if not (parent is None or isinstance(parent, str)):
            raise InputError(f"The parent of {name!r} is given by its name, not as {parent!r}.")
        if driver is not None:
            make_driver(driver, 0)
        element = DeclaredElement(name, study, parent, passed, driver, moments, bool(objective))
        self._elements[name] = element

    def add_linking_var(self, name: str, elements: Sequence[str] | Mapping[str, str]) -> None:
        """State that an input of several elements is one and the same.

        Each of them declares it alike, as a design variable, a random variable or both. Inputs that
        are not linked are independent, whatever their names.

        Parameters
        ----------
        name : str
            The input.
        elements : sequence or mapping
            The elements' names or, where they call the input differently, a dict from element to
            its own name.

        Raises
        ------
        InputError
            If there are fewer than two elements.
        """
        members = _by_name(elements, f"The elements of {name!r}")
        if not isinstance(elements, Mapping):
            members = dict.fromkeys(members, name)
        if len(members) < 2:
            raise InputError(f"The linking variable {name!r} needs two elements or more.")
        self._links.append(members)

    def connect(self, output: str, input: str) -> None:
        """Feed an element's input with an output of any element.

        A connection may go down, sideways or round a loop. Arrays and units carry over. The
        receiver does not declare the input, except with `add_design_var` to bound it or to give a
        loop its first guess.

        Parameters
        ----------
        output : str
            The element and its output, as in "aircraft.moment".
        input : str
            The element and its input, as in "spar.moment".

        Raises
        ------
        InputError
            If either is no such name. The names, shapes and units are checked at first use.
        """
        ends = []
        for name in (output, input):
            element, _, own = name.partition(".") if isinstance(name, str) else ("", "", "")
            if not (element and own):
                raise InputError(f"A connection joins names such as 'wing.mass', and not {name!r}.")
            if own.endswith("]"):
                raise InputError(f"A connection joins whole variables, not entries as {name!r}.")
            ends += [element, own]
        self._connections.append(Connection(*ends))

    def add_reliability_constraint(
        self,
        event: str | Event | Requirement,
        *,
        pf: float | None = None,
        beta: float | None = None,
        name: str | None = None,
    ) -> None:
        """Give the limit states of any elements one budget of failure.

        The optimisation allocates it, and `result.budgets` has each element's share.

        Parameters
        ----------
        event : str, Event or Requirement
            The failure, over names such as "wing.stress".
        pf, beta, name : optional
            As for `Study.add_reliability_constraint`.

        Raises
        ------
        InputError
            If both or neither of `pf` and `beta` are given, the target is out of range, or the name
            is taken. The event's names are checked at first use.
        """
        add_requirement(self._requirements, event, pf, beta, name)

    def _declared(self) -> dict[str, DeclaredElement]:
        return self._elements

    def _structure(
        self, requirements: Mapping[str, ReliabilityConstraint] | None = None
    ) -> Structure:
        elements = {}
        for name, own in self._declared().items():
            each = self._targets.items()
            targets = {n.removeprefix(f"{name}."): t for n, t in each if n.startswith(f"{name}.")}
            elements[name] = replace(own, study=own.study._retargeted(targets)) if targets else own
        if requirements is None:
            requirements = retargeted(self._requirements, self._targets)
        return Structure(elements, self._connections, self._links, requirements)

    def as_study(self) -> Study:
        """Make the all-in-one problem, with all models chained.

        One run of it is one run of every element, or one sweep if some form a loop.

        Returns
        -------
        Study
            With names such as "wing.t".

        Raises
        ------
        InputError
            If the elements' declarations do not fit together.
        """
        return all_in_one(Chain(self._structure()))

    def build_problem(self, method: str | Formulation = "cascade") -> om.Problem:
        """Make the OpenMDAO problem that `optimize` would run.

        It has a group for each element. Its driver coordinates them and records each cycle, and
        after `run_driver()` the problem's `result` is what `optimize` would have returned.

        Parameters
        ----------
        method : str or Formulation, optional
            As for `optimize`.

        Returns
        -------
        om.Problem
            The problem before `setup()`.

        Raises
        ------
        InputError
            If the elements' declarations do not fit together.
        """
        if self._is_all_in_one(method):
            return self.as_study().build_problem(_formulation(method))
        return self._problem(str(method), Drivers())

    def _problem(
        self,
        method: str,
        drivers: Drivers,
        start: Mapping[str, Any] | None = None,
        resources: Resources | None = None,
        **options: Any,
    ) -> HierarchyProblem:
        if method == "moments":
            return MomentsProblem(
                compile_cascade(self._structure(), drivers, start, resources), **options
            )
        return PricesProblem(
            Whole(Chain(self._structure(), start, resources)), drivers, method, **options
        )

    def optimize(
        self,
        method: str | Formulation = "cascade",
        driver: str | Driver = "slsqp",
        *,
        verify: bool | str = False,
        record: str | PathLike[str] | None = None,
        executor: Executor | int | None = None,
        cache: str | PathLike[str] | None = None,
        seed: int = 0,
        start: Mapping[str, Any] | None = None,
        driver_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        verify_cov: float | None = None,
        verify_runs: int | None = None,
        on_failure: str | None = None,
    ) -> OptimizationResult:
        """Find the best design of the whole.

        Parameters
        ----------
        method : str or Formulation, optional
            "prices" coordinates the elements to the first-order optimum of the whole, and so does
            the default, "cascade". "moments" passes only means and deviations up a tree.
            "all-in-one", or any method of a study, solves `as_study()`.
        driver : str or om.Driver, optional
            The driver of the elements that have none of their own.
        verify, record, executor, cache, seed, start, driver_options, overwrite : optional
            As for `Study.optimize`.
        verify_cov, verify_runs, on_failure : optional
            Likewise. Every run of every element counts towards `verify_runs`.

        Returns
        -------
        OptimizationResult
            From a coordination, a `HierarchyResult`.

        Raises
        ------
        InputError
            If the elements' declarations do not fit together.
        ConvergenceError
            If a model fails at the start, or a loop has no solution there.

        Warns
        -----
        ReliabilityWarning
            If the result is no success.
        """
        make_driver(driver, seed, driver_options)
        sampling: dict[str, Any] = {
            "verify_cov": verify_cov,
            "verify_runs": verify_runs,
            "on_failure": on_failure,
        }
        verification, settings = requested_verification(verify, seed, **sampling)
        if self._is_all_in_one(method):
            options: dict[str, Any] = {
                "start": start,
                "driver_options": driver_options,
                "overwrite": overwrite,
            }
            given = _formulation(method), driver, verify, record, executor, cache, seed
            found = self.as_study().optimize(*given, **sampling | options)
            return replace(found, method="all-in-one") if method in _OWN_METHODS else found
        method, drivers = str(method), Drivers(driver, driver_options, seed)
        folder = run_folder(record, overwrite)
        settings = {"method": method, **driver_settings(driver, driver_options), **settings}
        with running(executor, cache) as resources, working_folder(folder) as work_dir:
            if folder is None and method != "moments":  # nobody would see the OpenMDAO model
                whole = Whole(Chain(self._structure(), start, resources))
                analyst = Analyst(whole, DesignVector(whole, p := whole.parameters.values))
                result = solve(analyst, p, drivers, verification, work_dir, method)
            else:
                problem = self._problem(
                    method, drivers, start, resources, reports=False, work_dir=work_dir
                )
                problem._verification = verification
                with recording(folder, problem, partial(problem._define, settings)) as finish:
                    if folder is not None:
                        problem._draw_elements(folder)
                    finish(result := problem._solve())
        if not result.success:
            warn(result.message, 2)
        return result

    def _is_all_in_one(self, method: str | Formulation) -> bool:
        """A single element has nothing to coordinate, whatever the method."""
        known = [*_OWN_METHODS, *formulation_names()]
        if isinstance(method, str) and method not in known:
            raise unknown_name("method", method, known)
        return method not in _COORDINATIONS or len(self._declared()) == 1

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
        """Estimate a probability of failure at one design, through the elements that can reach it.

        Parameters
        ----------
        event : str, Event or Requirement
            The failure, over names such as "wing.stress".
        method, design, executor, cache : optional
            As for `Study.analyze`.
        **options
            The method's own.

        Returns
        -------
        Estimate
            Its `evaluations` count every run of every element.

        Raises
        ------
        InputError
            If a name or an option is unknown, or the declarations do not fit together.
        ConvergenceError
            If a model fails where it is needed, or the method does not apply to this event.
        """
        requirement = as_requirement(event)
        run, label = find_method(method, requirement, options), str(requirement)
        asked = ReliabilityConstraint("", requirement, float("nan"), label)
        with running(executor, cache) as resources:
            chain = Chain(self._structure({**self._requirements, "": asked}), design, resources)
            resolved, view = Whole(chain).resolved(asked)
            estimate = run_analysis(partial(run, **options), view, resolved)
        outside = chain.elements.keys() - set(view.cone)
        further = {
            name: getattr(estimate, name) + chain.count(attrgetter(name), outside)
            for name in ("evaluations", "gradient_evaluations")
        }
        return replace(estimate, **further)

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
            The name of the requirement that gets them, as a result has it. All by default.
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
        names = [f"{e.name}.{n}" for e in self._declared().values() for n in e.study._requirements]
        return run_sweep(
            self._retargeted, [*names, *self._requirements], pf, beta, requirement, options
        )

    def _retargeted(self, indices: Mapping[str, float]) -> "Hierarchy":
        twin = copy(self)
        twin._targets = dict(indices)
        return twin

    def adopt(self, design: Mapping[str, Any]) -> None:
        """Set a design in the OpenMDAO problem of every element that has one.

        Each also gets the inputs that other elements give it at the means, so that it runs alone as
        it does in the whole. That takes a few runs of the elements.

        Parameters
        ----------
        design : mapping
            Values by name, such as `result.design`.

        Raises
        ------
        InputError
            If no element is an OpenMDAO problem, one problem serves several elements, or a name is
            no design variable.
        """
        adopt_design(self._structure(), design)


def _formulation(method: str | Formulation) -> str | Formulation:
    return "single-loop" if method in _OWN_METHODS else method


def _by_name(given: Any, label: str) -> dict[str, str]:
    """A name, a list of names or a dict of names, as a dict."""
    names = [given] if isinstance(given, str) else given
    if isinstance(names, Mapping | Sequence) and all(isinstance(name, str) for name in names):
        pairs = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
        if all(isinstance(name, str) for name in pairs.values()):
            return pairs
    raise InputError(f"{label} are a list of names or a dict of names, not {given!r}.")
