"""The system's probability of failure when the strengths are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_supplier_bounds.load import Array, Load, Rule, first_rule, index_of, settle
from mdao_rel_supplier_bounds.parts import checked, checked_share
from mdao_rel_supplier_bounds.strength import FAMILIES, Strengths
from mdao_rel_supplier_bounds.structure import Structure


@dataclass(frozen=True, kw_only=True)
class SharedLoadProbability:
    """The system's probability of failure, its reliability index, and each part's probability."""

    pf: float
    beta: float
    part_pf: Mapping[str, float]


class KnownSystem:
    """A system whose safety factors and covs are known, integrated over the load."""

    def __init__(
        self,
        structure: Structure,
        families: Sequence[str],
        load: Load,
        load_cov: float,
        factor: Array,
        cov: Array,
    ) -> None:
        for name, value in zip(structure.names, cov, strict=True):
            checked("cov", value, f"part {name!r}")
        self.factor, self.cov = factor, cov

        def attempt(rule: Rule) -> tuple[tuple[Strengths, Array, Array], Array]:
            strengths = Strengths(families, load, load_cov, rule)
            fails = strengths.failure(strengths.every, factor, cov)
            holds = strengths.failure(strengths.every, factor, cov, survival=True)
            *system, importance = structure.diagram.analyse(fails.T, holds.T)
            integrands = np.vstack([*system, fails])
            return (strengths, integrands @ strengths.weights, importance.T), integrands

        rule = first_rule(load, [load_cov], np.column_stack([factor, factor]), cov)
        self._strengths, totals, self._importance = settle(rule, len(factor), attempt)
        pf, survival, self.part_pf = totals[0], totals[1], np.minimum(totals[2:], 1.0)
        self.pf = min(float(pf), 1.0)
        self.beta = float(index_of(pf) if pf < survival else -index_of(survival))

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of `pf` and `part_pf`: rows for the factor, the cov and the load's cov.

        Each column is one part's, so the system's derivative to the load's cov is a row's sum.
        """
        slopes = self._strengths.failure_slopes(self.factor, self.cov)
        weights = self._strengths.weights
        return (slopes * self._importance) @ weights, slopes @ weights


def shared_load_probability(
    strengths: Mapping[str, mr.Distribution],
    load: Any,
    *,
    shares: Mapping[str, float] | None = None,
    event: mr.Event | str | None = None,
) -> SharedLoadProbability:
    """The probability of `event`, by default that any part fails, for known strengths.

    `strengths` maps each part to a `Normal`, `LogNormal` or `Weibull`. A part carries the whole
    load unless `shares` gives its share.
    """
    if not isinstance(strengths, Mapping) or not isinstance(shares, Mapping | None):
        raise mr.InputError("strengths and shares are dictionaries by the parts' names.")
    structure, shared, shares = Structure(list(strengths), event), Load(load), shares or {}
    if unknown := [name for name in shares if name not in strengths]:
        raise mr.InputError(f"shares names {unknown[0]!r}, which has no strength.")
    family_of = {family.distribution: name for name, family in FAMILIES.items()}
    families, factors, covs = [], [], []
    for name, strength in strengths.items():
        owner = f"part {name!r}"
        mean = strength.mean if type(strength) in family_of else None
        scatter = None if mean is None else strength.std if strength.cov is None else strength.cov
        if mean is None or scatter is None or mean.size * scatter.size != 1 or mean.item() <= 0:
            raise mr.InputError(
                f"The strength of {owner} is a Normal, LogNormal or Weibull with one positive "
                f"mean, not {strength!r}."
            )
        families.append(family_of[type(strength)])
        factors.append(mean.item() / (checked_share(shares.get(name, 1.0), owner) * shared.mean))
        covs.append(scatter.item() / (mean.item() if strength.cov is None else 1.0))
    system = KnownSystem(
        structure, families, shared, shared.std / shared.mean, np.array(factors), np.array(covs)
    )
    part_pf = dict(zip(strengths, system.part_pf.tolist(), strict=True))
    return SharedLoadProbability(pf=system.pf, beta=system.beta, part_pf=part_pf)
