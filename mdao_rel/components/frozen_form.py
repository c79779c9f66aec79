"""FORM with its searches replaced, for a cycle, by something cheaper."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.components.correction import CorrectingComp
from mdao_rel.components.form import FormComp
from mdao_rel.components.performance import Role
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form.searches import MAX_INDEX, snapped
from mdao_rel.probability.distribution import log_normal_density


class FrozenFormComp(FormComp, ABC):
    """The base of the component with which a `Formulation` approximates its modes' indices.

    A subclass calls ``super().setup()``, adds an input for everything that its formulation
    freezes, and writes the two abstract methods. While a driver runs, those give the output
    `beta`. At any other time, and after a fallback, the component is a `FormComp`.

    Parameters
    ----------
    **kwargs
        The options that `Formulation.component` was given.

    Attributes
    ----------
    shape : tuple of int
        The numbers of modes, of standard normal variables and of parameters. It is set by `setup`.
    """

    def setup(self) -> None:
        super().setup()
        self.shape = (*self._shape, self._bound.parameters.size)
        self._add_own_input("role", np.zeros(self.shape[0]), "0 for a mode that is searched")
        self._add_own_input("towards", np.zeros(self._shape), "The alpha of a frozen mode")
        entries = np.arange(np.prod(self._shape))
        self._declare_sparse("direction", "towards", entries, entries)

    @abstractmethod
    def indices(self, inputs: Any) -> Array:
        """Approximate each mode's reliability index.

        At the design for which the inputs were frozen, it must be the index of the frozen points.

        Parameters
        ----------
        inputs : Vector
            The component's inputs.

        Returns
        -------
        ndarray of shape (modes,)
            The indices.
        """

    @abstractmethod
    def index_gradients(self, inputs: Any) -> Array:
        """Differentiate `indices`.

        Parameters
        ----------
        inputs : Vector
            The component's inputs.

        Returns
        -------
        ndarray of shape (modes, parameters)
            The derivatives to the parameters.
        """

    def parameters(self, inputs: Any) -> Array:
        """Give the design variables and the distributions' parameters as one vector.

        Parameters
        ----------
        inputs : Vector
            The component's inputs.

        Returns
        -------
        ndarray of shape (parameters,)
            The values, in the model's units.
        """
        return self._design(inputs).p

    def margins(self, inputs: Any, u: Array) -> tuple[Array, Array, Array]:
        """Run the model for each mode at a point of its own, or recall that run.

        Parameters
        ----------
        inputs : Vector
            The component's inputs, which hold the parameters.
        u : ndarray of shape (modes, variables)
            For each mode, a point of standard normal space.

        Returns
        -------
        values : ndarray of shape (modes,)
            The safety margins, zero or less on failure.
        to_u : ndarray of shape (modes, variables)
            Their derivatives to u.
        to_p : ndarray of shape (modes, parameters)
            Their derivatives to the parameters.

        Raises
        ------
        ConvergenceError
            If the model fails there. Let it pass, and the study steps back.
        """
        limit_state, modes = self._limit_state(inputs), self._modes[self._frozen_rows(inputs)]
        values = limit_state.mode_values(points := snapped(np.asarray(u)), modes)
        return values, *limit_state.mode_derivatives(points, modes)

    def _searched_rows(self, inputs: Any) -> Indices:
        return np.flatnonzero(inputs[self.own_name("role")].round() == Role.OWN)

    def _frozen_rows(self, inputs: Any) -> Indices:
        return np.flatnonzero(inputs[self.own_name("role")].round() != Role.OWN)

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        if len(rows := self._frozen_rows(inputs)):
            if np.isnan(beta := self.indices(inputs)).any():
                raise ConvergenceError(f"{self.msginfo} gave an index that is not a number.")
            beta = np.nan_to_num(beta, posinf=MAX_INDEX, neginf=-MAX_INDEX)
            outputs[self.own_name("beta")][rows] = beta
            outputs[self.own_name("pf")][rows] = special.ndtr(-beta)
            outputs[self.own_name("direction")][rows] = inputs[self.own_name("towards")][rows]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        beta, to_p, to_alpha = self._searched_partials(inputs)
        is_frozen = np.zeros(self._shape)
        if len(rows := self._frozen_rows(inputs)):
            beta[rows], to_p[rows] = self.indices(inputs), self.index_gradients(inputs)
            is_frozen[rows] = 1
        self._set_partials(partials, beta, to_p, to_alpha)
        partials[self.own_name("direction"), self.own_name("towards")] = is_frozen.ravel()


class SingleLoopFormComp(FrozenFormComp, CorrectingComp):
    """Single-loop indices, for systems with too many modes to make each target a design variable.

    A frozen mode's index is `(margin + offset) / slope`, with the corrected margin at the point
    `start` (role 1) or at the means (role 2). That is the target at which the same row of a
    single-loop performance measure is zero.
    """

    def setup(self) -> None:
        super().setup()
        count, size = self._shape
        self._add_own_input("offset", np.zeros(count), "Added to the margin of a frozen mode")
        self._add_own_input("slope", np.ones(count), "Margin lost per unit of index")
        self._add_correction(count, "beta", "pf")
        rows, entries = np.arange(count), np.arange(count * size)
        for of in ("beta", "pf"):
            self._declare_sparse(of, "offset", rows, rows)
            self._declare_sparse(of, "slope", rows, rows)
            self._declare_sparse(of, "start", rows.repeat(size), entries)

    def _frozen(self, inputs: Any) -> tuple[tuple[Array, Indices, Marks], Array, Array]:
        """Where the frozen modes are run, their offsets and their slopes."""
        rows = self._frozen_rows(inputs)
        given = self._read(inputs, "role", "start", "offset", "slope")
        role, start, offset, slope = (values[rows] for values in given)
        at_means = role.round() == Role.MEANS
        return (snapped(start * ~at_means[:, None]), self._modes[rows], at_means), offset, slope

    def indices(self, inputs: Any) -> Array:
        (where, offset, slope), rows = self._frozen(inputs), self._frozen_rows(inputs)
        margins = self._limit_state(inputs).mode_values(*where)
        return (self._corrected(inputs, rows, margins) + offset) / slope

    def _slopes(self, inputs: Any) -> tuple[Array, Array]:
        slopes = self._limit_state(inputs).mode_derivatives(*self._frozen(inputs)[0])
        return self._corrected_slopes(inputs, self._frozen_rows(inputs), *slopes)

    def index_gradients(self, inputs: Any) -> Array:
        return self._slopes(inputs)[1] / self._frozen(inputs)[2][:, None]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        super().compute_partials(inputs, partials)
        (where, _, slope), rows = self._frozen(inputs), self._frozen_rows(inputs)
        (beta, worth), to_u = np.zeros((2, self.shape[0], 1)), np.zeros(self._shape)
        beta[rows, 0], worth[rows, 0] = self.indices(inputs), 1 / slope
        to_u[rows], margins = self._slopes(inputs)[0], self._limit_state(inputs).mode_values(*where)
        for of, factor in (("beta", worth), ("pf", -np.exp(log_normal_density(beta)) * worth)):
            self._set_correction_partials(inputs, partials, of, rows, margins, factor[rows, 0])
            for wrt, values in (("offset", 1.0), ("slope", -beta), ("start", to_u)):
                partials[self.own_name(of), self.own_name(wrt)] = (factor * values).ravel()
