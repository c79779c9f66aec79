"""What a result says of equalities: the states' nominal values, and equalities left to chance."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, uneven_weights
from mdao_rel.errors import ConvergenceError, listed, warn
from mdao_rel.groups.quantity import Quantity, resolve_quantity
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.design import Design
from mdao_rel.models.states.model import StateModel

# The random inputs are moved by about these deviations: the second is for a model that fails.
_DISTANCES = 1.0, 0.1
# A change this large, beside the equality's value or else one, is no noise. Nor is a smaller one
# that a move of this share of the way makes this many times smaller still.
_CLEAR, _ROUNDING, _NEAR, _RATIO = 1e-3, 1e-12, 1e-4, 30


def nominal_states(
    bound: BoundModel, design: Design
) -> dict[str, tuple[float | Array, str | None]]:
    """The value at the means, and the units, of each design variable that holds states."""
    if not (states := _state_variables(bound)):
        return {}
    with _reading(bound, design, states) as (reader, quantities):
        values = reader.evaluator.values(design.transform.means[None])[0]
    return {q.declared.name: (q.read(values), q.units or q.variable.units) for q in quantities}


def equality_warning(bound: BoundModel, design: Design) -> str:
    """A warning if a random input disturbs an equality that nothing solves, or else nothing."""
    if not (bound.open_equalities and bound.inputs.size):
        return ""
    with _reading(bound, design, [*bound.open_equalities.values()]) as (reader, quantities):
        labels = _disturbed(reader, design, quantities)
    return _warning(labels) if labels else ""


@contextmanager
def explaining_equalities(bound: BoundModel, design: Design) -> Iterator[None]:
    """Give the warning even if an analysis fails, since an unsolved equality may be why."""
    try:
        yield
    except ConvergenceError:
        with suppress(ConvergenceError):
            if warning := equality_warning(bound, design):
                warn(warning, 5)
        raise


@contextmanager
def _reading(
    bound: BoundModel, design: Design, wanted: list[Declaration]
) -> Iterator[tuple[BoundModel, list[Quantity]]]:
    """A model that gives these outputs, and whose runs count as those of the study."""
    is_bound = all(bound.model.find_output(own.name)[0] in bound.output_by_key for own in wanted)
    reader = bound if is_bound else bound.for_responses(wanted, design.transform.means)
    outputs = ((own, reader.output(own.name)) for own in wanted)
    slices = reader.outputs.slices
    yield reader, [resolve_quantity(own, y, slices[y.name].start, own.units) for own, y in outputs]
    if reader is not bound:
        bound.evaluator.charge(reader.evaluator)


def _state_variables(bound: BoundModel) -> list[Declaration]:
    model = bound.model
    if not isinstance(model, StateModel):
        return []
    names = {name for names, _ in model.pairs for name in names}
    return [replace(v, scaling={}) for name, v in model.design_vars.items() if name in names]


def _disturbed(bound: BoundModel, design: Design, equalities: Iterable[Quantity]) -> list[str]:
    """Values are compared, and not slopes, since an input may have none at its mean."""
    at_means = bound.evaluator.values((means := design.transform.means)[None])[0]
    sizes = np.maximum(np.abs(at_means), 1)
    for distance in _DISTANCES:
        far = design.transform.to_x(distance * uneven_weights(bound.inputs.size))
        if not np.isnan(change := np.abs(bound.evaluator.values(far[None])[0] - at_means)).any():
            break
    rows = {equality.declared.label: equality.places for equality in equalities}
    is_moved = change > _CLEAR * sizes
    is_unclear = ~is_moved & (change > _ROUNDING * sizes)
    if any(is_unclear[own].any() and not is_moved[own].any() for own in rows.values()):
        near = bound.evaluator.values((means + _NEAR * (far - means))[None])[0]
        is_moved |= is_unclear & (change > _RATIO * np.abs(near - at_means))
    return [label for label, own in rows.items() if is_moved[own].any()]


def _warning(labels: list[str]) -> str:
    subject = "The equality {} holds" if len(labels) == 1 else "The equalities {} hold"
    return (
        f"{subject.format(listed(labels, 8))} only at the means, so the probabilities are those of "
        "states that may never occur. If the model relies on an equality for every value of the "
        f"random inputs, name the variable that meets it: add_state(..., solves={labels[0]!r}). "
        f"If it is meant at the means only, say so: hold_at_means({labels[0]!r})."
    )
