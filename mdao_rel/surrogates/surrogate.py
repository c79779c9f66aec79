"""Processes for all modes of a source, and the limit-state function that they make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.surrogates.process import Coordinates, Observations, Process, Recipe
from mdao_rel.surrogates.selection import best_recipe, first_recipe
from mdao_rel.surrogates.source import Data, Source

_MOST_SLOPES = 900
# Of so many observations, one kernel is as much as time allows. Fewer allow more of them.
_ROWS_FOR_ONE = 1100
_MOST_KERNELS, _REPRESENTATIVES = 10, 4
# Kernels are chosen again when the data have grown by this factor, or while they are so few.
_GROWTH, _FEW_ROWS = 1.25, 40
_CHUNK_NUMBERS = 400_000


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each mode's warped margin, over its `scales` so that a unit is about one deviation.

    A mode that is in no group has a constant margin, which is in `constants`.
    """

    groups: Sequence[tuple[Indices, Process]]
    constants: Array
    scales: Array
    runs: int

    def _gathered(self, x: Array, others: Array, of: Callable[[Process, Array], Array]) -> Array:
        found = np.repeat(others[None], len(x), axis=0)
        step = max(_CHUNK_NUMBERS // (self.runs + x.shape[1] * len(others)), 16)
        for modes, process in self.groups:
            for start in range(0, len(x), step):
                found[start : start + step, modes] = of(process, x[start : start + step])
        return found

    def of_modes(self, modes: Indices) -> "Surrogate":
        place = np.full(len(self.scales), -1)
        place[modes] = np.arange(len(modes))
        each = ((place[own], process) for own, process in self.groups)
        groups = [(at[at >= 0], own.of_modes(at >= 0)) for at, own in each if (at >= 0).any()]
        return Surrogate(groups, self.constants[modes], self.scales[modes], self.runs)

    def means(self, x: Array) -> Array:
        return self._gathered(x, self.constants, Process.means) / self.scales

    def deviations(self, x: Array) -> Array:
        return self._gathered(x, 0 * self.constants, Process.deviations) / self.scales

    def gradients(self, x: Array) -> Array:
        zeros = np.zeros((len(self.scales), x.shape[1]))
        return self._gathered(x, zeros, Process.gradients) / self.scales[:, None]

    def in_its_terms(self, margins: Array) -> Array:
        """The model's own margins, warped and scaled as `means` are."""
        warped = margins.copy()
        for modes, process in self.groups:
            warped[:, modes] = process.warped(margins[:, modes])
        return warped / self.scales


class SurrogateLimitState(LimitStateFunction):
    """Some modes of a surrogate at the design of a source. Only its zeros are the model's.

    `biases` (all modes, inputs) are added to its gradients.
    """

    def __init__(
        self, surrogate: Surrogate, source: Source, names: Sequence[str], biases: Array
    ) -> None:
        own, self._source, self.names = source.limit_state, source, list(names)
        position = {name: k for k, name in enumerate(own.names)}
        self.places: Indices = np.array([position[name] for name in names])
        self.surrogate, self.size, self.p = surrogate.of_modes(self.places), own.size, own.p
        self._biases = biases[self.places]

    def input_gradients(self, x: Array) -> Array:
        return self.surrogate.gradients(x) + self._biases

    def in_its_terms(self, margins: Array) -> Array:
        """The model's margins of all the source's modes, as `values` would give its own."""
        return self.surrogate.in_its_terms(margins[:, self.places])

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        return self.surrogate.means(self._source.inputs(u))

    def deviations(self, u: Array) -> Array:
        return self.surrogate.deviations(self._source.inputs(u))

    def gradients(self, u: Array) -> Array:
        return self._source.gradients_to_u(u, self.input_gradients(self._source.inputs(u)))

    def sensitivities(self, u: Array, modes: Indices) -> Array:
        points, rows = np.unique(u, axis=0, return_inverse=True)
        gradients = self.input_gradients(self._source.inputs(points))
        return self._source.gradients_to_p(u, gradients[rows.ravel(), modes])

    def all_sensitivities(self, u: Array) -> Array:
        """The derivatives to the parameters, as (points, modes, parameters)."""
        each = self.input_gradients(self._source.inputs(u)).swapaxes(0, 1)
        return np.stack([self._source.gradients_to_p(u, own) for own in each], axis=1)


class Fitter:
    """Fits a surrogate again and again as data come in, and remembers the kernels that served."""

    def __init__(self, source: Source, rng: np.random.Generator) -> None:
        centre, scales = source.centre, source.scales
        self._draws = 2 * rng.standard_normal((200, source.limit_state.size))
        # Products of powers are common in engineering, and are planes in logarithms.
        is_signed = np.mean(source.inputs(self._draws / 2) * centre > 0, axis=0) < 1
        marks = [np.zeros(len(centre), dtype=bool), *([~is_signed] * (not is_signed.all()))]
        self._choices = [Coordinates(centre, scales, own) for own in marks]
        self._recipes: dict[int, tuple[Recipe, int]] = {}

    def fit(self, data: Data, source: Source, constants: Array, shares: Array) -> Surrogate:
        """`constants` are NaN for the modes that vary, and `shares` say how much each matters."""
        rows = len(data) + min(int((~np.isnan(data.gradients[:, 0])).sum()), _MOST_SLOPES)
        groups = [
            (modes, self._process(data, modes, rows, has_company))
            for modes, has_company in _groups(np.isnan(constants), shares, rows)
        ]
        unscaled = Surrogate(groups, constants, np.ones(len(constants)), len(data))
        spread = unscaled.means(source.inputs(self._draws))
        quartiles = np.quantile(spread, [0.25, 0.5, 0.75], axis=0)
        scales = np.maximum((quartiles[2] - quartiles[0]) / 2.7, np.abs(quartiles[1]) / MAX_INDEX)
        return replace(unscaled, scales=np.where(scales > 0, scales, 1.0))

    def _process(self, data: Data, modes: Indices, rows: int, has_company: bool) -> Process:
        key, start = -1 if has_company else int(modes[0]), first_recipe(self._choices[0])
        recipe, chosen_at = self._recipes.get(key, (self._recipes.get(-1, (start,))[0], 0))
        if len(data) >= _GROWTH * chosen_at or rows <= _FEW_ROWS:
            some = data.of_modes(modes[:_REPRESENTATIVES])
            recipe = best_recipe(some, recipe, self._choices, 3 if rows < 250 else 2)
            self._recipes[key] = recipe, len(data)
        observations = Observations(data.of_modes(modes), recipe.coordinates, _MOST_SLOPES)
        while (process := Process(observations, recipe, 3)).log_likelihood == -np.inf:
            recipe = replace(recipe, noise=max(100 * recipe.noise, 1e-10))
        observations.forget_parts()
        return process

    def choose_again(self) -> None:
        """The next fit looks for better kernels, because these have been surprised."""
        self._recipes = {key: (recipe, 0) for key, (recipe, _) in self._recipes.items()}


def _groups(varies: Marks, shares: Array, rows: int) -> list[tuple[Indices, bool]]:
    """The modes that matter most get kernels of their own, and the others share one."""
    ranked = np.array([k for k in np.argsort(-shares, kind="stable") if varies[k]], dtype=np.intp)
    most = int(np.clip((_ROWS_FOR_ONE / rows) ** 2, 1, _MOST_KERNELS))
    count = (
        len(ranked) if len(ranked) <= min(most, 2) else min(most - 1, int((shares > 0.04).sum()))
    )
    alone = [(ranked[k : k + 1], False) for k in range(min(count, len(ranked)))]
    return alone + [(ranked[count:], True)] * (count < len(ranked))
