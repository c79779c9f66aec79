"""An estimate for discrete and mixed inputs, as the sum of one for each of their cases."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import special

from mdao_rel.errors import ConvergenceError, listed
from mdao_rel.methods.form.conditioning import MOST_CASES, is_enough, is_too_little
from mdao_rel.probability.distribution import log_normal_density
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.first_order import Analysis, design_points, nearest_estimate
from mdao_rel.variables import plain

# A case with less than this share of the probability has no say in the warnings.
_TELLING_SHARE = 0.01


def by_cases(analysis: Analysis, method: Callable[[Analysis], Estimate]) -> Estimate:
    """The design points are those of the leading case."""
    if (cases := analysis.limit_state.cases) is None:
        return method(analysis)
    found, left, pf = list[tuple[float, Estimate]](), 1.0, 0.0
    for case, weight in islice(cases.likeliest_first(), MOST_CASES):
        given = replace(analysis, design=analysis.design.given(case))
        # First order is enough for a case that it shows to be of no account.
        own = nearest_estimate(given, design_points(given, "local"))
        own = own if is_enough(100 * weight * own.pf, pf) or np.isinf(own.beta) else method(given)
        found.append((weight, own))
        if is_enough(left := left - weight, pf := pf + weight * own.pf):
            break
    if not 0 < pf < 1 - left:
        raise ConvergenceError(f"{analysis.label!r} has no design point in any case of its inputs.")
    shares, beta = [weight * own.pf / pf for weight, own in found], float(-special.ndtri(pf))
    each = list(zip(shares, (own for _, own in found), strict=True))
    lead = max(each, key=lambda pair: pair[0])[1]
    warnings = [
        w
        for share, own in each
        if share > _TELLING_SHARE
        for w in own.warnings
        if np.isfinite(own.beta)
    ]
    if is_too_little(left, pf):
        warnings.append(
            f"{listed(cases.names)} have more cases than were counted. Check by sampling."
        )
    slopes = [w * np.exp(log_normal_density(e.beta) - log_normal_density(beta)) for w, e in found]
    return replace(
        lead,
        pf=pf,
        beta=beta,
        warnings=tuple(dict.fromkeys(warnings)),
        importance={n: sum(s * own.importance[n] for s, own in each) for n in lead.importance},
        mode_beta={},
        details={},
        sensitivity={
            name: plain(
                np.array(
                    sum(
                        s * own.sensitivity.get(name, 0.0)
                        for s, (_, own) in zip(slopes, found, strict=True)
                    )
                )
            )
            for name in lead.sensitivity
        },
        **analysis.bound.evaluator.counts,
    )


def with_cases_summed(analysis: Analysis, found: Estimate) -> Estimate:
    """An optimum's estimate of a system, summed over the cases that its modes share.

    The loop has one plane for each mode, which only approximates that. The sum corrects its target.
    """
    if (cases := analysis.limit_state.cases) is None or len(analysis.event.names) < 2:
        return found
    try:
        summed = by_cases(analysis, lambda own: nearest_estimate(own, design_points(own, "local")))
    except ConvergenceError:
        return found
    doubt = (
        f"The design followed an approximation of what the modes share of {listed(cases.names)}, "
        "so it may not be the best. Use verify=True."
    )
    return replace(summed, mode_beta=found.mode_beta, warnings=(*summed.warnings, doubt))
