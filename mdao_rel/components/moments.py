"""The means and standard deviations of a model's outputs, as a component."""

from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.methods.moments import PMI_INDEX, tensor_rule
from mdao_rel.models.moments import METHODS, Moments, RuleMoments, moments_of, pmi_directions
from mdao_rel.variables import Layout, difference_units, openmdao_name


class MomentsComp(ModelComp):
    """The mean `y:mean` and the standard deviation `y:std` of each response `y` of a model.

    Parameters
    ----------
    model : UncertainModel
        The model, with its random variables and responses.
    responses : sequence of str, optional
        By default all that were declared.
    method : {"pmi", "taylor", "quadrature"}, optional
        "pmi" is performance moment integration (Youn, Choi and Yi, 2005). It runs the model at the
        median and at each entry's least and greatest value on a sphere, however many variables
        there are, and misses curvature across the gradient. The input `start` holds those two
        directions for every entry: given, they are used as they are, in a single loop, and where
        zero they are searched for. "taylor" linearises at the means, and the partials of its
        deviations use a differenced gradient. "quadrature" is the Gauss-Hermite rule.
    order : int, optional
        The rule's nodes for each variable. It takes ``order ** variables`` runs.

    Raises
    ------
    InputError
        From `setup`, if there is no response or nothing random.
    """

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("responses", None, types=(list, tuple), desc="By default all that were declared.")
        declare("method", "pmi", types=str, desc="'pmi', 'taylor' or 'quadrature'.")
        declare("order", 3, types=int, lower=2, upper=60, desc="Quadrature nodes per variable.")

    def setup(self) -> None:
        super().setup()
        bound, method = self._bound, self.options["method"]
        bound.require_randomness()
        if method not in METHODS:
            raise unknown_name("method for moments", method, METHODS)
        if method == "quadrature":
            tensor_rule(bound.inputs.size, self.options["order"])
        names = self.options["responses"] or bound.response_names
        if not names:
            raise InputError("There is no response yet. Declare one with add_response.")
        self._entries = bound.entries_of(names)
        parts = Layout(map(bound.output, names)).slices.values()
        self._parts = dict(zip(names, parts, strict=True))
        shape = 2, len(self._entries.names), bound.inputs.size
        self._add_own_input("start", np.zeros(shape), "Towards each entry's least and greatest")
        for name, part in self._parts.items():
            output = bound.output(name)
            cols = np.arange(np.prod(shape)).reshape(shape)[:, part]
            rows = np.broadcast_to(np.arange(output.value.size)[:, None], cols.shape)
            for moment, units in (("mean", output.units), ("std", difference_units(output.units))):
                own = f"{openmdao_name(name)}:{moment}"
                self.add_output(self.own_name(own), shape=output.value.shape or 1, units=units)
                self._declare_parameter_partials(own)
                if method == "pmi":
                    self._declare_sparse(own, "start", rows.ravel(), cols.ravel())

    def _moments(self, inputs: Any) -> tuple[Moments, Array]:
        """The moments, and for each direction whether it was given."""
        outputs = self._design(inputs).exact.with_modes(self._entries)
        method, start = self.options["method"], inputs[self.own_name("start")]
        is_given = np.linalg.norm(start, axis=-1, keepdims=True) > 0.5
        if method == "pmi" and not is_given.all():
            start = np.where(is_given, start, pmi_directions(outputs, start * is_given, 1e-6))
        return moments_of(outputs, method, start, self.options["order"]), is_given

    def compute(self, inputs: Any, outputs: Any) -> None:
        moments, _ = self._moments(inputs)
        for name, part in self._parts.items():
            for moment in ("mean", "std"):
                output = outputs[self.own_name(f"{openmdao_name(name)}:{moment}")]
                output[...] = getattr(moments, moment)[part].reshape(output.shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        moments, is_given = self._moments(inputs)
        to_points = None
        if isinstance(moments, RuleMoments) and self.options["method"] == "pmi":
            to_points = moments.derivatives_to_points()
        for k, moment, to_p in zip((0, 1), ("mean", "std"), moments.derivatives(), strict=True):
            for name, part in self._parts.items():
                own = f"{openmdao_name(name)}:{moment}"
                self._set_parameter_partials(partials, own, to_p[part])
                if to_points:
                    to_start = PMI_INDEX * is_given * to_points[k][1:]
                    partials[self.own_name(own), self.own_name("start")] = to_start[:, part].ravel()
