"""Boolean functions as reduced, ordered binary decision diagrams, with a limit on their size.

The diagrams are those of Bryant (1986). Their irredundant sums of products come from the recursion
of Morreale (1970), in the form that Minato (1992) gave it for diagrams.
"""

from collections.abc import Generator
from typing import Any

from mdao_rel.errors import InputError

NEVER, ALWAYS = 0, 1
STEP_LIMIT = 250_000
_BELOW_ALL = 1 << 60

Call = Generator[Any, Any, Any]


def _run(call: Call) -> Any:
    """Run a recursion that yields its inner calls: a diagram can be deeper than Python's stack."""
    stack, result = [call], None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
    return result


class Functions:
    """A table of functions, each known by the number of its root node.

    A node is (level, high, low): the function is `high` where the variable of that level is true.
    Children are numbered before their parents.
    """

    def __init__(self) -> None:
        self.nodes = [(_BELOW_ALL, NEVER, NEVER), (_BELOW_ALL, ALWAYS, ALWAYS)]
        self._numbers: dict[tuple[int, int, int], int] = {}
        self._choices: dict[tuple[int, int, int], int] = {}

    def node(self, level: int, high: int, low: int) -> int:
        if high == low:
            return low
        number = self._numbers.setdefault((level, high, low), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append((level, high, low))
        return number

    def choose(self, condition: int, then: int, otherwise: int) -> int:
        """If-then-else, from which every other operation follows."""
        return _run(self._choose(condition, then, otherwise))

    def without(self, function: int, excluded: int) -> int:
        return self.choose(excluded, NEVER, function)

    def at_least(self, k: int, operands: list[int]) -> int:
        # reached[j]: at least j of the operands from here on are true.
        reached = [ALWAYS] + [NEVER] * k
        for position in reversed(range(len(operands))):
            for j in range(min(k, len(operands) - position), max(k - position, 1) - 1, -1):
                reached[j] = self.choose(operands[position], reached[j - 1], reached[j])
        return reached[k]

    def prime_cover(self, function: int) -> tuple[list[tuple[int, bool, int, int]], int]:
        """An irredundant sum of products, by the Minato-Morreale recursion.

        Returns nodes (level, value, with_it, without_it), numbered from 2, and the root. Every
        path from the root to ALWAYS is one product, of the literals that it takes.
        """
        numbers: dict[tuple[int, bool, int, int], int] = {}
        known: dict[tuple[int, int], tuple[int, int]] = {}

        def branch(level: int, value: bool, with_it: int, without_it: int) -> int:
            if with_it == NEVER:
                return without_it
            return numbers.setdefault((level, value, with_it, without_it), len(numbers) + 2)

        def between(lower: int, upper: int) -> Call:
            if lower == NEVER:
                return NEVER, NEVER
            if upper == ALWAYS:
                return ALWAYS, ALWAYS
            if (lower, upper) not in known:
                level = min(self.nodes[lower][0], self.nodes[upper][0])
                lower1, lower0 = self._cofactors(lower, level)
                upper1, upper0 = self._cofactors(upper, level)
                cover0, got0 = yield between(self.without(lower0, upper1), upper0)
                cover1, got1 = yield between(self.without(lower1, upper0), upper1)
                left = self.choose(self.without(lower0, got0), ALWAYS, self.without(lower1, got1))
                cover, got = yield between(left, self.choose(upper0, upper1, NEVER))
                known[lower, upper] = (
                    branch(level, True, cover1, branch(level, False, cover0, cover)),
                    self.choose(got, ALWAYS, self.node(level, got1, got0)),
                )
            return known[lower, upper]

        root, _ = _run(between(function, function))
        return list(numbers), root

    def _cofactors(self, function: int, level: int) -> tuple[int, int]:
        own_level, high, low = self.nodes[function]
        return (high, low) if own_level == level else (function, function)

    def _choose(self, condition: int, then: int, otherwise: int) -> Call:
        if condition <= ALWAYS:
            return then if condition == ALWAYS else otherwise
        then = ALWAYS if then == condition else then
        otherwise = NEVER if otherwise == condition else otherwise
        if then == otherwise:
            return then
        if (then, otherwise) == (ALWAYS, NEVER):
            return condition
        key = (condition, then, otherwise)
        if key not in self._choices:
            if len(self._choices) >= STEP_LIMIT:
                raise InputError(
                    f"The event's decision diagram passes the size limit of {STEP_LIMIT:,} steps. "
                    "List modes that act together next to each other, split the event into "
                    "several requirements, or estimate it by sampling."
                )
            level = min(self.nodes[function][0] for function in key)
            highs, lows = zip(*(self._cofactors(function, level) for function in key), strict=True)
            high = yield self._choose(*highs)
            low = yield self._choose(*lows)
            self._choices[key] = self.node(level, high, low)
        return self._choices[key]
