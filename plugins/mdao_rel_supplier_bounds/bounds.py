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
    """A load and, by part, strengths that agree with all the data and give a bound."""

    load_mean: float
    load_std: float
    strength_mean: Mapping[str, float]
    strength_std: Mapping[str, float]
    safety_factor: Mapping[str, float]
    cov: Mapping[str, float]
    part_pf: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The least and the greatest probability of system failure that the data allow.

    `proven` is False where a search found them. `traditional` are the bounds from the parts'
    probabilities alone. `widening` says, largest first, by how much `upper - lower` would shrink
    if one part's strength were known (the mean of its being found at either bound), and
    `load_widening` the same for the load's moments.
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
    """Bound the probability of `event`, by default that any part fails.

    `load` is an mr.Distribution or a frozen SciPy one. `load_mean` and `load_std` replace
    its moments by intervals; without `load_std`, a load that was given by its cov keeps that cov.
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
