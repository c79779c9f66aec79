"""Bounds of the reliability as OpenMDAO components."""

from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from scipy import stats

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_level, as_number, as_times
from mdao_rel_fuzzy.cumulants import estimator
from mdao_rel_fuzzy.degradation import Loss
from mdao_rel_fuzzy.doubts import announce, doubts
from mdao_rel_fuzzy.gradual import GradualFailure
from mdao_rel_fuzzy.method import SaddlepointEstimate
from mdao_rel_fuzzy.probe import inputs_of, variable_name, weighted_slopes
from mdao_rel_fuzzy.system import monotone_diagram
from mdao_rel_fuzzy.tail import index_of

_OUTPUTS = {
    "reliability": "Probability of survival",
    "pf": "Probability of failure",
    "beta": "Reliability index",
}
_SIDES = ("lower", "upper")


class _BoundComp(om.ExplicitComponent):
    """Outputs `reliability`, `pf` and `beta`, each with a trailing _ if an input has its name."""

    def _add_outputs(self, inputs: list[str]) -> None:
        self._own = [name + "_" * (name in inputs) for name in _OUTPUTS]
        for name, desc in zip(self._own, _OUTPUTS.values(), strict=True):
            self.add_output(name, desc=desc)
        if inputs:
            self.declare_partials(self._own, inputs)

    def _set_outputs(self, outputs: Any, failure: Array, survival: Array) -> None:
        values = survival, failure, index_of(failure, survival)
        for name, value in zip(self._own, values, strict=True):
            outputs[name] = value

    def _set_partials(self, partials: Any, wrt: str, to_failure: Array, beta: Array) -> None:
        for name, factor in zip(self._own, (-1, 1, -1 / stats.norm.pdf(beta)), strict=True):
            partials[name, wrt] = factor * to_failure


class _Extreme(NamedTuple):
    """The crisp study at which a bound is reached."""

    study: mr.Study
    estimate: SaddlepointEstimate
    loss: Loss


class FuzzyReliabilityComp(_BoundComp):
    """One bound on the reliability of a part with gradual failure, at one time and level.

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if the time or the level is out of range, or the part has
        ``bounds="interval-cumulants"``, which has no derivatives.

    Notes
    -----
    The options are:

    part : GradualFailure
        The part and its model.
    time : float, default 0
        The time in service.
    level : float, default 0
        The membership level, from 0 for the widest interval to 1 for the most plausible values.
    bound : {"lower", "upper"}, default "lower"
        Which bound on the reliability to give.

    The inputs are the crisp values that were declared with `FuzzyModel.add_input`, with a colon for
    each dot in their names.

    The outputs, which have analytic partials, are:

    reliability, pf : float
        The bound on the probability of survival, and the probability of failure that goes with it.
    beta : float
        The reliability index of `pf`, which is the output to constrain.

    An output gets a trailing underscore if an input has its name. The bound is an extreme over the
    fuzzy parameters, so its partials are those at the extreme point, held fixed. They cost one run
    and one gradient of the model for each sample.

    Examples
    --------
    The least mean strength is 118, so the least index is (118 - 100) / 10.

    >>> import openmdao.api as om
    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> def rod(strength, stress):
    ...     return {"margin": strength - stress}
    >>> model = fz.FuzzyModel(mr.FunctionModel(rod, vectorized=True))
    >>> model.add_input("stress", 100.0)
    >>> model.add_random_var("strength", fz.FuzzyLaw(mr.Normal, fz.Interval(118, 122), 10))
    >>> model.add_limit_state("margin", lower=0)
    >>> bound = fz.FuzzyReliabilityComp(part=fz.GradualFailure(model, "margin"))
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("rod", bound)
    >>> problem.setup().run_model()
    >>> round(problem["rod.beta"].item(), 3)
    1.8
    """

    def initialize(self) -> None:
        declare = self.options.declare
        declare("part", types=GradualFailure, recordable=False, desc="The part and its model.")
        declare("time", default=0.0, desc="The time in service.")
        declare("level", default=0.0, desc="The membership level.")
        declare("bound", default="lower", values=_SIDES, desc="Which bound of the reliability.")

    def setup(self) -> None:
        part: GradualFailure = self.options["part"]
        if part._bounds != "search":
            raise mr.InputError(
                "The interval-cumulant bounds have no derivatives. Give the component a part "
                "with bounds='search'."
            )
        self._time = as_times(as_number(self.options["time"], "The time")).item()
        self._level = as_level(self.options["level"])
        crisp = [name for name, is_crisp in part._model._inputs.items() if is_crisp]
        self._units: dict[str, str | None] = {}
        given = inputs_of(part._model.study(), part._limit_state, crisp)
        for name, (value, units) in given.items():
            self.add_input(variable_name(name), value, units=units)
            self._units[name] = units
        self._add_outputs([variable_name(name) for name in self._units])
        self._latest: tuple[bytes, _Extreme] | None = None

    def _extreme(self, inputs: Any) -> _Extreme:
        """Remembered for the last inputs only to spare the partials a second search."""
        values = {name: np.array(inputs[variable_name(name)]) for name in self._units}
        key = b"".join(value.tobytes() for value in values.values())
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._search(values)
        return self._latest[1]

    def _search(self, values: dict[str, Array]) -> _Extreme:
        part: GradualFailure = self.options["part"]
        design = {name: (value, self._units[name]) for name, value in values.items()}
        wear, surface = part._wear(self._time), part._surface(self._level, design)
        points = wear.extremes(surface, self._level)
        point, loss = wear.split(points[_SIDES.index(self.options["bound"])])
        # The model itself is run there, so that the value is the one that the partials belong to.
        study = part._model._study_at(point, design)
        estimate = surface.sample(point)
        moments = estimate.moments
        found = doubts(loss.chance(moments), moments, loss, part._settings.samples)
        announce([*surface.warnings, *found])
        return _Extreme(study, estimate, loss)

    def compute(self, inputs: Any, outputs: Any) -> None:
        extreme = self._extreme(inputs)
        chance = extreme.loss.chance(extreme.estimate.moments[:1])
        self._set_outputs(outputs, chance.failure, chance.survival)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        if not self._units:
            return
        part: GradualFailure = self.options["part"]
        study, estimate, loss = self._extreme(inputs)
        fit, moments = estimator(part._settings, estimate.size), estimate.moments[:1]
        to_margins = loss.failure_slopes(moments[0]) @ fit.moment_slopes(estimate.margins)
        slopes = weighted_slopes(study, part._limit_state, fit.u, to_margins, list(self._units))
        for name, to_failure in slopes.items():
            self._set_partials(partials, variable_name(name), to_failure, loss.chance(moments).beta)


