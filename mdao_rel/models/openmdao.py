"""An unmodified OpenMDAO problem as a model."""

import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.constants import _SetupStatus
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.utils.mpi import MPI
from openmdao.utils.shell_proc import ShellProc

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.models.model import Declaration, Declarations, Derivatives, Model, Values
from mdao_rel.models.variables import Variable

_BUILDING = threading.Lock()
_IN_THIS_WORKER: dict[str, "OpenMDAOModel"] = {}


class _Totals(_TotalJacInfo):
    def _check_discrete_dependence(self) -> None:
        """Left out: it knows only the driver's variables, and a study tests its derivatives."""


class OpenMDAOModel(Model):
    """An `om.Problem`, set up or not, or a function without arguments that builds one.

    Every run starts from the problem's present values, which are also its solvers' first guess,
    and puts them back. Derivatives are the problem's own totals.
    """

    linearizes_by_running = True

    def __init__(self, build: om.Problem | Callable[[], om.Problem]) -> None:
        self._build, self._token = build, uuid.uuid4().hex
        self._own = threading.local()
        self._own.problem = _built(build)
        self._outputs: dict[str, dict[str, Any]] = {}
        self._inputs: dict[str, dict[str, Any]] = {}
        self._prepare()

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self._token, self._build, self.exchanges_files)

    def check_can_travel(self) -> None:
        if not callable(self._build):
            raise InputError(
                "Workers cannot share one om.Problem. Give the study a function that builds the "
                "problem, as in Study(OpenMDAOModel(build)), and each will build its own."
            )

    @property
    def problem(self) -> om.Problem:
        """The calling thread's own problem, or the one that the user gave."""
        if not callable(self._build):
            return self._build
        if not hasattr(self._own, "problem"):
            with _BUILDING:  # setup goes through registries that all problems share
                self._own.problem = _set_up(_built(self._build))
        return self._own.problem

    def _prepare(self) -> om.Group:
        """The model with its vectors in place; the user may have called setup again meanwhile."""
        problem = self.problem
        if _status(problem) < _SetupStatus.POST_FINAL_SETUP or not self._outputs:
            _set_up(problem)
            model, keys = problem.model, ["units", "shape", "tags"]
            self._outputs = model.get_io_metadata("output", keys, return_rel_names=False)
            self._inputs = model.get_io_metadata("input", keys, return_rel_names=False)
            external = om.ExternalCodeComp, om.ExternalCodeImplicitComp
            self.exchanges_files = any(isinstance(s, external) for s in model.system_iter())
            # The steps of approx_totals are model runs too, so take them where they are counted.
            has_totals = model._use_derivatives and not model._owns_approx_jac
            self.derivatives = "supplied" if has_totals else "fd"
        return problem.model

    def declarations(self) -> Declarations:
        model, found = self._prepare(), Declarations()
        for name, meta in model.get_design_vars(get_sizes=True).items():
            found.design_vars[name] = _declaration(name, meta)
        for name, meta in model.get_responses(get_sizes=True, use_prom_ivc=True).items():
            promoted = self._outputs[meta["source"]]["prom_name"]
            declaration = _declaration(promoted if meta["alias"] else name, meta)
            kind = found.objectives if meta["type"] == "obj" else found.constraints
            kind[declaration.label] = declaration
        return found

    def _source(self, name: str, kind: str) -> Variable:
        model = self._prepare()
        try:
            source = model.get_source(name)
            meta = self._outputs[source]
        except (KeyError, RuntimeError):
            raise unknown_name(kind, name, self._names(kind)) from None
        value = np.asarray(self.problem.get_val(source))
        if meta["discrete"] and (kind != "input" or value.dtype.kind not in "iu"):
            raise InputError(
                f"{name!r} is discrete. Of such variables only integer inputs will do."
            )
        return Variable(
            source,
            value.astype(float),
            meta.get("units") if not meta["discrete"] else None,
            meta["discrete"],
        )

    def _names(self, kind: str) -> list[str]:
        """The promoted names of what can be set, or of what the model computes."""
        source_of, names = self.problem.model.get_source, []
        for name, meta in (self._inputs | self._outputs).items():
            is_free = "openmdao:indep_var" in self._outputs[source_of(name)]["tags"]
            if is_free == (kind == "input") and not name.startswith("_auto_ivc"):
                names.append(meta["prom_name"])
        return list(dict.fromkeys(names))

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        source = self._source(name, "input")
        if "openmdao:indep_var" not in self._outputs[source.name]["tags"]:
            raise InputError(
                f"{name!r} is computed by the model (as {source.name!r}), so it cannot be set. "
                "Name an independent input that it depends on."
            )
        if source.name.startswith("_auto_ivc") and name not in self._inputs:
            return source.name, source, source.units
        # A name on the far side of a connection may see its source in other units, or in part.
        targets = [m for key, m in self._inputs.items() if name in (key, m["prom_name"])]
        if name == self._outputs[source.name]["prom_name"] or not targets:
            return source.name, source, source.units
        if not np.array_equal(
            self.problem.get_val(name, units=source.units).ravel().round(12),
            source.value.ravel().round(12),
        ):
            raise InputError(
                f"{name!r} is a part of {self._outputs[source.name]['prom_name']!r}. "
                "Name that variable, with indices."
            )
        return source.name, source, source.units and targets[0]["units"]

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        source = self._source(name, "output")
        return source.name, source

    @contextmanager
    def _solved_at(self, inputs: Values, outputs: Sequence[str]) -> Iterator[Values]:
        model = self._prepare()
        vectors = model.get_nonlinear_vectors()
        saved = [vector.asarray(copy=True) for vector in vectors]
        discrete = {n: self.problem.get_val(n) for n in inputs if self._outputs[n]["discrete"]}
        # As OpenMDAO marks its own difference steps, which the user's recorders must not get.
        model._recording_iter.push(("_compute_totals", 0))
        try:
            for name, value in inputs.items():
                if name in discrete:
                    self.problem.set_val(name, value if np.ndim(value) else int(value))
                else:
                    vectors[1][name] = value
            model.run_solve_nonlinear()
            for system in _iteratively_solved(model):
                _check_converged(system)
            yield {name: np.array(vectors[1][name]) for name in outputs}
        except KeyboardInterrupt as interrupt:
            _end_external_codes(interrupt)
            raise
        finally:
            model._recording_iter.pop()
            for vector, values in zip(vectors, saved, strict=True):
                vector.set_val(values)
            for name, value in discrete.items():
                self.problem.set_val(name, value)

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        with self._solved_at(inputs, outputs) as values:
            return values

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        with self._solved_at(inputs, outputs) as values:
            if not all(np.all(np.isfinite(value)) for value in values.values()):
                return values, {}
            # This is Problem.compute_totals, less the driver: that would cut down and convert
            # every variable that was declared to it with indices or units.
            wrt = [name for name in inputs if not self._outputs[name]["discrete"]]
            totals = _Totals(
                self.problem, list(outputs), wrt, "dict", driver=False
            ).compute_totals()
            return values, totals


