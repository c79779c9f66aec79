"""A hierarchy's declarations as JSON data, in the form that a study's record has."""

from collections.abc import Mapping
from typing import Any

import openmdao.api as om

from mdao_rel.hierarchies.cascade.elements import Element
from mdao_rel.hierarchies.tree import Compilation
from mdao_rel.results.results import as_json
from mdao_rel.studies.definition import described, described_random_vars


def define_hierarchy(
    compiled: Compilation, model: om.Group, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """The definition of a hierarchy whose `model` has been set up."""
    first, elements = compiled.tree.paying[0].space, compiled.top_down()
    constraints, requirements, random_vars = {}, {}, []
    correlations: list[dict[str, Any]] = []
    for element in elements:
        name, space, study = element.name, element.space, compiled.declared[element.name].study
        for c in space.constraints:
            about = described(c, f"{name}.{space.output_name(c)}")
            constraints[f"{name}.{c.declared.label}"] = _labelled_in(element, about)
        for r in study._requirements.values():
            variable, entry = getattr(model, name).reliability.index_output(r.name)
            recorded = {"variable": f"{name}.reliability.{variable}", "entries": entry}
            about = {"event": r.label, "beta": r.beta, "recorded": recorded}
            requirements[f"{name}.{r.name}"] = about
        random_vars += described_random_vars(element.bound.inputs, study._random, f"{name}.")
        for a, b, rho in study._correlations:
            correlations.append({"a": f"{name}.{a}", "b": f"{name}.{b}", "rho": rho})
    for one, *others in (link.members for link in compiled.links if link.is_random):
        correlations += [{"a": one.label, "b": other.label, "rho": 1.0} for other in others]
    design_vars = {}
    for label, (element, v) in compiled.design_vars().items():
        about = described(v, f"{element.name}.{v.openmdao_name}")
        start = v.read(element.bound.parameters.values)
        design_vars[label] = {"start": start, **_labelled_in(element, about)}
    definition: dict[str, Any] = as_json(
        {
            "settings": settings,
            "objective": {
                "name": "objective",
                "sense": "maximise" if first.sense < 0 else "minimise",
                "units": first.objective_units,
                "recorded": {"variable": "total.objective", "entries": 0},
            },
            "design_vars": design_vars,
            "constraints": constraints,
            "random_vars": random_vars,
            "correlations": correlations,
            "requirements": requirements,
            "parents": {element.name: element.parent for element in elements},
        }
    )
    return definition


def _labelled_in(element: Element, described: dict[str, Any]) -> dict[str, Any]:
    return described | {"labels": [f"{element.name}.{entry}" for entry in described["labels"]]}
