"""Distributions that depend on the values of other inputs."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.joint import (
    JointDistribution,
    PointOf,
    jacobians_from_gradients,
    normal_sample,
)
from mdao_rel.probability.mixture import as_distribution

_SAMPLE, _STEP = 512, 1e-5


class Conditional:
    """A distribution whose parameters follow from other inputs.

    Parameters
    ----------
    function : callable
        It returns a distribution with a mean. Its parameters without defaults name the other
        inputs, which are random variables, design variables or those of `add_input`. It must serve
        for all values that they can take, and is much faster if it also takes arrays of them.
    given : sequence of str, optional
        The inputs in the order of its parameters, where their names are no Python names.

    Raises
    ------
    InputError
        If `function` is not callable, or names no input.

    Examples
    --------
    A wave period that grows with the wave height:

    >>> import mdao_rel as mr
    >>> period = mr.Conditional(lambda height: mr.LogNormal(4 + 0.8 * height, cov=0.1))
    >>> period.given
    ('height',)
    """

    def __init__(self, function: Callable[..., Any], given: Sequence[str] | None = None) -> None:
        if not callable(function):
            raise InputError(f"Conditional takes a function of other inputs, not {function!r}.")
        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = inspect.signature(function).parameters.values()
        names = [own.name for own in parameters if own.kind in kinds and own.default is own.empty]
        self.function, self.given = (
            function,
            (given,) if isinstance(given, str) else tuple(given or names),
        )
        if not self.given:
            raise InputError("The function of a Conditional must name at least one other input.")
        if names and len(self.given) != len(names):
            raise InputError(f"The function has the parameters {names}, but {given} are given.")

    def __repr__(self) -> str:
        return f"Conditional(on {', '.join(self.given)})"


@dataclass(eq=False)
class Child:
    """A conditional variable of `size` entries. `parents` are places among all earlier values."""

    label: str
    conditional: Conditional
    size: int
    parents: Sequence[Indices]
    _takes_arrays: bool | None = field(default=None, init=False)

    def law(self, known: Array) -> Distribution:
        """Its distribution, at one row of the earlier values."""
        given = [known[places][()] for places in self.parents]
        try:
            law = as_distribution(self.conditional.function(*given))
            sizes = {np.size(moment) for moment in law._moments()}
        except (InputError, ArithmeticError, ValueError) as error:
            at = ", ".join(f"{n}={v}" for n, v in zip(self.conditional.given, given, strict=True))
            raise InputError(
                f"The conditional distribution of {self.label!r} fails at {at}: {error} Make it "
                "valid for all values of those inputs, or give them bounded distributions."
            ) from None
        if sizes - {1, self.size}:
            raise InputError(f"{self.label!r} has {self.size} entries, unlike its {law!r}.")
        return law

    def _one_by_one(self, known: Array, z: Array) -> Array:
        rows = []
        for row, scores in zip(known, z, strict=True):
            law = self.law(row)
            rows.append(law.value_at(*np.broadcast_arrays(scores, *map(np.ravel, law._moments()))))
        return np.reshape(rows, z.shape)

    def _at_once(self, known: Array, z: Array) -> Array | None:
        try:
            law = as_distribution(self.conditional.function(*(known[:, k] for k in self.parents)))
            return law.from_normal(z[:, 0])[:, None]
        except Exception:  # whatever is wrong shows again one by one
            return None

    def values(self, known: Array, z: Array) -> Array:
        """A function of numbers is given whole arrays, once that is seen to change nothing."""
        if self._takes_arrays is None and len(np.unique(known[:8], axis=0)) == 8:
            is_plain = self.size == 1 and not any(places.ndim for places in self.parents)
            few = self._at_once(known[:8], z[:8]) if is_plain else None
            single = self._one_by_one(known[:8], z[:8])
            self._takes_arrays = (
                few is not None and few.shape == single.shape and np.allclose(few, single, 1e-13, 0)
            )
        found = self._at_once(known, z) if self._takes_arrays and len(z) > 1 else None
        return self._one_by_one(known, z) if found is None else found

    def slopes(self, known: Array, z: Array, scales: Array) -> tuple[Array, Indices, Array]:
        """Derivatives to z, the parents' places, and derivatives (points, entries, parents)."""
        places = np.unique(np.concatenate([own.ravel() for own in self.parents]))
        to_z = (self.values(known, z + _STEP) - self.values(known, z - _STEP)) / (2 * _STEP)
        each = []
        for place in places:
            step = np.zeros_like(known)
            step[:, place] = _STEP * np.minimum(
                scales[place], np.abs(known[:, place]) + 1e-3 * scales[place]
            )
            change = self.values(known + step, z) - self.values(known - step, z)
            each.append(change / (2 * step[:, [place]]))
        return to_z, places, np.stack(each, axis=-1)


