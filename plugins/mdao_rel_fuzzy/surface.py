"""A margin's sample and moments as functions of the fuzzy parameters: all the model runs."""

from dataclasses import asdict

import numpy as np

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.cumulants import BLOCKS, Sampling
from mdao_rel_fuzzy.doubts import MISFIT
from mdao_rel_fuzzy.fuzzy_numbers import box
from mdao_rel_fuzzy.interpolation import Interpolant
from mdao_rel_fuzzy.method import SaddlepointEstimate
from mdao_rel_fuzzy.model import Design, FuzzyModel

MOST_PARAMETERS = 20
_MOST_POINTS = 400
_INDEX_TOLERANCE, _NOTABLE_INDEX_ERROR = 2e-3, 2e-2
_MOMENT_COLUMNS = 4 * (1 + BLOCKS)


def _miss(value: Array, guess: Array) -> float:
    """What an error in the moments does to an index of 3 (by Cornish-Fisher), in tolerances."""
    worth = np.array([1 / value[1], 3 / value[1], 4 / 3, 3 / 4])
    return float(np.abs(value[:4] - guess[:4]) @ worth / _INDEX_TOLERANCE)


class MarginSurface:
    """Under common random numbers the sample moves smoothly with the parameters.

    So it is interpolated once over the box of the lowest level, and every time and higher level
    is then searched without a model run.
    """

    def __init__(
        self, model: FuzzyModel, limit_state: str, settings: Sampling, level: float, design: Design
    ) -> None:
        self._model, self._limit_state, self.numbers = model, limit_state, model._numbers
        self._settings, self._design = settings, design
        self._samples: dict[tuple[float, ...], SaddlepointEstimate] = {}

        def run(point: Array) -> Array:
            estimate = self.sample(point)
            return np.concatenate([estimate.moments.ravel(), estimate.margins])

        self._interpolant = Interpolant(run, *box(self.numbers, level), _miss, _MOST_POINTS)
        self.warnings = [MISFIT] * any(MISFIT in each.warnings for each in self._samples.values())
        if self._interpolant.error * _INDEX_TOLERANCE > _NOTABLE_INDEX_ERROR:
            self.warnings.append(
                "The margin's moments vary too much or too roughly over the fuzzy parameters to be "
                "interpolated, so the bounds may be off. Narrow the fuzzy numbers, or use fewer."
            )

    @property
    def evaluations(self) -> int:
        return sum(estimate.evaluations for estimate in self._samples.values())

    def sample(self, point: Array) -> SaddlepointEstimate:
        """The model's own margins at one point, which is never run twice."""
        if tuple(point) not in self._samples:
            name, study = self._limit_state, self._model._study_at(point, self._design)
            estimate = study.analyze(name, "saddlepoint", warn=False, **asdict(self._settings))
            assert isinstance(estimate, SaddlepointEstimate)
            if len(estimate.modes) > 1:
                raise mr.InputError(
                    f"{name!r} has {len(estimate.modes)} failure modes, and a part has one. Name "
                    f"one, such as {estimate.modes[0]!r}, or have the model return the least."
                )
            self._samples[tuple(point)] = estimate
        return self._samples[tuple(point)]

    def moments(self, points: Array) -> Array:
        """A row of moments for each point."""
        return _scattering(self._interpolant(points, slice(4)))

    def replicates(self, point: Array) -> Array:
        """The moments at one point, and below them those of the jackknife's subsets."""
        return _scattering(self._interpolant(point[None], slice(_MOMENT_COLUMNS)).reshape(-1, 4))

    def margins(self, points: Array) -> Array:
        """The whole sample at each point."""
        return self._interpolant(points, slice(_MOMENT_COLUMNS, None))


def _scattering(moments: Array) -> Array:
    # A polynomial that has not converged can oscillate down to a negative deviation.
    moments[:, 1] = np.maximum(moments[:, 1], 1e-100)
    return moments
