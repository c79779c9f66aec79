"""One OpenMDAO problem in use: followed through its user's edits, run, and put back as it was."""

import threading
import traceback
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.utils.shell_proc import ShellProc

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import Indices
from mdao_rel.errors import DerivativesRefused, InputError
from mdao_rel.models.model import Derivatives, Values
from mdao_rel.models.openmdao.names import Names, View
from mdao_rel.models.openmdao.snapshot import (
    Setting,
    Snapshot,
    apply_values,
    fingerprint,
    is_plain,
    outputs_of,
    set_up_again,
    systems_of,
)
from mdao_rel.models.openmdao.solvers import SolverWatch
from mdao_rel.models.openmdao.totals import Totals
from mdao_rel.models.openmdao.wiring import Feedback, Wiring, nested_problems

_MOST_PASSES = 500
# Changes from one pass to the next, as shares of the value: those that count as none, and those
# that are put down to the tolerance of inner solvers once they no longer shrink.
_SETTLED, _NOISE = 1e-13, 1e-8
# How far from its solution a model starts, to show what its result owes to the first guess.
_OTHER_GUESS = 1.3


class LiveProblem:
    """A problem that its user may go on changing. `revision` counts the changes seen so far."""

    starts_elsewhere = False

    def __init__(self, problem: om.Problem) -> None:
        self.problem, self.revision, self._lock = problem, 0, threading.RLock()
        # A user who never called `setup` has no reason to think that the problem is closed.
        self._is_open = not internals.is_set_up(problem)
        if self._is_open:
            problem.setup()
        self._read_setup()
        self._first, self._first_mark = self.latest, self._mark
        self._kept: dict[Setting, Any] = {}

    def _read_setup(self) -> None:
        if not internals.has_vectors(self.problem):
            self.problem.final_setup()
        if self._is_open:
            internals.reopen(self.problem.model)
        self._mark, self._names = internals.setup_mark(self.problem), Names(self.problem)
        self._nested = [nested for _, nested in nested_problems(self.problem)]
        self._outputs = list(outputs_of(self.problem))
        self._discrete = [output for output in self._outputs if output.is_discrete]
        self._read_solvers()
        self._at_setup = self.latest = Snapshot.of(self.problem, self._outputs)
        self.revision += 1

    def _read_solvers(self) -> None:
        self._wiring, self.solvers = Wiring(self.problem, self._names), SolverWatch(self.problem)
        self._feedback: dict[Hashable, list[Feedback]] = {}
        self._totals: dict[Hashable, Totals] = {}
        self._known_solvers = self._present_solvers()

    def attach_solvers(self) -> None:
        """Take in solvers that were assigned or changed since `final_setup`."""
        for nested in self._nested:
            internals.attach_solvers(nested.model)
        self._read_solvers()

    def _present_solvers(self) -> list[Any]:
        systems = systems_of(self.problem).values()
        is_differenced = internals.approximates_totals
        return [(s.nonlinear_solver, s.linear_solver, is_differenced(s)) for s in systems]

    @property
    def names(self) -> Names:
        """The variables as of the latest `setup`, which the user may have called meanwhile."""
        if internals.setup_mark(self.problem) is not self._mark:
            with self._lock:
                self._is_open, self._kept = False, {}
                self._read_setup()
        return self._names

    def refresh(self) -> None:
        """Take in whatever the user has changed since the last call."""
        with self._lock:
            _ = self.names
            if self._present_solvers() != self._known_solvers:
                self.attach_solvers()
            now = Snapshot.of(self.problem, self._outputs)
            if self._needs_setup(now):
                self._kept |= now.settings_since(self._at_setup)
                set_up_again(self.problem, self._kept, internals.setup_arguments(self.problem))
                values = now.values_since(self._at_setup)
                self._read_setup()
                apply_values(self.problem, values)
                now = Snapshot.of(self.problem, self._outputs)
            changed = now.settings_since(self.latest)
            if any(key.kind == "solver" or key.slots for key in changed):
                self.attach_solvers()
            if changed:  # an option may decide which partials are zero
                self._totals = {}
            self.revision += bool(changed or now.values_since(self.latest))
            self.latest = now

    def edits(self) -> tuple[dict[Setting, Any], dict[str, Any] | None]:
        """The settings that make a new problem like this one, and any later setup's arguments."""
        now, first = self.latest, self._first
        if self._mark is self._first_mark:
            return now.settings_since(first), None
        # What a setup has made anew, a new problem's setup will make for itself.
        changed = now.settings_since(first).keys()
        given = self._kept.keys() | now.settings_since(self._at_setup).keys()
        given |= {k for k in changed if now.systems[k.system] is first.systems.get(k.system)}
        given |= {k for k, value in now.settings.items() if k.kind == "solver" or is_plain(value)}
        settings = {key: value for key, value in now.settings.items() if key in given}
        return settings, internals.setup_arguments(self.problem)

    def _needs_setup(self, now: Snapshot) -> bool:
        before = self._at_setup.awaiting_setup
        edited = [path for path, mark in now.awaiting_setup.items() if mark != before.get(path)]
        if edited and not self._is_open:
            raise InputError(
                f"The subsystems, connections or defaults of {edited[0] or 'the model'!r} were "
                "changed after setup(), where OpenMDAO ignores that. Call setup() again."
            )
        changed = now.settings_since(self._at_setup)
        has_new_option = any(key.kind == "option" and not key.slots for key in changed)
        return self._is_open and bool(edited or has_new_option)

    def unsettled(self, outputs: Sequence[str]) -> list[Feedback]:
        """The connections for which a run that gives these outputs takes more than one pass."""
        if (key := tuple(outputs)) not in self._feedback:
            self._feedback[key] = self._wiring.unsettled(self._sources(outputs))
        return self._feedback[key]

    def _sources(self, outputs: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self.names.view(name).source for name in outputs))

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        with self._solved_at(inputs, outputs) as values:
            return values

    def linearize(
        self, inputs: Values, outputs: Sequence[str], entries: Sequence[Indices] | None = None
    ) -> tuple[Values, Derivatives]:
        """Values and derivatives. Those of other than each output's `entries` may be NaN."""
        with self._solved_at(inputs, outputs) as values:
            if not all(np.all(np.isfinite(value)) for value in values.values()):
                return values, {}
            names, of = self.names, self._sources(outputs)
            wrt = [name for name in inputs if not names.outputs[name]["discrete"]]
            if (key := (tuple(wrt), tuple(of))) not in self._feedback:
                self._feedback[key] = self._wiring.unlinearized(wrt, of)
            for feedback in self._feedback[key]:
                raise DerivativesRefused(
                    f"{feedback}, and no linear solver covers the two, such as a DirectSolver"
                )
            views = {name: names.view(name) for name in outputs}
            try:
                if key not in self._totals:
                    self._totals[key] = Totals(self.problem, of, wrt)
                wanted = None if entries is None else _in_sources([*views.values()], entries)
                totals = self._totals[key].compute(wanted)
            except RuntimeError as refusal:
                raise DerivativesRefused(str(refusal).rstrip(".")) from refusal
            return values, {
                name: {own: view.derivatives(block) for own, block in totals[view.source].items()}
                for name, view in views.items()
            }

    @contextmanager
    def _solved_at(self, inputs: Values, outputs: Sequence[str]) -> Iterator[Values]:
        with self._lock:
            names, feedback = self.names, self.unsettled(outputs)
            with self._put_back(), self.solvers.listening():
                vector = self.problem.model.get_nonlinear_vectors()[1]
                offered = {n: vector[n].copy() for n in inputs if names.is_computed(n)}
                for name, value in inputs.items():
                    if names.outputs[name]["discrete"]:
                        self.problem.set_val(name, value if np.ndim(value) else int(value))
                    else:
                        vector[name] = value
                try:
                    self._settle(feedback)
                    if self.starts_elsewhere:
                        for output in filter(names.is_computed, names.outputs):
                            vector[output] *= 1.0 if output in inputs else _OTHER_GUESS
                        self._settle(feedback)
                    self.solvers.require_convergence()
                    for name, before in offered.items():
                        _require_kept(names.promoted(name), before, inputs[name], vector[name])
                    views = {name: names.view(name) for name in outputs}
                    yield {name: view.values(vector[view.source]) for name, view in views.items()}
                except KeyboardInterrupt as interrupt:
                    _end_external_codes(interrupt)
                    raise

    @contextmanager
    def _put_back(self) -> Iterator[None]:
        models = [nested.model for nested in self._nested]
        vectors = [vector for model in models for vector in model.get_nonlinear_vectors()]
        saved = [vector.asarray(copy=True) for vector in vectors]
        discrete = [output.value for output in self._discrete]
        try:
            with ExitStack() as stack:
                for model in models:
                    stack.enter_context(internals.unrecorded(model))
                yield
        finally:
            for vector, values in zip(vectors, saved, strict=True):
                vector.set_val(values)
            for output, value in zip(self._discrete, discrete, strict=True):
                output.problem.set_val(output.name, value)
            # Iterative linear solvers start from what these hold, which may now be NaN.
            for vector in (v for model in models for v in model.get_linear_vectors()):
                if vector is not None:
                    vector.set_val(0.0)

    def _settle(self, feedback: Sequence[Feedback]) -> None:
        """Pass through the model until what was used too early is what is then computed."""
        latest = np.inf
        for _ in range(_MOST_PASSES):
            used = [deepcopy(f.problem.get_val(f.source)) for f in feedback]
            self.problem.model.run_solve_nonlinear()
            now = [own.problem.get_val(own.source) for own in feedback]
            changes = list(map(_change, used, now))
            change, earlier = max(changes, default=0.0), latest
            if change <= _SETTLED or earlier <= change <= _NOISE:
                return
            if np.isnan(changes).any():
                break
            latest = change
        raise om.AnalysisError(
            f"{feedback[int(np.argmax(changes))]}, and passes through the model do not settle "
            "it; give that loop a nonlinear solver"
        )