class Conditioned(JointDistribution):
    """A distribution, followed by `children` that each depend on entries before them.

    The last `count` parameters are the values of inputs that are not random. They come first
    among the values on which a child depends.
    """

    def __init__(self, base: JointDistribution, children: Sequence[Child], count: int) -> None:
        self._base, self._children, self._count = base, children, count
        added = sum(child.size for child in children)
        self.size, self.dimension = base.size + added, base.dimension + added
        self._latest: tuple[bytes, Array] | None = None

    def _own(self, u: Array, p: Array) -> tuple[Array, Array]:
        return u[:, : self._base.dimension], p[: len(p) - self._count]

    def _known(self, u: Array, p: Array) -> Array:
        fixed = np.tile(p[len(p) - self._count :], (len(u), 1))
        known, start = np.hstack([fixed, self._base.to_x(*self._own(u, p))]), self._base.dimension
        for child in self._children:
            z = u[:, start : (start := start + child.size)]
            known = np.hstack([known, child.values(known, z)])
        return known

    def to_x(self, u: Array, p: Array) -> Array:
        return self._known(u, p)[:, self._count :]

    def _sample(self, p: Array) -> Array:
        if (latest := self._latest) is None or latest[0] != p.tobytes():
            latest = self._latest = (
                p.tobytes(),
                self._known(normal_sample(self.dimension, _SAMPLE), p),
            )
        return latest[1]

    def laws(self, p: Array) -> list[Distribution]:
        """The children's distributions at the medians."""
        known = self._known(np.zeros((1, self.dimension)), p)[0]
        return [child.law(known) for child in self._children]

    def moments(self, p: Array) -> tuple[Array, Array]:
        mean, std = self._base.moments(p[: len(p) - self._count])
        x = self._sample(p)[:, self._count + self._base.size :]
        return np.r_[mean, x.mean(axis=0)], np.r_[std, x.std(axis=0)]

    def _pulled_back(self, u: Array, p: Array, to_x: Array, point_of: PointOf) -> tuple[Array, ...]:
        """Gradients (rows, functions, x) as those to the fixed values, the base and the added u."""
        known, (mean, std) = self._known(u, p), self.moments(p)
        scales = np.r_[np.abs(known[0, : self._count]), np.where(std > 0, std, np.abs(mean))]
        total = np.concatenate([np.zeros((*to_x.shape[:2], self._count)), to_x], axis=2)
        end, stop = known.shape[1], self.dimension
        for child in reversed(self._children):
            own, z = slice(end - child.size, end), u[:, stop - child.size : stop]
            end, stop = own.start, stop - child.size
            to_z, places, to_parents = child.slopes(
                known[:, :end], z, np.where(scales > 0, scales, 1)
            )
            total[..., places] += total[..., own] @ to_parents[point_of]
            total[..., own] *= to_z[point_of][:, None]
        return tuple(np.split(total, [self._count, end], axis=2))

    def jacobians(self, u: Array, p: Array) -> tuple[Array, Array]:
        return jacobians_from_gradients(self, u, p)

    def _gradient_to_u(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        _, to_base, to_added = self._pulled_back(u, p, to_x, point_of)
        return np.dstack([self._base._gradient_to_u(*self._own(u, p), to_base, point_of), to_added])

    def _gradient_to_p(self, u: Array, p: Array, to_x: Array, point_of: PointOf = ...) -> Array:
        to_fixed, to_base, _ = (
            own[:, 0] for own in self._pulled_back(u, p, to_x[:, None], point_of)
        )
        return np.hstack([self._base._gradient_to_p(*self._own(u, p), to_base, point_of), to_fixed])

    def _mean_gradient(self, p: Array, to_x: Array) -> Array:
        size, u = self._base.size, normal_sample(self.dimension, _SAMPLE)
        gradient = np.zeros((len(to_x), len(p)))
        gradient[:, : len(p) - self._count] = self._base._mean_gradient(
            self._own(u, p)[1], to_x[:, :size]
        )
        for entry in size + np.flatnonzero(np.nan_to_num(to_x[:, size:]).any(axis=0)):
            seeds = np.tile(np.eye(1, self.size, int(entry)), (len(u), 1))
            gradient += np.outer(to_x[:, entry], self._gradient_to_p(u, p, seeds).mean(axis=0))
        return gradient

    def _covariance_product(self, p: Array, rows: Array) -> Array:
        """Exact within the base, and from the sample wherever a child takes part."""
        size, x = self._base.size, self._sample(p)[:, self._count :]
        x = (x - x.mean(axis=0)) / np.sqrt(len(x))
        product = rows @ x.T @ x
        exact = self._base._covariance_product(p[: len(p) - self._count], rows[:, :size])
        product[:, :size] += exact - rows[:, :size] @ x[:, :size].T @ x[:, :size]
        return product

    def _importance_vectors(self, u: Array, p: Array, to_u: Array) -> Array:
        """A child counts for its own scatter, and its parents for what they do through it."""
        own, added = np.split(to_u, [self._base.dimension], axis=1)
        return np.hstack([self._base._importance_vectors(*self._own(u, p), own), added])
