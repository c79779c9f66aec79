"""Picks one integer choice from each element, for rows that have no price to steer them by.

Where only integers move a row, nothing can make up for a change of it a little at a time. The
choices that the drivers have seen are then the columns of a small integer programme, as in the
decomposition of Dantzig and Wolfe (1960).
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse

from mdao_rel.hierarchies.prices.element_problem import ElementProblem, Proposal

_MOST_NODES = 2000


def best_selection(problems: Sequence[ElementProblem]) -> list[Proposal]:
    """The cheapest proposals, one of an element at most, that keep all such rows met."""
    columns = [(k, own) for k, problem in enumerate(problems) for own in problem.other_choices()]
    rows = {
        int(row): (problem.terms.values[k], problem.terms.is_equality[k])
        for problem in problems
        for k, row in enumerate(problem.share.rows[1:])
        if problem.is_own[k]
    }
    if not rows or len({k for k, _ in columns}) < 2:
        return []
    place = {row: k for k, row in enumerate(rows)}
    changes = sparse.lil_array((len(rows), len(columns)))
    owners = sparse.lil_array((len(problems), len(columns)))
    for column, (k, own) in enumerate(columns):
        is_own, owners[k, column] = problems[k].is_own, 1.0
        changes[[place[row] for row in own.share.rows[1:][is_own]], column] = own.changes[1:][
            is_own
        ]
    values, is_equality = np.array([*rows.values()]).T
    # The solver's tolerances are absolute.
    scales = np.ravel(abs(changes).tocsr().max(axis=1).toarray())
    scales[scales == 0] = np.inf
    costs, lowest = np.array([own.cost for _, own in columns]), -values / scales
    found = optimize.milp(
        costs / (np.abs(costs).max() or 1.0),
        integrality=np.ones(len(columns)),
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(
                sparse.csr_array(changes.multiply(1 / scales[:, None])),
                lowest,
                np.where(is_equality, lowest, np.inf),
            ),
            optimize.LinearConstraint(owners.tocsr(), 0, 1),
        ],
        options={"node_limit": _MOST_NODES},
    )
    return [] if found.x is None else [columns[k][1] for k in np.flatnonzero(found.x > 0.5)]
