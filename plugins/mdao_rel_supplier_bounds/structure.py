"""The failure event: its check, the role of each part in it, and the traditional bounds."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

import mdao_rel as mr
from mdao_rel_supplier_bounds.load import Array
from mdao_rel_supplier_bounds.parts import check_count


class Structure:
    """A monotone failure event over named parts; without one, the parts are in series."""

    def __init__(self, names: Sequence[str], event: mr.Event | str | None) -> None:
        check_count(len(names))
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise mr.InputError(f"{count} parts are called {name!r}. Give each its own name.")
        self.names = tuple(names)
        if event is None:
            event = mr.series(names)
        self.event = event if isinstance(event, mr.Event) else mr.fails(event)
        self.diagram = mr.Diagram(self.event, names)
        used = set(self.event.names)
        if unused := [name for name in names if name not in used]:
            raise mr.InputError(
                f"The event leaves out the part {unused[0]!r}. Add it there, or remove the part."
            )
        self._negates = "~" in _words(self.event)
        if self._negates and (self.diagram.constant is not None or min(self.diagram.polarity) < 1):
            raise mr.InputError(
                "The event must be monotone: parts that fail bring it about, and never avert it. "
                "Build it from series, parallel and at_least."
            )

    @cached_property
    def in_series(self) -> NDArray[np.bool_]:
        """The parts whose failure alone fails the system."""
        return self.diagram.occurs(np.eye(len(self.names), dtype=bool))

    @cached_property
    def in_parallel(self) -> NDArray[np.bool_]:
        """The parts whose survival alone saves the system."""
        return ~self.diagram.occurs(~np.eye(len(self.names), dtype=bool))

    def traditional_bounds(self, pf: Array) -> tuple[float, float]:
        """The bounds that hold for any positive dependence, from (low, high) rows of pf.

        These are the min-max bounds of Barlow and Proschan (1975). The system fails at least as
        often as its likeliest cut set would with independent parts, and survives at least as often
        as its likeliest path set. In series these are the familiar max(pf) and 1 - prod(1 - pf).
        """
        lower = self._likeliest_cut(self.event, np.log(pf[:, 0]))
        survival = self._likeliest_cut(_dual(self.event), np.log1p(-pf[:, 1]))
        return float(np.exp(lower)), float(-np.expm1(survival))

    def _likeliest_cut(self, event: mr.Event | str, log_chance: Array) -> float:
        if self._negates or len(list(_words(event))) > len(self.names):
            try:
                sets = mr.Diagram(event, self.names).minimal_cut_sets()
            except mr.InputError:  # too large a diagram
                sets = None
            if sets:
                return max(log_chance[list(members)].sum() for members in sets)
        return _likeliest_branch(event, dict(zip(self.names, log_chance, strict=True)))


def _words(event: mr.Event | str) -> Iterator[str]:
    """Every mention of a part, and "~" for every negation."""
    if isinstance(event, str):
        yield repr(event)
        return
    if event.kind == "not":
        yield "~"
    for operand in event.operands:
        yield from _words(operand)


def _dual(event: mr.Event | str) -> mr.Event:
    """The event whose cut sets are this one's path sets."""
    if isinstance(event, str):
        return mr.fails(event)
    operands = [_dual(operand) for operand in event.operands]
    if event.kind == "not":
        return ~operands[0]
    return mr.at_least(len(operands) - event.threshold + 1, operands)


def _likeliest_branch(event: mr.Event | str, log_chance: Mapping[str, float]) -> float:
    """The likeliest cut set if no part is mentioned twice, and otherwise a bound below it."""
    if isinstance(event, str):
        return log_chance[event]
    if event.kind == "not":
        return -np.inf
    branches = sorted(_likeliest_branch(operand, log_chance) for operand in event.operands)
    return sum(branches[-event.threshold :])
