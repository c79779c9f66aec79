"""One random variable that feeds several inputs of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.models.declarations import RandomDeclaration
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.model import Derivatives, Model, ModelWrapper, Values
from mdao_rel.variables import Variable


@dataclass(frozen=True)
class _Feed:
    """`target[entries] = factor * source[places] + shift`. Other entries are those of `values`."""

    source: str
    places: Indices
    size: int
    target: str
    entries: Indices
    values: Array
    factor: float
    shift: float


class SharedInputs(ModelWrapper):
    """Sets each random variable's further inputs from its first. `inputs` lack the further ones."""

    def __init__(
        self, inner: Model, inputs: RandomInputs, random: Sequence[RandomDeclaration]
    ) -> None:
        fed = [(chance, name) for chance in random for name in chance.also_feeds]
        super().__init__(inner, f"|{[(chance.name, name) for chance, name in fed]}")
        self._feeds = [_feed(inner, inputs, chance, name) for chance, name in fed]

    def check_inputs(self, keys: Sequence[str]) -> None:
        self.inner.check_inputs([*keys, *(feed.target for feed in self._feeds)])

    def _completed(self, inputs: Values, is_batch: bool) -> Values:
        completed = dict(inputs)
        for feed in self._feeds:
            source = np.asarray(inputs[feed.source])
            leading = source.shape[:1] * is_batch
            given = completed.get(
                feed.target, np.broadcast_to(feed.values, leading + feed.values.shape)
            )
            target = np.array(given, dtype=np.result_type(given, source)).reshape(*leading, -1)
            picked = source.reshape(*leading, -1)[..., feed.places]
            target[..., feed.entries] = feed.factor * picked + feed.shift
            completed[feed.target] = target.reshape(leading + feed.values.shape)[()]
        return completed

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        return self.inner.run(self._completed(inputs, self.vectorized), outputs)

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        values, found = self.inner.linearize(self._completed(inputs, False), outputs)
        return values, {output: self._chained(dict(found[output])) for output in outputs if found}

    def _chained(self, blocks: dict[str, Any]) -> dict[str, Any]:
        for feed in self._feeds:
            target = _matrix(blocks.pop(feed.target, 0.0), feed.values.size)
            if target is not None:
                chained = np.zeros((len(target), feed.size))
                np.add.at(chained.T, feed.places, feed.factor * target[:, feed.entries].T)
                target[:, feed.entries] = 0.0
                blocks[feed.target] = target
                own = _matrix(blocks.get(feed.source, 0.0), feed.size)
                blocks[feed.source] = chained if own is None else chained + own
        return blocks


def _matrix(block: Any, columns: int) -> Array | None:
    """A derivative with a row for each entry of its output, or None for a bare zero."""
    dense = np.array(block.toarray() if sparse.issparse(block) else block, dtype=float)
    return None if dense.size == 1 and not dense.any() else dense.reshape(-1, columns)


def _feed(model: Model, inputs: RandomInputs, chance: RandomDeclaration, name: str) -> _Feed:
    first, places = inputs.variable(chance.name), inputs.entries(chance.name, chance.indices)
    key, state, units = model.find_input(name)
    if (target := inputs.by_key.get(key, state)) is None:
        default = model.default(name)
        is_own = default is not None and (default.size > 1 or chance.indices is not None)
        target = Variable(name, default if default is not None and is_own else first.value)
    whole = (model.find_part(name) or (name, target.select()))[1]
    entries = whole.ravel()[Variable(name, np.zeros(whole.shape)).select(chance.indices)].ravel()
    if target.is_integer:
        raise InputError(f"{name!r} is discrete in the model, so it cannot be random.")
    if places.size not in (1, entries.size):
        raise InputError(
            f"{chance.name!r} has {places.size} entries and {name!r} has {entries.size}, so one "
            "variable cannot feed both. Name a scalar first, to feed every entry of the others."
        )
    if key in inputs.by_key:
        start = inputs.layout.slices[target.name].start
        if np.isin(start + entries, np.union1d(inputs.varied, inputs.columns)).any():
            raise InputError(
                f"{name!r} takes the value of {chance.name!r}, so it cannot be designed or random "
                "by itself, or be another name for it. Only the first name may be."
            )
    has_units = state is not None and first.units and target.units
    factor, offset = target.conversion_from(first.units if has_units else None)
    if state is not None and bool(first.units) != bool(units or target.units):
        raise InputError(f"Only one of {chance.name!r} and {name!r} has units, so they differ.")
    places = np.broadcast_to(places.ravel(), entries.shape)
    is_alike = np.allclose((first.value.flat[places] + offset) * factor, target.value.flat[entries])
    if chance.is_centred and not (
        is_alike or np.isin(inputs.positions(chance.name), inputs.varied).any()
    ):
        raise InputError(
            f"{chance.name!r} and {name!r} have different values, so it is unclear which one "
            f"{chance.distribution!r} is centred on. Give it a mean."
        )
    source = model.find_input(chance.name)[0]
    return _Feed(
        source, places, first.value.size, key, entries, target.value, factor, offset * factor
    )
