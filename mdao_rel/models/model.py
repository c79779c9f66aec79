"""The interface that functions and OpenMDAO problems share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

from mdao_rel.arrays import Array, Indices
from mdao_rel.models.declarations import Declarations
from mdao_rel.variables import Variable

Values = Mapping[str, Any]
Derivatives = Mapping[str, Mapping[str, Any]]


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

    def refresh(self) -> Hashable:
        """Take in what the user has changed. The result differs once old runs no longer hold."""
        return None

    def declarations(self) -> Declarations:
        """The optimisation problem that the model already holds."""
        return Declarations()

    @abstractmethod
    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        """The key under which an input is set, its present state and the units of that name.

        The state is None where the model leaves shape, value and units to the declarations.
        """

    @abstractmethod
    def find_output(self, name: str) -> tuple[str, Variable | None]:
        """The key under which an output is read, and its state where known before any run."""

    def find_part(self, name: str) -> tuple[str, Indices] | None:
        """For an input that takes only some entries of another, that one's name and the entries."""
        return None

    def default(self, name: str) -> Array | None:
        """The value of an input without a state, if it has one of its own."""
        return None

    def check_names(self, inputs: Sequence[str], outputs: Sequence[str]) -> None:  # noqa: B027
        """Refuse inputs that do not suffice for a run, and outputs that it would leave unsolved."""

    def check_can_travel(self) -> None:  # noqa: B027
        """Refuse an executor if workers cannot each have a model of their own."""

    def another_first_guess(self) -> AbstractContextManager[None]:
        """A context in which runs start their solvers elsewhere, where the model can do that."""
        return nullcontext()

    @abstractmethod
    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        """The outputs at one point, or at several along a leading axis if vectorized."""

    @abstractmethod
    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        """The supplied derivatives at one point, after the outputs if that takes a run."""


class ModelWrapper(Model):
    """A model that passes on to another whatever it does not override."""

    _PASSED = (
        "derivatives",
        "vectorized",
        "linearizes_by_running",
        "step",
        "exchanges_files",
        "may_differ_on_workers",
        "_problem",
    )

    def __init__(self, inner: Model, identity: str) -> None:
        self.inner, self.identity = inner, inner.identity + identity
        self.refresh()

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

    def check_names(self, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.inner.check_names(inputs, outputs)

    def check_can_travel(self) -> None:
        self.inner.check_can_travel()

    def another_first_guess(self) -> AbstractContextManager[None]:
        return self.inner.another_first_guess()

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        return self.inner.run(inputs, outputs)

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        return self.inner.linearize(inputs, outputs)
