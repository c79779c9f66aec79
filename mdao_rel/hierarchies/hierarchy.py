"""A design problem that is spread over a tree of studies."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel.drivers.names import driver_settings, make_driver
from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.execution.resources import running
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import formulation_names
from mdao_rel.hierarchies.all_in_one import all_in_one
from mdao_rel.hierarchies.cascade.problem import OWN_NAMES
from mdao_rel.hierarchies.definition import define_hierarchy
from mdao_rel.hierarchies.elements import DeclaredElement
from mdao_rel.hierarchies.problem import HierarchyProblem
from mdao_rel.hierarchies.tree import Compilation, compile_hierarchy
from mdao_rel.models import moments as moment_methods
from mdao_rel.records.writing import recording, run_folder, working_folder
from mdao_rel.results.results import OptimizationResult
from mdao_rel.studies.study import Study

_OWN_METHODS = ("cascade", "all-in-one")


class Hierarchy:
    """Studies in a tree, which reach the optimum of the whole by exchanging targets and responses.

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
        self._links: list[dict[str, str]] = []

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
            The element above it. Only the top has none.
        responses : str, sequence or mapping, optional
            Outputs that become the parent's inputs of the same names, or a dict from output to
            input. The parent sees each as a normal variable.
        driver : str or om.Driver, optional
            This element's own driver.
        moments : {"pmi", "taylor", "quadrature"}, optional
            How the responses' means and deviations are found, as in `MomentsComp`.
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

    def _declared(self) -> tuple[dict[str, DeclaredElement], list[dict[str, str]]]:
        return self._elements, self._links

    def _compile(self, **options: Any) -> Compilation:
        return compile_hierarchy(*self._declared(), **options)

    def as_study(self) -> Study:
        """Make the all-in-one problem, with all models chained.

        Nothing is replaced by a normal variable there, so its `analyze` checks the cascade's
        design. One run of it is one run of every element.

        Returns
        -------
        Study
            With names such as "wing.t".

        Raises
        ------
        InputError
            If the elements form no tree, or their declarations do not fit together.
        """
        return all_in_one(self._compile())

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
            If the elements form no tree, or their declarations do not fit together.
        """
        if self._is_all_in_one(method):
            return self.as_study().build_problem(_formulation(method))
        return HierarchyProblem(self._compile())

    def optimize(
        self,
        method: str | Formulation = "cascade",
        driver: str | Driver = "slsqp",
        *,
        record: str | PathLike[str] | None = None,
        executor: Executor | int | None = None,
        cache: str | PathLike[str] | None = None,
        seed: int = 0,
        start: Mapping[str, Any] | None = None,
        driver_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> OptimizationResult:
        """Find the best design of the whole.

        Parameters
        ----------
        method : str or Formulation, optional
            "cascade" or "all-in-one". A study's methods solve the all-in-one problem too.
        driver : str or om.Driver, optional
            The driver of the elements that have none of their own.
        record, executor, cache, seed, start, driver_options, overwrite : optional
            As for `Study.optimize`.

        Returns
        -------
        OptimizationResult
            From the cascade, a `HierarchyResult`.

        Raises
        ------
        InputError
            If the elements form no tree, or their declarations do not fit together.
        ConvergenceError
            If an element's model fails where it is needed.

        Warns
        -----
        ReliabilityWarning
            If the result is no success.
        """
        make_driver(driver, seed, driver_options)
        if self._is_all_in_one(method):
            options: dict[str, Any] = {
                "start": start,
                "driver_options": driver_options,
                "overwrite": overwrite,
            }
            whole = self.as_study().optimize(
                _formulation(method), driver, False, record, executor, cache, seed, **options
            )
            return replace(whole, method="all-in-one") if method in _OWN_METHODS else whole
        folder = run_folder(record, overwrite)
        settings = {"method": method, **driver_settings(driver, driver_options), "seed": seed}
        with running(executor, cache) as resources, working_folder(folder) as work_dir:
            drivers = {"driver": driver, "driver_options": driver_options, "seed": seed}
            compiled = self._compile(start=start, resources=resources, **drivers)
            problem = HierarchyProblem(compiled, reports=False, work_dir=work_dir)
            define = partial(define_hierarchy, compiled, problem.model, settings)
            with recording(folder, problem, define) as finish:
                result = problem._solve()
                finish(result)
        if not result.success:
            warn(result.message, 2)
        return result

    def _is_all_in_one(self, method: str | Formulation) -> bool:
        """A single element has nothing to coordinate, whatever the method."""
        known = [*_OWN_METHODS, *formulation_names()]
        if isinstance(method, str) and method not in known:
            raise unknown_name("method", method, known)
        return method != "cascade" or len(self._declared()[0]) == 1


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
