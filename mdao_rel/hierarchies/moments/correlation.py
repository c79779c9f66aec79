"""Carries to each parent the correlation of responses that stem from the same random inputs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import hermite_e

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.hierarchies.moments.elements import Element, Tree
from mdao_rel.models.design import Design
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.transform import IsoprobabilisticTransform
from mdao_rel.probability.nataf import Nataf
from mdao_rel.variables import Layout, Variable

PARAMETER = "responses:correlation"
# Responses may outnumber their random inputs, and a singular matrix has no Cholesky factor.
_SHRINK = 1 - 1e-6


class CarriedInputs(RandomInputs):
    """Inputs with one more parameter: the correlations of some `pairs` of random entries.

    Like a frozen direction it is set between solves, and nothing is differentiated to it.
    """

    def __init__(self, plain: RandomInputs, pairs: Indices) -> None:
        vars(self).update(vars(plain))
        self.pairs = pairs
        self._carried = np.zeros(len(pairs))
        variables = [*plain.parameters.variables.values(), Variable(PARAMETER, self._carried)]
        self.parameters = Layout(variables)

    def at(self, p: Array) -> IsoprobabilisticTransform:
        carried = p[self.parameters.slices[PARAMETER]]
        if not np.array_equal(carried, self._carried):
            own = self.marginals
            pairs = dict(zip(map(tuple, self.pairs.tolist()), carried, strict=True))
            self.marginals = Nataf(
                own.marginals, own.correlations | pairs, self.labels, own.copulas
            )
            self._map = replace(self._map, distribution=self._with_joints(self.marginals))
            self._carried = carried.copy()
        return super().at(p)


class Correlations:
    """Every random entry of every element as a combination of the hierarchy's own sources.

    A response enters through its linearisation at the medians. Creating this gives the
    parameter to the elements that need it, so it comes before their components.
    """

    def __init__(self, tree: Tree) -> None:
        self._elements = tree.elements
        self._sources, count = _number_sources(tree)
        self._matrix = _source_correlations(tree, self._sources, count)
        self._rows: dict[str, Array] = {}
        support: dict[str, Array] = {}
        for name, element in tree.elements.items():
            rows = support[name] = self._own_rows(element)
            for given, connection in element.received.items():
                rows[_places(element, given)] = support[connection.source].any(axis=0)
            is_received = self._sources[name] < 0
            linked = rows @ np.abs(self._matrix) @ rows.T > 0
            linked &= is_received | is_received[:, None]
            pairs = np.argwhere(np.triu(linked, 1))
            if len(pairs) and (len(element.constraints) or element.space.declarations.statistics):
                element.space.extend_inputs(CarriedInputs(element.bound.inputs, pairs))
        self.is_needed = any(PARAMETER in e.bound.parameters.slices for e in tree.elements.values())

    def _own_rows(self, element: Element) -> Array:
        sources = self._sources[element.name]
        rows = np.zeros((len(sources), len(self._matrix)))
        rows[sources >= 0, sources[sources >= 0]] = 1.0
        return rows

    def updated(self, element: Element, p: Array, children: dict[str, Design]) -> Array:
        """An element's parameters with its children's correlations. Call it from the bottom up."""
        if not self.is_needed:
            return p
        rows = self._rows[element.name] = self._own_rows(element)
        for given, connection in element.received.items():
            child, output = connection.source, connection.output
            if len(places := _places(element, given)):
                rows[places] = self._loadings(self._elements[child], output, children[child])
        inputs = element.bound.inputs
        if not isinstance(inputs, CarriedInputs):
            return p
        first, second = inputs.pairs.T
        linear = _linear_shares(inputs, p)
        wanted = _SHRINK * (rows @ self._matrix @ rows.T * linear * linear[:, None])[first, second]
        part = inputs.parameters.slices[PARAMETER]
        # The deviation of a difference goes with the root of what the correlation lacks of one.
        if np.all(np.abs(wanted - p[part]) < 2e-4 * (1 - np.abs(wanted)) + 1e-8):
            return p
        return np.concatenate([p[: part.start], wanted])

    def _loadings(self, child: Element, output: str, design: Design) -> Array:
        rows = _own_normal_gradients(child, design, [output]) @ self._rows[child.name]
        std = np.sqrt(np.maximum(np.sum(rows @ self._matrix * rows, axis=1, keepdims=True), 0))
        return rows / np.where(std > 0, std, 1.0)


def _places(element: Element, name: str) -> Indices:
    """The places in u of an input's random entries."""
    inputs = element.bound.inputs
    return np.flatnonzero(np.isin(inputs.columns, inputs.positions(name)))


def _linear_shares(inputs: RandomInputs, p: Array) -> Array:
    """Each input's correlation with its own normal variable, which is one if it is normal."""
    nodes, weights = hermite_e.hermegauss(32)
    q, marginals = inputs.at(p).q, inputs.marginals
    slopes = marginals.marginal_slopes(np.repeat(nodes[:, None], marginals.size, axis=1), q)
    std, shares = marginals.moments(q)[1], np.ones(inputs.size)
    np.divide(weights @ slopes / weights.sum(), std, out=shares[: len(std)], where=std > 0)
    return np.minimum(shares, 1.0)


def _own_normal_gradients(element: Element, design: Design, outputs: Iterable[str]) -> Array:
    """The gradients of outputs at the medians, to each input's own, correlated, normal variable."""
    entries = design.exact.with_modes(element.bound.entries_of(outputs))
    to_u = np.nan_to_num(entries.gradients(np.zeros((1, entries.size)))[0])
    element.bound.inputs.at(design.p)  # which sets the correlations that are carried there
    return element.bound.inputs.marginals.gradient_to_z(design.transform.q, to_u)


def _number_sources(tree: Tree) -> tuple[dict[str, Indices], int]:
    """For each element, the number of the source behind each place in u; -1 for a response."""
    sources, count = {}, 0
    for name, element in tree.elements.items():
        size = element.bound.inputs.size
        sources[name], count = np.arange(count, count + size), count + size
        for given in element.received:
            sources[name][_places(element, given)] = -1
    for members in tree.shared:
        _merge(sources, [(name, _places(tree.elements[name], own)) for name, own in members])
    return sources, count


def _merge(sources: dict[str, Indices], members: Sequence[tuple[str, Indices]]) -> None:
    (first, places), *others = members
    for name, own in others:
        sources[name][own] = sources[first][places]


def _source_correlations(tree: Tree, sources: dict[str, Indices], count: int) -> Array:
    """The correlations of the sources' normal variables, as their elements declare them."""
    matrix, is_known = np.eye(count), np.zeros((count, count), dtype=bool)
    for name, element in tree.elements.items():
        inputs, is_own = element.bound.inputs, sources[name] >= 0
        q = inputs.at(inputs.parameters.values).q
        mixed = inputs.marginals.correlate(np.eye(inputs.size), q)
        own, block = (mixed.T @ mixed)[is_own][:, is_own], np.ix_(*[sources[name][is_own]] * 2)
        for pair in np.argwhere(is_known[block] & (np.abs(matrix[block] - own) > 1e-3)):
            a, b = (inputs.labels[k] for k in np.flatnonzero(is_own)[pair])
            raise InputError(
                f"The element {name!r} shares {a!r} and {b!r} with another that correlates them "
                "differently. Set the same correlation in both."
            )
        matrix[block], is_known[block] = own, True
    if tree.shared and np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise InputError(
            "The correlations that the elements set with their shared inputs cannot hold together, "
            "as inputs of different elements are otherwise independent. Share those inputs too."
        )
    return matrix
