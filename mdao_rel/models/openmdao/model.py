"""An OpenMDAO problem behind the interface of a model, with a copy for each worker."""

import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import openmdao.api as om
from openmdao.utils.mpi import MPI

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import Indices
from mdao_rel.errors import InputError, warn
from mdao_rel.models.declarations import Declarations
from mdao_rel.models.model import Derivatives, Model, Values, count_runs
from mdao_rel.models.openmdao import snapshot
from mdao_rel.models.openmdao.live_problem import LiveProblem
from mdao_rel.models.openmdao.totals import FEW_SOLVES
from mdao_rel.variables import Variable

_BUILDING = threading.Lock()  # setup goes through registries that all problems share
_COPIES = threading.local()


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How a worker gets the problem as it now stands: build it, and repeat its user's edits."""

    model: str
    build: Callable[[], om.Problem]
    settings: dict[snapshot.Setting, Any]
    values: dict[str, tuple[Any, str | None]]
    # The arguments of the latest `setup`, if there has been one since the problem was built.
    setup: dict[str, Any] | None
    structure: dict[str, Hashable]
    # The identity of the study's own problem, in the study's process.
    original: int
    version: str = field(default_factory=lambda: uuid.uuid4().hex)

    def copy_for_this_thread(self) -> LiveProblem:
        copies = vars(_COPIES)
        if copies.get(self.model, ("",))[0] != self.version:
            with _BUILDING:
                copies[self.model] = self.version, self._built()
        copy: LiveProblem = copies[self.model][1]
        return copy

    def _built(self) -> LiveProblem:
        problem = _problem_of(self.build)
        if id(problem) == self.original:
            raise InputError(
                "The function that builds the problem returns the same one each time, and "
                "workers cannot share it. Have it make a new om.Problem."
            )
        if not internals.is_set_up(problem):
            problem.setup()
        problem.final_setup()
        settings = deepcopy(self.settings)
        if self.setup is not None:
            snapshot.set_up_again(problem, settings, self.setup)
        snapshot.apply_settings(snapshot.systems_of(problem), settings)
        structure = snapshot.structure_of(problem)
        for path in [*self.structure, *structure]:
            if structure.get(path) != self.structure.get(path):
                raise InputError(
                    f"{path!r} differs between the study's problem and a newly built one, so "
                    "workers would run another model. Make that change in the function that "
                    "builds the problem."
                )
        snapshot.apply_values(problem, deepcopy(self.values))
        live = LiveProblem(problem)
        live.attach_solvers()
        return live


