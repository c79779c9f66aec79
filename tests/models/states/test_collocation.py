"""Dymos's states pair themselves. A cart is pushed against friction, so all has a closed form."""

import numpy as np
import openmdao.api as om
import pytest
from extras import extra

import mdao_rel as mr

pytestmark = pytest.mark.filterwarnings("error::mdao_rel.ReliabilityWarning")

TIME, FRICTION, SCATTER = 2.0, 0.5, 0.05


def distance(push, friction, speed=0.0):
    lag = (1 - np.exp(-friction * TIME)) / friction
    return push / friction * (TIME - lag) + speed * lag


def cart(num_nodes):
    shape = {"shape": (num_nodes,)}
    variables = dict.fromkeys(["gain", "push", "friction", "v"], shape)
    return om.ExecComp("gain = push - friction * v", has_diag_partials=True, **variables)


def cart_problem(transcribe, phases=1, connected=False, *, far_end=None, speed=None, twice=False):
    dm, problem = extra("dymos"), om.Problem(reports=False)
    trajectory = problem.model.add_subsystem("traj", dm.Trajectory())
    trajectory.add_parameter("friction", val=FRICTION, units=None, opt=False)
    trajectory.add_parameter("push", val=1.0, units=None, opt=True, lower=0, upper=20)
    legs = {}
    for k in range(phases):
        leg = legs[f"leg{k}"] = dm.Phase(ode_class=cart, transcription=transcribe(dm))
        trajectory.add_phase(f"leg{k}", leg)
        is_fed, is_last = connected and k > 0, k == phases - 1
        leg.set_time_options(
            fix_initial=k == 0, input_initial=is_fed, fix_duration=True, units=None
        )
        options = {"fix_initial": k == 0, "input_initial": is_fed, "units": None, "shape": (1,)}
        leg.add_state("x", rate_source="v", fix_final=is_last and far_end is not None, **options)
        leg.add_state("v", rate_source="gain", **options | (speed or {}))
        for name in ("friction", "push"):
            leg.add_parameter(name, units=None, opt=False)
    if phases > 1:
        trajectory.link_phases([*legs], ["time", "x", "v"], connected=connected)
    if twice:
        trajectory.add_linkage_constraint("leg1", "leg0", "x", "x", "initial", "final")
    if far_end is None:
        leg.add_boundary_constraint("x", loc="final", lower=5)
    problem.model.add_objective("traj.parameter_vals:push")
    problem.setup()
    problem.set_solver_print(-1)
    for k, leg in enumerate(legs.values()):
        leg.set_time_val(k * TIME / phases, TIME / phases)
        leg.set_state_val("x", [0, far_end or 1])
        leg.set_state_val("v", [0, 1])
    return problem


def study_of(problem):
    study = mr.Study(problem)
    study.add_random_var("traj.parameters:friction", mr.Normal(std=SCATTER))
    return study


def radau(dm):
    return dm.Radau(num_segments=4)


TRANSCRIPTIONS = {
    "radau": radau,
    "radau, uncompressed": lambda dm: dm.Radau(num_segments=4, compressed=False),
    "gauss-lobatto": lambda dm: dm.GaussLobatto(num_segments=6),
    "gauss-lobatto, uncompressed": lambda dm: dm.GaussLobatto(num_segments=6, compressed=False),
    "birkhoff": lambda dm: dm.Birkhoff(num_nodes=9),
    "solved": lambda dm: dm.Radau(num_segments=4, solve_segments="forward"),
    "shooting": lambda dm: dm.Radau(num_segments=4, solve_segments="forward", compressed=False),
}
LINKS = [(1, False), (2, False), pytest.param(2, True, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("phases", "connected"), LINKS)
@pytest.mark.parametrize("kind", TRANSCRIPTIONS)
def test_states_pair_with_their_defects_and_linkages(kind, phases, connected):
    study = study_of(cart_problem(TRANSCRIPTIONS[kind], phases, connected))
    study.add_reliability_constraint(f"traj.leg{phases - 1}.x[final]", beta=3)
    result = study.optimize()
    assert result.success
    assert result.objective == pytest.approx(5 / distance(1, FRICTION + 3 * SCATTER), rel=1e-4)


def test_a_linkage_that_is_stated_twice_is_tolerated():
    study = study_of(cart_problem(radau, 2, twice=True))
    study.add_reliability_constraint("traj.leg1.x[final]", beta=3)
    assert study.optimize().objective == pytest.approx(5 / distance(1, 0.65), rel=1e-4)


def test_a_free_first_node_stays_the_optimisers_choice():
    study = study_of(cart_problem(radau, speed={"fix_initial": False, "initial_bounds": (0, 2)}))
    study.add_reliability_constraint("traj.leg0.x[final]", beta=3)
    result = study.optimize()
    assert result.design["traj.leg0.states:v"].ravel()[0] == pytest.approx(2)
    assert distance(result.objective, 0.65, 2) == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize("kind", ["radau", "birkhoff"])
def test_a_fixed_final_value_is_an_equality_that_chance_disturbs(kind):
    study = study_of(cart_problem(TRANSCRIPTIONS[kind], far_end=5))
    study.add_limit_state("traj.leg0.timeseries.v", upper=9, indices=[-1], alias="fast")
    study.add_reliability_constraint("fast", beta=3)
    with pytest.warns(mr.ReliabilityWarning, match=r"hold_at_means\('traj.leg0.x\[final\]'\)"):
        assert study.optimize().objective == pytest.approx(5 / distance(1, FRICTION), rel=1e-4)
    study.hold_at_means("traj.leg0.x[final]")
    assert study.optimize().success


def test_a_declared_pair_closes_the_loop():
    study = study_of(cart_problem(radau, far_end=5))
    study.add_state("traj.parameters:push", solves="traj.leg0.x[final]")
    study.add_limit_state("traj.parameters:push", upper=5 / distance(1, 0.6))
    assert study.analyze("traj.parameters:push").beta == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("kind", ["radau", "solved"])
def test_a_fixed_first_value_may_be_random(kind):
    study = mr.Study(cart_problem(TRANSCRIPTIONS[kind]))
    study.add_random_var("traj.leg0.states:v", mr.Normal(3, 0.1), indices=[0])
    truth = (distance(1, FRICTION, 3) - 5) / (0.1 * distance(0, FRICTION, 1))
    assert study.analyze("traj.leg0.x[final]").beta == pytest.approx(truth, abs=1e-3)


def test_a_node_that_the_phase_solves_for_cannot_be_set():
    study = mr.Study(cart_problem(TRANSCRIPTIONS["solved"]))
    study.add_random_var("traj.leg0.states:v", mr.Normal(3, 0.1), indices=[2])
    with pytest.raises(mr.InputError, match="computes entry 2 of"):
        study.analyze("traj.leg0.x[final]")
