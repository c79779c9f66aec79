"""A distribution with its ends cut off."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.errors import InputError
from mdao_rel.probability.distribution import Distribution, Slopes, log_normal_density
from mdao_rel.probability.mixture import as_distribution
from mdao_rel.probability.stepped import Stepped

# Beyond this score a cut takes nothing away, and one that leaves only that leaves nothing.
_NO_CUT = 36.5


class Truncated(Distribution):
    """A distribution whose values outside a range are scrapped.

    Its mean and std are those of `distribution`, before the cut, and so are its sensitivities.

    Parameters
    ----------
    distribution : Distribution, or a continuous one of SciPy's
        Without a mean it is centred on the value of the model's input.
    lower, upper : array_like, optional
        Fixed ends of the range.
    sigmas : array_like, optional
        A cut at so many standard deviations on both sides of the mean, which moves with a design
        variable. Of this and a fixed end, the nearer holds.

    Raises
    ------
    InputError
        If there is no cut, or it leaves nothing.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> mr.Truncated(mr.Normal(10, 2), sigmas=1.5).from_normal([-9, 0, 9]).round(6)
    array([ 7., 10., 13.])
    """

    _states_its_moments = False

    def __init__(
        self,
        distribution: Any,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        sigmas: ArrayLike | None = None,
    ) -> None:
        whole = self._whole = as_distribution(distribution)
        if isinstance(whole, Stepped | Truncated):
            raise InputError(
                f"{whole!r} cannot be truncated as a whole. Give one cut, to a continuous "
                "distribution or to each component of a mixture."
            )
        self._cuts = {"lower": lower, "upper": upper, "sigmas": sigmas}
        if all(cut is None for cut in self._cuts.values()):
            raise InputError("Truncated needs lower, upper or sigmas.")
        self._lower, self._upper, self._sigmas = (
            as_numbers(none if cut is None else cut, f"{name} of Truncated", allow_infinite=True)
            for (name, cut), none in zip(self._cuts.items(), (-np.inf, np.inf, np.inf), strict=True)
        )
        self.mean, self.std, self.cov = whole.mean, whole.std, whole.cov
        self._positive, self._latest = whole._positive, (b"", np.zeros(0))
        self._fixed_shape = not whole._parameters
        if np.any(self._lower >= self._upper) or np.any(self._sigmas <= 0):
            raise InputError(f"{self!r} leaves nothing: its range is empty.")
        if self.mean is not None:
            self._check_moments(*self._moments())

    def __repr__(self) -> str:
        cuts = (f"{k}={np.asarray(v).tolist()}" for k, v in self._cuts.items() if v is not None)
        return f"Truncated({self._whole!r}, {', '.join(cuts)})"

    @property
    def _parameters(self) -> dict[str, Array | None]:
        return self._whole._parameters

    def _check_moments(self, mean: Array, std: Array) -> None:
        (low, high), (first, last) = self._ends(mean, std), self._scores(mean, std)
        is_empty = (low > high) | (first > _NO_CUT) | (last < -_NO_CUT)
        if np.any(np.where(std > 0, is_empty | (first >= last), (mean < low) | (mean > high))):
            raise InputError(f"{self!r} leaves nothing: no value falls within its range.")

    def _ends(self, mean: Array, std: Array) -> Array:
        reach = np.where(np.isinf(self._sigmas), np.inf, np.minimum(self._sigmas, 1e300) * std)
        ends = np.maximum(self._lower, mean - reach), np.minimum(self._upper, mean + reach)
        return np.array(np.broadcast_arrays(*ends))

    def _scores(self, mean: Array, std: Array) -> Array:
        """The ends as normal scores of the whole distribution. The latest are kept."""
        ends = self._ends(mean, std)
        key, latest = (
            np.array([*ends, *np.broadcast_arrays(mean, std, ends[0])]).tobytes(),
            self._latest,
        )
        if latest[0] != key or latest[1].shape != ends.shape:
            latest = self._latest = key, self._whole._score(ends, mean, std)
        return latest[1]

    def _whole_scores(self, z: Array, mean: Array, std: Array) -> Array:
        low, high = self._scores(*_compact(mean, std))
        below, above = special.log_ndtr(z), special.log_ndtr(-z)
        left = np.logaddexp(special.log_ndtr(low) + above, special.log_ndtr(high) + below)
        right = np.logaddexp(special.log_ndtr(-low) + above, special.log_ndtr(-high) + below)
        score = np.where(left < right, 1, -1) * special.ndtri_exp(np.minimum(left, right))
        return np.asarray(np.clip(score, -37.0, 37.0))

    def value_at(self, z: Array, mean: Array, std: Array) -> Array:
        x = self._whole.value_at(self._whole_scores(z, mean, std), mean, std)
        return np.asarray(np.clip(x, *self._ends(mean, std)))

    def slopes_at(self, z: Array, mean: Array, std: Array) -> Slopes:
        inner = self._whole_scores(z, mean, std)
        to_inner, to_mean, to_std = self._whole.slopes_at(inner, mean, std)
        mean, std = _compact(mean, std)
        scores, ends = self._scores(mean, std), self._ends(mean, std)
        # The mass between the ends, from the tail that holds its digits.
        tails = np.sort(special.log_ndtr(np.where(scores.sum(axis=0) > 0, -scores, scores)), axis=0)
        with np.errstate(divide="ignore"):
            log_mass = tails[1] + np.log(-np.expm1(tails[0] - tails[1]))
        to_z = to_inner * np.exp(log_mass + log_normal_density(z) - log_normal_density(inner))
        for side, score, end, fixed in zip(
            (-1, 1), scores, ends, (self._lower, self._upper), strict=True
        ):
            is_cut, moves = np.abs(score) < _NO_CUT, end != fixed
            score = np.where(is_cut, score, 0.0)
            slope, *of_moments = self._whole.slopes_at(score, mean, std)
            weight = (
                special.log_ndtr(side * z) + log_normal_density(score) - log_normal_density(inner)
            )
            pull = (
                to_inner * np.exp(np.where(is_cut, weight, -np.inf)) / np.where(slope > 0, slope, 1)
            )
            to_mean = to_mean + pull * (moves - of_moments[0])
            to_std = to_std + pull * (np.where(moves, side * self._sigmas, 0.0) - of_moments[1])
        return to_z, to_mean, to_std


def _compact(mean: Array, std: Array) -> tuple[Array, Array]:
    """The moments without the repeats that broadcasting has given them."""
    first, second = (
        np.asarray(own)[
            tuple(slice(None) if step else slice(1) for step in np.asarray(own).strides)
        ]
        for own in (mean, std)
    )
    return first, second
