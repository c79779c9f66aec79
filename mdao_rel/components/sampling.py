"""A sampled probability as a component."""

from mdao_rel.arrays import Array
from mdao_rel.components.probability import ProbabilityComp
from mdao_rel.methods.sampling import METHODS, Sampled, sample
from mdao_rel.models.design import Design


class SamplingComp(ProbabilityComp[Sampled]):
    """An event's sampled `pf`, its generalised index `beta`, and the estimate's `cov`.

    The same inputs and `seed` give the same outputs, but these are not smooth: between nearby
    inputs they scatter by about `cov`. Give a driver a tolerance to match.

    The partials are estimates of the true probability's, not the slopes of that scatter. They need
    margins that do not jump. Where no failure is seen they are zero, as those of `cov` always are.

    Parameters
    ----------
    model : UncertainModel
        The model, with its random variables and limit states.
    event : str or Event, optional
        By default, the failure of any limit state.
    method : str, optional
        The way of sampling, by default "auto".
    cov : float, optional
        The coefficient of variation at which sampling ends.
    seed : int, optional
        The seed of the random numbers.
    max_runs : int, optional
        The most model runs for one estimate.
    on_failure : {"stop", "count"}, optional
        Whether a failed run stops the analysis, or counts as a failure.
    surface_points : int, optional
        At how many failures beside the limit surface the partials take the model's gradient.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails on a sample.
    """

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("method", "auto", values=METHODS, desc="The sampling method.")

    @property
    def _method(self) -> str:
        return str(self.options["method"])

    def _find(self, design: Design) -> Sampled:
        given = design.sampled, self._event, self._method, self._goal
        return sample(*given, lambda: self._bound.evaluator.spent)

    def _answer(self, found: Sampled) -> Sampled:
        return found

    def _slopes(self, found: Sampled, design: Design) -> Array | float:
        return self._sampled_slopes(found, design.sampled)
