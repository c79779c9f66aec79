"""Refuses numbers that were given without units where a model's declarations offer two."""

from collections.abc import Iterable, Set

import numpy as np

from mdao_rel.errors import InputError
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.variables import Variable


def require_plain_units(study: UncertainModel, declared: Declarations, named: Set[str]) -> None:
    """A variable in cm that is optimised in m leaves a bare deviation or limit in doubt.

    `named` are the limit states that are in use.
    """
    model, own = study._model, study._model.declarations()

    inputs = [*own.design_vars.values(), *declared.design_vars.values()]
    random = [chance for chance in study._random if chance.units is None]
    bare = [(own.name, not own.is_centred or "cov" not in own.parameters) for own in random]
    bare += [(v.name, _is_bounded(v)) for v in declared.design_vars.values() if v.units is None]
    for name, scale_matters in bare:
        key, state, units = model.find_input(name)
        others = (v for v in inputs if v.units and model.find_input(v.name)[0] == key)
        _require_same(name, state, units, others, scale_matters=scale_matters)

    given = [c for c in declared.constraints.values() if c.name not in declared.statistics]
    given += [state for label, state in study._limit_states.items() if label in named]
    outputs = [*own.constraints.values(), *given]
    for output in given:
        replaced = own.constraints.get(output.label)
        if output.units is None and not (replaced and replaced.units is None):
            key, state = model.find_output(output.name)
            others = (o for o in outputs if o.units and model.find_output(o.name)[0] == key)
            _require_same(output.name, state, None, others, scale_matters=_is_bounded(output))


def _is_bounded(declared: Declaration) -> bool:
    """Whether a bound other than zero was given."""
    ends = declared.lower, declared.upper, declared.equals
    return any(end is not None and bool(np.any(end)) for end in ends)


def _require_same(
    name: str,
    state: Variable | None,
    units: str | None,
    others: Iterable[Declaration],
    *,
    scale_matters: bool,
) -> None:
    if state is None:  # a function's variable has the units that were first declared for it
        return
    factor, offset = state.conversion_from(units)
    for other in others:
        other_factor, other_offset = state.conversion_from(other.units)
        if other_offset != offset or (scale_matters and other_factor != factor):
            raise InputError(
                f"{name!r} is in {units or state.units!r} in the model, but was declared in "
                f"{other.units!r} elsewhere, so numbers without units could mean either. "
                f"Give units={other.units!r} or units={units or state.units!r} with them."
            )
