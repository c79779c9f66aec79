"""`pf_bounds` and its result."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_supplier_bounds.extremes import find_extremes
from mdao_rel_supplier_bounds.load import Array, Load
from mdao_rel_supplier_bounds.parts import Interval, Part, as_interval
from mdao_rel_supplier_bounds.region import Limits
from mdao_rel_supplier_bounds.search import Extreme, find_extreme
from mdao_rel_supplier_bounds.structure import Structure


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A load and strengths that agree with all the data, and at which a bound is attained.

    The mappings are by the name of the part.

    Attributes
    ----------
    load_mean, load_std : float
        The mean and the standard deviation of the load.
    strength_mean, strength_std : mapping of str to float
        The mean and the standard deviation of each strength, in the units of the load.
    safety_factor : mapping of str to float
        Each part's mean strength over its mean load.
    cov : mapping of str to float
        The coefficient of variation of each strength.
    part_pf : mapping of str to float
        Each part's probability of failure.
    """

    load_mean: float
    load_std: float
    strength_mean: Mapping[str, float]
    strength_std: Mapping[str, float]
    safety_factor: Mapping[str, float]
    cov: Mapping[str, float]
    part_pf: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The result of `pf_bounds`. Printing it gives a short summary.

    Attributes
    ----------
    lower, upper : float
        The least and the greatest probability of system failure that the data allow.
    traditional : tuple of float
        The lower and the upper bound from the parts' probabilities alone, which assume only
        positive dependence.
    proven : bool
        Whether the bounds are known to be the extremes. It is False where a search found them: they
        are then attained, but wider ones are not ruled out.
    widening : mapping of str to float
        By part, largest first, how much ``upper - lower`` would shrink if that part's strength were
        known. It is the mean of finding the strength as it is at either bound.
    load_widening : float
        The same for the moments of the load.
    at_lower, at_upper : Scenario
        The load and the strengths that give each bound.
    """

    lower: float
    upper: float
    traditional: Interval
    proven: bool
    widening: Mapping[str, float] = field(repr=False)
    load_widening: float = field(repr=False)
    at_lower: Scenario = field(repr=False)
    at_upper: Scenario = field(repr=False)

    def __str__(self) -> str:
        lines = [
            f"pf between {self.lower:.4e} and {self.upper:.4e} "
            f"({'proven' if self.proven else 'found by search'})",
            f"traditional bounds {self.traditional[0]:.4e} and {self.traditional[1]:.4e}",
        ]
        if gaps := list(gap_shares(self).items())[:3]:
            words = ", ".join(f"{name} ({share:.0%})" for name, share in gaps)
            lines.append(f"widened most by {words}")
        return "\n".join(lines)


def gap_shares(bounds: Bounds) -> dict[str, float]:
    """The missing data in words, each with its share of the bounds' width, largest first."""
    width = bounds.upper - bounds.lower
    if width <= 1e-9 * bounds.upper:
        return {}
    gaps = [(f"part {name!r}", gap) for name, gap in bounds.widening.items()]
    gaps.append(("the load's moments", bounds.load_widening))
    shares = {name: gap / width for name, gap in gaps if gap > 1e-6 * width}
    return dict(sorted(shares.items(), key=lambda item: -round(item[1], 6)))


def load_intervals(mean: Any, std: Any) -> tuple[Interval, Interval, Interval]:
    """The checked intervals of the load's mean and std, and that of its cov."""
    means, stds = as_interval(mean, "load_mean"), as_interval(std, "load_std")
    if means[0] <= 0 or stds[0] < 0:
        raise mr.InputError(
            f"load_mean must be positive and load_std not negative: {means[0]:g} and {stds[0]:g}."
        )
    return means, stds, (stds[0] / means[1], stds[1] / means[0])


