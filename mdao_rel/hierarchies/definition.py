"""A hierarchy's declarations as JSON data, in the form that a study's record has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.elements import BoundElement
from mdao_rel.hierarchies.links import Link
from mdao_rel.hierarchies.structure import Structure
from mdao_rel.results.results import as_json
from mdao_rel.studies.definition import described, described_dependences, described_random_vars


@dataclass
class Recorded:
    """By label: each design variable, constraint and requirement, and its variable in a case."""

    sense: float
    units: str | None
    design_vars: dict[str, tuple[Quantity, str]] = field(default_factory=dict)
    constraints: dict[str, tuple[Quantity, str]] = field(default_factory=dict)
    requirements: dict[str, tuple[ReliabilityConstraint, str, int]] = field(default_factory=dict)


def define_hierarchy(
    structure: Structure,
    elements: Mapping[str, BoundElement],
    links: Sequence[Link],
    recorded: Recorded,
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    random_vars: list[dict[str, Any]] = []
    correlations: list[dict[str, Any]] = []
    copulas: list[dict[str, Any]] = []
    units: dict[str, str | None] = {}
    for name in structure.top_down:
        inputs, study = elements[name].bound.inputs, structure.elements[name].study
        random_vars += described_random_vars(inputs, study._random, f"{name}.")
        units |= {f"{name}.{own}": inputs.units_of(own, None) for own in inputs.random_names}
        own_correlations, own_copulas = described_dependences(study._dependences, f"{name}.")
        correlations, copulas = correlations + own_correlations, copulas + own_copulas
    for one, *others in (link.members for link in links if link.is_random):
        correlations += [{"a": one.label, "b": other.label, "rho": 1.0} for other in others]
    starts = {
        label: own.read(elements[label.partition(".")[0]].bound.parameters.values)
        for label, (own, _) in recorded.design_vars.items()
    }
    definition: dict[str, Any] = as_json(
        {
            "settings": settings,
            "objective": {
                "name": "objective",
                "sense": "maximise" if recorded.sense < 0 else "minimise",
                "units": recorded.units,
                "recorded": {"variable": "total.objective", "entries": 0},
            },
            "design_vars": {
                label: {"start": starts[label], **_described(label, *own)}
                for label, own in recorded.design_vars.items()
            },
            "constraints": {n: _described(n, *own) for n, own in recorded.constraints.items()},
            "random_vars": random_vars,
            "correlations": correlations,
            **({"copulas": copulas} if copulas else {}),
            "model_units": units,
            "requirements": {
                name: {
                    "event": r.label,
                    "beta": r.beta,
                    "recorded": {"variable": path, "entries": k},
                }
                for name, (r, path, k) in recorded.requirements.items()
                if r.cost is None
            },
            "parents": {name: structure.elements[name].parent for name in structure.top_down},
        }
    )
    return definition


def _described(label: str, quantity: Quantity, variable: str) -> dict[str, Any]:
    about, element = described(quantity, variable), label.partition(".")[0]
    return about | {"labels": [f"{element}.{entry}" for entry in about["labels"]]}
