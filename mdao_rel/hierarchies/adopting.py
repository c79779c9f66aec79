"""Sets a hierarchy's design in its elements' own OpenMDAO problems."""

from collections.abc import Mapping
from typing import Any

from mdao_rel.errors import InputError, listed
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.whole import Whole
from mdao_rel.hierarchies.structure import Structure
from mdao_rel.studies.equalities import nominal_states


def adopt_design(structure: Structure, design: Mapping[str, Any]) -> None:
    owners: dict[int, list[str]] = {}
    for name, declared in structure.elements.items():
        if (problem := declared.study._model._problem) is not None:
            owners.setdefault(id(problem), []).append(name)
    if not owners:
        raise InputError("Functions hold no design. Call them with the values instead.")
    for names in (own for own in owners.values() if len(own) > 1):
        raise InputError(f"{listed(names)} share one problem, which can hold only one design.")
    whole, settings = Whole(Chain(structure, design)), []
    for element in (whole.chain.elements[name] for (name,) in owners.values()):
        at = whole.element_at(element, whole.parameters.values)
        states = {name: value for name, (value, _) in nominal_states(element.bound, at).items()}
        settings.append((element, element.bound.inputs.layout.split(at.transform.means), states))
    # Only now, as a problem that has been changed would have the runs so far forgotten.
    for element, values, states in settings:
        study = structure.elements[element.name].study
        for variable in (own.variable for own in element.variables):
            value = values[variable.name]
            value = value.astype(int)[()] if variable.is_integer else value
            study._model._problem.set_val(study._model.find_input(variable.name)[0], value)
        known = structure.design_vars(element.name)
        study.adopt({name: value for name, value in states.items() if name in known})
