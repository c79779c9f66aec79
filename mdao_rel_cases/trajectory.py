"""The least propellant with which a Dymos sounding rocket is likely to reach its height.

It burns at a constant thrust until the tank is empty, and then coasts. The collocation defects and
the links between the two phases need no declaration. The two durations do, as they end on events.
"""

from typing import Any

import openmdao.api as om

import mdao_rel as mr

DRY_MASS, AREA, HEIGHT, MOST_PRESSURE = 40.0, 0.03, 12e3, 50e3
APOGEE, PRESSURE = "traj.coast.h[final]", "traj.burn.pressure[final]"


def ascent(num_nodes: int) -> om.ExecComp:
    """Vertical flight through an exponential atmosphere."""
    pressure = "0.5 * 1.225 * exp(-h / 8500) * v**2"
    units = {
        **{"h": "m", "v": "m/s", "burnt": "kg", "propellant": "kg", "thrust": "N", "isp": "s"},
        **{"cd": None, "pressure": "Pa", "acceleration": "m/s**2", "flow": "kg/s"},
    }
    equations = [
        f"pressure = {pressure}",
        f"acceleration = (thrust - cd * {AREA} * {pressure}) / ({DRY_MASS} + propellant - burnt)"
        " - 9.80665",
        "flow = thrust / (9.80665 * isp)",
    ]
    variables = {name: {"shape": (num_nodes,), "units": own} for name, own in units.items()}
    return om.ExecComp(equations, has_diag_partials=True, **variables)


def deterministic_rocket(segments: int = 6) -> om.Problem:
    try:
        import dymos as dm
    except ImportError:
        raise mr.InputError("This case needs Dymos: pip install dymos") from None
    problem = om.Problem(reports=False)
    trajectory = problem.model.add_subsystem("traj", dm.Trajectory())
    phases: dict[str, Any] = {}
    for name in ("burn", "coast"):
        phase = dm.Phase(ode_class=ascent, transcription=dm.Radau(num_segments=segments))
        phases[name], is_first = trajectory.add_phase(name, phase), name == "burn"
        phase.set_time_options(fix_initial=is_first, duration_bounds=(1, 200))
        for state, rate, units in (("h", "v", "m"), ("v", "acceleration", "m/s")):
            phase.add_state(state, rate_source=rate, units=units, fix_initial=is_first)
        phase.add_state("burnt", rate_source="flow", units="kg", fix_initial=is_first)
        for parameter in ("propellant", "isp", "cd"):
            phase.add_parameter(parameter, opt=False)
    trajectory.link_phases([*phases], ["time", "h", "v", "burnt"])
    trajectory.add_parameter("propellant", val=30.0, units="kg", opt=True, lower=5, upper=200)
    trajectory.add_parameter("isp", val=220.0, units="s", opt=False)
    trajectory.add_parameter("cd", val=0.45, units=None, opt=False)
    burn, coast = phases.values()
    burn.add_parameter("thrust", val=3000.0, units="N", opt=True, lower=1000, upper=20000)
    coast.add_parameter("thrust", val=0.0, units="N", opt=False)
    burn.add_boundary_constraint("fuel = propellant - burnt", loc="final", equals=0)
    burn.add_boundary_constraint("pressure", loc="final", upper=MOST_PRESSURE)
    coast.add_boundary_constraint("v", loc="final", equals=0)
    coast.add_boundary_constraint("h", loc="final", lower=HEIGHT)
    problem.model.add_objective("traj.parameter_vals:propellant")
    problem.setup()
    guesses = (0, 20, [0, 5e3], [0, 500], [0, 30]), (20, 35, [5e3, HEIGHT], [500, 0], [30, 30])
    for phase, (start, duration, *states) in zip(phases.values(), guesses, strict=True):
        phase.set_time_val(start, duration)
        for state, ends in zip(("h", "v", "burnt"), states, strict=True):
            phase.set_state_val(state, ends)
    return problem


def build(pf: float = 1e-3, segments: int = 6) -> mr.Study:
    """`pf` is that of falling short, and also that of too high a pressure at burnout."""
    study = mr.Study(mr.OpenMDAOModel(lambda: deterministic_rocket(segments)))
    study.add_random_var("traj.parameters:cd", mr.LogNormal(cov=0.08))
    study.add_random_var("traj.parameters:isp", mr.Normal(cov=0.02))
    study.add_random_var("traj.burn.parameters:thrust", mr.Normal(cov=0.04))
    study.add_state("traj.burn.t_duration", solves="traj.burn.fuel[final]")
    study.add_state("traj.coast.t_duration", solves="traj.coast.v[final]")
    study.add_reliability_constraint(APOGEE, pf=pf, name="falls short")
    study.add_reliability_constraint(PRESSURE, pf=pf, name="breaks up")
    return study
