"""An element's study, with other elements' outputs declared as its inputs."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.structure import Connection, DeclaredElement
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.model import ModelWrapper
from mdao_rel.probability.marginals import Normal
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.studies.study import Study
from mdao_rel.variables import Variable


@dataclass(eq=False)
class BoundElement:
    """An element's model. Among its design `variables` are the inputs that it has `received`."""

    name: str
    bound: BoundModel
    variables: Sequence[Quantity]
    received: Mapping[str, Connection]


@dataclass(frozen=True)
class Offer:
    """What a connection carries at the starting design, and how far that may stray."""

    connection: Connection
    mean: Variable
    std: Array | None

    @property
    def to(self) -> str:
        return self.connection.input

    def __str__(self) -> str:
        return str(self.connection)


def receiving(
    declared: DeclaredElement, offers: Sequence[Offer], passed: Sequence[str]
) -> tuple[Study, dict[str, Offer]]:
    """A copy of an element's study that takes these offers and gives the `passed` outputs.

    Each offer becomes a design variable with normal scatter, under the name that is returned.
    """
    study = declared.study._copy()
    assert isinstance(study, Study)
    merged = merged_declarations(study._model, study._declared)
    statistics = copy(study._declared.statistics)
    study._declared = replace(merged, objectives=dict(merged.objectives), statistics=statistics)
    study._starts = copy(study._starts)
    study._model = ModelWrapper(study._model, declared.name)  # the elements share one cache
    taken: dict[str, Offer] = {}
    received = {_receive(study, offer, taken): offer for offer in offers}
    for output in passed:
        if output not in study._responses:
            study.add_response(output)
    return study, received


def _receive(study: Study, offer: Offer, taken: dict[str, Offer]) -> str:
    """Declare an input as a target for a response. Returns the name that it goes by."""
    model, design_vars = study._model, study._declared.design_vars
    try:
        key, state, units = model.find_input(offer.to)
    except InputError as error:
        raise InputError(f"There is no input for {offer}. {error}") from None
    if part := model.find_part(offer.to):
        raise InputError(f"{offer.to!r} is a part of {part[0]!r}, and {offer} needs a whole input.")
    if taken.setdefault(key, offer) is not offer:
        raise InputError(
            f"The input {offer.to!r} gets both {taken[key]} and {offer}. Give each an input of its "
            "own."
        )
    names = [chance.name for chance in study._random]
    names += [name.partition("[")[0] for own in study._dependences for name in own.names]
    if any(model.find_input(name)[0] == key for name in names):
        raise InputError(
            f"{offer.to!r} is {offer}, so its distribution and correlations come from there. "
            "Do not declare them here."
        )
    same = (v for v in design_vars.values() if model.find_input(v.name)[0] == key)
    bounded = next(same, Declaration(offer.to))
    if bounded.indices is not None or bounded.is_integer:
        raise InputError(f"{offer.to!r} is {offer}, so it takes bounds but no indices or integers.")
    name = bounded.name
    stated = [given.units for given in study._inputs if given.name == name]
    units = bounded.units or model.find_input(name)[2] or next(filter(None, stated), None)
    if state is None:
        units, known = units or offer.mean.units, model.default(name)
        known = known if known is not None and known.size > 1 else offer.mean.value
    else:
        units, known = units or state.units, state.value
    factor, offset = matching_units(offer.mean, units, str(offer), f"the input {offer.to!r}")
    if known.shape != offer.mean.value.shape and not known.size == offer.mean.value.size == 1:
        raise InputError(
            f"The input {offer.to!r} has shape {known.shape}, but {offer} has shape "
            f"{offer.mean.value.shape}."
        )
    shape = () if known.size == 1 and state is None else known.shape
    design_vars[name] = replace(bounded, units=units, scaling={})
    study._starts[name] = (offer.mean.value / factor - offset).reshape(shape)
    if offer.std is not None:
        study.add_random_var(name, Normal(std=offer.std.reshape(shape) / factor), units=units)
    return name


def matching_units(
    variable: Variable, units: str | None, first: object, second: object
) -> tuple[float, float]:
    """The conversion from `units` to those of a variable, neither of which is ever guessed."""
    try:
        if (units is None) == (variable.units is None):
            return variable.conversion_from(units)
    except InputError:
        pass
    raise InputError(
        f"The units of {first} are {variable.units!r}, and those of {second} are {units!r}. Both "
        "need units that convert, or none. A function states them in add_response, "
        "add_design_var or add_random_var."
    )


def objective_weights(
    objectives: Mapping[str, tuple[Quantity, float]],
) -> dict[str, tuple[float, float]]:
    """The factor and offset that bring each element's objective and sense into the first one's."""
    if not objectives:
        raise InputError("No element has an objective. Declare one with add_objective.")
    top, (first, first_sense) = next(iter(objectives.items()))
    total, weights = Variable("", first.lower, first.units or first.variable.units), {}
    for name, (own, sense) in objectives.items():
        labels = (f"the objective of {element!r}" for element in (top, name))
        factor, offset = matching_units(total, own.variable.units, *labels)
        weights[name] = first_sense * sense * factor, offset
    return weights
