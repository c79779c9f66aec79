"""Single-loop indices, for systems with too many modes to make each target a design variable."""

from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.components.form import FormComp
from mdao_rel.components.performance import Role
from mdao_rel.methods.searches import snapped
from mdao_rel.probability.distribution import log_normal_density


class SingleLoopFormComp(FormComp):
    """FORM, except that a row with `role` 1 or 2 takes no search and no run of its own.

    Its index is `(margin + offset) / slope`, with the margin at the point `start` (1) or at the
    means (2), and its direction is `towards`. That is the target at which the same row of a
    single-loop performance measure is zero.
    """

    def setup(self) -> None:
        super().setup()
        count, size = self._shape
        self._add_own_input("role", np.zeros(count), "Where each row is run")
        self._add_own_input("towards", np.zeros(self._shape), "The direction of a frozen row")
        self._add_own_input("offset", np.zeros(count), "Added to the margin of a frozen row")
        self._add_own_input("slope", np.ones(count), "Margin lost per unit of index")
        rows, entries = np.arange(count), np.arange(count * size)
        for of in map(self.own_name, ("beta", "pf")):
            for name in ("offset", "slope"):
                self.declare_partials(of, self.own_name(name), rows=rows, cols=rows)
            self.declare_partials(of, self.own_name("start"), rows=rows.repeat(size), cols=entries)
        self.declare_partials(
            self.own_name("direction"), self.own_name("towards"), rows=entries, cols=entries
        )

    def _searched_rows(self, inputs: Any) -> Indices:
        return np.flatnonzero(inputs[self.own_name("role")].round() == Role.OWN)

    def _frozen(self, inputs: Any) -> tuple[Indices, Array, Marks, Array]:
        """The rows without a search, their points, which are at the means, and their indices."""
        role, start, offset, slope = self._read(inputs, "role", "start", "offset", "slope")
        rows = np.flatnonzero(role.round() != Role.OWN)
        at_means = role[rows].round() == Role.MEANS
        points = snapped(start[rows] * ~at_means[:, None])
        values = self._margins(inputs).mode_values(points, self._modes[rows], at_means)
        return rows, points, at_means, (values + offset[rows]) / slope[rows]

    def compute(self, inputs: Any, outputs: Any) -> None:
        super().compute(inputs, outputs)
        rows, _, _, beta = self._frozen(inputs)
        outputs[self.own_name("beta")][rows] = beta
        outputs[self.own_name("pf")][rows] = special.ndtr(-beta)
        outputs[self.own_name("direction")][rows] = inputs[self.own_name("towards")][rows]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        beta, to_p, turn = self._searched_partials(inputs)
        margins, (count, size) = self._margins(inputs), self._shape
        rows, points, at_means, frozen_beta = self._frozen(inputs)
        beta[rows] = frozen_beta
        worth = np.zeros((count, 1))
        worth[rows, 0] = 1 / inputs[self.own_name("slope")][rows]
        gradients = np.zeros((count, size))
        gradients[rows], to_p[rows] = margins.mode_derivatives(points, self._modes[rows], at_means)
        to_p[rows] *= worth[rows]
        self._set_partials(partials, beta, to_p, turn)
        for of, factor in (
            ("beta", worth),
            ("pf", -np.exp(log_normal_density(beta))[:, None] * worth),
        ):
            for wrt, values in (("offset", 1.0), ("slope", -beta[:, None]), ("start", gradients)):
                partials[self.own_name(of), self.own_name(wrt)] = (factor * values).ravel()
        partials[self.own_name("direction"), self.own_name("towards")] = (worth != 0).repeat(size)
