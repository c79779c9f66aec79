"""Requirements with their targets, as studies and hierarchies declare them."""

from collections.abc import Mapping
from dataclasses import replace

from scipy import special

from mdao_rel.arrays import as_number
from mdao_rel.errors import InputError
from mdao_rel.events.algebra import Event
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import Requirement, as_requirement


def add_requirement(
    known: dict[str, ReliabilityConstraint],
    event: str | Event | Requirement,
    pf: float | None,
    beta: float | None,
    name: str | None,
) -> None:
    requirement = as_requirement(event)
    name = str(requirement) if name is None else name
    if (pf is None) == (beta is None):
        raise InputError(f"The requirement {name!r} needs either pf or beta, and not both.")
    if name in known:
        raise InputError(f"There is a requirement {name!r} already. Give this one a name.")
    known[name] = ReliabilityConstraint(name, requirement, target_index(pf, beta), str(requirement))


def retargeted(
    known: Mapping[str, ReliabilityConstraint], indices: Mapping[str, float]
) -> dict[str, ReliabilityConstraint]:
    return {name: replace(own, beta=indices.get(name, own.beta)) for name, own in known.items()}


def target_index(pf: float | None = None, beta: float | None = None) -> float:
    """A target as a reliability index."""
    if pf is not None and not 0 < as_number(pf, "pf") < 1:
        raise InputError(f"pf is a probability between 0 and 1, not {pf!r}.")
    index = as_number(beta, "beta") if pf is None else float(-special.ndtri(pf))
    if index < 0:
        raise InputError(
            f"This target lets the design fail {special.ndtr(-index):.1%} of the time. pf is the "
            "probability of failure, not the reliability, and is at most 0.5."
        )
    if index > 9.5:
        raise InputError(f"A target is limited to beta = 9.5, or pf = 1e-21; not {index:.3g}.")
    return index
