"""How the inputs that are not random move a surrogate's limit surfaces.

Runs at one design say nothing of that, and it may vary along a surface. That variation is what
parts the best design from the first-order one.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.form.searches import snapped
from mdao_rel.surrogates.audit import band_points
from mdao_rel.surrogates.learner import Learner
from mdao_rel.surrogates.source import Data

_POINTS, _MOST_BATCHES = 4, 5
# Slopes are known once those at fresh points were foreseen to this share of their size.
_TOLERANCE = 0.05


def learn_design_slopes(learner: Learner, names: Iterable[str]) -> dict[str, Data]:
    """Differentiate the model on each event's surface, until the surrogate foresees the slopes."""
    source = learner.source
    designed = int((~source.is_random).sum())
    runs = {name: learner.data[:0] for name in names if designed}
    names, steps = list(runs), 1 + designed * (not source.has_gradients)
    for _ in range(_MOST_BATCHES):
        if not names:
            break
        each = [band_points(learner.looks[name].cloud, _POINTS, learner.rng) for name in names]
        u, start, surprising = snapped(np.vstack(each)), 0, []
        with learner.budget.paying(len(u) * source.cost * steps, "learning"):
            data = source.run_with_design_slopes(u)
        for name, own in zip(names, each, strict=True):
            runs[name] += (fresh := data[start : (start := start + len(own))])
            _, true, errors = _slope_errors(learner, name, fresh)
            sizes = [np.linalg.norm(part * source.scales) for part in (true, errors)]
            surprising += [name] * bool(sizes[1] > _TOLERANCE * sizes[0])
        learner.add(data)
        if surprising:
            learner.be_surprised()
        learner.look(names)
        names = surprising
    return runs


def correct_design_slopes(learner: Learner, runs: Mapping[str, Data]) -> None:
    """Add to the surrogate's slopes what it still misses of those runs' on average."""
    learner.slope_biases[:] = 0.0
    for name, data in runs.items():
        modes, _, errors = _slope_errors(learner, name, data)
        for mode in np.unique(modes):
            learner.slope_biases[mode] += errors[modes == mode].mean(axis=0)


def _slope_errors(learner: Learner, name: str, data: Data) -> tuple[Indices, Array, Array]:
    """The deciding mode of each run, its design slopes in the surrogate's terms, and the excess."""
    own, is_designed = learner.limit_state(name), ~learner.source.is_random
    data = data[np.isfinite(data.gradients[:, own.places][..., is_designed]).sum(axis=(1, 2)) > 0]
    margin = EventMargin(own, learner.questions[name].event)
    deciding = np.arange(len(data)), margin.deciding(own.surrogate.means(data.x))[0]
    step = 1e-7 * np.abs(learner.data.values).max(axis=0) + 1e-300
    change = own.in_its_terms(data.values + step) - own.in_its_terms(data.values)
    true = (data.gradients[:, own.places] * (change / step[own.places])[..., None])[deciding]
    errors = true - own.input_gradients(data.x)[deciding]
    true, errors = np.nan_to_num(np.array([true, errors]) * is_designed)
    return own.places[deciding[1]], true, errors
