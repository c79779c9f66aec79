"""Runs recorded cases again on today's model."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array, as_number
from mdao_rel.drivers.names import make_driver
from mdao_rel.errors import InputError
from mdao_rel.groups.root import RootGroup
from mdao_rel.variables import openmdao_name


@dataclass(frozen=True)
class Difference:
    """The entry of an output that differs most. `today` is NaN where the model now fails."""

    iteration: int
    name: str
    recorded: float
    today: float


def replay(
    study: Any,
    definition: Mapping[str, Any],
    cases: Mapping[int, Mapping[str, Array]],
    tolerance: float,
    method: Any,
) -> tuple[Difference, ...]:
    """What differs by more than `tolerance` times the largest size that an output was seen at.

    The design and the frozen directions are set as recorded. Moments and constants stay as the
    study has them today, so that a change in them shows too.
    """
    tolerance, settings = as_number(tolerance, "tolerance"), definition.get("settings", {})
    method = method or settings.get("method")
    # A cascade that does not say how it was coordinated passed moments, as release 0.1 did.
    if method == "cascade":
        method = settings.get("coordination", "moments")
    problem = study.build_problem(method=method) if method else study.build_problem()
    if settings.get("gradient_free"):
        problem.driver = make_driver("cobyla", 0)  # which lays the problem out as it was
    problem.setup()
    problem.final_setup()
    with problem.model.managed_by_loop() if isinstance(problem.model, RootGroup) else nullcontext():
        return _differences(problem, definition, cases, tolerance)


def _differences(
    problem: om.Problem,
    definition: Mapping[str, Any],
    cases: Mapping[int, Mapping[str, Array]],
    tolerance: float,
) -> tuple[Difference, ...]:
    first = next(iter(cases.values()))
    _require_same_shapes(problem, first)
    driven = _driven_entries(problem, definition)
    sizes = {name: _size([case[name] for case in cases.values()]) for name in first}
    differences = []
    for number, case in cases.items():
        for name in driven.keys() & case.keys():
            value = np.array(problem.get_val(name))
            value.flat[driven[name]] = case[name].flat[driven[name]]
            problem.set_val(name, value)
        try:
            problem.run_model()
        except om.AnalysisError as error:
            differences.append(Difference(number, f"the model failed: {error}", 0.0, np.nan))
            continue
        for name, values in case.items():
            recorded, today = values.ravel(), np.ravel(problem.get_val(name))
            # An output that only ever held zero has no size of its own.
            same = np.isclose(today, recorded, 0, tolerance * sizes[name] + 1e-11, equal_nan=True)
            if not same.all():
                gaps = np.nan_to_num(np.abs(today[~same] - recorded[~same]), nan=np.inf)
                worst = np.flatnonzero(~same)[np.argmax(gaps)]
                label = name if len(today) == 1 else f"{name}[{worst}]"
                pair = float(recorded[worst]), float(today[worst])
                differences.append(Difference(number, label, *pair))
    return tuple(differences)


def _driven_entries(problem: om.Problem, definition: Mapping[str, Any]) -> dict[str, Any]:
    """The flat entries that a run sets, of each independent variable. The rest are the study's."""
    names = {name for name, _ in problem.list_indep_vars(out_stream=None)}
    if (bound := getattr(problem, "_bound", None)) is not None:
        parameters = set(map(openmdao_name, bound.parameters.slices))
        names -= parameters - set(problem.model.get_design_vars())
    names -= getattr(problem, "_given", set())  # a hierarchy's moments and constants
    designed = [variable["recorded"] for variable in definition.get("design_vars", {}).values()]
    entries = {where["variable"]: np.ravel(where["entries"]) for where in designed}
    return {name: entries.get(name, slice(None)) for name in names}


def _size(values: list[Array]) -> Array:
    """For each entry, its largest finite size; but at least a thousandth of the whole output's."""
    sizes = np.max(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), axis=0).ravel()
    return np.maximum(sizes, 1e-3 * sizes.max(initial=0))


def _require_same_shapes(problem: om.Problem, case: Mapping[str, Array]) -> None:
    for name, recorded in case.items():
        try:
            size = np.size(problem.get_val(name))
        except KeyError:
            size = 0
        if size != recorded.size:
            raise InputError(
                f"Today's study is not the recorded one: {name!r} has {size} entries, where the "
                f"record has {recorded.size}. Replay needs the same variables and requirements."
            )
