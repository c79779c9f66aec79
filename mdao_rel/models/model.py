"""The interface that functions and OpenMDAO problems share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Literal

from mdao_rel.arrays import Array, Indices
from mdao_rel.models.declarations import Declarations
from mdao_rel.variables import Variable

Values = Mapping[str, Any]
Derivatives = Mapping[str, Mapping[str, Any]]


_COUNTS: ContextVar[list[tuple[int, int]] | None] = ContextVar("counts", default=None)


def count_runs(runs: int, gradients: int) -> None:
    """Say, from inside a call of a model, what it has spent of the user's. Else it is one run."""
    if (counts := _COUNTS.get()) is not None:
        counts.append((runs, gradients))


@contextmanager
def counting() -> Iterator[list[tuple[int, int]]]:
    """Collect what the calls inside say through `count_runs`."""
    counts: list[tuple[int, int]] = []
    token = _COUNTS.set(counts)
    try:
        yield counts
    finally:
        _COUNTS.reset(token)


class Model(ABC):
    """Something that turns named inputs into named outputs, and keeps nothing between runs."""

    # Tells it from other models in one cache. A wrapper that changes results adds to it.
    identity = ""
    # The OpenMDAO problem behind it, if there is one.
    _problem: Any = None
    derivatives: Literal["supplied", "cs", "fd"] = "fd"
    vectorized = False
    # True where derivatives can only be had straight after a run at the same point.
    linearizes_by_running = False
    step: float | None = None
    # True where runs read and write files of fixed names, and so cannot share a folder.
    exchanges_files = False
    # True once its user has had the chance of an edit that workers would not be sent.
    may_differ_on_workers = False
    # About how many runs of the user's model one of its own takes.
    _runs_per_point = 1
    # True where the derivatives that it supplies rest on differences of the user's model.
    _differences_inside = False

    def refresh(self) -> Hashable:
        """Take in what the user has changed.

        Returns
        -------
        hashable
            A value that differs once earlier runs no longer hold.
        """
        return None

    def declarations(self) -> Declarations:
        """Give the optimisation problem that the model already holds.

        Returns
        -------
        Declarations
            Its `design_vars`, `objectives` and `constraints`, each by name.
        """
        return Declarations()

    @abstractmethod
    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        """Look up an input.

        Parameters
        ----------
        name : str
            Any of its names.

        Returns
        -------
        key : str
            The name under which `run` takes it.
        state : Variable or None
            Its present value and units, or None where the model leaves those to declarations.
        units : str or None
            The units that go with `name`.

        Raises
        ------
        InputError
            If there is no such input.
        """

    @abstractmethod
    def find_output(self, name: str) -> tuple[str, Variable | None]:
        """Look up an output.

        Parameters
        ----------
        name : str
            Any of its names.

        Returns
        -------
        key : str
            The name under which `run` gives it.
        state : Variable or None
            Its shape and units, where those are known before any run.
        """

    def find_part(self, name: str) -> tuple[str, Indices] | None:
        """Tell whether an input takes only some entries of another variable.

        Parameters
        ----------
        name : str
            The input.

        Returns
        -------
        tuple or None
            That variable's name and the flat entries, or None for a whole input.
        """
        return None

    def default(self, name: str) -> Array | None:
        """Give the value of an input that has no state.

        Parameters
        ----------
        name : str
            The input.

        Returns
        -------
        ndarray or None
            Its default, if it has one.
        """
        return None

    def check_inputs(self, keys: Sequence[str]) -> None:  # noqa: B027
        """Check that some inputs suffice for a run.

        Parameters
        ----------
        keys : sequence of str
            The inputs that will be set.

        Raises
        ------
        InputError
            If one is missing.
        """

    def check_outputs(self, keys: Sequence[str]) -> None:  # noqa: B027
        """Check that a run can give some outputs.

        Parameters
        ----------
        keys : sequence of str
            The outputs that will be read.

        Raises
        ------
        InputError
            If a run would leave one unsolved.
        """

    def check_can_travel(self) -> None:  # noqa: B027
        """Refuse an executor if workers cannot each have a model of their own."""

    def another_first_guess(self) -> AbstractContextManager[None]:
        """Have runs start their solvers elsewhere, where the model can do that.

        Returns
        -------
        context manager
            The runs inside it are affected.
        """
        return nullcontext()

    @abstractmethod
    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        """Run the model.

        Parameters
        ----------
        inputs : mapping
            Values by key, at one point or, if `vectorized`, at several along a leading axis.
        outputs : sequence of str
            The keys that are wanted.

        Returns
        -------
        mapping
            Their values.

        Raises
        ------
        om.AnalysisError
            If the model fails there.
        """

    @abstractmethod
    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        """Give the model's own derivatives at one point.

        Parameters
        ----------
        inputs : mapping
            Values by key.
        outputs : sequence of str
            The keys that are wanted.

        Returns
        -------
        values : mapping
            The outputs if `linearizes_by_running`, and else nothing.
        derivatives : mapping
            By output, and then by input.

        Raises
        ------
        om.AnalysisError
            If the model fails there.
        """

    def _spares_entries(self, rows: int) -> bool:
        """Whether the derivatives of a few of this many output entries may cost less than all."""
        return False

    def _linearize_entries(
        self, inputs: Values, outputs: Sequence[str], entries: Sequence[Indices]
    ) -> tuple[Values, Derivatives]:
        """As `linearize`, but derivatives may be NaN beyond these flat entries of each output."""
        return self.linearize(inputs, outputs)


class ModelWrapper(Model):
    """A model that passes on to another whatever it does not override."""

    _PASSED = (
        "derivatives",
        "vectorized",
        "linearizes_by_running",
        "step",
        "exchanges_files",
        "may_differ_on_workers",
        "_runs_per_point",
        "_differences_inside",
    )

    def __init__(self, inner: Model, identity: str) -> None:
        self.inner, self.identity = inner, inner.identity + identity
        self.refresh()

    @property
    def _problem(self) -> Any:
        return self.inner._problem

    def refresh(self) -> Hashable:
        revision = self.inner.refresh()
        vars(self).update({name: getattr(self.inner, name) for name in self._PASSED})
        return revision

    def declarations(self) -> Declarations:
        return self.inner.declarations()

    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        return self.inner.find_input(name)

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        return self.inner.find_output(name)

    def find_part(self, name: str) -> tuple[str, Indices] | None:
        return self.inner.find_part(name)

    def default(self, name: str) -> Array | None:
        return self.inner.default(name)

    def check_inputs(self, keys: Sequence[str]) -> None:
        self.inner.check_inputs(keys)

    def check_outputs(self, keys: Sequence[str]) -> None:
        self.inner.check_outputs(keys)

    def check_can_travel(self) -> None:
        self.inner.check_can_travel()

    def another_first_guess(self) -> AbstractContextManager[None]:
        return self.inner.another_first_guess()

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        return self.inner.run(inputs, outputs)

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        return self.inner.linearize(inputs, outputs)
