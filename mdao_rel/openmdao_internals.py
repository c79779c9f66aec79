"""The only module that uses OpenMDAO's private names, each where there is no public way.

`tests/test_openmdao_internals.py` tests every assumption that is made here.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import count
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver, RecordingDebugging
from openmdao.core.system import System
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.solvers.solver import NonlinearSolver
from openmdao.utils.coloring import (
    Coloring,
    ColoringMeta,
    _compute_coloring,
    _compute_total_coloring_context,
)
from openmdao.utils.indexer import indexer

from mdao_rel.arrays import Array, Indices

# What a solver carries from one solve to the next: Broyden's Jacobian, and the last good state.
_SOLVER_MEMORY = (
    *("Gm", "xm", "fxm", "delta_xm", "delta_fxm", "_recompute_jacobian"),
    *("_output_cache", "_prev_fail", "_restarted"),
)
_FIRST_RUN_NUMBERS = count(10**6, 10**6)


def _status(problem: om.Problem) -> Any:
    return (problem._metadata or {}).get("setup_status", _SetupStatus.PRE_SETUP)


def is_set_up(problem: om.Problem) -> bool:
    """Whether `setup` has been called."""
    return bool(_status(problem) >= _SetupStatus.POST_SETUP)


def has_vectors(problem: om.Problem) -> bool:
    """Whether `final_setup` has been called since the latest `setup`."""
    return bool(_status(problem) >= _SetupStatus.POST_FINAL_SETUP)


def setup_mark(problem: om.Problem) -> object:
    """An object that each call of `setup` replaces."""
    return problem._metadata.get("recording_iter")


def setup_arguments(problem: om.Problem) -> dict[str, Any]:
    """The arguments of the latest `setup` that bear on results."""
    meta = problem._metadata
    return {
        "mode": meta["orig_mode"],
        "force_alloc_complex": meta["force_alloc_complex"],
        "derivatives": meta["use_derivatives"],
    }


def problem_name(problem: om.Problem) -> str:
    """The name that OpenMDAO gives its folders and reports."""
    return str(problem._name)


def inner_problem(system: om.SubmodelComp) -> om.Problem:
    """The problem that a `SubmodelComp` runs."""
    return system._subprob


def runs_its_driver(system: om.SubmodelComp) -> bool:
    """Whether a `SubmodelComp` optimises its problem, rather than run the model once."""
    return bool(system._do_opt)


def solves_itself(component: om.ImplicitComponent) -> bool:
    """Whether it has a `solve_nonlinear` of its own."""
    return bool(component._has_solve_nl)


def approximates_totals(system: System) -> bool:
    """Whether `approx_totals` was called on it."""
    return bool(system._owns_approx_jac)


def awaiting_setup(system: System) -> list[Any]:
    """What was declared on a system from outside, and takes effect only with the next `setup`."""
    parts = ("_static_subsystems_allprocs", "_static_manual_connections", "_static_var_rel2meta")
    defaults = getattr(system, "_static_group_inputs", {})
    return [
        *(list(getattr(system, part, ())) for part in parts),
        [len(names) for names in system._var_promotes.values()],
        {name: (meta.get("val"), meta.get("units")) for name, meta in defaults.items()},
        list(system._output_solver_options),
    ]


@contextmanager
def late_declarations(model: om.Group) -> Iterator[None]:
    """Let the model's getters see the design variables and responses added after `setup`."""
    systems = list(model.system_iter(include_self=True))
    saved = [(system._design_vars, system._responses) for system in systems]
    for system in systems:
        system._design_vars = system._design_vars | system._static_design_vars
        system._responses = system._responses | system._static_responses
    try:
        yield
    finally:
        for system, (design_vars, responses) in zip(systems, saved, strict=True):
            system._design_vars, system._responses = design_vars, responses


def reopen(model: om.Group) -> None:
    """Let `add_subsystem` be called again, as before `setup`."""
    for group in model.system_iter(include_self=True, typ=om.Group):
        group._setup_procs_finished = False


def attach_solvers(model: om.Group) -> None:
    """Set up solvers that were assigned after `final_setup`."""
    model._setup_solvers()


def connection_of(model: om.Group, name: str) -> tuple[str, str | None, Indices | None]:
    """A name's source, its own units, and its flat places in the source if it takes only some.

    Raises `KeyError` for an unknown name, and `ValueError` if its inputs differ in their units.
    """
    graph = model.get_conn_graph()
    node = graph.find_node("", name)
    root = graph.get_root(node)
    own, source = graph.nodes[node]["attrs"], graph.nodes[root]["attrs"]
    if own.discrete:
        return root[1], None, None
    if own.ambiguous_units:
        raise ValueError(name)
    if not own.src_inds_list:
        return root[1], own.units, None
    places = np.arange(source.size).reshape(source.shape)
    return root[1], own.units, graph.get_subarray(places, own.src_inds_list).reshape(own.shape)


