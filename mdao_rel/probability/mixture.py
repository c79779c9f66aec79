"""Mixtures, and the distribution that stands for whatever a user gives."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mdao_rel.arrays import as_number, as_numbers
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.scipy_laws import (
    AsFrozen,
    KernelDensity,
    KernelDistribution,
    ScipyDistribution,
)
from mdao_rel.probability.stepped import ScipyDiscrete, Stepped

# Weights that were typed to four places may be off by this much.
_ROUNDING = 2e-4


class Mixture(Stepped):
    """A variable that follows one of several distributions, or takes a fixed value, by chance.

    First order treats each part on its own, and adds up their probabilities. The sensitivities to
    `mean` and `std` are those to a shift and a stretch of the whole.

    Parameters
    ----------
    components : sequence
        Numbers, and distributions with a mean of their own: any that `add_random_var` takes for
        one entry.
    weights : array_like
        Their probabilities, which sum to one.

    Raises
    ------
    InputError
        If the weights are negative, do not match the components or do not sum to one.

    Examples
    --------
    A load that is absent in 99 flights of 100:

    >>> import mdao_rel as mr
    >>> load = mr.Mixture([0, mr.Normal(50, 5)], weights=[0.99, 0.01])
    >>> load.from_normal([0, 2.5758293]).round(3)
    array([ 0., 50.])
    """

    def __init__(self, components: Sequence[Any], weights: ArrayLike) -> None:
        shares = as_numbers(weights, "The weights of Mixture")
        if not isinstance(components, Sequence | np.ndarray) or shares.shape != (len(components),):
            raise InputError(
                f"Mixture needs a list of components and a weight for each: {weights!r}."
            )
        if np.any(shares < 0) or abs(shares.sum() - 1) > min(
            _ROUNDING, 0.01 * shares[shares > 0].min(initial=1)
        ):
            raise InputError(
                f"The weights of Mixture must be zero or more and sum to one, but "
                f"{shares.tolist()} sum to {shares.sum():.10g}."
            )
        self._given = [_component(own) for own in components], shares
        atoms = [np.zeros((2, 0))]
        parts: list[tuple[float, Distribution]] = []
        for share, own in zip(shares / shares.sum(), self._given[0], strict=True):
            if isinstance(own, Stepped):
                atoms.append(np.array([own._values, share * own._masses]))
                parts += zip(share * own._weights, own._parts, strict=True)
            elif isinstance(own, Distribution) and own._moments()[1] > 0:
                parts.append((share, own))
            else:
                value = own._moments()[0] if isinstance(own, Distribution) else own
                atoms.append(np.array([[float(value)], [share]]))
        values, masses = np.hstack(atoms)
        values, place = np.unique(values[masses > 0], return_inverse=True)
        parts = [(share, own) for share, own in parts if share > 0]
        summed = np.bincount(place, masses[masses > 0]).astype(float)
        super().__init__(values, summed, [own for _, own in parts], np.array([w for w, _ in parts]))

    def __repr__(self) -> str:
        return f"Mixture({self._given[0]}, weights={self._given[1].tolist()})"


def _component(given: Any) -> float | Distribution:
    if isinstance(given, Real):
        return as_number(given, "A value of Mixture")
    own = as_distribution(given)
    if own.mean is None or any(np.ndim(moment) for moment in own._moments()):
        raise InputError(f"A component of Mixture needs one mean and one scatter, unlike {own!r}.")
    return own


def as_distribution(given: Any) -> Distribution:
    """One of the package's distributions as it is, or one of SciPy's wrapped."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, stats.gaussian_kde):
        return KernelDistribution(KernelDensity(given))
    if isinstance(given, stats.Mixture):
        return Mixture(given.components, given.weights)
    if hasattr(given, "icdf") and not isinstance(given, type):
        # These all have both methods, and a density that is infinite on a point mass.
        is_discrete = np.all(given.pmf(given.median()) > 0)
        return (ScipyDiscrete if is_discrete else ScipyDistribution)(AsFrozen(given))
    family = getattr(given, "dist", given)
    is_set = family is not given or isinstance(given, stats.rv_histogram) or hasattr(given, "xk")
    if is_set and isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return (ScipyDiscrete if isinstance(family, stats.rv_discrete) else ScipyDistribution)(
            given
        )
    if is_set and hasattr(family, "pdf"):
        return ScipyDistribution(given)
    raise InputError(
        f"{given!r} is not a distribution of one variable with its parameters set. "
        "Give one such as Normal(10, 2) or scipy.stats.beta(2, 5)."
    )
