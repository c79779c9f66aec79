"""What the names of an OpenMDAO problem mean, as its connections have it."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.openmdao.trajectories import is_dymos
from mdao_rel.variables import Variable

_DISCRETE = "is discrete. Of such variables only integer inputs will do."


@dataclass(frozen=True, eq=False)
class View:
    """How a name sees its `source`: the flat `entries`, or all, as `(value + offset) * factor`."""

    source: str
    units: str | None
    entries: Indices | None = None
    factor: float = 1.0
    offset: float = 0.0

    def values(self, source: Array) -> Array:
        picked = source if self.entries is None else np.ravel(source)[self.entries]
        return np.array((picked + self.offset) * self.factor)

    def derivatives(self, source: Array) -> Array:
        return (source if self.entries is None else source[self.entries.ravel()]) * self.factor

    def is_like(self, other: "View") -> bool:
        is_same = (self.source, self.units) == (other.source, other.units)
        return is_same and np.array_equal(self.entries, other.entries)  # type: ignore[arg-type]


class Names:
    """The variables of a problem, as of one `setup`."""

    def __init__(self, problem: om.Problem) -> None:
        self._problem, model, keys = problem, problem.model, ["units", "shape", "tags"]
        self.outputs = model.get_io_metadata("output", keys, return_rel_names=False)
        inputs = model.get_io_metadata("input", keys, return_rel_names=False)
        self.source_of: dict[str, str] = {name: model.get_source(name) for name in inputs}
        self._promoted = {name: meta["prom_name"] for name, meta in (inputs | self.outputs).items()}
        # OpenMDAO numbers the sources that it makes itself, and users know them by an input.
        for name, source in self.source_of.items():
            if source.startswith("_auto_ivc."):
                self._promoted[source] = self._promoted[name]
        self._views: dict[str, View] = {}
        self._is_left_free = cache(self._offers)

    def is_independent(self, source: str) -> bool:
        return "openmdao:indep_var" in self.outputs[source]["tags"]

    def _offers(self, source: str) -> bool:
        """Whether a component offers an output to be set. Every implicit one has that tag."""
        if "openmdao:allow_desvar" not in self.outputs[source]["tags"]:
            return False
        systems = self._problem.model.system_iter(typ=om.ImplicitComponent)
        owner = next((s for s in systems if s.pathname == source.rpartition(".")[0]), None)
        if owner is None or is_dymos(owner, "StateIndependentsComp"):
            return True
        with internals.late_declarations(self._problem.model):
            return any(
                m["source"] == source for m in self._problem.model.get_design_vars().values()
            )

    def is_computed(self, source: str) -> bool:
        return not (self.is_independent(source) or self.outputs[source]["discrete"])

    def promoted(self, source: str) -> str:
        return str(self._promoted[source])

    def view(self, name: str, kind: str = "variable") -> View:
        if name not in self._views:
            self._views[name] = self._resolve(name, kind)
        return self._views[name]

    def _resolve(self, name: str, kind: str) -> View:
        try:
            source, units, entries = internals.connection_of(self._problem.model, name)
        except (KeyError, TypeError):
            self._refuse_option(name)
            raise unknown_name(kind, name, self._choices(kind)) from None
        except ValueError:
            paths = [path for path in self.source_of if self._promoted[path] == name]
            raise InputError(
                f"{name!r} stands for inputs in different units. Name one of them, such as "
                f"{paths[0] if paths else 'an absolute path'!r}, or their source."
            ) from None
        state = self.state(source)
        if entries is not None and np.array_equal(entries, state.select()):
            entries = None
        if state.units is None or units is None:  # OpenMDAO then passes the numbers as they are
            return View(source, units or state.units, entries)
        factor, offset = replace(state, units=units).conversion_from(state.units)
        return View(source, units, entries, factor, offset)

    def _refuse_option(self, name: str) -> None:
        for system in self._problem.model.system_iter(include_self=True):
            path, _, option = str(name).rpartition(".")
            if option in system.options and f".{system.pathname}".endswith(f".{path}" * bool(path)):
                raise InputError(
                    f"{name!r} is an option of {system.pathname or 'the model'!r}, and not an "
                    "input or an output. An option is fixed at setup. To vary it, give the "
                    "component an input in its place."
                ) from None

    def _choices(self, kind: str) -> list[str]:
        """The promoted names of what can be set, or of what the model computes."""
        sources = self.source_of | {name: name for name in self.outputs}
        wanted = (n for n, own in sources.items() if self.is_independent(own) == (kind == "input"))
        names = [self._promoted[name] for name in wanted]
        return list(dict.fromkeys(names))

    def state(self, source: str) -> Variable:
        """An output as it stands."""
        meta, value = self.outputs[source], np.asarray(self._problem.get_val(source))
        if not meta["discrete"]:
            return Variable(source, value.astype(float), meta["units"])
        if value.dtype.kind not in "iu" or not self.is_independent(source):
            raise InputError(f"{self.promoted(source)!r} {_DISCRETE}")
        return Variable(source, value.astype(float), is_integer=True)

    def input(self, name: str) -> tuple[str, Variable, str | None]:
        view = self.view(name, "input")
        if not (self.is_independent(view.source) or self._is_left_free(view.source)):
            raise InputError(
                f"{name!r} is computed by the model (as {view.source!r}), so it cannot be set. "
                "Name an independent input that it depends on."
            )
        if view.entries is not None and len(np.unique(view.entries)) < view.entries.size:
            raise InputError(
                f"{name!r} repeats entries of {self.promoted(view.source)!r}, so they cannot be "
                "set one by one. Name that variable."
            )
        state = self.state(view.source)
        return view.source, state, state.units and view.units

    def output(self, name: str) -> tuple[str, Variable]:
        view = self.view(name, "output")
        state = self.state(view.source)
        if state.is_integer:
            raise InputError(f"{name!r} {_DISCRETE}")
        if view.is_like(self.view(view.source)):
            return view.source, state
        # All names that see a source alike get one key.
        paths = (path for path, source in self.source_of.items() if source == view.source)
        key = next((path for path in paths if self.view(path).is_like(view)), name)
        return key, Variable(key, view.values(state.value), view.units)

    def declarations(self) -> Declarations:
        """The problem's own. Its driver takes each from the source, whatever name was used."""
        model, found = self._problem.model, Declarations()
        with internals.late_declarations(model):
            design_vars = model.get_design_vars(get_sizes=True)
            responses = model.get_responses(get_sizes=True, use_prom_ivc=True)
        for name, meta in design_vars.items():
            declared = self._declaration(name, meta)
            found.design_vars[declared.name] = replace(declared, alias=None)
        for label, meta in responses.items():
            kind = found.objectives if meta["type"] == "obj" else found.constraints
            kind[label] = self._declaration(label, meta)
        return found

    def _declaration(self, label: str, meta: dict[str, Any]) -> Declaration:
        source, indices, units = meta["source"], meta["indices"], meta["units"]
        name = self.promoted(source) if meta.get("alias") else label
        try:
            view, whole = self.view(name), self.view(source)
            if view.source != source or view.entries is not None:
                name = self.promoted(source)
            elif view.units != whole.units:
                units = units or whole.units
        except InputError:
            name = self.promoted(source)
        # Only the total can be trusted: converting units leaves a scaler of 1 beside a user's ref.
        scaler = meta["total_scaler"]
        return Declaration(
            name,
            alias=label if meta.get("alias") or name != label else None,
            lower=meta.get("lower"),
            upper=meta.get("upper"),
            equals=meta.get("equals"),
            indices=None if indices is None else indices.shaped_array(flat=True),
            flat_indices=indices is not None,
            is_integer=bool(meta.get("discrete")),
            units=units,
            scaling={} if scaler is None or np.all(scaler == 1) else {"scaler": scaler},
        )
