"""The most powerful flat-head engine under nine limits, as one series system or each by itself.

Example 1 of Nguyen, Song and Paulino, Journal of Mechanical Design 132 (2010). Lengths are in
millimetres and the speed in thousands of revolutions a minute.
"""

import numpy as np

import mdao_rel as mr

DISPLACEMENT, HEATING_VALUE, PORT_COEFFICIENT, CYLINDERS = 1.859e6, 43958.0, 0.44, 4
SWEPT = 4 * DISPLACEMENT / (np.pi * CYLINDERS)

# name: (lower bound, upper bound, standard deviation)
VARIABLES = {
    "bore": (70, 90, 0.4),
    "intake": (25, 50, 0.15),
    "exhaust": (25, 50, 0.15),
    "compression": (6, 12, 0.05),
    "speed": (5, 12, 0.25),
}
LIMITS = (
    "wall",
    "height",
    "valve_fit",
    "least_valve_ratio",
    "most_valve_ratio",
    "mach_index",
    "knock",
    "converter_speed",
    "fuel_economy",
)


def engine(
    bore: float, intake: float, exhaust: float, compression: float, speed: float
) -> dict[str, float]:
    head = 1.5 * (compression - 1) * bore**3 * np.pi * CYLINDERS / DISPLACEMENT
    surface_to_volume = 0.83 * (8 + 4 * compression + head) / ((2 + compression) * bore)
    piston_speed = 2 * SWEPT * speed / bore**2
    friction = 4.826 * (compression - 9.2) + 7.97 + 0.253 * piston_speed + 9.7e-6 * piston_speed**2
    ideal = 0.8595 * (1 - compression**-0.33)
    thermal = ideal - surface_to_volume * (1.5 / speed) ** 0.5
    if speed.real >= 5.25:
        breathing = 1.067 - 0.038 * np.exp(speed - 5.25)
    else:
        breathing = 0.637 + 0.13 * speed - 0.014 * speed**2 + 0.00066 * speed**3
    mach = 9.428e-5 * SWEPT * speed / intake**2
    volumetric = breathing * (1 + 5.96e-3 * speed**2) / (1 + (mach / PORT_COEFFICIENT) ** 2)
    return {
        "power": speed / 120 * (3688 * thermal * volumetric - friction),
        "wall": 400 - 1.2 * CYLINDERS * bore,
        "height": bore - (SWEPT / 100) ** 0.5,
        "valve_fit": 0.82 * bore - intake - exhaust,
        "least_valve_ratio": exhaust - 0.83 * intake,
        "most_valve_ratio": 0.89 * intake - exhaust,
        "mach_index": 0.6 * PORT_COEFFICIENT - mach,
        "knock": 13.2 - 0.045 * bore - compression,
        "converter_speed": 6.5 - speed,
        "fuel_economy": 230.5 * HEATING_VALUE * (ideal - surface_to_volume) - 3.6e6,
    }


def build(target: str = "system", pf: float = 0.006539, beta: float = 3.0) -> mr.Study:
    """`target` is "system", for `pf` of the series system, or "component", for `beta` of each."""
    if target not in ("system", "component"):
        raise mr.InputError(f"target is 'system' or 'component', not {target!r}.")
    study = mr.Study(engine)
    for name, (lower, upper, std) in VARIABLES.items():
        study.add_design_var(name, val=(lower + upper) / 2, lower=lower, upper=upper)
        study.add_random_var(name, mr.Normal(std=std))
    study.add_objective("power", scaler=-1)
    for name in LIMITS:
        study.add_limit_state(name, lower=0)
        if target == "component":
            study.add_reliability_constraint(name, beta=beta)
    if target == "system":
        study.add_reliability_constraint(mr.series(*LIMITS), pf=pf, name="any limit")
    return study
