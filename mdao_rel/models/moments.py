"""The means and deviations of a model's outputs, with their derivatives to the parameters."""

from abc import ABC, abstractmethod
from functools import partial
from itertools import islice

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import InputError, listed, unknown_name
from mdao_rel.methods.form.conditioning import MOST_CASES
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import Margin, run_together, snapped
from mdao_rel.methods.moments import PMI_INDEX, PMI_WEIGHTS, tensor_rule, weighted_moments
from mdao_rel.models.design import ModelLimitState

METHODS = ("pmi", "taylor", "quadrature")
# The weight of the cases of discrete inputs that may be left out.
_LEFT_OUT = 1e-6


class Moments(ABC):
    """`mean` and `std` of every mode of a limit-state function whose modes are the outputs."""

    mean: Array
    std: Array

    @abstractmethod
    def derivatives(self) -> tuple[Array, Array]:
        """Of the means and of the deviations, to the parameters."""


def moments_of(outputs: ModelLimitState, method: str, directions: Array, order: int) -> Moments:
    if outputs.input_cases.laws:
        return _ByCases(outputs, method, directions, order)
    return _moments_in_one_case(outputs, method, directions, order)


def _moments_in_one_case(
    outputs: ModelLimitState, method: str, directions: Array, order: int
) -> Moments:
    count, size = len(outputs.names), outputs.size
    if method == "taylor":
        return TaylorMoments(outputs)
    if method == "quadrature":
        points, weights = tensor_rule(size, order)
        return RuleMoments(outputs, np.repeat(points[:, None], count, axis=1), weights, False)
    if method == "pmi":
        points = np.concatenate([np.zeros((1, count, size)), PMI_INDEX * directions])
        return RuleMoments(outputs, snapped(points), PMI_WEIGHTS, True)
    raise unknown_name("method for moments", method, METHODS)


def pmi_directions(outputs: ModelLimitState, starts: Array, tolerance: float) -> Array:
    """The directions (2, outputs, variables) in which each output is least and greatest."""
    search = partial(find_performance_point, check_saddle=False)
    searches = [
        search(Margin(outputs, mode), side * PMI_INDEX, side * start, tolerance)
        for side, starts_of_side in zip((1, -1), starts, strict=True)
        for mode, start in enumerate(starts_of_side)
    ]
    points = np.reshape([point.u for point in run_together(outputs, searches)], starts.shape)
    # Where the search has not moved, the very same direction brings back the very same run.
    is_kept = np.all(points == snapped(PMI_INDEX * starts), axis=-1, keepdims=True)
    return np.where(is_kept, starts, points / PMI_INDEX)


class RuleMoments(Moments):
    """From a weighted rule, whose points (nodes, outputs, variables) may differ between outputs."""

    def __init__(
        self, outputs: ModelLimitState, points: Array, weights: Array, about_first: bool
    ) -> None:
        self._outputs, self._weights, self._shape = outputs, weights, points.shape
        self._points = points.reshape(-1, outputs.size)
        self._modes = np.tile(np.arange(points.shape[1]), len(points))
        values = outputs.mode_values(self._points, self._modes).reshape(points.shape[:2])
        self.mean, self.std, self._slopes = weighted_moments(values, weights, about_first)

    def derivatives(self) -> tuple[Array, Array]:
        each = self._outputs.sensitivities(self._points, self._modes).reshape(*self._shape[:2], -1)
        return np.tensordot(self._weights, each, 1), np.einsum("km,kmp->mp", self._slopes, each)

    def derivatives_to_points(self) -> tuple[Array, Array]:
        """Of each mean and deviation to that output's own points, in the shape of the points."""
        each = self._outputs.mode_gradients(self._points, self._modes).reshape(self._shape)
        return self._weights[:, None, None] * each, self._slopes[..., None] * each


class _ByCases(Moments):
    """Over the cases of discrete and mixed inputs. PMI stands in for a linearisation in each."""

    def __init__(
        self, outputs: ModelLimitState, method: str, directions: Array, order: int
    ) -> None:
        method, weights, self._each = "pmi" if method == "taylor" else method, [], list[Moments]()
        starts = np.zeros((2, len(outputs.names), outputs.size))
        for case, weight in islice(outputs.input_cases.likeliest_first(), MOST_CASES):
            given = outputs.given(case)
            own = pmi_directions(given, starts, 1e-4) if method == "pmi" else directions
            self._each.append(_moments_in_one_case(given, method, own, order))
            weights.append(weight)
            if (left := 1 - sum(weights)) < _LEFT_OUT:
                break
        if left > 100 * _LEFT_OUT:
            raise InputError(
                f"The discrete inputs {listed(outputs.input_cases.laws)} have more than "
                f"{MOST_CASES} likely cases, too many for a statistic. Give some continuous "
                "distributions."
            )
        self._weights = np.array(weights) / sum(weights)
        means, self._stds = np.array([(own.mean, own.std) for own in self._each]).swapaxes(0, 1)
        self.mean = self._weights @ means
        self._offsets = means - self.mean
        self.std = np.sqrt(self._weights @ (self._stds**2 + self._offsets**2))

    def derivatives(self) -> tuple[Array, Array]:
        to_means, to_stds = np.array([own.derivatives() for own in self._each]).swapaxes(0, 1)
        each = self._stds[..., None] * to_stds + self._offsets[..., None] * to_means
        std = np.where(self.std > 0, self.std, 1.0)[:, None]
        return np.tensordot(self._weights, to_means, 1), np.tensordot(self._weights, each, 1) / std


class TaylorMoments(Moments):
    """From the linearisation at the means. Each deviation's derivatives take one more gradient."""

    def __init__(self, outputs: ModelLimitState) -> None:
        self._outputs, transform = outputs, outputs.transform
        self.mean = outputs.values_at_inputs(transform.means[None], gradients_follow=True)[0]
        self._gradients = outputs.gradients_at_inputs(transform.means[None])[0]
        if np.isnan(self.mean).any() or np.isnan(self._gradients).any():
            raise outputs.failure()
        self._random = self._gradients[:, transform.columns]
        self._covariances = transform.covariance_product(self._random)
        self.std = np.sqrt(np.sum(self._random * self._covariances, axis=1))

    def derivatives(self) -> tuple[Array, Array]:
        outputs, transform = self._outputs, self._outputs.transform
        std = np.where(self.std > 0, self.std, 1.0)[:, None]
        scales = outputs.scales[transform.columns]
        shares, step = self._covariances / scales / std, max(outputs.difference_step**0.5, 1e-5)
        moved = np.repeat(transform.means[None], len(shares), axis=0)
        moved[:, transform.columns] += step * unit(shares) * scales
        own = np.arange(len(shares))
        change = outputs.gradients_at_inputs(moved)[own, own] - self._gradients
        if np.isnan(change).any():
            raise outputs.failure()
        bend = change / step * np.linalg.norm(shares, axis=1, keepdims=True)
        to_variance = transform.variance_gradient(self._random)
        to_std = transform.gradient_at_means(bend) + to_variance / (2 * std)
        return transform.gradient_at_means(self._gradients), to_std
