"""A wearing gear with fuzzy loads and strength, in series with a redundant pair of parts.

After Wang, Huang, Li, Pang and Xiao (2012). Lengths are in mm, power in kW, speed in rpm and
stress in MPa.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import mdao_rel as mr
import mdao_rel_fuzzy as fz
from mdao_rel_fuzzy.checks import Array, as_level, as_times, check_choice

TEETH, MODULE = 26, 2.5
# The paper omits its form and safety factors. This one stands for them all, and is calibrated
# on the paper's reliability of 0.9896 at time 0; it is not physical.
STRENGTH_FACTOR = 0.0711

# Centres and widths.
LIFETIMES = {
    "second": (
        [231, 206, 242, 245, 217, 263, 261, 246, 243],
        [2.4, 2.1, 2.6, 2.8, 2.4, 2.5, 2.6, 2.4, 2.9],
    ),
    "third": (
        [186, 204, 178, 233, 187, 192, 211, 191, 188],
        [2.0, 2.2, 1.9, 2.6, 2.1, 2.3, 2.5, 2.4, 2.3],
    ),
}
SYSTEM = mr.series("gear", mr.parallel("second", "third"))

# The paper's "Gamma(0.1, 0.12 t)" can be read in two ways. The first matches its curves, but only
# the second has independent increments.
DEGRADATION: dict[str, Callable[[float], Any]] = {
    "growing-scale": lambda t: mr.Gamma.from_shape_scale(0.1, 0.12 * t) if t > 0 else 0.0,
    "gamma-process": fz.GammaProcess(shape_rate=0.12, scale=0.1),
}


def bending(width: Array, helix: Array, power: Array, speed: Array, strength: Array) -> dict:
    """The allowable stress at the root of a tooth, less the stress there."""
    torque = 9.55e6 * power / speed
    stress = 2 * torque * np.cos(np.radians(helix)) / (width * TEETH * MODULE**2)
    return {"margin": STRENGTH_FACTOR * strength - stress}


def model(width: float = 68.0) -> fz.FuzzyModel:
    gear = fz.FuzzyModel(mr.FunctionModel(bending, vectorized=True))
    gear.add_input("width", width)
    gear.add_random_var("width", mr.Normal(std=0.05))
    gear.add_random_var("helix", mr.Normal(12, 0.05))
    gear.add_random_var("power", fz.FuzzyLaw(mr.Normal, fz.Triangular(14.8, 15, 15.2), 1.5))
    gear.add_random_var("speed", fz.FuzzyLaw(mr.Normal, fz.Triangular(950, 970, 990), 97))
    gear.add_random_var("strength", fz.FuzzyLaw(mr.Normal, fz.Triangular(556, 560, 564), 56))
    gear.add_limit_state("margin", lower=0)
    return gear


def analyze(
    time: float = 200.0,
    level: float = 0.0,
    width: float = 68.0,
    degradation: str = "growing-scale",
    bounds: str = "search",
    lifetimes: str = "",
    lifetime_law: str = "normal",
    samples: int = 512,
    seed: int = 0,
) -> dict[str, Any]:
    """The reliability of the gear and of the system at `time` and `level`, with their plots.

    `lifetimes` names a file to use for the pair, whose parts are `second` and `third`.
    """
    time, level = as_times(time).item(), as_level(level)
    check_choice(degradation, "degradation", DEGRADATION)
    if not width > 0:
        raise mr.InputError(f"The face width must be positive, not {width!r}.")
    gear = fz.GradualFailure(
        model(width), "margin", DEGRADATION[degradation], bounds=bounds, samples=samples, seed=seed
    )
    pair = {
        name: fz.FittedLifetime.from_file(lifetimes, lifetime_law, part=name, shift="together")
        if lifetimes
        else fz.FittedLifetime(*data, lifetime_law, shift="together")
        for name, data in LIFETIMES.items()
    }
    levels = np.union1d(np.arange(6) / 5, [level])
    now = gear.reliability(time, levels)
    curve = gear.reliability(np.union1d(1000 * np.linspace(0, 1, 13) ** 2, [time]), [0, 1])
    system_times = np.union1d([0, 30, 75, 125, time], np.arange(170, 311, 10))
    levels = np.union1d([0, 1], [level])
    system = fz.system_reliability(SYSTEM, {"gear": gear, **pair}, system_times, levels)
    values: dict[str, Any] = {}
    values["reliability_lower"], values["reliability_upper"] = now.at(time, level)
    values["reliability_most_plausible"] = now.at(time, 1)[0]
    values["scatter"] = float(max(now.lower_error.max(), now.upper_error.max()))
    values["system_lower"], values["system_upper"] = system.at(time, level)
    values["evaluations"] = now.evaluations
    if now.warnings:
        values["warnings"] = " ".join(now.warnings)
    return values | {
        "gear": curve.plot("The gear alone"),
        "membership": now.membership_plot(time),
        "system": system.plot("The gear in series with the redundant pair"),
    }
