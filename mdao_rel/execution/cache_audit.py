"""Runs a few of a cache's hits again, to notice a model that was edited since."""

import threading
from collections.abc import Callable

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.execution.cache import CacheNamespace
from mdao_rel.execution.runs import Runner

# Leaves room for a solver that does not round alike on every machine.
_SAME = 1e-9
# What a model that does not repeat itself may be off by at least, since a few runs understate it.
_LEAST_NOISE = 1e-6
# Margins below this share of their range all count as on the limit state.
_ON_LIMIT = 1e-3
_MOST_CHECKS = 20


class CacheAudit:
    """Keeps the hits that would show an edit best, and compares them with fresh runs.

    These are the hits nearest each limit state and, among many, those farthest out in each input.
    `rerun` gives the fresh results of a kind, and `margins` turns outputs into safety margins.
    """

    def __init__(
        self, namespace: CacheNamespace, runner: Runner, rerun: Callable[[str, Array], Array]
    ) -> None:
        self._namespace, self._runner, self._rerun = namespace, runner, rerun
        self.margins: Callable[[Array], Array] = lambda outputs: outputs[:, :0]
        self._lock = threading.RLock()
        self._hits = self._hits_when_checked = 0
        self._points = np.zeros((0, runner.inputs.size))
        self._outputs = np.zeros((0, runner.outputs.size))
        self._checked: set[bytes] = set()
        self._sizes, self._noise = np.zeros((2, runner.outputs.size))

    def open(self, x: Array, fresh: Array | None) -> None:
        """Check the run that has been made at x, if any, and the latest that is stored."""
        model = self._runner.model
        kind = "linearize" if model.derivatives == "supplied" else "run"
        if fresh is not None:
            self._require_same("run", x, fresh)
        is_needed = kind == "linearize" or not self._checked
        if is_needed and (latest := self._namespace.latest(kind)) is not None:
            self._check(kind, latest[None])

    def note(self, points: Array, outputs: Array) -> None:
        """Take in runs that were read from the cache."""
        with self._lock:
            self._hits += len(points)
            self._sizes = np.maximum(self._sizes, np.abs(outputs).max(axis=0))
            # The latest come first, and so win a tie: they are nearest to the final design.
            self._points = np.vstack([points[::-1], self._points])
            self._outputs = np.vstack([outputs[::-1], self._outputs])
            if len(self._points) > 256 + 8 * _MOST_CHECKS:
                near, far = self._candidates()
                kept = sorted({*near, *far})
                self._points, self._outputs = self._points[kept], self._outputs[kept]

    def _candidates(self) -> tuple[list[int], list[int]]:
        """The hit nearest each limit state, the nearest first, and then the outermost hits."""
        margins = self.margins(self._outputs)
        ranges = np.abs(self.margins(np.array([self._sizes, -self._sizes]))).max(axis=0)
        distances = np.maximum(np.abs(margins) / np.where(ranges > 0, ranges, 1), _ON_LIMIT)
        nearest = distances.argmin(axis=0)[np.argsort(distances.min(axis=0), kind="stable")]
        ends = np.column_stack([self._points.argmax(axis=0), self._points.argmin(axis=0)])
        outermost = [*margins.argmin(axis=0)[:1], *ends[np.ptp(self._points, axis=0) > 0].flat]
        near, far = (list(dict.fromkeys(map(int, rows))) for rows in (nearest, outermost))
        return near[:_MOST_CHECKS], [row for row in far if row not in near][:_MOST_CHECKS]

    def check(self, *, only_if_due: bool = False) -> None:
        """Run the best candidates again. It is due whenever the hits have doubled."""
        with self._lock:
            if self._hits <= self._hits_when_checked * (2 if only_if_due else 1):
                return
            self._hits_when_checked = self._hits
            near, far = self._candidates()
            points = self._points[near[: max(2, self._hits // 10)] + far[: self._hits // 100]]
            if new := [x for x in points if x.tobytes() not in self._checked]:
                self._check("run", np.array(new))

    def _check(self, kind: str, points: Array) -> None:
        for x, fresh in zip(points, self._rerun(kind, points), strict=False):
            self._require_same(kind, x, fresh)

    def _require_same(self, kind: str, x: Array, fresh: Array) -> None:
        """Refuse the cache if the model no longer gives what is stored, even to its own noise."""
        if (stored := self._namespace.find(kind, x[None]).get(0)) is None:
            return
        if kind == "run":
            self._checked.add(x.tobytes())
            sizes = self._sizes = np.maximum(self._sizes, np.abs(stored))
        else:
            sizes = np.abs(stored).max(axis=-1, keepdims=True)
        allowed = _SAME * (np.abs(stored) + 1e-3 * sizes) + 1e-14
        allowed += self._noise if kind == "run" else 0.0
        differs = ~(np.abs(fresh - stored) <= allowed)
        if differs.any() and not np.isnan(fresh).any():
            scatter = self._scatter(kind, x, fresh)
            noise = np.maximum(10 * scatter, _LEAST_NOISE * sizes * scatter.any())
            self._noise = np.maximum(self._noise, noise) if kind == "run" else self._noise
            differs &= np.abs(fresh - stored) > noise
        if differs.any():
            where, runner = tuple(np.argwhere(differs)[0]), self._runner
            what = "a derivative of " * (kind != "run") + repr(runner.outputs.label(where[0]))
            passing = ", unless the failure is a passing one" * bool(np.isnan(fresh[where]))
            raise InputError(
                f"The cache {self._namespace.path} was written by a different model: {what} is now "
                f"{fresh[where]:.12g} where {stored[where]:.12g} is stored, at "
                f"{runner.inputs.describe(x)}. Name a new file{passing}."
            )

    def _scatter(self, kind: str, x: Array, fresh: Array) -> Array:
        """How far results differ after another point, or from another first guess."""
        latest = self._namespace.latest(kind)
        others = [p for p in (latest, *self._points) if p is not None and not np.array_equal(p, x)]
        after_another = self._rerun(kind, np.array([*others[:1], x]))[-1:]
        repeats = [*after_another, *self._rerun(f"{kind}_again", x[None])]
        return np.nan_to_num(np.abs(np.array(repeats) - fresh)).max(axis=0)