def _end_external_codes(interrupt: KeyboardInterrupt) -> None:
    """OpenMDAO starts them in a session that Ctrl-C does not reach, and then lets go of them."""
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        if isinstance(process := frame.f_locals.get("self"), ShellProc):
            with suppress(OSError, AttributeError):
                process.terminate()


def require_serial_openmdao() -> None:
    """Under mpiexec, OpenMDAO would wait in `setup` for ranks that are busy as workers."""
    if MPI is not None and MPI.COMM_WORLD.size > 1:
        raise InputError(
            "OpenMDAO has taken all MPI ranks for one model, but a study gives each worker a "
            "model of its own. Set OPENMDAO_USE_MPI=0 in the environment of mpiexec."
        )


def _built(build: om.Problem | Callable[[], om.Problem]) -> om.Problem:
    require_serial_openmdao()
    problem = build() if callable(build) else build
    if not isinstance(problem, om.Problem):
        raise InputError(f"Expected an om.Problem or a function that builds one: {problem!r}.")
    return problem


def _status(problem: om.Problem) -> Any:
    return (problem._metadata or {}).get("setup_status", _SetupStatus.PRE_SETUP)


def _set_up(problem: om.Problem) -> om.Problem:
    if _status(problem) < _SetupStatus.POST_SETUP:
        problem.setup()
    problem.final_setup()
    return problem


def _in_worker(token: str, build: Callable[[], om.Problem], exchanges_files: bool) -> OpenMDAOModel:
    """A worker's one copy of a model. It builds its problem when it first runs, in its folder."""
    if token not in _IN_THIS_WORKER:
        model = _IN_THIS_WORKER[token] = OpenMDAOModel.__new__(OpenMDAOModel)
        model._build, model._token, model._own = build, token, threading.local()
        model._outputs, model.exchanges_files = {}, exchanges_files
    return _IN_THIS_WORKER[token]


def _declaration(name: str, meta: dict[str, Any]) -> Declaration:
    indices = meta["indices"]
    # Only the total can be trusted: converting units leaves a scaler of 1 beside a user's ref.
    scaler = meta["total_scaler"]
    return Declaration(
        name,
        alias=meta.get("alias"),
        lower=meta.get("lower"),
        upper=meta.get("upper"),
        equals=meta.get("equals"),
        indices=None if indices is None else indices.shaped_array(flat=True),
        flat_indices=indices is not None,
        is_integer=bool(meta.get("discrete")),
        units=meta["units"],
        scaling={} if scaler is None or np.all(scaler == 1) else {"scaler": scaler},
    )


def _iteratively_solved(system: Any) -> Iterator[Any]:
    """The outermost systems with an iterative solver; those inside may stop early on purpose."""
    solver = system.nonlinear_solver
    if solver is not None and "maxiter" in solver.options:
        yield system
    elif isinstance(system, om.Group):
        for child in system.system_iter(recurse=False):
            yield from _iteratively_solved(child)


def _check_converged(system: Any) -> None:
    """Refuse the state left by a solver that gave up, unless only round-off kept it going."""
    solver = system.nonlinear_solver
    options = solver.options
    if solver._iter_count < options["maxiter"] and not options["stall_limit"]:
        return
    system.run_apply_nonlinear()
    _, outputs, residuals = (vector.asarray() for vector in system.get_nonlinear_vectors())
    tolerance, norm = max(options["rtol"], 1e-7), np.linalg.norm(residuals)
    if not (
        norm <= tolerance * solver._norm0
        or np.all(np.abs(residuals) <= tolerance * np.abs(outputs) + options["atol"])
    ):
        raise om.AnalysisError(
            f"the solver of {system.pathname or 'the model'!r} stopped after {solver._iter_count} "
            f"iterations with a residual of {norm:.3g}; raise its maxiter"
        )
