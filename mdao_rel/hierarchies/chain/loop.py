"""Elements that feed each other, solved together as one stage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import listed
from mdao_rel.hierarchies.chain.branch import Branch
from mdao_rel.hierarchies.chain.fixed_point import solve_fixed_points
from mdao_rel.hierarchies.chain.network import Network, Pricing, SideBySide, Stage, Use, one_by_one
from mdao_rel.variables import Layout, Variable

# Loops close to this share of their couplings' sizes, which is far below what an index can show.
TOLERANCE = 1e-8
# The share that is put down to a solver's tolerance, once it will not shrink.
STALLED = 1e-6
_MOST_REMEMBERED = 20_000


class _Guides:
    """Solutions that were differentiated, from the nearest of which another starts.

    Only those from before the latest anchor are used, so that no solution depends on the order of
    the runs since. Each is taken to have moved as the anchor has.
    """

    def __init__(self, start: Array) -> None:
        self._anchor: tuple[Array, Array] | None = None
        self._fresh: dict[bytes, tuple[Array, Array]] = {}
        self._points: Array | None = None
        self._inverses: Array | None = None
        self._solutions = start[None]

    def note(self, x: Array, y: Array, inverse: Array) -> None:
        if len(self._fresh) * inverse.size < 1e7:
            self._fresh[x.tobytes()] = y, inverse

    def anchor(self, x: Array, y: Array, inverse: Array) -> None:
        before, self._anchor = self._anchor or (x, y), (x, y)
        others = [key for key in sorted(self._fresh) if key != x.tobytes()]
        self._points = np.array([x, *(np.frombuffer(key) - before[0] + x for key in others)])
        self._solutions = np.array([y, *(self._fresh[key][0] - before[1] + y for key in others)])
        self._inverses = np.array([inverse, *(self._fresh[key][1] for key in others)])
        self._fresh = {}

    def starts(self, points: Array, *, is_many: bool) -> tuple[Array, Array | None]:
        """First guesses, and the inverse of the feedback: one for all, or one for each."""
        if self._points is None or self._inverses is None or is_many:
            inverse = None if self._inverses is None else self._inverses[:1]
            return np.tile(self._solutions[0], (len(points), 1)), inverse
        spread = np.ptp(self._points, axis=0)
        weights = np.divide(
            1, spread, out=0 * spread, where=spread > 1e-9 * np.abs(self._points[0])
        )
        nearest = cdist(points * weights, self._points * weights).argmin(axis=1)
        return self._solutions[nearest], self._inverses[nearest]


def torn_signals(members: Sequence[Stage]) -> list[str]:
    """The signals that are read before they are given, if the members run in this order."""
    later = {name for stage in members for name in stage.outputs.variables}
    torn: dict[str, None] = {}
    for stage in members:
        torn |= {signal: None for _, signal in stage.feeds if signal in later}
        later -= stage.outputs.variables.keys()
    return list(torn)


class Loop(Stage):
    """The members run in order on guesses of the torn signals, until they give those back.

    `start` has each torn signal's first guess and the least size against which it is judged.
    They close to the share `tolerance` of their sizes, or to `stalled` if they will come no nearer.
    """

    def __init__(
        self,
        members: Sequence[Stage],
        start: Mapping[str, tuple[Array, Array]],
        tolerance: float,
        stalled: float,
        side_by_side: SideBySide = one_by_one,
    ) -> None:
        self.members, self.torn, self._tolerance = members, torn_signals(members), tolerance
        self.name = ", ".join(stage.name for stage in members)
        self.outputs = Layout(v for stage in members for v in stage.outputs.variables.values())
        outside: dict[str, Variable] = {}
        for variable, signal in (feed for stage in members for feed in stage.feeds):
            if signal not in self.outputs.variables:
                outside.setdefault(signal, replace(variable, name=signal))
        self.feeds = [(variable, signal) for signal, variable in outside.items()]
        guesses = {name: f"~{name}" for name in self.torn}
        read = (replace(self.outputs.variables[name], name=guesses[name]) for name in self.torn)
        self._sweep = Network(Layout([*outside.values(), *read]), members, side_by_side, guesses)
        self._guesses = self._sweep.places([*guesses.values()])
        self._images = self._sweep.places(self.torn)
        self._own = np.arange(self._sweep.inputs.size, self._sweep.layout.size)
        first, self._sizes = (
            np.concatenate([np.ravel(start[name][k]) for name in self.torn]) for k in (0, 1)
        )
        self._guides, self._slack = _Guides(first), stalled / tolerance
        self._solved: dict[bytes, tuple[Array, float]] = {}
        self._failure, self._branch = "", Branch()
        self._first_solved: Array | None = None

    @property
    def _label(self) -> str:
        return (
            f"the loop through {listed(name[1:] for name in self.torn)}, between the elements "
            f"{listed(stage.name for stage in self.members)},"
        )

    @property
    def notes(self) -> list[str]:
        note = (
            f"At the starting design {self._label} amplifies a disturbance. Its solution is exact, "
            "but may be an unstable one, as past a divergence. If so, start from a stiffer design."
        )
        return [note] * bool(self._branch.amplifying)

    @property
    def last_failure(self) -> str:
        return self._failure or self._sweep.last_failure

    def _tolerances(self, y: Array) -> Array:
        return self._tolerance * np.maximum(np.abs(y), self._sizes)

    def _signals(self, points: Array, use: Use) -> Array:
        """Those of the last sweep at each point."""
        is_kept = use is not Use.SAMPLED
        start, inverse = self._guides.starts(points, is_many=not is_kept)
        accepted = np.ones((len(points), 1))
        for k, x in enumerate(points if is_kept else ()):
            start[k], accepted[k] = self._solved.get(x.tobytes(), (start[k], 1.0))
        sweeps: list[tuple[Indices, Array]] = []

        def image(rows: Indices, y: Array) -> Array:
            found = self._sweep.signals(np.hstack([points[rows], y]), Use.KEPT if is_kept else use)
            sweeps.append((rows, found))
            # A point that noise has once kept from closing is not tried again.
            is_known = np.abs(found[:, self._images] - y) <= accepted[rows] * self._tolerances(y)
            return np.where(is_known & (accepted[rows] > 1), y, found[:, self._images])

        given = image, start, inverse, self._tolerances, self._slack
        y, errors, has_turned = solve_fixed_points(*given)
        signals = np.full((len(points), self._sweep.layout.size), np.nan)
        for rows, found in sweeps:
            is_last = (found[:, self._guesses] == y[rows]).all(axis=1)
            signals[rows[is_last]] = found[is_last]
        if (is_lost := np.isnan(y).any(axis=1) & ~np.isnan(errors)).any():
            self._failure = f"{self._label} did not converge"
        is_solved = np.isfinite(signals[:, self._images]).all(axis=1)
        if self._first_solved is None and is_solved.any():
            self._first_solved = signals[is_solved.argmax()].copy()
        if (is_doubted := has_turned & is_solved).any():
            is_lost[is_doubted] = self._has_diverged(signals[is_doubted], use)
            signals[is_lost] = np.nan
        if len(self._solved) > _MOST_REMEMBERED:
            self._solved.clear()
        for k in np.flatnonzero(~is_lost & ~np.isnan(errors)).tolist() if is_kept else ():
            self._solved[points[k].tobytes()] = y[k], max(1.01 * errors[k], accepted[k, 0])
        return signals

    def _has_diverged(self, signals: Array, use: Use) -> Marks:
        """Whether each solution lies past a divergence, by differences of one sweep."""

        def gains(at: Array) -> Array:
            x, count = at[:, : self._sweep.inputs.size], len(self._guesses)
            sizes = np.maximum(np.abs(x[:, self._guesses]), self._sizes)
            steps = np.sqrt(self._tolerance * self._slack) * sizes
            moved = np.repeat(x[:, None], count, axis=1)
            moved[:, np.arange(count), self._guesses] += steps
            found = self._sweep.signals(moved.reshape(-1, x.shape[1]), use)[:, self._images]
            changes = found.reshape(len(x), count, count) - at[:, None, self._images]
            return np.asarray(changes / steps[..., None])

        if self._branch.amplifying is None and self._first_solved is not None:
            self._branch.is_left(gains(self._first_solved[None]))
        return self._is_past(gains(signals))

    def _is_past(self, gains: Array) -> Marks:
        if (is_past := self._branch.is_left(gains)).any():
            self._failure = f"{self._label} diverges: its gain has passed one"
        return is_past

    def run(self, points: Array, use: Use) -> Array:
        signals = self._signals(points, use)
        signals[:, self._images] = signals[:, self._guesses]  # which the members were run at
        return signals[:, self._own]

    def _linearized(self, signals: Array, columns: Indices) -> tuple[Array, Array, Array]:
        """One sweep's derivatives to the columns and to the guesses, and the feedback's inverse."""
        found = self._sweep.jacobians(signals, self._own, np.r_[columns, self._guesses])
        direct, to_guesses = found[..., : len(columns)], found[..., len(columns) :]
        gains = to_guesses[:, self._images - self._own[0]]
        feedback, inverse = np.eye(len(self._guesses)) - gains, np.full_like(gains, np.nan)
        for k in np.flatnonzero(np.isfinite(gains).all(axis=(1, 2)) & ~self._is_past(gains)):
            try:
                inverse[k] = np.linalg.inv(feedback[k])
            except np.linalg.LinAlgError:
                self._failure = f"{self._label} has no single solution"
        return direct, to_guesses, inverse

    def jacobians(self, points: Array, columns: Indices) -> Array:
        signals = self._signals(points, Use.KEPT)
        direct, to_guesses, inverse = self._linearized(signals, columns)
        for k in np.flatnonzero(np.isfinite(inverse).all(axis=(1, 2))).tolist():
            self._guides.note(points[k], signals[k, self._guesses], inverse[k])
        return direct + to_guesses @ inverse @ direct[:, self._images - self._own[0]]

    def anchor(self, x: Array) -> None:
        """Have later solutions start from those so far, as they would be around this point."""
        signals = self._signals(x[None], Use.KEPT)
        inverse = self._linearized(signals, np.zeros(0, dtype=np.intp))[2][0]
        if np.isfinite(inverse).all():
            self._guides.anchor(x, signals[0, self._guesses], inverse)

    def pricings(self, x: Array, outputs: Array, prices: Array, to_x: Array) -> Iterator[Pricing]:
        signals, columns = self._signals(x[None], Use.KEPT), np.arange(len(x))
        _, to_guesses, inverse = self._linearized(signals, columns)
        seeds = np.zeros((len(prices), self._sweep.layout.size))
        seeds[:, self._own] = prices
        seeds[:, self._images] += prices @ to_guesses[0] @ inverse[0]
        return self._sweep.pricings(signals[0], seeds, np.r_[columns, self._guesses])
