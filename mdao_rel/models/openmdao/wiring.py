"""What one pass through an OpenMDAO model leaves unsettled, read from its connections."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from mdao_rel import openmdao_internals as internals
from mdao_rel.errors import InputError
from mdao_rel.models.openmdao.names import Names

_SWEEPING_SOLVERS = om.NonlinearRunOnce, om.NonlinearBlockGS, om.NonlinearBlockJac


def nested_problems(problem: om.Problem, prefix: str = "") -> Iterator[tuple[str, om.Problem]]:
    """A problem and those in its `SubmodelComp`s, each with the path that leads to it."""
    yield prefix, problem
    for system in problem.model.system_iter(typ=om.SubmodelComp):
        yield from nested_problems(internals.inner_problem(system), f"{prefix}{system.pathname}/")


def iterates(system: System) -> bool:
    """Whether a system has a nonlinear solver with a test of convergence."""
    return system.nonlinear_solver is not None and "maxiter" in system.nonlinear_solver.options


def lineage(path: str) -> list[str]:
    """The path of a system, after those of all groups that hold it."""
    return ["", *accumulate(path.split("."), "{}.{}".format)] if path else [""]


def _owner(variable: str) -> str:
    return variable.rpartition(".")[0]


@dataclass(frozen=True)
class Feedback:
    """A connection whose `target` runs before its `source`, and the solvers that cover it."""

    problem: om.Problem
    source: str
    target: str
    is_iterated: bool
    is_linearized: bool

    def __str__(self) -> str:
        return f"{self.target!r} is used before its source {self.source!r} is computed"


class Wiring:
    """The components of a problem in the order in which they run, and which feeds which."""

    def __init__(self, problem: om.Problem, names: Names) -> None:
        self._systems = {s.pathname: s for s in problem.model.system_iter(include_self=True)}
        components = [path for path, s in self._systems.items() if isinstance(s, Component)]
        turn = {path: k for k, path in enumerate(components)}
        self._upstream: dict[str, set[str]] = {path: set() for path in components}
        self._downstream: dict[str, set[str]] = {path: set() for path in components}
        self._feedback: dict[str, list[Feedback]] = {path: [] for path in components}
        self._unsolved: dict[str, str] = {}
        for target, source in names.source_of.items():
            user, maker = _owner(target), _owner(source)
            self._upstream[user].add(maker)
            self._downstream[maker].add(user)
            if turn[maker] >= turn[user]:
                self._feedback[user].append(self._covered(problem, names, source, target))
        for path in components:
            self._inspect(path)

    def _covered(self, problem: om.Problem, names: Names, source: str, target: str) -> Feedback:
        shared = set(lineage(_owner(source))) & set(lineage(_owner(target)))
        groups = [s for path in shared if isinstance(s := self._systems[path], om.Group)]
        is_linearized = any(
            internals.approximates_totals(g) or type(g.linear_solver) is not om.LinearRunOnce
            for g in groups
        )
        # An independent value is there from the start, but its derivative is not.
        is_iterated = names.is_independent(source) or any(map(iterates, groups))
        return Feedback(problem, source, target, is_iterated, is_linearized)

    def _inspect(self, path: str) -> None:
        component = self._systems[path]
        if isinstance(component, om.SubmodelComp):
            inner = internals.inner_problem(component)
            wiring = Wiring(inner, Names(inner))
            self._feedback[path] += [f for found in wiring._feedback.values() for f in found]
            for own in wiring._unsolved.values():
                self._unsolved[path] = f"{path}/{own}"
        elif isinstance(component, om.ImplicitComponent) and not internals.solves_itself(component):
            solvers = (self._systems[outer].nonlinear_solver for outer in lineage(path))
            if all(solver is None or type(solver) in _SWEEPING_SOLVERS for solver in solvers):
                self._unsolved[path] = path

    def unsettled(self, outputs: Iterable[str]) -> list[Feedback]:
        """The feedback that these outputs depend on and that no solver iterates."""
        needed = _reached(self._upstream, outputs)
        for path in sorted(needed & self._unsolved.keys()):
            raise InputError(
                f"Nothing solves the implicit component {self._unsolved[path]!r}, so its outputs "
                "would keep their first guess. Give it, or a group around it, a NewtonSolver."
            )
        return [f for path in sorted(needed) for f in self._feedback[path] if not f.is_iterated]

    def unlinearized(self, inputs: Iterable[str], outputs: Iterable[str]) -> list[Feedback]:
        """The feedback between inputs and outputs that OpenMDAO's totals would leave out."""
        moved, needed = _reached(self._downstream, inputs), _reached(self._upstream, outputs)
        return [
            feedback
            for path in sorted(needed & moved)
            for feedback in self._feedback[path]
            if not feedback.is_linearized
            and (_owner(feedback.source) in moved or _owner(feedback.target) != path)
        ]


def _reached(neighbours: dict[str, set[str]], variables: Iterable[str]) -> set[str]:
    reached, pending = set(), {_owner(variable) for variable in variables}
    while pending:
        reached.add(path := pending.pop())
        pending |= neighbours[path] - reached
    return reached