class OpenMDAOModel(Model):
    """An OpenMDAO problem as a model.

    Every run starts from the problem's present values, which are also its solvers' first guess, and
    puts them back. Derivatives are the problem's own totals.

    Parameters
    ----------
    build : om.Problem or callable
        The problem, set up or not, or a function without arguments that builds it. Only a function
        lets workers have problems of their own.

    Raises
    ------
    InputError
        If that gives no problem, or OpenMDAO has taken several MPI ranks.
    """

    linearizes_by_running = True

    def __init__(self, build: om.Problem | Callable[[], om.Problem]) -> None:
        self._build, self._token = build, uuid.uuid4().hex
        self._home = LiveProblem(_problem_of(build))
        self._home_thread: threading.Thread | None = threading.current_thread()
        self._recipe: _Recipe | None = None
        self._published: Hashable = None
        self._read()

    def __reduce__(self) -> tuple[Any, ...]:
        if not callable(self._build):
            return OpenMDAOModel, (self._build,)
        self.check_can_travel()
        return _Copy, (self._recipe, self.derivatives, self.exchanges_files)

    @property
    def problem(self) -> om.Problem:
        """The problem that was given or built. What is set on it reaches workers too."""
        self.may_differ_on_workers = True
        return self._home.problem

    @property
    def _problem(self) -> om.Problem:
        return self._home.problem

    def refresh(self) -> Hashable:
        self._home.refresh()
        self._read()
        return self._home.revision

    def _read(self) -> None:
        problem, external = self._problem, (om.ExternalCodeComp, om.ExternalCodeImplicitComp)
        systems = snapshot.systems_of(problem).values()
        self.exchanges_files = any(isinstance(system, external) for system in systems)
        # The steps of approx_totals are model runs too, so take them where they are counted.
        is_differenced = internals.approximates_totals(problem.model)
        has_totals = internals.setup_arguments(problem)["derivatives"] and not is_differenced
        self.derivatives = "supplied" if has_totals else "fd"

    def check_can_travel(self) -> None:
        if not callable(self._build):
            raise InputError(
                "Workers cannot share one om.Problem. Give the study a function that builds the "
                "problem, as in Study(OpenMDAOModel(build)), and each will build its own."
            )
        home = self._home
        edits, setup = home.edits()
        state = home.revision, tuple(home.latest.marks[key] for key in edits)
        if state != self._published:
            structure, original = snapshot.structure_of(self._problem), id(self._problem)
            given = self._token, self._build, edits, home.latest.values, setup
            self._published, self._recipe = state, _Recipe(*given, structure, original)

    def check_outputs(self, keys: Sequence[str]) -> None:
        for feedback in self._home.unsettled(keys)[:1]:
            warn(
                f"{feedback}, so each run passes through the model until that settles. Reorder "
                "the components, as with auto_order, or give their loop a nonlinear solver."
            )

    def declarations(self) -> Declarations:
        return self._home.names.declarations()

    def _found(self, name: str, kind: str) -> Any:
        try:
            return getattr(self._home.names, kind)(name)
        except InputError:
            self.refresh()  # its component may have been added meanwhile
            return getattr(self._home.names, kind)(name)

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        return self._found(name, "input")

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        return self._found(name, "output")

    def find_part(self, name: str) -> tuple[str, Indices] | None:
        view = self._home.names.view(name)
        whole = self._home.names.promoted(view.source)
        return None if view.entries is None else (whole, view.entries)

    def _live(self) -> LiveProblem:
        if not callable(self._build) or threading.current_thread() is self._home_thread:
            return self._home
        with _BUILDING:
            self.check_can_travel()
        assert self._recipe is not None
        return self._recipe.copy_for_this_thread()

    @contextmanager
    def another_first_guess(self) -> Iterator[None]:
        live = self._live()
        live.starts_elsewhere = True
        try:
            yield
        finally:
            live.starts_elsewhere = False

    def _counted_live(self, gradients: int) -> LiveProblem:
        if (live := self._live()).starts_elsewhere:  # it then solves the model twice
            count_runs(2, gradients)
        return live

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        return self._counted_live(0).run(inputs, outputs)

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        return self._counted_live(1).linearize(inputs, outputs)

    def _spares_entries(self, rows: int) -> bool:
        # A subclass that linearises in its own way must not be bypassed.
        return rows >= FEW_SOLVES and type(self).linearize is OpenMDAOModel.linearize

    def _linearize_entries(
        self, inputs: Values, outputs: Sequence[str], entries: Sequence[Indices]
    ) -> tuple[Values, Derivatives]:
        return self._live().linearize(inputs, outputs, entries)


class _Copy(OpenMDAOModel):
    """The model in another process. It builds its problem when it first runs, in its folder."""

    def __init__(self, recipe: _Recipe, derivatives: Any, exchanges_files: bool) -> None:
        self._build, self._home_thread = recipe.build, None
        self._recipe = replace(recipe, original=0)
        self.derivatives, self.exchanges_files = derivatives, exchanges_files

    @property
    def _home(self) -> LiveProblem:  # type: ignore[override]
        return self._live()

    def check_can_travel(self) -> None:
        """It has travelled, and its recipe serves again."""


def require_serial_openmdao() -> None:
    """Under mpiexec, OpenMDAO would wait in `setup` for ranks that are busy as workers."""
    if MPI is not None and MPI.COMM_WORLD.size > 1:
        raise InputError(
            "OpenMDAO has taken all MPI ranks for one model, but a study gives each worker a "
            "model of its own. Set OPENMDAO_USE_MPI=0 in the environment of mpiexec."
        )


def _problem_of(build: om.Problem | Callable[[], om.Problem]) -> om.Problem:
    require_serial_openmdao()
    problem = build() if callable(build) else build
    if not isinstance(problem, om.Problem):
        raise InputError(f"Expected an om.Problem or a function that builds one: {problem!r}.")
    return problem
