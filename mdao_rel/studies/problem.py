"""A study's OpenMDAO problem: its optimisation, the correction of its targets, and its result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mdao_rel import openmdao_internals as internals
from mdao_rel.errors import ReliabilityWarning
from mdao_rel.groups.cycles import Cycles
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.groups.problem import ReliabilityProblem
from mdao_rel.groups.requirements import Requirement
from mdao_rel.groups.steps import Outcome
from mdao_rel.progress import Progress
from mdao_rel.reports.page import report_html
from mdao_rel.studies.compiling import Compiled
from mdao_rel.studies.first_order import estimate_from, joint_estimate
from mdao_rel.studies.results import Estimate, OptimizationResult, split_figures
from mdao_rel.studies.verification import Verification, verify

Summary = Callable[[OptimizationResult], Mapping[str, Any]]

_MOST_JOINT_ROUNDS = 8
_JOINT_TOLERANCE = 2e-3


class StudyProblem(ReliabilityProblem):
    """After `run_driver`, `result` holds what `Study.optimize` would have returned."""

    def __init__(
        self,
        compiled: Compiled,
        declared: Sequence[Requirement],
        method: str,
        summaries: Sequence[Summary],
        **options: Any,
    ) -> None:
        bound, declarations, events = compiled
        requirements = [replace(r, event=e) for r, e in zip(declared, events, strict=True)]
        super().__init__(bound, declarations, requirements, FORMULATIONS[method], **options)
        self._labels = {requirement.name: str(requirement.event) for requirement in declared}
        self._method, self._summaries = method, summaries
        self._unused: list[str] = []
        self._verification: Verification | None = None
        self._define: Callable[[], dict[str, Any] | None] = lambda: None
        self.result: OptimizationResult | None = None

    def run_driver(self, case_prefix: str | None = None, reset_iter_counts: bool = True) -> Any:
        """Optimise, confirm the design points, and warn if the design does not meet its targets."""
        if not self.driver.supports["optimization"]:
            return super().run_driver(case_prefix, reset_iter_counts)
        result = self._solve(case_prefix)
        if not result.success:
            warnings.warn(result.message, ReliabilityWarning, stacklevel=2)
        return self.driver.result

    def _report_html(self) -> str | None:
        if self.result is None:
            return None
        return report_html(
            {**self.result.to_dict(), "definition": self._define()},
            [],
            internals.problem_name(self),
        )

    def _solve(self, case_prefix: str | None = None) -> OptimizationResult:
        self.result = None
        self.final_setup()
        with self.model.managed():
            outcome, estimates = self._optimum(self._cycles(case_prefix))
        self._bound.evaluator.check_cache()
        if len(self._rows):
            indices = {name: estimate.beta for name, estimate in estimates.items()}
            self._group.show(*((outcome.points, indices) if outcome.is_confirmed else ({}, {})))
        self.driver.result.success = outcome.success
        self.result = self._assemble(outcome, estimates)
        return self.result

    def _optimum(self, cycles: Cycles) -> tuple[Outcome, dict[str, Estimate]]:
        outcome, estimates = self._first_order_optimum(cycles)
        if self._verification is not None and outcome.success:
            return verify(
                self._verification,
                self._bound,
                self._rows.requirements,
                cycles.required,
                outcome,
                estimates,
                lambda: self._first_order_optimum(cycles),
            )
        return outcome, estimates

    def _first_order_optimum(self, cycles: Cycles) -> tuple[Outcome, dict[str, Estimate]]:
        """The optimum at which each requirement's first-order estimate meets `cycles.required`.

        The driver sees each mode linearised at its own design point. Modes that must fail
        together belong at their joint one, so its targets are offset by the difference.
        """
        evaluator, goals = self._bound.evaluator, dict(cycles.required)
        for _ in range(_MOST_JOINT_ROUNDS):
            with Progress("Optimising") as progress:
                evaluator.watch = lambda: progress.update(
                    note=f"cycle {cycles.count}, {evaluator.evaluations} model runs"
                )
                try:
                    outcome = self._optimize(cycles)
                finally:
                    evaluator.watch = lambda: None
            estimates = self._estimates(outcome)
            offsets = {
                name: goals[name] - estimate.beta
                for name, estimate in estimates.items()
                if outcome.success
                and _is_off(
                    estimate.beta, goals[name], outcome.reserves[name], outcome.indices[name]
                )
            }
            for name, offset in offsets.items():
                cycles.required[name] = outcome.indices[name] + min(max(offset, -1.0), 1.0)
            if not offsets:
                break
        else:
            message = f"The joint design points of {', '.join(map(repr, offsets))} did not settle."
            outcome = replace(outcome, success=False, message=message)
        cycles.required.update(goals)
        return outcome, estimates

    def _estimates(self, outcome: Outcome) -> dict[str, Estimate]:
        estimates = {}
        for r in self._rows.requirements:
            given = self._bound, outcome.margins, r.event, outcome.points, self._labels[r.name]
            estimate = (
                joint_estimate(*given)
                if outcome.is_confirmed
                else estimate_from(*given, is_confirmed=False)
            )
            turning = {"turning": outcome.turning[r.name]} if r.name in outcome.turning else {}
            details = {**estimate.details, **turning}
            estimates[r.name] = replace(estimate, target_beta=r.beta, details=details)
        return estimates

    def _assemble(self, outcome: Outcome, estimates: dict[str, Estimate]) -> OptimizationResult:
        space, evaluator = self._space, self._bound.evaluator
        responses = space.responses.values(outcome.margins)
        result = OptimizationResult(
            success=outcome.success,
            message=outcome.message + note_on_unused(self._unused),
            objective=float(space.objective.read(responses)),
            design={v.declared.name: v.read(outcome.margins.p) for v in space.variables},
            design_units={v.declared.name: v.units for v in space.variables if v.units},
            reliability=estimates,
            constraints={c.declared.label: c.read(responses) for c in space.constraints},
            method=self._method,
            cycles=outcome.cycles,
            evaluations=evaluator.evaluations,
            gradient_evaluations=evaluator.gradient_evaluations,
            failed_runs=evaluator.failed_runs,
        )
        for summarize in self._summaries:
            values, plots = split_figures({**result.values, **result.plots, **summarize(result)})
            result = replace(result, values=values, plots=plots)
        return result


def note_on_unused(labels: Sequence[str]) -> str:
    """A sentence for the result's message, if there are limit states that no requirement names."""
    listed = ", ".join(map(repr, labels))
    return f" No requirement names {listed}, which may fail freely." if labels else ""


def _is_off(joint: float, goal: float, reserve: float, separate: float) -> bool:
    """Whether a requirement's joint index misses its goal, or exceeds it at a cost."""
    if (
        abs(joint - separate) < _JOINT_TOLERANCE
        and abs(separate - reserve - goal) < _JOINT_TOLERANCE
    ):
        return False
    return joint < goal - _JOINT_TOLERANCE or (reserve < 0.01 and joint > goal + _JOINT_TOLERANCE)
