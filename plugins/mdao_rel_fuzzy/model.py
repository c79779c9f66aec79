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
    """A model whose inputs, distributions, correlations and limits may hold fuzzy numbers.

    It is declared as an `mdao_rel.UncertainModel` is, with a `FuzzyLaw` allowed as a distribution
    and a fuzzy number as a value. Each declaration is checked at once, at the most plausible
    values. Give the model to `GradualFailure` for bounds on its reliability.

    Parameters
    ----------
    model : callable, openmdao.api.Problem, mdao_rel.FunctionModel or mdao_rel.OpenMDAOModel
        Whatever `mdao_rel.Study` takes as its model.

    Raises
    ------
    InputError
        If `model` is not a model, or is already a `Study` or an `UncertainModel`.

    Examples
    --------
    At the most plausible mean the index is (120 - 100) / 10.

    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> model = fz.FuzzyModel(lambda strength, stress: {"margin": strength - stress})
    >>> model.add_input("stress", 100.0)
    >>> model.add_random_var("strength", fz.FuzzyLaw(mr.Normal, fz.Triangular(118, 120, 122), 10))
    >>> model.add_limit_state("margin", lower=0)
    >>> round(model.study().analyze("margin").beta, 3)
    2.0
    """

    def __init__(self, model: Any) -> None:
        if isinstance(model, mr.UncertainModel):
            raise mr.InputError(
                "FuzzyModel takes the function or om.Problem itself, not a Study of it. "
                "Declare the random variables and limit states on the FuzzyModel."
            )
        is_builder = callable(model) and not inspect.signature(model).parameters
        if is_builder or isinstance(model, om.Problem):
            model = mr.OpenMDAOModel(model)  # built once, for all the studies made from it
        mr.Study(model)  # which refuses what is no model
        self._model = model
        self._declarations: tuple[tuple[str, tuple[Any, ...], dict[str, Any]], ...] = ()

    def add_input(self, name: str, val: Any = None, *, units: str | None = None) -> None:
        """Set an input that is not random.

        Parameters
        ----------
        name : str
            The name of an input of the model.
        val : array_like or fuzzy number, optional
            Its value, by default the model's own. A crisp input is also an input of
            `FuzzyReliabilityComp`, and so can be a design variable.
        units : str, optional
            The units of `val`, by default the input's own.

        Raises
        ------
        InputError
            If the model has no such input, it has been set already, or the value or the units are
            invalid.
        """
        if name in self._inputs:
            raise mr.InputError(f"There is an input {name!r} already.")
        self._declare("add_input", name, val, units=units)

    def add_random_var(
        self, name: str, distribution: Any, *, units: str | None = None, indices: Any = None
    ) -> None:
        """Make an input random.

        Parameters
        ----------
        name : str
            The name of an input of the model.
        distribution : FuzzyLaw, mdao_rel.Distribution or frozen scipy.stats distribution
            Its marginal distribution. The entries of an array are independent unless correlated
            with `set_correlation`.
        units : str, optional
            The units of the distribution, by default the input's own.
        indices : index, optional
            The entries of an array that are random, selected as in NumPy. The default is all.

        Raises
        ------
        InputError
            If the model has no such input, or `distribution` is not one. A bare fuzzy number is
            not.
        """
        if isinstance(distribution, FuzzyNumber):
            raise mr.InputError(
                f"{distribution!r} is no distribution. Make it a parameter of one with FuzzyLaw, "
                f"or declare {name!r} with add_input if it does not scatter."
            )
        self._declare("add_random_var", name, distribution, units=units, indices=indices)

    def set_correlation(self, a: str, b: str, rho: Any) -> None:
        """Set the Pearson correlation of two random variables.

        Parameters
        ----------
        a, b : str
            The names of the variables, or of entries such as ``"F[0]"``.
        rho : float, array_like or fuzzy number
            The correlation, between -1 and 1. Arrays take a matrix, as in
            `mdao_rel.UncertainModel.set_correlation`.

        Raises
        ------
        InputError
            If the most plausible correlation is out of range.
        """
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
        """Declare the safe range of an output. Reaching either end of it is failure.

        Parameters
        ----------
        name : str
            The name of an output of the model.
        lower, upper : array_like or fuzzy number, optional
            The ends of the safe range. At least one is needed, and a limit state for
            `GradualFailure` has only one.
        alias : str, optional
            The name by which to refer to the limit state, by default `name`.
        indices : index, optional
            The entries of an array that are limited, selected as in NumPy. The default is all.
        units : str, optional
            The units of the ends, by default the output's own.

        Raises
        ------
        InputError
            If the range is invalid, the name is taken by another limit state, or an OpenMDAO model
            has no such output. A function's outputs are known only once it has run.
        """
        self._declare(
            "add_limit_state", name, lower, upper, alias=alias, indices=indices, units=units
        )

    def study(self) -> mr.Study:
        """Make an ordinary study, with each fuzzy number at the middle of its core.

        Returns
        -------
        mdao_rel.Study
            A new study with the declarations so far, at the most plausible values.
        """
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
        declared = [args for method, args, _ in self._declarations if method == "add_input"]
        return {args[0]: not numbers_in(args) for args in declared}

    def _study_at(self, point: Array, design: Design) -> mr.Study:
        """The study at these values of the fuzzy numbers, and these values and units of inputs."""
        study, values = mr.Study(self._model), iter(point)
        for method, args, options in self._declarations:
            getattr(study, method)(*crisp(args, values), **options)
        for name, (value, units) in design.items():
            study.add_input(name, value, units=units)
        return study
