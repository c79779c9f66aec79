"""Finds the order of a loop's elements, and its couplings at the starting design."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, listed
from mdao_rel.execution.resources import Resources
from mdao_rel.hierarchies.chain.binding import (
    Element,
    Offered,
    bind,
    offers_of,
    received_by,
    usual_moves,
)
from mdao_rel.hierarchies.chain.loop import TOLERANCE, Loop
from mdao_rel.hierarchies.chain.network import Use
from mdao_rel.hierarchies.chain.stages import ElementStage, output_signal
from mdao_rel.hierarchies.elements import BoundElement
from mdao_rel.hierarchies.structure import Connection, Structure, naming
from mdao_rel.studies.compiling import merged_declarations
from mdao_rel.variables import Variable

# Before a loop's noise has been measured, it may keep this share of error.
_ROUGH = 0.01
_MOST_ORDERS = _MOST_PASSES = 3


class LoopStart:
    """Solves a loop with elements bound on trial, as a function shows shapes only when run.

    It then has their `order`, the couplings that they have `offered`, and the `trials` themselves.
    """

    def __init__(
        self,
        structure: Structure,
        block: Sequence[str],
        designs: Mapping[str, Mapping[str, Any]],
        given: Offered,
        resources: Resources,
    ) -> None:
        self._structure, self._designs, self._given = structure, designs, given
        self._resources = replace(resources, cache=None)
        self.trials: list[Element] = []
        errors: list[Exception] = []
        for order in self._orders(block):
            self.order = order
            try:
                self.offered = self._solved()
                return
            except Exception as error:  # a model may raise anything at a poor guess
                errors.append(error)
        raise errors[0]

    def _orders(self, block: Sequence[str]) -> list[list[str]]:
        """A few orders, each of which leaves few couplings to a bare guess."""

        def unknowns(name: str, left: Sequence[str]) -> tuple[int, int]:
            torn = [own for own in self._structure.into[name] if own.source in left]
            return sum(self._known_value(own) is None for own in torn), len(torn)

        orders = []
        for first in sorted(block, key=lambda name: unknowns(name, block))[:_MOST_ORDERS]:
            order, left = [first], [name for name in block if name != first]
            while left:
                order.append(min(left, key=lambda name: unknowns(name, left)[::-1]))
                left.remove(order[-1])
            orders.append(order)
        return orders

    def _known_value(self, connection: Connection) -> tuple[Array, str | None] | None:
        """The value that the receiver has for an input, with its units."""
        study = self._structure.elements[connection.target].study
        with suppress(InputError):  # an unknown input is refused when the element is bound
            key, state, _ = study._model.find_input(connection.input)
            for name, value in study._starts.items():
                if value is not None and study._model.find_input(name)[0] == key:
                    units = study._declared.design_vars[name].units
                    return np.asarray(value, dtype=float), units or (state and state.units) or None
            if state is not None:
                return state.value, state.units
            if (default := study._model.default(connection.input)) is not None:
                return default, None
        return None

    def _guess(self, connection: Connection) -> tuple[Variable, Array]:
        """What the receiver has, or else the source, or else one."""
        study = self._structure.elements[connection.source].study
        with naming(connection.source):
            state = study._model.find_output(connection.output)[1]
            merged = merged_declarations(study._model, study._declared)
        stated = [*merged.objectives.values(), *merged.constraints.values()]
        stated += [*study._responses.values(), *study._limit_states.values()]
        units = next((d.units for d in stated if d.name == connection.output and d.units), None)
        guess = state or Variable(connection.output, np.ones(()), units)
        if known := self._known_value(connection):
            value, factor, offset = known[0], 1.0, 0.0
            with suppress(InputError):  # units and shapes are refused when the element is bound
                factor, offset = guess.conversion_from(known[1])
            if state is None or value.size in (1, state.value.size):
                shape = value.shape if state is None else state.value.shape
                guess = replace(guess, value=np.resize((value + offset) * factor, shape))
        return guess, usual_moves(guess.value)

    def _members(self, torn: Sequence[Connection]) -> tuple[dict[str, Element], Offered]:
        """Bind the elements in order until each guess has the shape and units of its source."""
        offered = {**self._given, **{own.label: self._guess(own) for own in torn[::-1]}}
        for _ in range(_MOST_PASSES):
            guessed, members = {own.label: offered[own.label] for own in torn}, {}
            for name in self.order:
                members[name] = self._bound(
                    name, offered, [c.input for c in torn if c.target == name]
                )
                offered |= offers_of(self._structure, members[name], with_slopes=False)
            if all(
                _form(guess) == _form(offered[label][0]) for label, (guess, _) in guessed.items()
            ):
                return members, offered | {n: (own[0], offered[n][1]) for n, own in guessed.items()}
        raise InputError(
            f"The shapes of {listed(guessed)} change each time round their loop. Give the inputs "
            "that they feed a default of the right shape."
        )

    def _bound(self, name: str, offered: Offered, guessed: Sequence[str]) -> Element:
        try:
            element = bind(self._structure, name, self._designs[name], offered, self._resources)
        except Exception as error:
            if guessed and not isinstance(error, InputError):
                error.add_note(
                    f"{listed(guessed)} of {name!r} comes round a loop, and was a first guess. "
                    "Give it a default in the function, or a value with add_design_var."
                )
            raise
        self.trials.append(element)
        return element

    def _solved(self) -> Offered:
        order, into = self.order, self._structure.into
        inside = [own for name in order for own in into[name] if own.source in order]
        torn = [own for own in inside if order.index(own.source) >= order.index(own.target)]
        members, offered = self._members(torn)
        signals = {own.label: output_signal(members[own.source], own.output) for own in inside}

        def feeder(element: BoundElement, name: str) -> str:
            own = received_by(element, name)
            return signals.get(own.label if own else "", f"{element.name}.{name}")

        start = {signals[n]: (offered[n][0].value, 1e-3 * offered[n][1]) for n in signals}
        loop = Loop(
            [ElementStage(own, feeder) for own in members.values()], start, TOLERANCE, _ROUGH
        )
        means: dict[str, Array] = {}
        for name, own in members.items():
            x = own.bound.inputs.at(own.bound.parameters.values).means
            means |= {f"{name}.{n}": value for n, value in own.bound.inputs.layout.split(x).items()}
        x = np.concatenate([np.zeros(0), *(means[signal].ravel() for _, signal in loop.feeds)])
        values, solved = loop.outputs.split(loop.run(x[None], Use.KEPT)[0]), {}
        for label, signal in signals.items():
            if np.isnan(value := values[signal]).any():
                raise ConvergenceError(
                    f"At the starting design, {loop.last_failure}. Check that it has a solution "
                    "there, or give the inputs in it a starting value near one."
                )
            mean, moves = offered[label]
            # What is left of a guess for a coupling of zero says nothing of its size.
            moves = np.where(np.abs(value) > 1e-6 * moves, usual_moves(value), moves)
            solved[label] = replace(mean, value=value), moves
        return solved


def _form(variable: Variable) -> tuple[tuple[int, ...], str | None]:
    return variable.value.shape, variable.units