class _Totals(_TotalJacInfo):
    def _check_discrete_dependence(self) -> None:
        """Left out: it knows only the driver's variables, and a study tests its derivatives."""


def totals(
    problem: om.Problem,
    of: Sequence[str],
    wrt: Sequence[str],
    colouring: Coloring | None = None,
    entries: Sequence[Indices] | None = None,
) -> Any:
    """`compute_totals` without the driver, which cuts down and converts what it was given.

    `entries` are the flat places in each of `of` whose derivatives are wanted.
    """
    options: dict[str, Any] = {"driver": False}
    if colouring is not None:
        options["coloring_info"] = ColoringMeta()
        options["coloring_info"]._coloring = colouring
    if entries is None:
        return _Totals(problem, list(of), list(wrt), "dict", **options).compute_totals()

    def cut_down(inner: Callable[..., Any], *arguments: Any) -> Any:
        rows, *rest = inner(*arguments)
        for (name, meta), own in zip(rows.items(), entries, strict=True):
            shape = problem.model._var_allprocs_abs2meta["output"][meta["source"]]["shape"]
            indices = indexer(own, src_shape=shape or (1,), flat_src=True)
            rows[name] = meta | {"indices": indices, "size": len(own), "global_size": len(own)}
        return rows, *rest

    with wrapped(problem.model, "_get_totals_metadata", cut_down):
        return _Totals(problem, list(of), list(wrt), "dict", **options).compute_totals()


def total_colouring(problem: om.Problem, of: Sequence[str], wrt: Sequence[str]) -> Any:
    """A colouring or None, and the pattern of the totals that are not zero with random partials."""
    with _compute_total_coloring_context(problem, ColoringMeta()), np.errstate(all="ignore"):
        pattern = _Totals(problem, list(of), list(wrt), "array", driver=False).compute_totals() != 0
    if not 0 < pattern.mean() < 0.5:
        return None, pattern
    # A way takes at least as many solves as its fullest line has entries. Both at once are slow
    # to colour, and only help where each has a full line.
    least = {"fwd": pattern.sum(axis=1).max(), "rev": pattern.sum(axis=0).max()}
    if (mode := problem._orig_mode) == "auto" and min(least.values()) < min(pattern.shape) / 4:
        mode = min(least, key=least.__getitem__)
    return _compute_coloring(pattern, mode), pattern


def asks_for_colouring(driver: Driver) -> bool:
    """Whether `declare_coloring` or `use_fixed_coloring` was called on it."""
    return bool(driver._coloring_info.dynamic or driver._coloring_info.static is not None)


def hides_its_partials(system: System) -> bool:
    """Whether its derivatives come from code of its own or differences, and not from a matrix."""
    is_free = isinstance(system, Component) and system.matrix_free
    return bool(
        is_free or system._owns_approx_jac or getattr(system, "_has_solve_linear", 0) is True
    )


@contextmanager
def unrecorded(model: om.Group) -> Iterator[None]:
    """Mark runs as OpenMDAO marks its own difference steps, which no recorder gets."""
    model._recording_iter.push(("_compute_totals", 0))
    try:
        yield
    finally:
        model._recording_iter.pop()
        model._clear_iprint()  # a solver that raised leaves its prefix behind


@contextmanager
def solver_memory_kept(solver: NonlinearSolver) -> Iterator[None]:
    """Undo what a solve leaves in the solver, where one NaN would spoil every later solve."""
    saved = {name: vars(solver)[name] for name in _SOLVER_MEMORY if name in vars(solver)}
    vars(solver).update({name: copy(value) for name, value in saved.items()}, _prev_fail=False)
    try:
        yield
    finally:
        vars(solver).update(saved)


def residual_tolerance(solver: NonlinearSolver) -> float:
    """The norm of the scaled residuals that its latest solve had to reach."""
    return float(max(solver.options["atol"], solver.options["rtol"] * solver._norm0))


def scaled_residuals(system: System) -> Array:
    """The residuals at the present outputs, as a solver sees them."""
    system.run_apply_nonlinear()
    with system._scaled_context_all():
        return np.array(system.get_nonlinear_vectors()[2].asarray())


