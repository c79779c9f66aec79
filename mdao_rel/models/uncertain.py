"""A model with a statement of what is random in it and what counts as failure."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from mdao_rel.arrays import as_numbers
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import (
    CopulaDeclaration,
    Correlation,
    Declaration,
    Declarations,
    Dependence,
    InputDeclaration,
    RandomDeclaration,
)
from mdao_rel.models.dependence import KINDS
from mdao_rel.models.function import FunctionModel
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Model
from mdao_rel.models.modes import check_safe_range
from mdao_rel.models.openmdao.model import OpenMDAOModel
from mdao_rel.models.shared_inputs import SharedInputs
from mdao_rel.models.states.pairing import Pairing, Reduction, with_state_variables
from mdao_rel.probability.conditional import Conditional
from mdao_rel.probability.copulas import check_copula
from mdao_rel.probability.joint import JointDistribution
from mdao_rel.probability.mixture import as_distribution
from mdao_rel.variables import check_units, split_entry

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
        self._dependences: list[Dependence] = []
        self._limit_states: dict[str, Declaration] = {}
        self._responses: dict[str, Declaration] = {}
        self._pairing = Pairing()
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
            An input, or several. A marginal distribution is one variable that feeds them all, and
            goes by the first name. A `JointDistribution` fills them in turn.
        distribution : Distribution, JointDistribution, Conditional, or one of scipy.stats
            SciPy's may be frozen or of its newer classes, discrete, a mixture, a histogram or a
            kernel density. A marginal one gives an array independent entries, until
            `set_correlation` or `set_copula`.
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
        if not names or len(set(names)) < len(names):
            raise InputError(f"A random variable needs one or more different inputs, not {names}.")
        given = distribution.given if isinstance(distribution, Conditional) else ()
        for parent in given:
            self._model.find_input(parent)
        if not (given or isinstance(distribution, JointDistribution)):
            distribution = as_distribution(distribution)
        elif not given and sum(value is None for value in distribution.parameters.values()) > 1:
            raise InputError(f"Only one parameter of {distribution!r} can be the input's value.")
        for own in names:
            self._model.find_input(own)
            check_units(units, own)
        fed = () if isinstance(distribution, JointDistribution) else tuple(names[1:])
        names = names[: len(names) - len(fed)]
        self._random += [
            RandomDeclaration(own, distribution, units, indices, member, len(names), fed, given)
            for member, own in enumerate(names)
        ]
        self._bound = None

    def add_state(self, variables: str | Sequence[str], *, solves: str | Sequence[str]) -> None:
        """Have inputs solved again for every value of the random ones, so that equalities hold.

        All pairs are solved as one system, from the variables' starting values. The states of
        Dymos's phases need no declaration, and a declared pair overrides theirs.

        Parameters
        ----------
        variables : str or sequence of str
            Design variables or other inputs, or entries of them such as ``"x[0]"``. Their bounds
            hold at the means. Elsewhere they guide the solver, and may be passed.
        solves : str or sequence of str
            Equality constraints with as many entries in all. An output that has no constraint is
            solved for zero.

        Raises
        ------
        InputError
            If a variable is unknown, or either list is empty. Equalities and sizes are checked at
            first use.
        """
        names, equalities = ((x,) if isinstance(x, str) else tuple(x) for x in (variables, solves))
        if not (names and equalities and all(isinstance(n, str) for n in names + equalities)):
            raise InputError("add_state takes names or lists of names, and at least one of each.")
        for name in names:
            self._model.find_input(split_entry(name)[0])
        pairs = (*self._pairing.pairs, (names, equalities))
        self._pairing, self._bound = replace(self._pairing, pairs=pairs), None

    def hold_at_means(self, *equalities: str) -> None:
        """Say that equality constraints are meant at the means only, as a nominal end point is.

        Any other equality that a random input disturbs, and that no state solves, gets a warning.

        Parameters
        ----------
        *equalities : str
            Their names, which are checked at first use.

        Raises
        ------
        InputError
            If one is no name.
        """
        if not all(isinstance(name, str) for name in equalities):
            raise InputError(f"hold_at_means takes names, one by one, and not {equalities!r}.")
        held = (*self._pairing.held, *equalities)
        self._pairing, self._bound = replace(self._pairing, held=held), None

    def set_correlation(self, a: str, b: str, rho: ArrayLike, kind: str = "pearson") -> None:
        """Set the correlation of two random variables. A later call overrides an earlier.

        Parameters
        ----------
        a, b : str
            The variables, or entries such as ``"F[0]"``. An array's name twice correlates all of
            its pairs.
        rho : array_like
            One number, or a matrix with a row for each entry of `a`. Two different arrays need the
            matrix.
        kind : {"pearson", "spearman", "kendall"}, optional
            The correlation of the values, or one of the two of their ranks.

        Raises
        ------
        InputError
            If a correlation is not between -1 and 1. Names and matrices are checked at first use.
        """
        if kind not in KINDS:
            raise unknown_name("kind of correlation", kind, KINDS)
        numbers = as_numbers(rho, f"The correlation of {a!r} and {b!r}")
        # np.corrcoef may leave its diagonal a rounding error above one.
        if np.any(np.abs(numbers) > 1 + 1e-12) or (numbers.size == 1 and abs(numbers.item()) == 1):
            raise InputError(
                f"The correlation of {a!r} and {b!r} must lie between -1 and 1, not {rho!r}. "
                "Variables that move as one are a single random variable in the model."
            )
        self._dependences.append(Correlation((a, b), numbers, kind))
        self._bound = None

    def set_copula(
        self,
        names: str | Sequence[str],
        family: Any,
        tau: ArrayLike | None = None,
        *,
        df: float | None = None,
    ) -> None:
        """Join random variables by a copula, which can make their extremes come together.

        A first-order result depends somewhat on the order of the variables, and says so.

        Parameters
        ----------
        names : str or sequence of str
            Up to 50 variables, entries or arrays. None may be in another copula or a correlation.
        family : {"clayton", "gumbel", "frank", "student"} or object
            Low values come together under Clayton's, high ones under Gumbel's, both under
            Student's, and neither under Frank's. An object of your own needs the method
            ``inverse_rosenblatt``, which turns rows of independent probabilities into dependent
            ones, as the copulas of ``pyvinecopulib`` do.
        tau : array_like, optional
            Kendall's tau of every pair, for a named family. Student's also takes a matrix.
        df : float, optional
            The degrees of freedom of Student's.

        Raises
        ------
        InputError
            If the family is unknown, or its parameters are impossible. Names are checked at first
            use.
        """
        check_copula(family, tau, df)
        listed = (names,) if isinstance(names, str) else tuple(names)
        if not (listed and all(isinstance(name, str) for name in listed)):
            raise InputError(f"set_copula takes a list of names, not {names!r}.")
        self._dependences.append(CopulaDeclaration(listed, family, tau, df))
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

    def _declarations(self) -> tuple[Declarations, Mapping[str, Any]]:
        """The optimisation problem, and the starting values that were given for it."""
        return self._model.declarations(), {}

    def _reduced(
        self, declarations: Declarations, starts: Mapping[str, Any], *, at_means: bool = False
    ) -> tuple["UncertainModel", Declarations]:
        """A twin whose model feeds shared inputs and solves states, and what is left to solve."""
        twin, given = self._copy(), (self._random, self._dependences)
        if any(chance.also_feeds for chance in self._random):
            inputs = RandomInputs(self._model, self._inputs, *given)
            twin._model = SharedInputs(self._model, inputs, self._random)
        model = twin._model
        declarations, names = with_state_variables(model, declarations, self._pairing, self._random)
        if not names:
            return twin, declarations
        declared = {model.find_input(own.name)[0] for own in self._inputs}
        for name in names:
            if model.find_input(name)[0] not in declared:
                twin._add_design_input(declarations.design_vars[name], starts.get(name))
        inputs = RandomInputs(model, twin._inputs, *given)
        twin._inputs = list(self._inputs)
        if reduction := Reduction(model, declarations, inputs, self._pairing):
            twin._model = reduction.model(at_means=at_means)
            twin._inputs = reduction.remaining_inputs(self._inputs)
            declarations = reduction.remaining_declarations()
        return twin, declarations

    def _add_design_input(self, variable: Declaration, value: Any, **options: Any) -> None:
        own = {n: getattr(variable, n) for n in ("indices", "flat_indices", "is_integer")}
        name = options.pop("name", variable.name)
        self._add_input(name, value, variable.units, span=variable.span, **own, **options)

    def _bind(self, responses: Iterable[Declaration] = (), **options: Any) -> BoundModel:
        """The numerical form of the declarations, with fresh counts and memory."""
        self._model.refresh()
        inputs = RandomInputs(self._model, self._inputs, self._random, self._dependences)
        return BoundModel(self._model, inputs, self._limit_states, responses, **options)

    def _shared(self) -> BoundModel:
        """The numerical form that components share, until the model or a declaration changes."""
        if self._bound is None or self._bound.revision != self._model.refresh():
            self._bound = self._reduced(*self._declarations())[0]._bind(self._responses.values())
        return self._bound

    def _copy(self) -> "UncertainModel":
        twin = copy(self)
        for name in ("_inputs", "_random", "_dependences", "_limit_states", "_responses"):
            setattr(twin, name, copy(getattr(self, name)))
        twin._bound = None
        return twin
