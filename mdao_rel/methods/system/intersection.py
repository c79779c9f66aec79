"""Weighted draws from intersections of half-spaces, as smooth functions of the half-spaces."""

import numpy as np

from mdao_rel.methods.system.normal import Truncated, truncated
from mdao_rel.methods.system.tilting import Plan, pull_adjoint

_UNBOUNDED = 1e30


def _t(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


class Draws:
    """Points inside each planned term, whose mean weight estimates the term's probability.

    `a` is (terms, rows, variables) and `b` (terms, rows). `uniform`
    (terms, rank, points) places each point on the axes, and `normal` (terms, variables, points)
    across them. The results are `points`, shaped like `normal`, and `log_weight`.
    """

    def __init__(
        self, plan: Plan, a: np.ndarray, b: np.ndarray, uniform: np.ndarray, normal: np.ndarray
    ) -> None:
        self._plan, self._a, self._normal = plan, a, normal
        rank = self._rank = uniform.shape[1]
        basis, triangle = np.linalg.qr(_t(a[:, :rank]))
        # A term of lower rank gets zeros for its spare axes, which then move nothing.
        self._in_use = np.arange(rank) < plan.rank[:, None]
        signs = np.sign(triangle.diagonal(axis1=1, axis2=2)) * self._in_use
        self._axes = _t(basis) * signs[..., None]
        self._factor = a @ _t(self._axes)
        self._bounds_axis = plan.axis[:, :, None] == np.arange(rank)
        self._own = (self._factor * self._bounds_axis).sum(axis=2) + (plan.axis < 0)
        self._centre = _t(a) @ plan.pull[..., None]
        # An axis is not tilted by its own rows: the truncation does that work.
        self._untilt = _t(self._bounds_axis) @ (self._own * plan.pull)[..., None]

        self._along = self._axes @ normal
        self._start = normal - _t(self._axes) @ self._along + self._centre
        slack = a @ self._start - b[..., None]
        self._steps = np.empty(uniform.shape)
        self._record: list[tuple[np.ndarray, np.ndarray, Truncated]] = []
        log_mass = sum(self._draw_axis(j, slack, uniform[:, j]) for j in range(rank))

        self.points = self._start + _t(self._axes) @ self._steps
        tilt = _t(self._untilt) @ self._steps - _t(self._centre) @ self.points
        constant = (self._untilt**2).sum(axis=1) + (self._centre**2).sum(axis=1)
        self.log_weight = log_mass + tilt[:, 0] + 0.5 * constant

    def _draw_axis(self, j: int, slack: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(self._bounds_axis[:, :, j].any(axis=0))
        room = slack[:, rows] + self._factor[:, rows, :j] @ self._steps[:, :j]
        ends = self._untilt[:, j, None] - room / self._own[:, rows, None]
        lower, upper = self._sides(j, rows)
        low = np.where(lower, ends, -_UNBOUNDED).max(axis=1)
        high = np.where(upper, ends, _UNBOUNDED).min(axis=1) if upper.any() else None
        draw = truncated(low, high, uniform)
        self._steps[:, j] = draw.value - self._untilt[:, j]
        self._record.append((rows, ends, draw))
        return draw.log_mass

    def _sides(self, j: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, rising = self._bounds_axis[:, rows, j, None], self._own[:, rows, None] > 0
        return here & rising, here & ~rising

    def adjoint(
        self, d_log_weight: np.ndarray, d_points: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Carry the derivatives of a scalar to the results back to `a` and `b`."""
        plan, a, axes = self._plan, self._a, self._axes
        weight = d_log_weight[:, None, :]
        total = weight.sum(axis=2, keepdims=True)
        d_points = d_points - self._centre * weight
        d_centre = total * self._centre - self.points @ _t(weight)
        d_axes = self._steps @ _t(d_points)
        d_shift = self._untilt * weight + axes @ d_points
        d_slack, d_factor, d_untilt = self._sweep_back(d_log_weight, d_shift)
        d_untilt += total * self._untilt + self._steps @ _t(weight)

        d_a, d_b = d_slack @ _t(self._start), -d_slack.sum(axis=2)
        d_start = d_points + _t(a) @ d_slack
        d_centre += d_start.sum(axis=2, keepdims=True)
        d_axes -= self._along @ _t(d_start) + (axes @ d_start) @ _t(self._normal)

        # The exact probability ignores the tilt, but the estimate's small error does not.
        by_row = (self._bounds_axis @ d_untilt)[..., 0]
        d_pull = self._own * by_row + (a @ d_centre)[..., 0]
        d_offsets, d_scale = pull_adjoint(plan, a @ _t(a), d_pull)
        d_b += d_offsets
        d_a += plan.pull[..., None] * (_t(d_centre) - d_offsets[:, None, :] @ a)
        d_a -= d_offsets[..., None] * _t(self._centre)
        d_own = plan.pull * by_row + d_scale * plan.scale / self._own
        d_factor += self._bounds_axis * d_own[..., None]

        d_a += d_factor @ axes
        d_axes += _t(d_factor) @ a
        d_axes *= self._in_use[..., None]
        turning = d_axes @ _t(axes)
        d_pivots = d_axes + (np.triu(turning - _t(turning), 1) - turning) @ axes
        square = self._factor[:, : self._rank]
        triangle = np.where(self._in_use[..., None], square, np.eye(self._rank))
        d_a[:, : self._rank] += np.linalg.solve(_t(triangle), d_pivots)
        return d_a, d_b

    def _sweep_back(
        self, d_log_weight: np.ndarray, d_steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d_slack = np.zeros((*self._own.shape, d_steps.shape[2]))
        d_factor, d_untilt = np.zeros_like(self._factor), np.zeros_like(self._untilt)
        for j, (rows, ends, draw) in reversed(list(enumerate(self._record))):
            d_ends = np.zeros_like(ends)
            for upper, side in zip((False, True), self._sides(j, rows), strict=True):
                end = draw.high if upper else draw.low
                if end is None:
                    continue
                of_value, of_mass = draw.slopes(upper)
                d_end = d_steps[:, j] * of_value + d_log_weight * of_mass
                binding = side & (ends == end[:, None])
                d_ends += binding * (d_end / np.maximum(binding.sum(axis=1), 1))[:, None]
            d_untilt[:, j, 0] = d_ends.sum(axis=(1, 2)) - d_steps[:, j].sum(axis=1)
            d_room = -d_ends / self._own[:, rows, None]
            d_slack[:, rows] += d_room
            d_factor[:, rows, j] += (d_room * (ends - self._untilt[:, j, None])).sum(axis=2)
            d_factor[:, rows, :j] += d_room @ _t(self._steps[:, :j])
            d_steps[:, :j] += _t(self._factor[:, rows, :j]) @ d_room
        return d_slack, d_factor, d_untilt