@contextmanager
def wrapped(owner: object, method: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have one object call `wrapper(method, *arguments)` in place of a method."""
    inner, was_own = getattr(owner, method), method in vars(owner)
    setattr(owner, method, lambda *arguments: wrapper(inner, *arguments))
    try:
        yield
    finally:
        setattr(owner, method, inner) if was_own else delattr(owner, method)


def wrapped_solve(system: System, wrapper: Callable[..., Any]) -> Any:
    """As `wrapped`, for the method through which a group's solver runs a subsystem."""
    return wrapped(system, "_solve_nonlinear", wrapper)


def is_used(driver: Driver) -> bool:
    """Whether a driver belongs to a problem or has recorders."""
    return bool(driver._problem or has_recorders(driver))


def has_recorders(driver: Driver) -> bool:
    """Whether any recorder was added to it."""
    return bool(driver._rec_mgr.has_recorders())


def remove_recorder(driver: Driver, recorder: om.SqliteRecorder) -> None:
    """Undo `add_recorder`."""
    driver._rec_mgr._recorders.remove(recorder)


def restart_recorders(driver: Driver) -> None:
    """Have its recorders read the variables again: they do so once for each driver."""
    for recorder in driver._rec_mgr._recorders:
        getattr(recorder, "_started", set()).discard(driver)


def number_runs_apart(problem: om.Problem) -> None:
    """Recorders file options by a problem's count of runs, and refuse a number that they have."""
    if has_recorders(problem.driver):
        problem._run_counter = next(_FIRST_RUN_NUMBERS)


def option_type(driver: Driver, name: str) -> Any:
    """The `types` with which an option was declared."""
    return driver.options._dict[name]["types"]


def _copied_options(options: om.OptionsDictionary) -> om.OptionsDictionary:
    twin = object.__new__(type(options))
    vars(twin).update(vars(options))
    twin._dict = {name: dict(meta) for name, meta in options._dict.items()}
    return twin


def twin_driver(driver: Driver) -> Driver:
    """A driver of the same class, settings and recorders, for another problem.

    A colouring is that of one problem's Jacobian, so the twin is left to compute its own.
    """
    twin = object.__new__(type(driver))
    vars(twin).update(vars(driver))
    for name, value in vars(driver).items():
        if isinstance(value, om.OptionsDictionary):
            setattr(twin, name, _copied_options(value))
        elif type(value) is dict and (name.startswith("_") or name == "opt_settings"):
            setattr(twin, name, dict(value))
    twin.result, twin._autoscaler = type(driver.result)(twin), copy(driver._autoscaler)
    twin._rec_mgr = type(driver._rec_mgr)()
    for recorder in driver._rec_mgr._recorders:
        twin.add_recorder(recorder)
    twin._total_jac = twin._total_jac_linear = None
    colouring = twin._coloring_info = copy(driver._coloring_info)
    colouring.dynamic = colouring.dynamic or colouring.static is not None
    colouring.static = colouring.coloring = None
    return twin


def driver_case(driver: Driver, number: int) -> Any:
    """A context at whose end the model's state is recorded as one of the driver's cases."""
    return RecordingDebugging(driver._get_name(), number, driver)


class DriverBase(Driver):
    """What a driver of our own needs of its base class. `case_name` names its recorded cases."""

    case_name = "Driver"

    def _get_name(self) -> str:
        return self.case_name

    @property
    def problem(self) -> om.Problem:
        """The problem that it belongs to."""
        return self._problem()

    def forget_totals(self) -> None:
        """Have the next totals laid out anew, as scales and bounds have changed."""
        self._total_jac = None

    def scaled_bounds(self, kind: str) -> dict[str, tuple[int, Any]]:
        """The size and the scaled bounds of each "design_var" or "constraint"."""
        bounds = self._autoscaler.get_bounds_scaling(kind)
        if kind == "constraint":
            return {name: (meta["size"], bounds[name]) for name, meta in self._cons.items()}
        return {n: (np.size(v), bounds[n]) for n, v in self.get_design_var_values().items()}

    def scalers(self, kind: str) -> list[Any]:
        """The total scaler, or None, of each "design_var" or "objective"."""
        declared = self._objs if kind == "objective" else self._designvars
        return [meta["total_scaler"] for meta in declared.values()]

    def set_scaled_design(self, x: Array) -> None:
        """Set all design variables from one scaled vector."""
        self._vectors["design_var"].set_data(x, driver_scaling=True)
        self._set_design_vars(driver_scaling=True)

    def run_case(self) -> None:
        """Run the model and record it, but not if it fails: the case would show the one before."""
        self._run_solve_nonlinear()
        with driver_case(self, self.iter_count):
            self.iter_count += 1

    def scaled_totals(self) -> Any:
        """The derivatives of the objective and then the constraints, as one matrix."""
        return self._compute_totals([*self._objs, *self._cons], [*self._designvars], "array")
