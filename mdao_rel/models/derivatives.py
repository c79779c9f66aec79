"""A model's derivatives: supplied and checked, by complex step, or by measured differences."""

from copy import copy
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks, uneven_weights
from mdao_rel.errors import DerivativesRefused, warn
from mdao_rel.execution.evaluator import Evaluator

# Steps are in units of each input's scale: its standard deviation, or a tenth of its size.
_FINE_STEP = 1e-6
_CHECK_STEP = 2e-3
_SHORT_STEP = 0.01
_COARSE_STEP = 0.3
_LONG_STEP = 2.0


def _stretch(radius: float) -> Array:
    return radius * (0.1 + np.linspace(0, 1, 10) ** 1.3)


class Differentiator:
    """Jacobians of an evaluator's outputs to chosen inputs."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.method = evaluator.model.derivatives
        self.noise = np.zeros(evaluator.outputs.size)
        # A step here selects central differences, for a model too rough for fine forward ones.
        self.coarse_step = evaluator.model.step
        self.notes: list[str] = []
        self._complex_columns: dict[tuple[bytes, int], Array] = {}

    def forget(self) -> None:
        self._complex_columns.clear()

    def jacobians(
        self, points: Array, columns: Indices, scales: Array, rows: Marks | None = None
    ) -> Array:
        """Derivatives as (points, outputs, columns), with NaN where the model fails.

        They may also be NaN for the outputs that `rows` does not mark for a point.
        """
        if self.method == "supplied":
            try:
                return self._evaluator.supplied_jacobians(points, rows)[:, :, columns]
            except DerivativesRefused as refusal:
                self._use_differences(f"The model gives no derivatives: {refusal}.", "")
        if len(columns) == 0:
            return np.zeros((len(points), self._evaluator.outputs.size, 0))
        if self.method == "cs":
            return self._complex_step(points, columns)
        step = self.coarse_step or _FINE_STEP
        steps = np.maximum(step * scales[columns], 1e-9 * np.abs(points[:, columns]))
        slopes = self._slopes(points, columns, steps)
        if self.coarse_step or np.isnan(slopes).any():
            backward = self._slopes(points, columns, -steps)
            central = (slopes + backward) / 2 if self.coarse_step else slopes
            forward = np.where(np.isnan(central), slopes, central)
            return np.where(np.isnan(slopes), backward, forward)
        return slopes

    def _within(self, subspace: Any) -> tuple["Differentiator", Array, Indices, Array]:
        """A twin for a `Subspace`, with the point, the columns and the scales that it has there."""
        twin = copy(self)
        twin._evaluator, twin._complex_columns = subspace, {}
        return twin, np.zeros(subspace.size), np.arange(subspace.size), np.ones(subspace.size)

    def jacobian_within(self, subspace: Any) -> Array:
        twin, origin, columns, scales = self._within(subspace)
        return np.asarray(subspace.jacobian(twin.jacobians(origin[None], columns, scales)[0]))

    def examine_within(self, subspace: Any, floor: Array) -> None:
        twin, origin, columns, scales = self._within(subspace)
        twin.examine(origin, columns, columns, scales, floor)
        self.method, self.noise, self.coarse_step = twin.method, twin.noise, twin.coarse_step

    def _use_differences(self, cause: str, remedy: str) -> None:
        self.method, self._evaluator.uses_own_derivatives = "fd", False
        if self._evaluator.model._differences_inside:  # only their steps were wrong
            return
        if (note := f"{cause} Finite differences are used instead{remedy}.") not in self.notes:
            self.notes.append(note)
            warn(note, 3)

    def _slopes(self, points: Array, columns: Indices, steps: Array) -> Array:
        """One-sided differences as (points, outputs, columns), all run in one batch."""
        base = self._evaluator.values(points)
        slopes = np.full((len(points), base.shape[1], len(columns)), np.nan)
        valid = ~np.isnan(base).all(axis=1)
        if valid.any():
            start, each = points[valid], np.arange(len(columns))
            moved = np.repeat(start[:, None], len(columns), axis=1)
            moved[:, each, columns] += np.broadcast_to(steps, (len(points), len(columns)))[valid]
            taken = moved[:, each, columns] - start[:, columns]
            values = self._evaluator.values(moved.reshape(-1, points.shape[1]))
            change = values.reshape(len(start), len(columns), -1) - base[valid, None]
            slopes[valid] = (change / taken[..., None]).transpose(0, 2, 1)
        return slopes

    def _complex_step(self, points: Array, columns: Indices) -> Array:
        known = self._complex_columns
        if len(known) * self._evaluator.outputs.size > 2e6:
            known.clear()
        keys = [(x.tobytes(), int(column)) for x in points for column in columns]
        if new := [key for key in dict.fromkeys(keys) if key not in known]:
            moved = np.array([np.frombuffer(x) for x, _ in new], dtype=complex)
            moved[np.arange(len(new)), [column for _, column in new]] += 1e-40j
            values = self._evaluator.run(moved)
            slopes = np.where(np.isnan(values), np.nan, values.imag * 1e40)
            known.update(zip(new, slopes, strict=True))
        slopes = np.array([known[key] for key in keys]).reshape(len(points), len(columns), -1)
        return slopes.transpose(0, 2, 1)

    def examine(
        self, x: Array, columns: Indices, random: Indices, scales: Array, floor: Array
    ) -> None:
        """Test the derivatives against the model itself, and mend what is wrong.

        A smooth model with right derivatives pays one run. Slopes below `floor`, per scale of
        the inputs, are too small to matter.
        """
        if len(columns) == 0:
            return
        probe = _Probe(self._evaluator, x, columns, scales[columns])
        along, method = uneven_weights(len(columns)), self.method
        # The run that tests the derivatives need not wait for them.
        jobs = [
            lambda: self.jacobians(x[None], columns, scales)[0] * scales[columns],
            lambda: probe.slope(along, _CHECK_STEP if method == "fd" else _SHORT_STEP),
        ]
        slopes, measured = self._evaluator.resources.side_by_side(jobs)
        if self.method != method:
            return self.examine(x, columns, random, scales, floor)
        allowed = np.maximum(np.linalg.norm(slopes, axis=1), floor)
        allowed = np.maximum(allowed, self._round_off(np.linalg.norm(slopes, axis=1)))
        if self.method != "fd":
            wrong = probe.wrong_slope(slopes, 0.01 * allowed)
            flat = np.intersect1d(columns[~slopes.any(axis=0)], random)
            if not (wrong := wrong or self._wrong_far_off(x, flat, scales, allowed)):
                return
            self._use_differences(wrong, "; correct the model")
            return self.examine(x, columns, random, scales, floor)
        if slopes.any() and np.all(np.abs(measured) <= 0.1 * np.linalg.norm(slopes, axis=1)):
            # Slopes that are all noise can cancel by chance, but not along their own signs.
            telling = np.linalg.norm(slopes, axis=1) / np.where(allowed > 0, allowed, 1.0)
            along = np.abs(along) * np.sign(slopes[np.argmax(telling)])
            measured = probe.slope(along, _CHECK_STEP)
        mismatch = measured - slopes @ along
        if np.any(np.abs(mismatch) > 3e-3 * allowed):  # curvature cancels in the mean; noise stays
            mismatch = (mismatch + probe.slope(along, -_CHECK_STEP) - slopes @ along) / 2
        is_rough = np.any(np.abs(mismatch) > 3e-3 * allowed)
        is_crest = probe.moves_only_far(slopes)
        if self.coarse_step or is_rough or is_crest or probe.hides_a_slope(slopes):
            self._measure_noise(probe, floor, _COARSE_STEP)
        if is_crest and not self.noise.any() and probe.has_stairs():
            self._measure_noise(probe, floor, _LONG_STEP)

    def _round_off(self, sizes: Array) -> Array:
        """The slopes that a linear solver may leave where there is none, beside those that are."""
        parts, sizes = self._evaluator.outputs.slices.values(), np.nan_to_num(sizes)
        each = [np.full(part.stop - part.start, sizes[part].max(initial=0)) for part in parts]
        return 1e-9 * np.concatenate(each) + 1e-13 * sizes.max()

    def _wrong_far_off(self, x: Array, flat: Indices, scales: Array, allowed: Array) -> str:
        """Test, a long way off, the inputs to which every derivative is zero.

        A gust of mean zero has no slope at its mean, whether or not its partial was forgotten.
        """
        for side in (4.0, -4.0)[: 2 * bool(len(flat))]:
            far = x.copy()
            far[flat] += side * uneven_weights(len(flat)) * scales[flat]
            here, there = self._evaluator.values(np.array([x, far]), gradients_follow=True)
            if np.any(np.abs(there - here) > 0.01 * allowed):
                slopes = self.jacobians(far[None], flat, scales)[0] * scales[flat]
                probe = _Probe(self._evaluator, far, flat, scales[flat])
                if wrong := probe.wrong_slope(slopes, 0.01 * allowed + 0.01 * np.abs(there - here)):
                    return wrong
        return ""

    def _measure_noise(self, probe: "_Probe", floor: Array, radius: float) -> None:
        noise, slope = probe.noise(radius)
        relative = np.divide(noise, np.maximum(slope, floor), out=0 * noise, where=noise > 0)
        if relative.max() < 1e-9:
            return
        self.noise = noise
        if self.coarse_step is None:
            self.coarse_step = float(min(3 * relative.max() ** (1 / 3), 0.7))
        if relative.max() > 1e-4:
            name = self._evaluator.outputs.label(int(np.argmax(relative)))
            self.notes.append(
                f"{name!r} is rounded or noisy, by about {noise[np.argmax(relative)]:.1g}. That "
                f"limits the accuracy of an index to about {3 * relative.max():.1g}."
            )


class _Probe:
    """Runs of a model around one point, along directions given in scales of the inputs."""

    def __init__(self, evaluator: Evaluator, x: Array, columns: Indices, scales: Array) -> None:
        self._evaluator, self._x = evaluator, x
        self._columns, self._scales = columns, scales

    def _change(self, moves: Array) -> Array:
        points = np.repeat(self._x[None], len(moves) + 1, axis=0)
        points[1:, self._columns] += moves * self._scales
        values = self._evaluator.values(points)
        return values[1:] - values[0]

    def slope(self, along: Array, step: float) -> Array:
        return self._change(step * along[None])[0] / step

    def wrong_slope(self, slopes: Array, allowed: Array) -> str:
        """A sentence on a derivative that the model's own values contradict, or nothing."""

        def contradiction(along: Array, step: float) -> tuple[int, float] | None:
            claimed, forward = slopes @ along, self.slope(along, step)
            if not np.any(np.abs(forward - claimed) > allowed):
                return None
            # At a kink or a bend, any slope between the two one-sided ones is right.
            backward = self.slope(along, -step)
            beyond = np.abs(claimed - (forward + backward) / 2) - np.abs(forward - backward) / 2
            rows = np.flatnonzero(beyond > allowed)
            return (rows[0], (forward + backward)[rows[0]] / 2) if len(rows) else None

        # A solver's tolerance or rounding can spoil the short step, so a long one must agree.
        together = uneven_weights(len(self._columns))
        if not (contradiction(together, _SHORT_STEP) and contradiction(together, _COARSE_STEP)):
            return ""
        for k, along in enumerate(np.eye(len(self._columns))):
            if (found := contradiction(along, _SHORT_STEP)) and contradiction(along, _COARSE_STEP):
                row, measured = found
                return (
                    f"The model gives {slopes[row, k] / self._scales[k]:.4g} for the derivative "
                    f"of {self._evaluator.outputs.label(row)!r} to "
                    f"{self._evaluator.inputs.label(self._columns[k])!r}, but its values show "
                    f"{measured / self._scales[k]:.4g}."
                )
        return ""

    def hides_a_slope(self, slopes: Array) -> bool:
        """Whether an output that ignores a fine step follows a coarse one both ways."""
        flat = slopes == 0
        # Inputs that the same outputs ignore can be tried together.
        for pattern in np.unique(flat[:, flat.any(axis=0)], axis=1).T:
            along = uneven_weights(len(self._columns)) * np.all(pattern == flat.T, axis=1)
            forward = self.slope(along, _COARSE_STEP)[pattern]
            if np.any(forward) and np.any(forward * self.slope(along, -_COARSE_STEP)[pattern] > 0):
                return True
        return False

    def moves_only_far(self, slopes: Array) -> bool:
        """Whether an output ignores every fine step and no long one: rounding can hide a crest."""
        flat, along = ~slopes.any(axis=1), uneven_weights(len(self._columns))
        for step in (_LONG_STEP, -_LONG_STEP):
            if flat.any():
                flat &= np.nan_to_num(self.slope(along, step)) != 0
        return bool(flat.any())

    def has_stairs(self) -> bool:
        """Whether an output keeps a value other than its first and last along a long stretch."""
        change = self._change(_stretch(_LONG_STEP)[:, None] * uneven_weights(len(self._columns)))
        inner = change[1:]
        return bool(np.any((inner == change[:-1]) & (inner != 0) & (inner != change[-1])))

    def noise(self, radius: float) -> tuple[Array, Array]:
        """Each output's scatter about a smooth curve, and the size of its slope.

        The scatter is the lesser of two stretches, so that one kink is not taken for noise.
        """
        along = uneven_weights(len(self._columns))
        steps = _stretch(radius)
        scatter, slope = [], []
        for side in (steps, -steps):
            change = np.nan_to_num(self._change(side[:, None] * along))
            basis = np.polynomial.legendre.legvander(2 * steps / steps[-1] - 1, 5)
            residual = change - basis @ np.linalg.lstsq(basis, change)[0]
            scatter.append(np.linalg.norm(residual, axis=0) / 2)
            slope.append(np.max(np.abs(change), axis=0) / steps[-1])
        return 1.5 * np.min(scatter, axis=0), np.max(slope, axis=0)
