"""Chooses a kernel by its likelihood, in a pattern search from the one that was best before."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from mdao_rel.arrays import Array
from mdao_rel.surrogates.process import Coordinates, Observations, Process, Recipe
from mdao_rel.surrogates.source import Data

# Slopes that a search looks at. The time goes with the cube of them.
_MOST_SLOPES = 300
_SHORTEST, _LONGEST = 1 / 16, 32.0
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-13, 1e4
_PARTS = ("quadratic", "separable", "slope_noise", "noise")
_FIRST_SIZES = {"noise": (1e-8, 1e-4), "slope_noise": (1e-5, 1e-2)}
# What each further part must add to the logarithm of the likelihood, and what a move must.
_PART_COST, _LEAST_GAIN = 1.5, 0.2


def first_recipe(coordinates: Coordinates) -> Recipe:
    size = len(coordinates.centre)
    return Recipe(coordinates, np.eye(size) / np.sqrt(size))


def best_recipe(data: Data, start: Recipe, choices: Sequence[Coordinates], passes: int) -> Recipe:
    search = _Search(data, choices)
    for recipe in (start, *map(first_recipe, choices)):
        search.is_better(recipe)
    # A search from a smooth model's kernel would not find that of one with kinks.
    for rough in (1e-2, 1e-1):
        search.is_better(
            replace(
                first_recipe(start.coordinates),
                length=1.0,
                rough=rough,
                slope_noise=1e-3 * search.has_slopes,
            )
        )
    if search.best is None:
        return replace(first_recipe(choices[0]), noise=1e-6)
    for _ in range(passes):
        before = search.score
        search.try_forms()
        search.try_sizes()
        if search.score < before + 5 * _LEAST_GAIN:
            break
    return search.recipe


def _changed(recipe: Recipe, name: str, value: Any) -> Recipe:
    return replace(recipe, **{name: value})


class _Search:
    def __init__(self, data: Data, choices: Sequence[Coordinates]) -> None:
        self._observations = {own: Observations(data, own, _MOST_SLOPES) for own in choices}
        self._modes, self._round = data.values.shape[1], first_recipe(choices[0]).metric
        self.has_slopes = len(self._observations[choices[0]].slopes) > 0
        self.best: Process | None = None
        self.score = -np.inf

    @property
    def recipe(self) -> Recipe:
        assert self.best is not None
        return self.best.recipe

    def is_better(self, recipe: Recipe) -> bool:
        variances = [recipe.rough, *filter(None, (getattr(recipe, part) for part in _PARTS))]
        if not (
            _SHORTEST <= recipe.length <= _LONGEST
            and min(variances) >= _LEAST_VARIANCE
            and max(variances) <= _MOST_VARIANCE
            and recipe.slope_noise <= recipe.rough  # a kink shows in the values too
        ):
            return False
        process = Process(self._observations[recipe.coordinates], recipe)
        # A metric is learnt from the same data, so it pays for each of its numbers that matters.
        size, numbers = len(recipe.metric), np.count_nonzero(recipe.metric)
        learnt = 0.0 if np.array_equal(recipe.metric, self._round) else min(numbers / 2, size)
        cost = _PART_COST * (len(variances) - 1) + learnt
        score = process.log_likelihood / self._modes - cost
        if is_better := bool(score > self.score + _LEAST_GAIN):
            self.best, self.score = process, score
        return is_better

    def try_forms(self) -> None:
        """Other coordinates, metrics and smoothness. Each may leave less for the rough part."""
        changes: list[dict] = [{"coordinates": own} for own in self._observations]
        changes = [c for c in changes if c["coordinates"] is not self.recipe.coordinates]
        changes += [{"metric": metric} for metric in self._metrics()]
        for change in [*changes, {"is_smooth": not self.recipe.is_smooth}]:
            changed = replace(self.recipe, **change)
            self.is_better(changed)
            self.is_better(replace(changed, rough=changed.rough / 20))

    def _metrics(self) -> Iterator[Array]:
        """After Constantine (2015): lengths are short where the gradient varies."""
        assert self.best is not None
        covariance, size = self.best.gradient_covariance(), len(self._round)
        if size == 1 or not (total := np.trace(covariance)) > 0:
            return
        variances, axes = linalg.eigh(covariance / total)
        yield self._round
        for floor in (0.1, 0.002):
            yield np.diag(np.sqrt((1 - floor) * covariance.diagonal() / total + floor / size))
            yield axes * np.sqrt((1 - floor) * np.abs(variances) + floor / size)

    def try_sizes(self) -> None:
        self._walk("rough", 6.0)
        self._walk("length", 2.0)
        for part in _PARTS:
            recipe = self.recipe
            if getattr(recipe, part):
                self.is_better(_changed(recipe, part, 0.0))
            elif part != "slope_noise" or self.has_slopes:
                for size in _FIRST_SIZES.get(part, [max(10 * recipe.rough, 1e-4)]):
                    for rough in (recipe.rough, recipe.rough / 100):
                        self.is_better(_changed(replace(recipe, rough=rough), part, size))
            if getattr(self.recipe, part):
                self._walk(part, 8.0)

    def _walk(self, name: str, factor: float) -> None:
        """Multiply or divide one number for as long as that helps."""
        for step in (1 / factor, factor):
            moves = 0
            while self.is_better(_changed(self.recipe, name, step * getattr(self.recipe, name))):
                moves += 1
            if moves:
                return
