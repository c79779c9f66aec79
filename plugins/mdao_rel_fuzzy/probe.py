"""A margin's derivatives at given points, from the model's own, through the core's component."""

import re
from collections.abc import Iterable

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array

_AT_ANCHOR = 1


def variable_name(name: str) -> str:
    """A model's name as the components have it, with a colon for each dot."""
    return re.sub(r"[^\w:]+", "_", name.replace(".", ":")).strip("_")


class Probe:
    """One mode of a study, as a function of standard normal space and of the study's inputs."""

    def __init__(self, study: mr.Study, limit_state: str) -> None:
        self._measure = mr.PerformanceMeasureComp(model=study, limit_states=limit_state)
        self._problem = om.Problem(reports=False)
        self._problem.model.add_subsystem("measure", self._measure, promotes=["*"])
        self._problem.setup()
        self._problem.final_setup()
        self._problem.set_val(self._measure.own_name("role"), _AT_ANCHOR)
        self._problem.set_val(self._measure.own_name("slope"), 0.0)

    def input(self, name: str) -> tuple[Array, str | None]:
        """The value and the units of one of the study's inputs."""
        name = variable_name(name)
        units = self._measure.get_io_metadata("input", ["units"])[name]["units"]
        return self._problem.get_val(name).copy(), units

    def weighted_slopes(self, u: Array, weights: Array, names: Iterable[str]) -> dict[str, Array]:
        """The derivatives to some inputs of the weighted sum of the margins at the rows of u."""
        anchor, margin = map(self._measure.own_name, ("anchor", "performance"))
        inputs = {
            name: self._problem.get_val(name) for name in self._measure.get_io_metadata("input")
        }
        sums = {name: np.zeros(inputs[variable_name(name)].size) for name in names}
        for point, weight in zip(u, weights, strict=True):
            partials: dict[tuple[str, str], Array] = {}
            self._measure.compute_partials(inputs | {anchor: point[None]}, partials)
            for name, total in sums.items():
                total += weight * partials[margin, variable_name(name)].ravel()
        return sums
