"""A study's inputs, and a margin's derivatives to them, through the core's component."""

import re
from collections.abc import Iterable

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array

# The component's partials hold about the square of the number of variables for each row.
_MOST_PARTIALS = 2**17


def variable_name(name: str) -> str:
    """A model's name as the components have it, with a colon for each dot."""
    return re.sub(r"[^\w:]+", "_", name.replace(".", ":")).strip("_")


def inputs_of(
    study: mr.Study, limit_state: str, names: Iterable[str]
) -> dict[str, tuple[Array, str | None]]:
    """The value and the units of some of the study's inputs."""
    problem, measure = _measuring(study, [limit_state])
    known = measure.get_io_metadata("input", ["units"])
    own = {name: variable_name(name) for name in names}
    return {name: (problem.get_val(v).copy(), known[v]["units"]) for name, v in own.items()}


def weighted_slopes(
    study: mr.Study, limit_state: str, u: Array, weights: Array, names: list[str]
) -> dict[str, Array]:
    """The derivatives to some inputs of the weighted sum of the margins at the rows of u."""
    count = int(np.clip(_MOST_PARTIALS // u.shape[1] ** 2, 1, min(len(u), 512)))
    problem, measure = _measuring(study, [limit_state] * count)
    target, start, margin = map(measure.own_name, ("target", "start", "performance"))
    sums = {name: np.zeros(problem.get_val(variable_name(name)).size) for name in names}
    for first in range(0, len(u), count):
        rows = slice(first, first + count)
        # A row runs at target * start, unless a short start asks for a search.
        points = np.resize(u[rows], (count, u.shape[1]))
        radii = np.minimum(np.linalg.norm(points, axis=1), 1.0)
        problem.set_val(target, radii)
        problem.set_val(start, points / radii[:, None])
        problem.run_model()
        totals = problem.compute_totals([margin], [variable_name(name) for name in names])
        for name, total in sums.items():
            total += weights[rows] @ totals[margin, variable_name(name)][: len(weights[rows])]
    return sums


def _measuring(study: mr.Study, modes: list[str]) -> tuple[om.Problem, mr.PerformanceMeasureComp]:
    problem = om.Problem(reports=False)
    measure = mr.PerformanceMeasureComp(model=study, limit_states=modes)
    problem.model.add_subsystem("measure", measure, promotes=["*"])
    problem.setup(mode="fwd")
    problem.final_setup()
    return problem, measure
