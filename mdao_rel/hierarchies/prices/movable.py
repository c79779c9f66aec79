"""A coordinated hierarchy's design problem, as the surrogates move it."""

from collections.abc import Callable

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.prices.coordinator import Coordinator, Outcome
from mdao_rel.hierarchies.prices.rows import gradient_matrix
from mdao_rel.studies.candidate import Candidate, Movable
from mdao_rel.surrogates.descent import Linearized


def movable_hierarchy(
    coordinator: Coordinator,
    outcome: Outcome,
    as_candidate: Callable[[Outcome], Candidate[Outcome]],
) -> Movable[Outcome] | None:
    """None if there are integers, which only the elements' own drivers can choose."""
    analyst, start = coordinator.analyst, outcome.verdict.standing.p
    design, is_free = analyst.design, analyst.design.is_free
    if design.is_integer.any():
        return None
    units = design.units(start)

    def linearized(p: Array) -> Linearized:
        parts, rows = analyst.plain_rows(p, units)
        gradient = gradient_matrix(parts, design.size).sum(axis=0) / outcome.cycle.worth
        return Linearized(
            (gradient / units)[is_free],
            np.array([row.value for row in rows]),
            (gradient_matrix(rows, design.size) / units)[:, is_free],
            np.array([row.tolerance for row in rows]),
            np.array([row.is_equality for row in rows], dtype=bool),
        )

    return Movable(
        start,
        design.places[is_free],
        np.array([design.lower, design.upper])[:, is_free],
        units[is_free],
        linearized,
        {name: (own.view, own.view.places) for name, own in analyst.demands.items()},
        lambda p: as_candidate(coordinator.moved(outcome, p)),
        lambda: analyst.whole.chain.count(lambda own: own.spent),
    )