def pf_bounds(
    parts: Iterable[Part],
    load: Any,
    *,
    event: mr.Event | str | None = None,
    load_mean: float | Interval | None = None,
    load_std: float | Interval | None = None,
) -> Bounds:
    """Bound a system's probability of failure from what is known about its parts.

    The parts carry shares of one random load, and their strengths are independent. The bounds are
    the extremes over all strengths that agree with each part's probability of failure and with its
    ranges of safety factor and coefficient of variation (Cheng and Du 2016).

    Parameters
    ----------
    parts : iterable of Part
        From 1 to 2,000 parts, with different names.
    load : mdao_rel.Distribution or frozen scipy.stats distribution
        The load that the parts share, with a positive mean and a finite standard deviation.
    event : mdao_rel.Event or str, optional
        The system's failure event, which must be monotone and name every part. By default the
        system fails when any part does.
    load_mean, load_std : float or (float, float), optional
        Numbers or intervals (low, high) that replace the moments of `load`. Without `load_std`, a
        distribution that was given by its coefficient of variation keeps that coefficient.

    Returns
    -------
    Bounds
        The bounds, the strengths that attain them, and the missing data that widen them most.

    Raises
    ------
    InputError
        If an argument is invalid, the event is too large to search, or no strength can meet a
        part's data. In the last case the message names the part and the ranges that it would need.

    Warns
    -----
    ReliabilityWarning
        If the integral over the load cannot be refined to within 1e-5 of its value.

    Examples
    --------
    This is the first example of Cheng and Du (2016). The traditional bounds are the greatest of the
    three probabilities and the value for independent parts.

    >>> import mdao_rel as mr
    >>> from mdao_rel_supplier_bounds import Part, pf_bounds
    >>> ranges = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)}
    >>> data = {"a": 9.92e-5, "b": 1.2696e-4, "c": 3.87e-6}
    >>> parts = [Part(name, pf=pf, **ranges) for name, pf in data.items()]
    >>> bounds = pf_bounds(parts, mr.Normal(2000, 200))
    >>> print(f"{bounds.lower:.3e} {bounds.upper:.3e}")
    2.289e-04 2.300e-04
    >>> print("{:.3e} {:.3e}".format(*bounds.traditional))
    1.270e-04 2.300e-04
    """
    listed = list(parts) if isinstance(parts, Iterable) else []
    if not listed or not all(isinstance(part, Part) for part in listed):
        raise mr.InputError("parts is a list of one or more Part; for a file, see read_parts.")
    structure = Structure([part.name for part in listed], event)
    limits, shared = Limits(listed), Load(load)
    means, stds, covs = load_intervals(
        shared.mean if load_mean is None else load_mean,
        shared.std if load_std is None else load_std,
    )
    if load_std is None and getattr(load, "cov", None) is not None:
        covs, stds = (shared.std / shared.mean,) * 2, (0.0, np.inf)
    lower, upper = find_extremes(structure, limits, shared, covs)

    def scenario(extreme: Extreme) -> Scenario:
        # Only the load's cov matters, so take the mean that is closest to the distribution's own.
        cov = extreme.region.strengths.load_cov
        mean = np.clip(shared.mean, stds[0] / cov, stds[1] / cov) if cov else shared.mean
        return _scenario(extreme, listed, float(np.clip(mean, *means)))

    by_part, by_load = _widening(lower, upper)
    order = np.argsort(-np.round(by_part / (by_part.max() or 1), 6), kind="stable")
    return Bounds(
        lower=min(lower.pf, upper.pf),
        upper=upper.pf,
        traditional=structure.traditional_bounds(limits.pf),
        proven=lower.proven and upper.proven and covs[0] == covs[1],
        widening={limits.names[part]: float(by_part[part]) for part in order},
        load_widening=by_load,
        at_lower=scenario(lower),
        at_upper=scenario(upper),
    )


def _scenario(extreme: Extreme, parts: list[Part], load_mean: float) -> Scenario:
    def by_name(values: Array) -> dict[str, float]:
        return dict(zip(extreme.structure.names, values.tolist(), strict=True))

    strengths = extreme.region.strengths
    mean = extreme.factor * load_mean * np.array([part.share for part in parts])
    return Scenario(
        load_mean=load_mean,
        load_std=load_mean * strengths.load_cov,
        strength_mean=by_name(mean),
        strength_std=by_name(mean * extreme.cov),
        safety_factor=by_name(extreme.factor),
        cov=by_name(extreme.cov),
        part_pf=by_name(extreme.failure @ strengths.weights),
    )


def _widening(lower: Extreme, upper: Extreme) -> tuple[Array, float]:
    """How far a bound moves in when one unknown takes its value at the other: the mean of both."""
    same_load = lower.region.strengths.load_cov == upper.region.strengths.load_cov
    by_part, by_load = np.zeros(len(lower.cov)), 0.0
    for end, other in ((lower, upper), (upper, lower)):
        # A part's strength has to meet its pf under the load of the bound that is being moved.
        opposite = other if same_load else find_extreme(end.structure, end.region, other.side)
        by_part += end.side * np.sum(end.leverage * (end.failure - opposite.failure), axis=1) / 2
        by_load += other.side * (other.pf - opposite.pf) / 2
    return np.maximum(by_part, 0), max(by_load, 0.0)
