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
    """The result of `shared_load_probability`.

    Attributes
    ----------
    pf : float
        The system's probability of failure.
    beta : float
        Its generalised reliability index.
    part_pf : mapping of str to float
        Each part's own probability of failure, by name.
    """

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
    """Compute a system's probability of failure when the strengths of its parts are known.

    At a given load the parts fail independently, so one integral over the load gives the
    probability of the event (Cheng and Du 2016). A part that fails does not shed its load onto the
    others.

    Parameters
    ----------
    strengths : mapping of str to mdao_rel.Distribution
        The strength of each part, by name: a `Normal`, `LogNormal` or `Weibull` with one positive
        mean and a coefficient of variation from 0.001 to 1.
    load : mdao_rel.Distribution or frozen scipy.stats distribution
        The load that the parts share, with a positive mean and a finite standard deviation.
    shares : mapping of str to float, optional
        The share of the load that a part carries. A part that is not listed carries the whole load.
    event : mdao_rel.Event or str, optional
        The system's failure event, which must be monotone and name every part. By default the
        system fails when any part does.

    Returns
    -------
    SharedLoadProbability
        The system's probability of failure and reliability index, and each part's probability.

    Raises
    ------
    InputError
        If a strength, the load, a share or the event is invalid, or the strengths scatter too
        little beside the load to be integrated.

    Warns
    -----
    ReliabilityWarning
        If the integral over the load cannot be refined to within 1e-5 of its value.

    Examples
    --------
    The load and both strengths have one distribution, so the load is the greatest of the three, and
    breaks both parts, with probability 1/3.

    >>> import mdao_rel as mr
    >>> from mdao_rel_supplier_bounds import shared_load_probability
    >>> same = mr.Normal(2000, 200)
    >>> result = shared_load_probability({"a": same, "b": same}, same, event=mr.parallel("a", "b"))
    >>> round(result.pf, 4), round(result.part_pf["a"], 4)
    (0.3333, 0.5)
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
