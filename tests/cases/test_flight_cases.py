import numpy as np
import pytest
from extras import extra
from scipy import integrate

from mdao_rel_cases import aircraft, airliner, trajectory, wing

pytestmark = pytest.mark.filterwarnings("error::mdao_rel.ReliabilityWarning")


def flown(propellant, thrust, cd, isp):
    """The apogee and the dynamic pressure at burnout, by time marching."""
    flow = thrust / (9.80665 * isp)

    def pressure(h, v):
        return 0.6125 * np.exp(-h / 8500) * v**2

    def rates(time, state, force):
        mass = trajectory.DRY_MASS + (propellant - flow * time) * bool(force)
        return state[1], (force - cd * trajectory.AREA * pressure(*state)) / mass - 9.80665

    def stops(time, state, force):
        return state[1]

    stops.terminal = True
    burnout = integrate.solve_ivp(
        rates, (0, propellant / flow), [0, 0], args=(thrust,), rtol=1e-9
    ).y[:, -1]
    coast = integrate.solve_ivp(rates, (0, 300), burnout, args=(0,), events=stops, rtol=1e-9)
    return coast.y[0, -1], pressure(*burnout)


@pytest.mark.slow
def test_the_rocket_is_on_its_limits_at_its_design_points():
    extra("dymos")
    result = trajectory.build().optimize()
    assert result.success
    limits = {"falls short": trajectory.HEIGHT, "breaks up": trajectory.MOST_PRESSURE}
    for k, (name, limit) in enumerate(limits.items()):
        (point,) = result.reliability[name].design_points
        names = "traj.burn.parameters:thrust", "traj.parameters:cd", "traj.parameters:isp"
        found = flown(result.objective, *(point.inputs[own] for own in names))
        assert found[k] == pytest.approx(limit, rel=1e-4)
        assert point.beta == pytest.approx(3.0902, abs=1e-3)


@pytest.mark.slow
def test_the_airliner_takes_off_at_its_design_mass_at_its_design_point():
    extra("aviary")
    study = airliner.build()
    result = study.optimize()
    assert result.success
    margin = result.design[airliner.DESIGN_MASS] - result.design[airliner.TAKEOFF_MASS]
    assert margin > 500
    # Aviary's own sizing for that point asks for this aircraft, less what a new schedule saves.
    (point,) = result.reliability["too heavy"].design_points
    problem = airliner.deterministic_airliner()
    for name, value in point.inputs.items():
        problem.set_val(name, value)
    problem.driver.options.update({"tol": 1e-7, "disp": False})
    assert problem.run_driver().success
    spare = (
        result.design[airliner.DESIGN_MASS] - problem.get_val(airliner.DESIGN_MASS, "lbm").item()
    )
    assert -3 < spare < 0.02 * margin


@pytest.mark.slow
def test_the_aircraft_closes_its_loop_and_spends_its_budget():
    extra("openaerostruct")
    result = aircraft.build().optimize()
    assert result.success
    # The wing alone lifts the mass that it is given, and with its fuel makes up the aircraft's.
    alone = wing.deterministic_wing()
    for name in ("wing.twist_cp", "wing.thickness_cp", "alpha"):
        alone.set_val(name, result.design[f"wing.{name}"])
    alone.set_val("W0", result.responses["aircraft.carried:mean"])
    alone.run_model()
    assert alone["cruise.L_equals_W"] == pytest.approx(0, abs=1e-4)
    whole = sum(alone[name] for name in ("W0", "wing.structural_mass", "cruise.fuelburn"))
    assert whole == pytest.approx(result.objective, rel=1e-4)
    # The elements fail almost independently, and a unit of risk costs the same in each.
    shares = result.budgets["structure fails"].values()
    assert sum(own["pf"] for own in shares) == pytest.approx(1e-3, rel=0.02)
    costs = [own["price"] / own["pf"] for own in shares]
    assert costs == pytest.approx([np.mean(costs)] * 3, rel=0.1)
