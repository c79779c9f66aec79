"""Resolves the declared correlations, copulas and conditional distributions to entries."""

from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from mdao_rel.arrays import Indices
from mdao_rel.errors import InputError, listed
from mdao_rel.models.declarations import CopulaDeclaration, Correlation, RandomDeclaration
from mdao_rel.probability.conditional import Conditional
from mdao_rel.probability.copulas import Copula, make_copula
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.normal_copula import NormalCorrelation

Pairs = dict[tuple[int, int], float]
# The correlation of the normal variables that gives each kind of rank correlation.
_FROM_RANKS = {
    "spearman": lambda rho: 2 * np.sin(np.pi / 6 * rho),
    "kendall": lambda tau: np.sin(np.pi / 2 * tau),
}
KINDS = ("pearson", *_FROM_RANKS)


def correlated_pairs(declared: Sequence[Correlation], entries: Callable[[str], Indices]) -> Pairs:
    pairs: Pairs = {}
    for own in declared:
        first, second = map(entries, own.names)
        shape, same, rho = (len(first), len(second)), np.array_equal(first, second), own.rho
        label = "The correlation of {!r} and {!r}".format(*own.names)
        if same and len(first) == 1:
            raise InputError(f"{label} names one variable twice.")
        is_vector = min(shape) == 1 and rho.size in (1, max(shape))
        if not (rho.shape == shape or is_vector or (same and rho.size == 1)):
            raise InputError(f"{label} must be a matrix of shape {shape}, not {rho.shape}.")
        matrix = np.resize(rho, shape)
        if same and not np.allclose(matrix, matrix.T, rtol=0, atol=1e-12):
            raise InputError(f"{label} is not a symmetric matrix.")
        convert = _FROM_RANKS.get(own.kind)
        for (row, column), value in np.ndenumerate(matrix):
            if first[row] != second[column]:
                i, j = sorted((int(first[row]), int(second[column])))
                pairs[i, j] = NormalCorrelation(convert(value)) if convert else float(value)
    return pairs


def joined_by_copulas(
    declared: Sequence[CopulaDeclaration],
    entries: Callable[[str], Indices],
    pairs: Pairs,
    labels: Sequence[str],
) -> list[tuple[Indices, Copula]]:
    taken = dict.fromkeys((k for pair, rho in pairs.items() if rho for k in pair), "a correlation")
    copulas = []
    for own in declared:
        places = np.concatenate([*map(entries, own.names)])
        for k in places.tolist():
            if k in taken:
                raise InputError(
                    f"{labels[k]!r} is in a copula and in {taken[k]}. Each variable can have only "
                    "one kind of dependence: join them all by one copula."
                )
            taken[k] = "another, or twice in that one"
        copulas.append((places, make_copula(own.family, len(places), own.tau, own.df)))
    return copulas


def in_their_order(
    random: Sequence[RandomDeclaration], key_of: Callable[[str], str]
) -> list[RandomDeclaration]:
    """Marginals, then joint distributions, then each conditional one after those that it needs."""
    conditional = [own for own in random if isinstance(own.distribution, Conditional)]
    others = [own for own in random if not isinstance(own.distribution, Conditional)]
    keys = [key_of(own.name) for own in conditional]
    needs = {
        k: [j for j, key in enumerate(keys) if key in map(key_of, own.given)]
        for k, own in enumerate(conditional)
    }
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        names = listed(conditional[k].name for k in error.args[1])
        raise InputError(
            f"The conditional distributions of {names} depend on each other in a circle. Give one "
            "of them a distribution of its own."
        ) from None
    others.sort(key=lambda own: not isinstance(own.distribution, Distribution))
    return [*others, *(conditional[k] for k in order)]