def _require_kept(name: str, before: Any, given: Any, after: Any) -> None:
    """A component may offer an output to be set, and yet compute some of its entries."""
    for entry in np.flatnonzero((given != before) & ~np.isclose(given, after, 1e-9, 1e-12))[:1]:
        raise InputError(
            f"The model computes entry {entry} of {name!r} itself, so that cannot be set. Pick "
            "the others with indices."
        )


def _in_sources(views: Sequence[View], entries: Sequence[Indices]) -> dict[str, Indices]:
    """Flat entries of some views, as those of their sources."""
    places: dict[str, Indices] = {}
    for view, own in zip(views, entries, strict=True):
        theirs = own if view.entries is None else view.entries.ravel()[own]
        places[view.source] = np.union1d(places.get(view.source, theirs), theirs)
    return places


def _change(old: Any, new: Any) -> float:
    """How far a value has moved, as a share of its size."""
    if np.asarray(new).dtype.kind != "f":
        return float(fingerprint(old) != fingerprint(new))
    if np.array_equal(old, new, equal_nan=True):
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.max(np.abs(new - old)) / np.max(np.abs([old, new])))


def _end_external_codes(interrupt: KeyboardInterrupt) -> None:
    """OpenMDAO starts them in a session that Ctrl-C does not reach, and then lets go of them."""
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        if isinstance(process := frame.f_locals.get("self"), ShellProc):
            with suppress(OSError, AttributeError):
                process.terminate()
