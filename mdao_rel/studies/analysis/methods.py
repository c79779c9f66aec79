"""The methods of analysis by name."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import EventRequirement, Requirement
from mdao_rel.methods import sampling
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.source import SURROGATE, TRUE_METHODS
from mdao_rel.plugins import installed, load
from mdao_rel.results.results import Estimate
from mdao_rel.studies.analysis.by_cases import by_cases
from mdao_rel.studies.analysis.first_order import analyze_form
from mdao_rel.studies.analysis.over_time import MANY_MODES, with_union_tried
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.analysis.second_order import analyze_sorm
from mdao_rel.studies.equalities import equality_warning, explaining_equalities
from mdao_rel.surrogates.audit import LEAST_COV

Method = Callable[..., Estimate]


def _form(problem: AnalysisProblem, *, search: str = "local") -> Estimate:
    analysis, method = problem._analysis, partial(analyze_form, search=search)
    is_one_plane = search == "local" and analysis.requirement._is_single_mode
    found = method(analysis) if is_one_plane else by_cases(analysis, method)
    return with_union_tried(analysis, found, MANY_MODES)


def _sorm(
    problem: AnalysisProblem, *, formula: str | None = None, search: str = "local"
) -> Estimate:
    return by_cases(problem._analysis, partial(analyze_sorm, formula=formula, search=search))


def _sampler(name: str, usual_cov: float) -> Method:
    def method(
        problem: AnalysisProblem,
        *,
        cov: float = usual_cov,
        seed: int = 0,
        max_runs: int | None = None,
        on_failure: str = "stop",
    ) -> Estimate:
        options = {"cov": cov, "seed": seed, "max_runs": max_runs, "on_failure": on_failure}
        estimate: Estimate = problem._analysis.requirement.sample(problem, method=name, **options)
        return estimate

    return method


METHODS: dict[str, Method] = {"form": _form, "sorm": _sorm}
METHODS |= {name: _sampler(name, 0.05) for name in sampling.METHODS}
METHODS[SURROGATE] = _sampler(SURROGATE, LEAST_COV)


def find_method(given: str | Method, requirement: Requirement, options: dict[str, Any]) -> Method:
    """A method as it is or by its name, once it is known to take this requirement and options."""
    if callable(given):
        method = given
    elif given in METHODS:
        method = METHODS[given]
    elif given in (added := installed("methods")):
        method = load(added[given])
    else:
        raise unknown_name("method", given, [*METHODS, *added])
    name = getattr(given, "__name__", given)
    is_local_form = given == "form" and options.get("search") != "global"
    is_general = is_local_form or given in TRUE_METHODS
    if not (is_general or isinstance(requirement, EventRequirement)):
        raise InputError(f"{requirement} is no event, so it takes local 'form' or sampling only.")
    parameters = list(inspect.signature(method).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters]
        for option in options.keys() - known:
            offered = ", ".join(known) or "none"
            raise InputError(f"The method {name!r} has no option {option!r}. It takes {offered}.")
    return method


def run_analysis(method: Method, bound: BoundModel, asked: ReliabilityConstraint) -> Estimate:
    """A method's estimate at the model's own design, with a warning of any open equality."""
    at = bound.at(bound.parameters.values)
    with explaining_equalities(bound, at):
        estimate = method(AnalysisProblem(bound, at, asked.requirement, asked.label))
    before = bound.evaluator.evaluations
    if warning := equality_warning(bound, at):
        estimate = replace(estimate, warnings=(warning, *estimate.warnings))
        warn(warning, 3)
    bound.evaluator.check_cache()
    further = bound.evaluator.evaluations - before
    return replace(estimate, evaluations=estimate.evaluations + further) if further else estimate
