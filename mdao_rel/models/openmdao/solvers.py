"""Hears what the solvers of an OpenMDAO model say of a run, at any depth."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import uneven_weights
from mdao_rel.models.openmdao.wiring import iterates, lineage, nested_problems

# A state counts as solved, whatever its solver asked for, if it is right to this share of itself.
_ROUND_OFF = 1e-7
# How `DirectSolver` words the RuntimeError with which it ends a Newton step.
_BREAKDOWNS = ("Singular entry found", "NaN entries found", "is not full rank")


def _tests_residuals(system: System) -> bool:
    """Whether a solver's test covers all states inside it. Gauss-Seidel only sees them stand."""
    solver = system.nonlinear_solver
    if isinstance(solver, om.NonlinearBlockGS):
        return bool(solver.options["use_apply_nonlinear"])
    return isinstance(solver, om.NewtonSolver | om.BroydenSolver | om.NonlinearBlockJac)


class SolverWatch:
    """The solvers and nested drivers of a problem. Their options are never changed."""

    def __init__(self, problem: om.Problem) -> None:
        # Each system that has a solver, with those around it that have one.
        self._solved: dict[System, list[System]] = {}
        self._optimizers: list[om.SubmodelComp] = []
        for _, nested in nested_problems(problem):
            systems = {s.pathname: s for s in nested.model.system_iter(include_self=True)}
            for path, system in systems.items():
                if iterates(system):
                    around = [systems[outer] for outer in lineage(path)[:-1]]
                    self._solved[system] = list(filter(iterates, around))
                if isinstance(system, om.SubmodelComp) and internals.runs_its_driver(system):
                    self._optimizers.append(system)
        # Gauss-Seidel drops a child's AnalysisError, and then finds that nothing has changed.
        deaf = [
            s for s, around in self._solved.items() if not any(map(_tests_residuals, [s, *around]))
        ]
        self._unheard = [child for system in deaf for child in system.system_iter(recurse=False)]
        self._complaints: dict[System, str] = {}
        self._errors: dict[System, om.AnalysisError] = {}

    @contextmanager
    def listening(self) -> Iterator[None]:
        self._complaints, self._errors = {}, {}
        with ExitStack() as stack:
            for system in self._solved:
                solver, enter = system.nonlinear_solver, stack.enter_context
                enter(internals.solver_memory_kept(solver))
                enter(internals.wrapped(solver, "solve", partial(self._solve, system)))
                enter(internals.wrapped(solver, "report_failure", partial(self._complain, system)))
            for child in self._unheard:
                stack.enter_context(internals.wrapped_solve(child, partial(self._run, child)))
            yield

    def _solve(self, system: System, solve: Callable[[], None]) -> None:
        self._complaints.pop(system, None)  # only the last solve counts
        try:
            solve()
        except (RuntimeError, ValueError) as error:
            is_finite = all(np.isfinite(v.asarray()).all() for v in system.get_nonlinear_vectors())
            if is_finite and not any(words in str(error) for words in _BREAKDOWNS):
                raise
            raise om.AnalysisError(f"{_solver_of(system)} broke down: {error}") from error

    def _complain(self, system: System, report: Callable[[str], None], message: str) -> None:
        self._complaints[system] = message
        report(message)

    def _run(self, child: System, solve: Callable[[], None]) -> None:
        self._errors.pop(child, None)
        try:
            solve()
        except om.AnalysisError as error:
            self._errors[child] = error
            raise

    def require_convergence(self) -> None:
        """Raise `AnalysisError` unless the latest pass solved everything."""
        for error in self._errors.values():
            raise error
        for system, message in list(self._complaints.items()):
            around = self._solved[system]
            # An inner solver may stop early on purpose, and leave the rest to an outer one.
            if not (any(map(_tests_residuals, around)) or _is_solved(system, around)):
                said = message.rpartition("'" + system.pathname + "'")[2].strip(": .")
                raise om.AnalysisError(f"{_solver_of(system)} gave up: {said}")
        for system in self._optimizers:
            if not internals.inner_problem(system).driver.result.success:
                raise om.AnalysisError(f"the driver inside {system.pathname!r} did not converge")


def _solver_of(system: System) -> str:
    return f"the solver of {system.pathname!r}" if system.pathname else "the model's solver"


def _is_solved(system: System, around: list[System]) -> bool:
    """Whether the solver's own test holds, or an outer one's, once round-off is allowed for.

    The allowance is a backward error: what the residuals change by when each variable changes by
    `_ROUND_OFF` of itself. So it needs no units and no scaling.
    """
    inputs, outputs, _ = system.get_nonlinear_vectors()
    saved = inputs.asarray(copy=True), outputs.asarray(copy=True)
    if not np.isfinite(saved[1]).all():
        return False
    sizes = [size for value in outputs.values() if (size := np.size(value))]
    try:
        residuals = internals.scaled_residuals(system)
        outputs.set_val(saved[1] * (1 + _ROUND_OFF * uneven_weights(len(sizes)).repeat(sizes)))
        change = np.abs(internals.scaled_residuals(system) - residuals)
    finally:
        inputs.set_val(saved[0])
        outputs.set_val(saved[1])
    allowance = np.maximum.reduceat(change, np.cumsum(sizes) - sizes).repeat(sizes)
    tolerance = max(internals.residual_tolerance(s.nonlinear_solver) for s in [system, *around])
    return bool(np.linalg.norm(np.maximum(np.abs(residuals) - allowance, 0)) <= tolerance)
