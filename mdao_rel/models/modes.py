"""Limit states as failure modes: one margin, positive when safe, for each end of each entry."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event, as_event, fails, series
from mdao_rel.models.declarations import Declaration
from mdao_rel.variables import Layout, Variable, split_entry, spread

_NO_BOUND = 1e20  # OpenMDAO users write 1e20 or 1e30 for infinity


def bounds_of(declaration: Declaration, variable: Variable) -> tuple[Array, Array]:
    """The lower and upper bound of each selected entry, infinite where there is none."""
    entries = variable.select(declaration.indices, declaration.flat_indices)
    ends = []
    for side, none in (("lower", -np.inf), ("upper", np.inf)):
        given, label = getattr(declaration, side), f"The {side} bound of {declaration.label!r}"
        end = spread(none if given is None else given, entries, label, allow_infinite=True)
        ends.append(np.where(np.abs(end) >= _NO_BOUND, np.copysign(np.inf, end), end))
    if np.any(ends[0] > ends[1]):
        raise InputError(f"The lower bound of {declaration.label!r} is above its upper bound.")
    return ends[0], ends[1]


def check_safe_range(declaration: Declaration) -> None:
    given = [end for end in (declaration.lower, declaration.upper) if end is not None]
    label = f"The safe range of {declaration.label!r}"
    ends = [as_numbers(end, label, allow_infinite=True) for end in given]
    if not any(np.any(np.abs(end) < _NO_BOUND) for end in ends):
        raise InputError(
            f"The limit state {declaration.label!r} needs a safe range, as its sign is never "
            "guessed. Give lower=0 for a margin that must stay positive, or upper= for a limit."
        )


def label_in(name: str, known: Mapping[str, Declaration]) -> str | None:
    """The label that a name such as `"gap[2]:lower"` starts with."""
    whole = name.removesuffix(":lower").removesuffix(":upper")
    return next((n for n in (name, whole, split_entry(whole)[0]) if n in known), None)


def as_declared(name: str, known: Mapping[str, Declaration], key_of: Callable[[str], str]) -> str:
    """A name in an event, with another path to the same output replaced by the declared one."""
    if label_in(name, known) is None:
        path = split_entry(name.removesuffix(":lower").removesuffix(":upper"))[0]
        for label, declared in known.items():
            with suppress(InputError):
                if label == declared.name and key_of(label) == key_of(path):
                    return label + name.strip().removeprefix(path)
    return name


@dataclass(frozen=True)
class _LimitState:
    output: Variable
    modes: dict[int, list[str]]  # by flat position in the output


class Modes:
    """All failure modes of a model. Mode i has the margin `sign[i] * (y[row[i]] - bound[i])`."""

    def __init__(
        self,
        limit_states: Sequence[tuple[Declaration, Variable, str | None]],
        outputs: Layout,
        key_of: Callable[[str], str] = str,
    ) -> None:
        self._declared, self._key_of = {state.label: state for state, _, _ in limit_states}, key_of
        self.names: list[str] = []
        self._limit_states: dict[str, _LimitState] = {}
        rows, signs, bounds = [], [], []
        for declaration, output, units in limit_states:
            factor, offset = output.conversion_from(units)
            entries = output.select(declaration.indices, declaration.flat_indices).ravel()
            modes: dict[int, list[str]] = {}
            for entry, lower, upper in zip(entries, *bounds_of(declaration, output), strict=True):
                label = output.label(entry, declaration.label)
                if lower == upper:
                    raise InputError(f"The safe range of {label!r} is empty: lower equals upper.")
                ends = [e for e in (("lower", 1, lower), ("upper", -1, upper)) if np.isfinite(e[2])]
                for side, sign, bound in ends:
                    self.names.append(f"{label}:{side}" if len(ends) == 2 else label)
                    modes.setdefault(int(entry), []).append(self.names[-1])
                    rows.append(outputs.slices[output.name].start + entry)
                    signs.append(sign)
                    bounds.append((bound + offset) * factor)
            self._limit_states[declaration.label] = _LimitState(output, modes)
        self.labels = list(self._limit_states)
        self.rows = np.array(rows, dtype=np.intp)
        self.signs, self.bounds = np.array(signs, dtype=float), np.array(bounds, dtype=float)
        self.position: Mapping[str, int] = {name: i for i, name in enumerate(self.names)}

    def only(self, names: Sequence[str]) -> "Modes":
        """These modes alone, for their margins."""
        twin, kept = copy(self), [self.position[name] for name in names]
        twin.names, twin.position = list(names), {name: k for k, name in enumerate(names)}
        twin.rows, twin.signs, twin.bounds = self.rows[kept], self.signs[kept], self.bounds[kept]
        return twin

    def margins(self, outputs: Array) -> Array:
        return self.signs * (outputs[..., self.rows] - self.bounds)

    def margin_gradients(self, jacobians: Array) -> Array:
        return self.signs[:, None] * jacobians[..., self.rows, :]

    def of_entry(self, label: str, entry: int) -> list[int]:
        """The modes of one flat entry of a limit state, if there is one by that label."""
        own = self._limit_states.get(label)
        names = own.modes.get(entry, []) if own else []
        return [self.position[name] for name in names]

    def resolve(self, event: str | Event) -> Event:
        """The event with each name replaced by the modes that it stands for."""
        return as_event(event).expand(self._entries)

    def _entries(self, name: str) -> list[Event]:
        name = name if name in self.position else as_declared(name, self._declared, self._key_of)
        if name in self.position:
            return [fails(name)]
        label, index = (name, None) if name in self._limit_states else split_entry(name)
        if label not in self._limit_states:
            raise InputError(
                f"{unknown_name('limit state', name, self._limit_states)} "
                "Declare an output's safe range with add_limit_state."
            )
        limit_state = self._limit_states[label]
        entries = [limit_state.modes.get(int(e)) for e in limit_state.output.select(index).ravel()]
        if not any(entries):
            raise InputError(f"{name!r} has no safe range: it is not among the declared indices.")
        return [series(*ends) if len(ends) > 1 else fails(ends[0]) for ends in entries if ends]
