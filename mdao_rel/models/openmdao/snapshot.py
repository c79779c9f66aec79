"""The settings and values of an OpenMDAO problem, to notice edits and to repeat them elsewhere."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from types import FunctionType, MethodType, ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.core.system import System
from openmdao.solvers.solver import Solver
from openmdao.utils.general_utils import is_undefined

from mdao_rel import openmdao_internals as internals
from mdao_rel.models.openmdao.wiring import nested_problems

_SOLVER_SLOTS = ("nonlinear_solver", "linear_solver", "linesearch", "precon")
_KNOWN_BY_IDENTITY = type, ModuleType, FunctionType, MethodType, om.Problem, System, Solver, Driver


class Setting(NamedTuple):
    """An option or a solver's class of a system, or of a solver that `slots` lead to."""

    system: str
    slots: tuple[str, ...]
    kind: Literal["solver", "option"]
    name: str


def fingerprint(value: Any, depth: int = 5) -> Hashable:
    """Something that differs once the value has been replaced, or changed in place."""
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, hash(value.tobytes())
    if depth and isinstance(value, dict):
        return tuple((str(key), fingerprint(item, depth - 1)) for key, item in value.items())
    if depth and isinstance(value, list | tuple):
        return tuple(fingerprint(item, depth - 1) for item in value)
    if depth > 2 and hasattr(value, "__dict__") and not isinstance(value, _KNOWN_BY_IDENTITY):
        return id(type(value)), fingerprint(dict(vars(value)), depth - 2)
    return id(value)


def is_plain(value: Any) -> bool:
    """Whether it holds only numbers and text, and so means the same in any problem."""
    if isinstance(value, dict | list | tuple):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float | np.generic | np.ndarray)


def systems_of(problem: om.Problem) -> dict[str, System]:
    """Every system by its path, those of nested problems too."""
    models = [(prefix, nested.model) for prefix, nested in nested_problems(problem)]
    return {
        at + s.pathname: s for at, model in models for s in model.system_iter(include_self=True)
    }


def _settings(
    path: str, system: System, slots: tuple[str, ...] = ()
) -> Iterator[tuple[Setting, Any]]:
    owner = reduce(getattr, slots, system)
    for name, value in owner.options.items():
        if not is_undefined(value):
            yield Setting(path, slots, "option", name), value
    for slot in _SOLVER_SLOTS:
        solver = getattr(owner, slot, None)
        # Without a linear solver of its own, Newton is given that of its system.
        if slots and solver is not None and solver is system.linear_solver:
            continue
        if hasattr(owner, slot):
            yield Setting(path, slots, "solver", slot), solver and type(solver)
        if solver is not None:
            yield from _settings(path, system, (*slots, slot))


class Output(NamedTuple):
    """An output of a problem, with `labels` that another `setup` leaves alone."""

    labels: list[str]
    problem: om.Problem
    name: str
    units: str | None
    is_discrete: bool

    @property
    def value(self) -> Any:
        if self.is_discrete:
            return self.problem.get_val(self.name)
        return self.problem.model.get_nonlinear_vectors()[1][self.name]


def outputs_of(problem: om.Problem) -> Iterator[Output]:
    for prefix, nested in nested_problems(problem):
        model = nested.model
        inputs = model.get_io_metadata("input", [], return_rel_names=False)
        fed: dict[str, list[str]] = {}
        for name in inputs:
            fed.setdefault(model.get_source(name), []).append(prefix + name)
        outputs = model.get_io_metadata("output", ["units"], return_rel_names=False)
        for name, meta in outputs.items():
            labels = fed[name] if name.startswith("_auto_ivc.") else [prefix + name]
            yield Output(labels, nested, name, meta.get("units"), meta["discrete"])


