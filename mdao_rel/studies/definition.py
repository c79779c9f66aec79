"""A study's declarations as JSON data, for its record. They are never turned back into code."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from mdao_rel.groups.design_space import Quantity
from mdao_rel.models.inputs import RandomDeclaration, RandomInputs, openmdao_name
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.models.variables import plain
from mdao_rel.studies.problem import StudyProblem
from mdao_rel.studies.results import as_json


def _recorded(quantity: Quantity, variable: str) -> dict[str, Any]:
    """Where a recorded case holds a quantity, and how to bring it to its declared units."""
    factor, offset = quantity.variable.conversion_from(quantity.units)
    return {"variable": variable, "entries": quantity.entries, "factor": factor, "offset": offset}


def _described(quantity: Quantity, variable: str) -> dict[str, Any]:
    return {
        "labels": [
            quantity.variable.label(e, quantity.declared.label) for e in quantity.entries.flat
        ],
        "lower": quantity.in_declared_units(quantity.lower),
        "upper": quantity.in_declared_units(quantity.upper),
        "units": quantity.units or quantity.variable.units,
        "recorded": _recorded(quantity, variable),
    }


def _centre(inputs: RandomInputs, chance: RandomDeclaration) -> object:
    """The value that a law without a mean scatters around, in the law's units."""
    if chance.law.mean is not None:
        return None
    places = inputs.positions(chance.name, chance.indices)
    if np.isin(places, inputs.varied).any():
        return "the design"
    variable = inputs.variable(chance.name)
    factor, offset = variable.conversion_from(inputs.units_of(chance.name, chance.units))
    return plain(inputs.layout.values[places] / factor - offset)


def described_laws(
    inputs: RandomInputs, random: Iterable[RandomDeclaration], prefix: str = ""
) -> list[dict[str, Any]]:
    return [
        {
            "name": prefix + chance.name,
            "distribution": repr(chance.law),
            "units": inputs.units_of(chance.name, chance.units),
            "centre": _centre(inputs, chance),
            "indices": None if chance.indices is None else str(chance.indices),
        }
        for chance in random
    ]


def define(
    study: UncertainModel, problem: StudyProblem, settings: dict[str, Any]
) -> dict[str, Any]:
    """The definition of a problem that has been set up."""
    space, bound, group = problem._space, problem._bound, problem._group
    requirements = {}
    for r in problem._rows.requirements:
        variable, entry = group.index_output(r.name)
        requirements[r.name] = {
            "event": problem._labels[r.name],
            "beta": r.beta,
            "recorded": {"variable": f"reliability.{variable}", "entries": entry},
        }
    modes = bound.modes
    definition: dict[str, Any] = as_json(
        {
            "settings": {**settings, "gradient_free": group.options["gradient_free"]},
            "objective": {
                "name": space.objective.declared.label,
                "sense": "maximise" if space.sense < 0 else "minimise",
                **_described(space.objective, space.output_name(space.objective)),
            },
            "design_vars": {
                v.declared.name: {
                    "start": v.read(bound.parameters.values),
                    "integer": v.declared.is_integer,
                    **_described(v, openmdao_name(v.variable.name)),
                }
                for v in space.variables
            },
            "constraints": {
                c.declared.label: _described(c, space.output_name(c)) for c in space.constraints
            },
            "statistics": [asdict(statistic) for statistic in space.responses.statistics.values()],
            "random_vars": described_laws(bound.inputs, study._random),
            "correlations": [{"a": a, "b": b, "rho": rho} for a, b, rho in study._correlations],
            "limit_states": {
                name: {"fails": "below" if sign > 0 else "above", "limit": limit}
                for name, sign, limit in zip(
                    modes.names, modes.signs, np.ravel(modes.bounds), strict=True
                )
            },
            "requirements": requirements,
            "rows": problem._rows.names,
            "variables": bound.inputs.labels,
            "model_units": {n: bound.inputs.units_of(n, None) for n in bound.inputs.random_names},
        }
    )
    return definition
