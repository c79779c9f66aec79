"""A study's declarations, kept so that its members can be modelled at any design."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.checks import not_among
from mdao_rel_load_sharing.components import load_cases
from mdao_rel_load_sharing.members import MembersGroup
from mdao_rel_load_sharing.solver import MissionSolver
from mdao_rel_load_sharing.system import LoadSharingSystem

# With more load cases to a kind than this, a table of strengths takes fewer searches.
_MOST_CASES = 16


def component_name(name: str) -> str:
    """What the core's components call an input of the model."""
    return name.replace(".", ":")


def refuse_integer(name: str, is_integer: bool) -> None:
    if is_integer:
        raise mr.InputError(
            f"A load-sharing study takes no integer variable such as {name!r}. "
            "Optimise once for each of its values."
        )


@dataclass
class _Counted:
    """One of a model's methods, and the number of points that it was called for."""

    call: Callable[..., Any]
    is_vectorized: bool
    count: int = 0

    def __call__(self, inputs: Mapping[str, Any], outputs: Any) -> Any:
        self.count += len(next(iter(inputs.values()))) if self.is_vectorized else 1
        return self.call(inputs, outputs)


@dataclass(frozen=True)
class DesignVariable:
    start: Any
    indices: Any
    flat_indices: bool
    units: str | None

    def assign(self, problem: om.Problem, name: str, value: Any) -> None:
        whole = problem.get_val(name, units=self.units).copy()
        if self.indices is None or np.shape(value) == whole.shape:
            whole[...] = np.reshape(value, whole.shape) if np.size(value) > 1 else value
        else:
            (whole.flat if self.flat_indices else whole)[self.indices] = value
        problem.set_val(name, whole, units=self.units)


class MemberModel:
    """The user's model with its runs counted, and what has been declared about it."""

    def __init__(self, model: Any, system: LoadSharingSystem, load: str) -> None:
        if not isinstance(model, mr.FunctionModel | mr.OpenMDAOModel):
            builds = callable(model) and not inspect.signature(model).parameters
            is_problem = builds or isinstance(model, om.Problem)
            model = mr.OpenMDAOModel(model) if is_problem else mr.FunctionModel(model)
        # A twin to count on. `copy` would give the one that an executor's workers share.
        self.model, self.system, self.load = object.__new__(type(model)), system, load
        vars(self.model).update(vars(model))
        self._runs = self.model.run = _Counted(model.run, model.vectorized)
        self._gradients = self.model.linearize = _Counted(model.linearize, False)
        self.units = model.find_input(load)[2]
        self.nominal = float(system._loads_at(np.zeros(1))[0] * system._intact_shares.max())
        self.calls: list[tuple[str, tuple[Any, ...], dict[str, Any]]] = []
        for name, declared in model.declarations().design_vars.items():
            refuse_integer(name, declared.is_integer)
        self.design_vars = {
            name: DesignVariable(None, declared.indices, declared.flat_indices, declared.units)
            for name, declared in model.declarations().design_vars.items()
        }

    def counts(self) -> np.ndarray:
        """The runs and the gradients so far."""
        gradients = self._gradients.count
        return np.array(
            [self._runs.count + gradients * self.model.linearizes_by_running, gradients]
        )

    def add_design_var(self, name: str, variable: DesignVariable) -> None:
        source = self.model.find_input(name)[0]
        others = self.design_vars.items()
        self.design_vars = {n: v for n, v in others if self.model.find_input(n)[0] != source}
        self.design_vars[name] = variable

    def at(self, design: Mapping[str, Any] | None, *, load: mr.Normal | None = None) -> mr.Study:
        """The declarations at a design. The member's load is an input, or a last random one."""
        design = dict(design or {})
        for name in design.keys() - self.design_vars.keys():
            raise not_among("design variable", name, self.design_vars)
        study, partial = mr.Study(self.model), []
        for name, variable in self.design_vars.items():
            values = [value for value in (variable.start, design.get(name)) if value is not None]
            if variable.indices is None:
                for value in values or [None]:
                    study.add_input(name, value, units=variable.units)
            else:
                has_own = self.model.find_input(name)[1] or self.model.default(name) is not None
                study.add_input(name, None if has_own else variable.start, units=variable.units)
                partial += [(name, variable, value) for value in values]
        for method, args, options in self.calls:
            getattr(study, method)(*args, **options)
        if load is None:
            study.add_input(self.load, self.nominal)
        else:
            study.add_random_var(self.load, load)
        if partial:
            problem = om.Problem(reports=False)
            problem.model.add_subsystem("inputs", mr.FormComp(model=study), promotes=["*"])
            problem.setup()
            for name, variable, value in partial:
                variable.assign(problem, component_name(name), value)
                whole = problem.get_val(component_name(name), units=variable.units)
                units = (
                    variable.units
                    or problem.model.inputs.get_io_metadata("input", ["units"])[
                        component_name(name)
                    ]["units"]
                )
                study.add_input(name, whole, units=units)
        return study

    def group(self, model: mr.Study, solver: MissionSolver, *, frozen: bool) -> MembersGroup:
        is_few = len(solver.states.case_kinds) <= _MOST_CASES * len(self.system.kinds)
        return MembersGroup(
            model=model,
            kinds=self.system.kinds,
            cases=load_cases(solver) if is_few and self.system._is_load_constant else None,
            load=component_name(self.load),
            units=self.units,
            frozen=frozen,
        )


def given_by(members: MembersGroup) -> str:
    """The input of a mission component that the group's table is for."""
    return "strength" if members.options["cases"] is None else "member_beta"
