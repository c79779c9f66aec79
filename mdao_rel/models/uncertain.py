"""A model with a statement of what is random in it and what counts as failure."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Any, TypeAlias

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.errors import InputError
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, InputDeclaration, RandomDeclaration
from mdao_rel.models.function import FunctionModel
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Model
from mdao_rel.models.modes import check_safe_range
from mdao_rel.models.openmdao.model import OpenMDAOModel
from mdao_rel.probability.distribution import as_distribution
from mdao_rel.probability.joint import JointDistribution
from mdao_rel.variables import check_units

ModelLike: TypeAlias = Model | om.Problem | Callable[..., Any]


def as_model(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, om.Group):
        raise InputError("A group is not a model yet. Wrap it: om.Problem(group).")
    is_builder = callable(model) and not inspect.signature(model).parameters
    if is_builder or isinstance(model, om.Problem):
        return OpenMDAOModel(model)
    return FunctionModel(model)


class UncertainModel:
    """What a reliability component needs: a model, its random inputs and its limit states.

    Components that are given the same object share its model runs. Each has an input for every
    value declared with `add_input`, for the value on which a random variable without a mean is
    centred, and for the moments that were given: `R:mean`, `R:std`, `R:cov`. A dot in a name
    becomes a colon.

    Parameters
    ----------
    model : callable, FunctionModel, OpenMDAOModel or om.Problem
        As for `Study`.

    Raises
    ------
    InputError
        If `model` is none of these.
    """

    def __init__(self, model: ModelLike) -> None:
        self._model = as_model(model)
        self._inputs: list[InputDeclaration] = []
        self._random: list[RandomDeclaration] = []
        self._correlations: list[tuple[str, str, Array]] = []
        self._limit_states: dict[str, Declaration] = {}
        self._responses: dict[str, Declaration] = {}
        self._bound: BoundModel | None = None

    def add_input(
        self, name: str, val: ArrayLike | None = None, *, units: str | None = None
    ) -> None:
        """Make an input of the model an input of the components.

        Parameters
        ----------
        name : str
            The input.
        val : array_like, optional
            Its value, by default the model's own.
        units : str, optional
            The units of `val`, by default the input's own.

        Raises
        ------
        InputError
            If the name or the units are unknown.
        """
        self._add_input(name, val, units)

    def _add_input(self, name: str, val: Any, units: str | None, **selection: Any) -> None:
        self._model.find_input(name)
        check_units(units, name)
        value = None if val is None else as_numbers(val, f"The value of {name!r}")
        self._inputs.append(InputDeclaration(name, value, units, **selection))
        self._bound = None

    def add_random_var(
        self,
        name: str | Sequence[str],
        distribution: Any,
        *,
        units: str | None = None,
        indices: Any = None,
    ) -> None:
        """Make an input random.

        Parameters
        ----------
        name : str or sequence of str
            An input, or several that one `JointDistribution` fills in turn.
        distribution : Distribution, JointDistribution or a frozen scipy.stats distribution
            A marginal one gives an array independent entries, until `set_correlation`.
        units : str, optional
            The units of the distribution. By default they are the input's own, unless it is a
            design variable in others, which is refused.
        indices : optional
            The entries, as a NumPy index, so that parts of an array can differ in distribution.

        Raises
        ------
        InputError
            If the name or the units are unknown, or the distribution is of another kind.
        """
        names = [name] if isinstance(name, str) else list(name)
        if not isinstance(distribution, JointDistribution):
            distribution = as_distribution(distribution)
            if len(names) != 1:
                raise InputError(f"{distribution!r} is that of one input, and not of {names}.")
        elif sum(value is None for value in distribution.parameters.values()) > 1:
            raise InputError(f"Only one parameter of {distribution!r} can be the input's value.")
        for own in names:
            self._model.find_input(own)
            check_units(units, own)
        self._random += [
            RandomDeclaration(own, distribution, units, indices, member, len(names))
            for member, own in enumerate(names)
        ]
        self._bound = None

    def set_correlation(self, a: str, b: str, rho: ArrayLike) -> None:
        """Set the Pearson correlation of two random variables. A later call overrides an earlier.

        Parameters
        ----------
        a, b : str
            The variables, or entries such as ``"F[0]"``. An array's name twice correlates all of
            its pairs.
        rho : array_like
            One number, or a matrix with a row for each entry of `a`. Two different arrays need the
            matrix.

        Raises
        ------
        InputError
            If a correlation is not between -1 and 1. Names and matrices are checked at first use.
        """
        numbers = as_numbers(rho, f"The correlation of {a!r} and {b!r}")
        # np.corrcoef may leave its diagonal a rounding error above one.
        if np.any(np.abs(numbers) > 1 + 1e-12) or (numbers.size == 1 and abs(numbers.item()) == 1):
            raise InputError(
                f"The correlation of {a!r} and {b!r} must lie between -1 and 1, not {rho!r}. "
                "Variables that move as one are a single random variable in the model."
            )
        self._correlations.append((a, b, numbers))
        self._bound = None

    def add_limit_state(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        alias: str | None = None,
        indices: Any = None,
        units: str | None = None,
    ) -> None:
        """Declare the safe range of an output; reaching either end of it is failure.

        Parameters
        ----------
        name : str
            An output of the model.
        lower, upper : array_like, optional
            The ends of the safe range, of which at least one is needed.
        alias : str, optional
            Its name in events, by default `name`.
        indices : optional
            The entries, as a NumPy index. All of them by default.
        units : str, optional
            The units of the range. By default they are the output's own, unless it is constrained
            in others, which is refused.

        Raises
        ------
        InputError
            If the name is unknown or taken, or there is no finite end.
        """
        self._model.find_output(name)
        check_units(units, name)
        declaration = Declaration(name, alias, lower, upper, indices=indices, units=units)
        check_safe_range(declaration)
        if declaration.label in self._limit_states:
            raise InputError(
                f"There is a limit state {declaration.label!r} already. Give this one an alias."
            )
        self._limit_states[declaration.label] = declaration
        self._bound = None

    def add_response(self, name: str, *, units: str | None = None) -> None:
        """Declare an output whose moments a `MomentsComp` is to give.

        Parameters
        ----------
        name : str
            An output of the model.
        units : str, optional
            Its units, if the model is a function.

        Raises
        ------
        InputError
            If the name or the units are unknown.
        """
        self._model.find_output(name)
        check_units(units, name)
        self._responses[name] = Declaration(name, units=units)
        self._bound = None

    def _bind(self, responses: Iterable[Declaration] = (), **options: Any) -> BoundModel:
        """The numerical form of the declarations, with fresh counts and memory."""
        self._model.refresh()
        inputs = RandomInputs(self._model, self._inputs, self._random, self._correlations)
        return BoundModel(self._model, inputs, self._limit_states, responses, **options)

    def _shared(self) -> BoundModel:
        """The numerical form that components share, until the model or a declaration changes."""
        if self._bound is None or self._bound.revision != self._model.refresh():
            self._bound = self._bind(self._responses.values())
        return self._bound

    def _copy(self) -> "UncertainModel":
        twin = copy(self)
        for name in ("_inputs", "_random", "_correlations", "_limit_states", "_responses"):
            setattr(twin, name, copy(getattr(self, name)))
        twin._bound = None
        return twin
