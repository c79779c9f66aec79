"""A model whose inputs and distributions may hold fuzzy numbers."""

import inspect
from collections.abc import Mapping
from copy import copy
from typing import Any

import openmdao.api as om
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.distributions import crisp, numbers_in
from mdao_rel_fuzzy.fuzzy_numbers import FuzzyNumber, most_plausible

# The value and the units of crisp inputs, by name.
Design = Mapping[str, tuple[Any, str | None]]


class FuzzyModel:
    """As `mr.UncertainModel`, with `FuzzyLaw`s as distributions and fuzzy numbers as inputs.

    `model` is whatever `mr.Study` takes.
    """

    def __init__(self, model: Any) -> None:
        if isinstance(model, mr.UncertainModel):
            raise mr.InputError(
                "FuzzyModel takes the function or om.Problem itself, not a Study of it. "
                "Declare the random variables and limit states on the FuzzyModel."
            )
        if isinstance(model, om.Problem) or (
            callable(model) and not inspect.signature(model).parameters
        ):
            model = mr.OpenMDAOModel(model)  # built once, for all the studies made from it
        mr.Study(model)  # which refuses what is no model
        self._model = model
        self._declarations: tuple[tuple[str, tuple[Any, ...], dict[str, Any]], ...] = ()

    def add_input(self, name: str, val: Any = None, *, units: str | None = None) -> None:
        """Set an input that is not random. A crisp one is also an input of the components."""
        if name in self._inputs:
            raise mr.InputError(f"There is an input {name!r} already.")
        self._declare("add_input", name, val, units=units)

    def add_random_var(
        self, name: str, distribution: Any, *, units: str | None = None, indices: Any = None
    ) -> None:
        """Make an input random, with a `FuzzyLaw` or any distribution that a study takes."""
        if isinstance(distribution, FuzzyNumber):
            raise mr.InputError(
                f"{distribution!r} is no distribution. Make it a parameter of one with FuzzyLaw, "
                f"or declare {name!r} with add_input if it does not scatter."
            )
        self._declare("add_random_var", name, distribution, units=units, indices=indices)

    def set_correlation(self, a: str, b: str, rho: Any) -> None:
        """Set the Pearson correlation of two random variables. It may be a fuzzy number."""
        self._declare("set_correlation", a, b, rho)

    def add_limit_state(
        self,
        name: str,
        lower: ArrayLike | FuzzyNumber | None = None,
        upper: ArrayLike | FuzzyNumber | None = None,
        *,
        alias: str | None = None,
        indices: Any = None,
        units: str | None = None,
    ) -> None:
        """Declare the safe range of an output, whose end may be a fuzzy number."""
        self._declare(
            "add_limit_state", name, lower, upper, alias=alias, indices=indices, units=units
        )

    def study(self) -> mr.Study:
        """An ordinary study, with each fuzzy number at the middle of its most plausible values."""
        return self._study_at(most_plausible(self._numbers), {})

    def _declare(self, method: str, *args: Any, **options: Any) -> None:
        trial = copy(self)
        trial._declarations += ((method, args, options),)
        trial.study()  # a mistake is reported on the line that makes it
        self._declarations = trial._declarations

    @property
    def _numbers(self) -> list[FuzzyNumber]:
        return numbers_in([args for _, args, _ in self._declarations])

    @property
    def _inputs(self) -> dict[str, bool]:
        """Whether each input is crisp."""
        return {
            args[0]: not numbers_in(args)
            for method, args, _ in self._declarations
            if method == "add_input"
        }

    def _study_at(self, point: Array, design: Design) -> mr.Study:
        """The study at these values of the fuzzy numbers, and these values and units of inputs."""
        study, values = mr.Study(self._model), iter(point)
        for method, args, options in self._declarations:
            getattr(study, method)(*crisp(args, values), **options)
        for name, (value, units) in design.items():
            study.add_input(name, value, units=units)
        return study
