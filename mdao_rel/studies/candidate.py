"""The end of an optimisation, of a study or a hierarchy, as verification sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.models.bound import BoundModel
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.surrogates.descent import Linearized

State = TypeVar("State")


@dataclass(frozen=True)
class Candidate(Generic[State]):
    """`indices` are those that the optimisation worked with.

    `slacks` say how far they lie above the ones required, and `pose` puts a requirement at this
    design to a method. Without `movable`, only its own optimiser can change the design.
    """

    state: State
    success: bool
    message: str
    estimates: Mapping[str, Estimate]
    indices: Mapping[str, float]
    slacks: Mapping[str, float]
    pose: Callable[[ReliabilityConstraint], AnalysisProblem]
    movable: "Movable[State] | None" = None


@dataclass(frozen=True, eq=False)
class Movable(Generic[State]):
    """A design problem without its requirements. The design is at the `columns` of `p`.

    `linearized` gives gradients to those columns, with the objective in units of what a step of
    one of the `scales` changes. `models` has each requirement's model, and the places of its
    parameters in `p`. `settled` makes a design the result, and `spent` counts all model runs.
    """

    p: Array
    columns: Indices
    bounds: Array
    scales: Array
    linearized: Callable[[Array], Linearized]
    models: Mapping[str, tuple[BoundModel, Indices]]
    settled: Callable[[Array], Candidate[State]]
    spent: Callable[[], int]
