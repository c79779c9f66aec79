"""A study's declarations as JSON data, for its record. They are never turned back into code."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.expected_cost import PricedSpace
from mdao_rel.groups.quantity import Quantity, resolve_quantity
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Correlation, Dependence, RandomDeclaration
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.states.model import StateModel
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.results.results import as_json
from mdao_rel.results.sections import Data
from mdao_rel.studies.problem import StudyProblem
from mdao_rel.variables import plain


def _recorded(quantity: Quantity, variable: str) -> dict[str, Any]:
    """Where a recorded case holds a quantity, and how to bring it to its declared units."""
    factor, offset = quantity.variable.conversion_from(quantity.units)
    return {"variable": variable, "entries": quantity.entries, "factor": factor, "offset": offset}


def described(quantity: Quantity, variable: str) -> dict[str, Any]:
    return {
        "labels": [
            quantity.variable.label(e, quantity.declared.label) for e in quantity.entries.flat
        ],
        "lower": quantity.in_declared_units(quantity.lower),
        "upper": quantity.in_declared_units(quantity.upper),
        "units": quantity.units or quantity.variable.units,
        "recorded": _recorded(quantity, variable),
    }


def _with_states(bound: BoundModel, variable: Quantity) -> Quantity:
    """A design variable as results have it, with those of its entries that are states."""
    if not isinstance(bound.model, StateModel):
        return variable
    whole = bound.model.design_vars[variable.declared.name]
    entries = bound.inputs.entries(whole.name, whole.indices, whole.flat_indices)
    start = int(variable.places[0] - variable.entries.flat[0])
    declared = replace(whole, indices=entries, flat_indices=True)
    return resolve_quantity(declared, variable.variable, start, variable.units)


def _pairs(bound: BoundModel) -> list[dict[str, Any]]:
    if not isinstance(model := bound.model, StateModel):
        return []
    return [
        {"variables": {name: model.labels(name) for name in names}, "solves": equalities}
        for names, equalities in model.pairs
    ]


def _centre(inputs: RandomInputs, chance: RandomDeclaration) -> object:
    """The value that a distribution without a mean scatters around, in the distribution's units."""
    if not chance.is_centred:
        return None
    if np.isin(inputs.positions(chance.name, chance.indices), inputs.varied).any():
        return "the design"
    return plain(inputs.as_named(chance.name, inputs.layout.values, chance.indices, chance.units))


def described_random_vars(
    inputs: RandomInputs, random: Iterable[RandomDeclaration], prefix: str = ""
) -> list[dict[str, Any]]:
    return [
        {
            "name": prefix + chance.name,
            **({"also_feeds": chance.also_feeds} if chance.also_feeds else {}),
            "distribution": repr(chance.distribution),
            "units": inputs.units_of(chance.name, chance.units),
            "centre": _centre(inputs, chance),
            "indices": None if chance.indices is None else str(chance.indices),
        }
        for chance in random
    ]


def described_dependences(
    declared: Iterable[Dependence], prefix: str = ""
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The correlations, and the copulas."""
    correlations, copulas = list[dict[str, Any]](), list[dict[str, Any]]()
    for own in declared:
        names = [prefix + name for name in own.names]
        if isinstance(own, Correlation):
            kind = {} if own.kind == "pearson" else {"kind": own.kind}
            correlations.append({"a": names[0], "b": names[1], "rho": own.rho, **kind})
        else:
            family = own.family if isinstance(own.family, str) else type(own.family).__name__
            copulas.append({"names": names, "family": family, "tau": own.tau, "df": own.df})
    return correlations, copulas


def _objective(space: DesignSpace) -> dict[str, Any]:
    name, variable = space.objective.declared.label, space.output_name(space.objective)
    if isinstance(space, PricedSpace):
        name, variable = space.total_label, space.total_name
    sense = "maximise" if space.sense < 0 else "minimise"
    return {"name": name, "sense": sense, **described(space.objective, variable)}


def define(study: UncertainModel, problem: StudyProblem, settings: Data) -> dict[str, Any]:
    """The definition of a problem that has been set up."""
    space, bound, group = problem._space, problem._bound, problem._group
    requirements = {}
    for r in (own for own in problem._constraints.declared if own.cost is None):
        variable, entry = group.index_output(r.name)
        recorded = {"variable": f"reliability.{variable}", "entries": entry}
        requirements[r.name] = {"event": r.label, "beta": r.beta, "recorded": recorded}
    modes, (correlations, copulas) = bound.modes, described_dependences(study._dependences)
    definition: dict[str, Any] = as_json(
        {
            "settings": {**settings, "gradient_free": problem._is_gradient_free},
            "objective": _objective(space),
            "design_vars": {
                v.declared.name: {
                    "start": v.read(bound.parameters.values),
                    "integer": v.declared.is_integer,
                    **described(v, v.openmdao_name),
                }
                for v in (_with_states(bound, v) for v in space.variables)
            },
            "states": _pairs(bound),
            "held": study._pairing.held,
            "constraints": {
                c.declared.label: described(c, space.output_name(c)) for c in space.stated
            },
            "statistics": [asdict(statistic) for statistic in space.responses.statistics.values()],
            "random_vars": described_random_vars(bound.inputs, study._random),
            "correlations": correlations,
            **({"copulas": copulas} if copulas else {}),
            "limit_states": {
                name: {"fails": "below" if sign > 0 else "above", "limit": limit}
                for name, sign, limit in zip(
                    modes.names, modes.signs, np.ravel(modes.bounds), strict=True
                )
            },
            "requirements": requirements,
            "rows": problem._constraints.names,
            "variables": bound.inputs.labels,
            "model_units": {n: bound.inputs.units_of(n, None) for n in bound.inputs.random_names},
        }
    )
    return definition
