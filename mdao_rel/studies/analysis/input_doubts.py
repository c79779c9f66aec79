"""What first order cannot show of some kinds of random input."""

from mdao_rel.errors import listed
from mdao_rel.models.inputs import RandomInputs

_REMEDY = "Check by sampling or a surrogate, or use verify=True."


def doubts_about_inputs(inputs: RandomInputs, *, has_several_modes: bool) -> list[str]:
    """`has_several_modes` says that each was conditioned on the discrete inputs by itself."""
    doubts = []
    if inputs.unconditioned:
        doubts.append(
            f"The steps of {listed(inputs.unconditioned)} depend on other inputs, so first order "
            f"does not count them and may be far off. {_REMEDY}"
        )
    if grouped := [label for label, law in inputs.cases.laws.items() if law.is_grouped]:
        doubts.append(
            f"First order takes the many values of {listed(grouped)} in groups. {_REMEDY}"
        )
    if has_several_modes:
        doubts.append(
            f"What the modes share of {listed(inputs.cases.laws)} is only approximated. {_REMEDY}"
        )
    for entries, _ in inputs.marginals.copulas:
        names = ", ".join(repr(inputs.labels[k]) for k in entries[:6]) + ", ..." * (
            len(entries) > 6
        )
        doubts.append(
            f"A first-order result depends on the order of the variables in a copula, here "
            f"{names}. {_REMEDY}"
        )
    return doubts
