"""The reliability over time of a system of independent parts."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_fuzzy.band import ReliabilityBand
from mdao_rel_fuzzy.checks import Array, as_levels, as_times, check_choice
from mdao_rel_fuzzy.doubts import announce
from mdao_rel_fuzzy.gradual import GradualFailure
from mdao_rel_fuzzy.part import LEVELS, Part
from mdao_rel_fuzzy.weibull import check_fit_times, fitted_band


def system_reliability(
    event: mr.Event | str,
    parts: Mapping[str, Part],
    times: ArrayLike,
    levels: ArrayLike = LEVELS,
    *,
    fit: str | None = None,
    fit_times: ArrayLike | None = None,
) -> ReliabilityBand:
    """Bound the reliability over time of a system whose parts fail independently.

    Parameters
    ----------
    event : mdao_rel.Event or str
        The system's failure event, which must be monotone and name every one of `parts`.
    parts : mapping of str to GradualFailure, SuddenFailure or FittedLifetime
        The parts by name. One part under two names is two independent copies.
    times : float or array_like
        The times in service, from 0 up.
    levels : float or array_like, default (0, 0.5, 1)
        The membership levels. Level 0 allows every value of each fuzzy number, and level 1 only the
        most plausible ones.
    fit : {None, "system", "parts"}, default None
        Whether to use the three-parameter Weibull curves of Wang et al. (2012). ``"system"`` fits
        them to the system's bounds, and ``"parts"`` to those of each gradual part before they are
        combined. By default the parts' bounds are combined exactly, which is more accurate.
    fit_times : array_like, optional
        At least four different times at which to fit the curves. The default is `times`.

    Returns
    -------
    ReliabilityBand
        The interval of the probability that the event has not occurred, at each level and time.

    Raises
    ------
    InputError
        If the event is not monotone or does not name exactly the parts, a time or level is out of
        range, or the fit asked for has too few times or no gradual part to fit.

    Warns
    -----
    ReliabilityWarning
        If a part has doubts about its bounds, or a fit misses by more than 0.01 or is extrapolated.

    Examples
    --------
    Two redundant seals survive with probability 1 - (1 - exp(-1000 rate))**2.

    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> seal = fz.SuddenFailure(fz.FuzzyLaw(mr.Exponential.from_rate, fz.Interval(1e-4, 4e-4)))
    >>> band = fz.system_reliability(mr.parallel("a", "b"), {"a": seal, "b": seal}, 1000, 0)
    >>> [round(bound, 4) for bound in band.at(1000)]
    [0.8913, 0.9909]
    """
    times, levels = as_times(times), as_levels(levels)
    check_choice(fit, "fit", (None, "system", "parts"))
    _check_parts(parts)
    diagram = monotone_diagram(event, list(parts))
    if fit is None and fit_times is not None:
        raise mr.InputError(
            "fit_times is for a fit. Give fit='system' or 'parts', or leave it out."
        )
    fitted_at = times if fit_times is None else as_times(fit_times)
    if fit is not None:
        check_fit_times(fitted_at)
    if fit == "parts" and not any(isinstance(part, GradualFailure) for part in parts.values()):
        raise mr.InputError("fit='parts' fits the parts with gradual failure, and there is none.")

    def bands_at(when: Array) -> dict[str, ReliabilityBand]:
        bands = {part: part._band(when, levels) for part in dict.fromkeys(parts.values())}
        return {name: bands[part] for name, part in parts.items()}

    bands = bands_at(times)
    evaluations = sum({part: bands[name].evaluations for name, part in parts.items()}.values())
    if fit == "parts":
        for name, part in parts.items():
            if isinstance(part, GradualFailure):
                source = bands[name] if fit_times is None else part._band(fitted_at, levels)
                bands[name] = fitted_band(bands[name], source, name)
    band = _combined(diagram, bands, evaluations)
    if fit == "system":
        source = band if fit_times is None else _combined(diagram, bands_at(fitted_at), evaluations)
        band = fitted_band(band, source, "system")
    announce(band.warnings)
    return band


def monotone_diagram(event: mr.Event | str, names: list[str] | None = None) -> mr.Diagram:
    """The diagram of an event whose bounds follow from the like bounds of its parts."""
    diagram = mr.Diagram(event, names)
    used = mr.Diagram(event).names
    for name, polarity in zip(diagram.names, diagram.polarity, strict=True):
        if name not in used:
            raise mr.InputError(f"The part {name!r} is not in {event}. Add it, or leave it out.")
        if polarity != 1:
            raise mr.InputError(
                f"The event is not monotone: the failure of {name!r} can avert it. "
                "Write it without ~, from series, parallel and at_least."
            )
    return diagram


def _check_parts(parts: Mapping[str, Part]) -> None:
    if not isinstance(parts, Mapping):
        raise mr.InputError(f"parts is a dict from the event's names to parts, not {parts!r}.")
    for name, part in parts.items():
        if not isinstance(part, Part):
            raise mr.InputError(
                f"The part {name!r} is a GradualFailure, a SuddenFailure or a FittedLifetime, "
                f"not a {type(part).__name__}."
            )


def _combined(
    diagram: mr.Diagram, bands: Mapping[str, ReliabilityBand], evaluations: int
) -> ReliabilityBand:
    parts = list(bands.values())
    pf = np.stack([[band.pf_upper, band.pf_lower] for band in parts], axis=-1)
    errors = np.stack([[band.lower_error, band.upper_error] for band in parts], axis=-1)
    failure, _, birnbaum = diagram.analyse(pf)
    # Parts may share a seed, so their errors are added as if they all fell the same way.
    error = np.sum(birnbaum * errors, axis=-1)
    return ReliabilityBand(
        times=parts[0].times,
        levels=parts[0].levels,
        pf_lower=np.minimum(failure[1], 1.0),
        pf_upper=np.minimum(failure[0], 1.0),
        lower_error=error[0],
        upper_error=error[1],
        evaluations=evaluations,
        warnings=tuple(f"{name}: {text}" for name in bands for text in bands[name].warnings),
        fits={name: fit for band in parts for name, fit in band.fits.items()},
    )
