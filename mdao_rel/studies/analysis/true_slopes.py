"""The derivatives of a sampled or an audited log(pf) to the parameters, where it has any."""

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling import Sampled
from mdao_rel.methods.sampling.surface import log_pf_gradient
from mdao_rel.surrogates.estimation import Learnt

_SURFACE_POINTS = 200


def sampled_slopes(found: Sampled, limit_state: LimitStateFunction, event: Event) -> Array | None:
    """None if no failure was seen, or failed runs make up part of the probability."""
    if found.estimator is None or found.estimator.broken_pf > 0.01 * found.pf:
        return None
    margin = EventMargin(limit_state, event, found.margin.scales)
    return log_pf_gradient(margin, *found.estimator.failures(), _SURFACE_POINTS)


def learnt_slopes(found: Learnt, limit_state: LimitStateFunction, event: Event) -> Array | None:
    if isinstance(answer := found.answer, Sampled):
        return sampled_slopes(answer, limit_state, event)
    if answer.cloud is None or answer.cloud.level:
        return None
    margin = EventMargin(found.with_design_slopes, event)
    return log_pf_gradient(margin, *answer.cloud.failures(), _SURFACE_POINTS)
