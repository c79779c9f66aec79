"""A study's declarations, kept so that its members can be modelled at any design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Indices, not_among
from mdao_rel_load_sharing.components import load_cases
from mdao_rel_load_sharing.members import MembersGroup
from mdao_rel_load_sharing.solver import MissionSolver
from mdao_rel_load_sharing.system import LoadSharingSystem

# With more load cases to a kind than this, a table of strengths takes fewer searches.
_MOST_CASES = 16


def component_name(name: str) -> str:
    """What the core's components call an input of the model."""
    return name.replace(".", ":")


@dataclass(frozen=True)
class DesignVariable:
    """The entries `indices` of an input, in `units`. `start` is those entries, or all of them."""

    name: str
    start: Any
    indices: Any
    flat_indices: bool
    units: str | None

    def read(self, problem: om.Problem) -> Array:
        whole = self.whole(problem)
        return whole.flat[self._entries(whole)]

    def whole(self, problem: om.Problem) -> Array:
        return problem.get_val(component_name(self.name), units=self.units).copy()

    def assign(self, problem: om.Problem, value: Any, *, is_start: bool = False) -> None:
        whole = self.whole(problem)
        entries = self._entries(whole).ravel()
        if np.shape(value) == whole.shape and (is_start or entries.size < whole.size):
            entries = np.arange(whole.size)
        if np.size(value) not in (1, entries.size):
            raise mr.InputError(
                f"The design variable {self.name!r} has {entries.size} entries, not {value!r}."
            )
        whole.flat[entries] = np.ravel(value)
        problem.set_val(component_name(self.name), whole, units=self.units)

    def _entries(self, whole: Array) -> Indices:
        places = np.arange(whole.size).reshape(-1 if self.flat_indices else whole.shape)
        return places if self.indices is None else np.asarray(places[self.indices])


class MemberModel:
    """A model of one member, and what has been declared about it."""

    def __init__(self, model: Any, system: LoadSharingSystem, load: str) -> None:
        self.model, self.system, self.load = model, system, load
        self.units = model.find_input(load)[2]
        self.nominal = system._nominal_load
        self.calls: list[tuple[str, tuple[Any, ...], dict[str, Any]]] = []
        self.design_vars: dict[str, DesignVariable] = {}
        for name, own in model.declarations().design_vars.items():
            self.check_design_var(name, own.is_integer)
            self.add_design_var(
                DesignVariable(name, None, own.indices, own.flat_indices, own.units)
            )

    def _is_same(self, name: str, other: str) -> bool:
        """An input of a problem may have several names."""
        return self.model.find_input(name)[0] == self.model.find_input(other)[0]

    def refuse_load(self, name: str) -> None:
        if self._is_same(name, self.load):
            raise mr.InputError(
                f"The system sets {name!r} for each member. Give the total load, or its "
                "distribution, to LoadSharingSystem."
            )

    def check_design_var(self, name: str, is_integer: bool) -> None:
        self.refuse_load(name)
        if is_integer:
            raise mr.InputError(
                f"A load-sharing study takes no integer variable such as {name!r}. "
                "Optimise once for each of its values."
            )

    def add_design_var(self, variable: DesignVariable) -> None:
        kept = {n: v for n, v in self.design_vars.items() if not self._is_same(n, variable.name)}
        self.design_vars = kept | {variable.name: variable}

    def at(self, design: Mapping[str, Any] | None, *, load: mr.Normal | None = None) -> mr.Study:
        """The declarations at a design. The member's load is an input, or a last random one."""
        design = dict(design or {})
        for name in design.keys() - self.design_vars.keys():
            raise not_among("design variable", name, self.design_vars)
        study = mr.Study(self.model)
        for method, args, options in self.calls:
            getattr(study, method)(*args, **options)
            for name in self.design_vars if method == "add_input" else ():
                if name != args[0] and self._is_same(name, args[0]):
                    raise mr.InputError(f"{args[0]!r} and {name!r} are one input. Use one name.")
        if load is None:
            study.add_input(self.load, self.nominal)
        else:
            study.add_random_var(self.load, load)
        # The design comes last, so that it replaces any value from `add_input`.
        partial = [v for v in self.design_vars.values() if v.indices is not None]
        for name, variable in self.design_vars.items():
            is_selection = variable.indices is not None and self._has_value(name)
            study.add_input(name, None if is_selection else variable.start, units=variable.units)
            if variable.indices is None and name in design:
                study.add_input(name, design[name], units=variable.units)
        if partial:
            problem = _inputs_of(study)
            known = problem.model.inputs.get_io_metadata("input", ["units"])
            for variable in partial:
                if variable.start is not None:
                    variable.assign(problem, variable.start, is_start=True)
                if variable.name in design:
                    variable.assign(problem, design[variable.name])
                units = variable.units or known[component_name(variable.name)]["units"]
                study.add_input(variable.name, variable.whole(problem), units=units)
        return study

    def _has_value(self, name: str) -> bool:
        given = [args[0] for method, args, _ in self.calls if method == "add_input"]
        own = self.model.find_input(name)[1], self.model.default(name)
        return name in given or any(value is not None for value in own)

    def group(self, model: mr.Study, solver: MissionSolver, *, frozen: bool) -> MembersGroup:
        is_few = len(solver.states.case_kinds) <= _MOST_CASES * len(self.system.kinds)
        inputs, load = _inputs_of(model).model.inputs, component_name(self.load)
        others = load, inputs.own_name("start")
        return MembersGroup(
            model=model,
            parameters=[name for name in inputs.get_io_metadata("input", []) if name not in others],
            kinds=self.system.kinds,
            cases=load_cases(solver) if is_few and self.system._is_load_constant else None,
            load=load,
            units=self.units,
            frozen=frozen,
        )


def _inputs_of(study: mr.Study) -> om.Problem:
    """A problem with the study's parameters as inputs: only a component's setup shows them."""
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("inputs", mr.FormComp(model=study), promotes=["*"])
    problem.setup()
    return problem