def _held(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray | list | dict) else value


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A problem at one moment. `marks` are the fingerprints that its settings then had."""

    systems: dict[str, System]
    settings: dict[Setting, Any]
    marks: dict[Setting, Hashable]
    values: dict[str, tuple[Any, str | None]]
    awaiting_setup: dict[str, Hashable]

    @classmethod
    def of(cls, problem: om.Problem, outputs: Iterable[Output]) -> "Snapshot":
        systems = systems_of(problem)
        settings = dict(pair for path, s in systems.items() for pair in _settings(path, s))
        values = {label: (_held(o.value), o.units) for o in outputs for label in o.labels}
        pending = {path: fingerprint(internals.awaiting_setup(s)) for path, s in systems.items()}
        pending["model_options"] = fingerprint(problem.model_options)
        marks = {key: fingerprint(value) for key, value in settings.items()}
        return cls(systems, settings, marks, values, pending)

    def settings_since(self, earlier: "Snapshot") -> dict[Setting, Any]:
        """The settings that have changed, with all options of any solver that is new."""
        changed = {key for key, mark in self.marks.items() if mark != earlier.marks.get(key)}
        new = {(key.system, (*key.slots, key.name)) for key in changed if key.kind == "solver"}
        changed |= {k for k in self.settings if (k.system, k.slots[:1]) in new or k[:2] in new}
        return {key: value for key, value in self.settings.items() if key in changed}

    def values_since(self, earlier: "Snapshot") -> dict[str, tuple[Any, str | None]]:
        before = {label: fingerprint(earlier.values.get(label), 2) for label in self.values}
        return {label: v for label, v in self.values.items() if fingerprint(v, 2) != before[label]}


def apply_settings(systems: Mapping[str, System], settings: Mapping[Setting, Any]) -> None:
    """Give the systems these settings. Those of systems that are not there are left out."""
    for (path, slots, kind, name), value in settings.items():
        if path not in systems:
            continue
        owner = reduce(getattr, slots, systems[path])
        if kind == "solver":
            if type(getattr(owner, name)) is not (value or type(None)):
                setattr(owner, name, value and value())
        elif name in owner.options and dict(owner.options.items())[name] is not value:
            owner.options[name] = value


def apply_values(problem: om.Problem, values: Mapping[str, tuple[Any, str | None]]) -> None:
    """Give the outputs these values, except those that have since changed their shape."""
    for output in outputs_of(problem):
        for value, units in [values[label] for label in output.labels if label in values][:1]:
            if output.is_discrete or np.shape(value) == np.shape(output.value):
                output.problem.set_val(output.name, value, output.units and units)


def set_up_again(
    problem: om.Problem, settings: Mapping[Setting, Any], arguments: Mapping[str, Any]
) -> None:
    """Call `setup`, and keep these settings even on systems that it makes anew."""
    apply_settings(systems_of(problem), settings)
    declared = dict(problem.model_options)
    for key, value in settings.items():  # the only way to reach such a system before its setup
        if key.kind == "option" and not key.slots:
            own = problem.model_options.pop(key.system, {})
            problem.model_options[key.system] = {**own, key.name: value}
    try:
        problem.setup(**arguments)
    finally:
        problem.model_options.clear()
        problem.model_options.update(declared)
    apply_settings(systems_of(problem), settings)
    problem.final_setup()


def structure_of(problem: om.Problem) -> dict[str, Hashable]:
    """What two problems must share to be one model: their systems, variables and connections."""
    structure: dict[str, Hashable] = {
        path: (k, type(system).__name__)
        for k, (path, system) in enumerate(systems_of(problem).items())
    }
    for prefix, nested in nested_problems(problem):
        model = nested.model
        variables = model.get_io_metadata(metadata_keys=["units", "shape"], return_rel_names=False)
        for name, meta in variables.items():
            source, _, entries = internals.connection_of(model, name)
            taken = None if entries is None else tuple(entries.flat)
            structure[prefix + name] = source, taken, meta.get("units"), meta.get("shape")
    return structure