class FuzzySystemComp(_BoundComp):
    """One bound on the reliability of a system, from the same bound of each of its parts.

    The parts fail independently. Their lower bounds on reliability give the system's lower bound,
    and their upper bounds give its upper bound.

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if the event is not monotone.

    Notes
    -----
    The option is:

    event : mdao_rel.Event or str
        The system's failure event, which must be monotone.

    Each name in the event has an input:

    <name>:pf : float
        The part's probability of failure.

    The outputs, which have analytic partials, are:

    reliability, pf : float
        The bound on the probability of survival, and the probability of failure that goes with it.
    beta : float
        The reliability index of `pf`, which is the output to constrain.

    Examples
    --------
    >>> import openmdao.api as om
    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("pair", fz.FuzzySystemComp(event=mr.parallel("a", "b")))
    >>> _ = problem.setup()
    >>> problem["pair.a:pf"], problem["pair.b:pf"] = 0.1, 0.2
    >>> problem.run_model()
    >>> round(problem["pair.reliability"].item(), 4)  # 1 - 0.1 * 0.2
    0.98
    """

    def initialize(self) -> None:
        self.options.declare(
            "event", types=(mr.Event, str), recordable=False, desc="The system's failure event."
        )

    def setup(self) -> None:
        self._diagram = monotone_diagram(self.options["event"])
        self._names = [f"{variable_name(name)}:pf" for name in self._diagram.names]
        for name in self._names:
            self.add_input(name, 0.0, desc="The part's probability of failure")
        self._add_outputs(self._names)

    def _analyse(self, inputs: Any) -> tuple[Array, Array, Array]:
        return self._diagram.analyse(np.concatenate([inputs[name] for name in self._names]))

    def compute(self, inputs: Any, outputs: Any) -> None:
        self._set_outputs(outputs, *self._analyse(inputs)[:2])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        failure, survival, birnbaum = self._analyse(inputs)
        for name, slope in zip(self._names, birnbaum, strict=True):
            self._set_partials(partials, name, slope, index_of(failure, survival))
