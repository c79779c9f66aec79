"""What a study returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.plots.plot import Plot
from mdao_rel.results.sections import estimate_html, result_html
from mdao_rel.results.text import estimate_text, result_text

Value = float | Array


class FrozenDict(dict[str, Any]):
    """A dict that cannot be changed, and still prints and pickles as a dict does."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A result cannot be changed. Work on dict(...) of it.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return FrozenDict, (dict(self),)


class _Result:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, dict):
                object.__setattr__(self, name, FrozenDict(value))

    def to_dict(self) -> dict[str, Any]:
        """Give the result as strict JSON data.

        Returns
        -------
        dict
            Every field by name, with None for a number that is not finite.
        """
        data: dict[str, Any] = as_json(self)
        return data


def as_json(value: Any) -> Any:
    if is_dataclass(value):
        return {f.name: as_json(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def split_figures(figures: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Plot]]:
    """The values and the plots among some named figures."""
    plots = {name: figure for name, figure in figures.items() if isinstance(figure, Plot)}
    return {name: figure for name, figure in figures.items() if name not in plots}, plots


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignPoint(_Result):
    """The most likely way in which one mode fails.

    `inputs` holds the random inputs there, in the model's units. `u` is the point in standard
    normal space and `direction` the unit vector towards failure, both in the order of
    `Estimate.variable_importance`.
    """

    mode: str
    beta: float
    inputs: Mapping[str, Value]
    u: Array = field(repr=False)
    direction: Array = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate(_Result):
    """The probability of an event, and what drives it. It is frozen, and prints as a table.

    Attributes
    ----------
    event, method : str
        What was estimated, and how.
    pf, beta : float
        The probability of failure, and the reliability index.
    cov : float or None
        The coefficient of variation of a sampled or audited `pf`.
    interval : tuple of float or None
        Its 95% confidence interval.
    warnings : tuple of str
        Every reason that is known to doubt the figure.
    target_beta, target_pf : float or None
        The target, for a requirement.
    importance : mapping
        For each mode, the probability that it has failed, given the event.
    mode_beta : mapping
        Each mode's own index.
    screened : tuple of str
        The modes that were too far from failure to be searched, and so have neither index nor
        design point. For an event of one such mode, both are extrapolated from a run elsewhere.
    design_points : tuple
        Each has a `mode`, its `beta`, the random `inputs` there, `u` and `direction`.
    variable_importance : mapping
        Each random input's share of the event's variance.
    sensitivity : mapping
        The derivatives of `beta` to design variables and moments, in the model's units.
    details : mapping
        A method's further figures.
    plots : mapping of str to Plot
        For a surrogate, its "audit": the true margins of fresh runs against the predicted ones.
        For a limit state "over_time", the probability of any failure up to each instant.
    sampled : Estimate or None
        The estimate by which a requirement was verified.
    failed_runs, evaluations, gradient_evaluations : int
        The counts, as in `OptimizationResult`.
    """

    event: str
    method: str
    pf: float
    beta: float
    cov: float | None = None
    interval: tuple[float, float] | None = None
    warnings: tuple[str, ...] = ()
    target_beta: float | None = None
    importance: Mapping[str, float] = field(default_factory=dict, repr=False)
    mode_beta: Mapping[str, float] = field(default_factory=dict, repr=False)
    screened: tuple[str, ...] = field(default=(), repr=False)
    design_points: tuple[DesignPoint, ...] = field(default=(), repr=False)
    variable_importance: Mapping[str, float] = field(default_factory=dict, repr=False)
    sensitivity: Mapping[str, Value] = field(default_factory=dict, repr=False)
    details: Mapping[str, float] = field(default_factory=dict, repr=False)
    plots: Mapping[str, Plot] = field(default_factory=dict, repr=False)
    sampled: "Estimate | None" = None
    failed_runs: int = 0
    evaluations: int = 0
    gradient_evaluations: int = 0

    @property
    def target_pf(self) -> float | None:
        return None if self.target_beta is None else float(special.ndtr(-self.target_beta))

    def __str__(self) -> str:
        return estimate_text(self)

    def _repr_html_(self) -> str:
        return estimate_html(self.to_dict())


@dataclass(frozen=True, kw_only=True, eq=False)
class EventRisk(_Result):
    """What an event with a failure cost adds to the objective.

    Attributes
    ----------
    cost : float
        The cost of the failure at this design, in the objective's units.
    pf : float
        The probability that was counted: the checked one if there is one, or else first order's.
    expected_cost : float
        Their product.
    estimate : Estimate
        The first-order estimate, with any checked one as its `sampled`.
    """

    cost: float
    pf: float
    expected_cost: float
    estimate: Estimate


@dataclass(frozen=True, kw_only=True, eq=False)
class OptimizationResult(_Result):
    """A design with its objective, constraints and reliability, by name and in declared units.

    Attributes
    ----------
    success : bool
        Whether the design meets every target and constraint, at confirmed design points or as
        verified, and could be improved no further.
    message : str
        What was shown, or what went wrong and what to try.
    objective : float
        The objective at the means, with the expected costs of any `risks`.
    design, design_units : mapping
        The design variables' values, and the units of those that have any.
    reliability : mapping of str to Estimate
        The estimate of each requirement.
    risks : mapping
        For each failure cost, its `cost`, `pf`, `expected_cost` and `estimate`.
    constraints : mapping
        The deterministic constraints' values.
    method : str
        The formulation that was asked for.
    cycles : int
        The runs of the driver.
    evaluations, failed_runs : int
        Every run of the model, difference steps included, and those that failed.
    gradient_evaluations : int
        The calls of the model's own derivatives.
    values, plots : mapping
        What `Study.add_summary` has added.
    """

    success: bool
    message: str
    objective: float
    design: Mapping[str, Value]
    reliability: Mapping[str, Estimate]
    constraints: Mapping[str, Value]
    method: str
    cycles: int
    evaluations: int
    gradient_evaluations: int
    failed_runs: int = 0
    risks: Mapping[str, EventRisk] = field(default_factory=dict)
    design_units: Mapping[str, str] = field(default_factory=dict, repr=False)
    values: Mapping[str, Any] = field(default_factory=dict)
    plots: Mapping[str, Plot] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return result_text(self)

    def _repr_html_(self) -> str:
        return result_html(self.to_dict())
