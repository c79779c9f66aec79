"""A probability by an audited surrogate, as a component."""

from mdao_rel.arrays import Array
from mdao_rel.components.probability import ProbabilityComp
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.sampling import Sampled
from mdao_rel.methods.sampling.surface import log_pf_gradient
from mdao_rel.models.design import Design
from mdao_rel.models.source import ModelSource
from mdao_rel.surrogates.assessment import Assessment
from mdao_rel.surrogates.estimation import METHOD, Learnt, learn_probability
from mdao_rel.surrogates.learner import Question


class SurrogateComp(ProbabilityComp[Learnt]):
    """An event's `pf` by active learning, its generalised index `beta`, and the audited `cov`.

    Each design gets a surrogate of its own, so the same inputs and `seed` give the same outputs.
    Between nearby inputs they scatter by up to `cov`; give a driver a tolerance to match. Where no
    surrogate fits, it warns and does as `SamplingComp` does.

    The partials are integrals over the surrogate's limit surface. For a model without derivatives
    they take a few more runs for each input that is not random.

    Parameters
    ----------
    model : UncertainModel
        The model, with its random variables and limit states.
    event : str or Event, optional
        By default, the failure of any limit state.
    cov : float, optional
        The coefficient of variation that the audit is to show, 0.02 or more.
    seed : int, optional
        The seed of the random numbers.
    max_runs : int, optional
        The most model runs for one estimate.
    on_failure : {"stop", "count"}, optional
        Whether a failed run that matters stops the analysis, or counts as a failure.
    surface_points : int, optional
        At how many points of the limit surface the partials take the surrogate's gradient.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails where that matters.
    """

    @property
    def _method(self) -> str:
        return METHOD

    def _find(self, design: Design) -> Learnt:
        bound, question = self._bound, Question(self._event)
        source = ModelSource(bound, design.p, self._event.names, with_design=True, recalls=False)
        return learn_probability(source, question, self._goal, lambda: bound.evaluator.spent)

    def _answer(self, found: Learnt) -> Sampled | Assessment:
        return found.answer

    def _slopes(self, found: Learnt, design: Design) -> Array | float:
        if isinstance(answer := found.answer, Sampled):
            return self._sampled_slopes(answer, design.sampled)
        if answer.cloud is None or answer.cloud.level:
            return 0.0
        margin = EventMargin(found.with_design_slopes, self._event)
        return log_pf_gradient(margin, *answer.cloud.failures(), self.options["surface_points"])
