"""Failure costs, as a study declares them and as its result has them."""

from collections.abc import Iterable, Mapping

from mdao_rel.arrays import as_number
from mdao_rel.errors import InputError
from mdao_rel.events.algebra import Event
from mdao_rel.groups.mode_constraints import FailureCost, ReliabilityConstraint
from mdao_rel.groups.requirement import Requirement, as_requirement
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.models.design import Design
from mdao_rel.results.results import Estimate, EventRisk
from mdao_rel.studies.risk_checks import counted_pf

# It keeps the implied requirement apart from a declared one on the same event.
_SUFFIX = ":risk"


def add_failure_cost(
    known: dict[str, ReliabilityConstraint],
    event: str | Event | Requirement,
    cost: float | str,
    name: str | None,
) -> None:
    """Add the requirement that a failure cost implies, which carries that cost.

    Where failure is all but certain its probability has no slope, and the cheapest design is a
    false optimum. So the event is held to even odds.
    """
    requirement = as_requirement(event)
    name = str(requirement) if name is None else name
    if not isinstance(cost, str) and (cost := as_number(cost, "A failure cost")) <= 0:
        raise InputError(f"The failure cost of {name!r} must be above zero, not {cost:g}.")
    if (key := f"{name}{_SUFFIX}") in known:
        raise InputError(f"There is a failure cost {name!r} already. Give this one a name.")
    known[key] = ReliabilityConstraint(key, requirement, 0.0, str(requirement), FailureCost(cost))


def require_positive_cost(risk: FollowedRisk, design: Design) -> None:
    if (cost := risk.priced.cost_at(design)) < 0:
        raise InputError(
            f"The failure cost of {risk.constraint.label!r} is {cost:.3g} at the starting design. "
            "It must not be negative."
        )


def split_estimates(
    estimates: Mapping[str, Estimate],
    risks: Iterable[tuple[FollowedRisk, Design]],
    factor: float = 1.0,
) -> tuple[dict[str, Estimate], dict[str, EventRisk]]:
    """Those of the requirements, and the risks. `factor` brings a cost to the result's units."""
    required, priced = dict(estimates), {}
    for risk, design in risks:
        estimate, cost = required.pop(risk.constraint.name), factor * risk.priced.cost_at(design)
        pf = counted_pf(estimate.pf, estimate.sampled)
        name = risk.constraint.name.removesuffix(_SUFFIX)
        priced[name] = EventRisk(cost=cost, pf=pf, expected_cost=cost * pf, estimate=estimate)
    return required, priced
