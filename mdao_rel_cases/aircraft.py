"""The lightest transport whose wing, tail and landing gear share one probability of failure.

The wing and the tail's spar are OpenAeroStruct models. Their masses and the fuel go up to the
aircraft, whose loads come down again, so the four elements form a loop.
"""

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_cases import wing

GRAVITY = 9.80665
# The fuselage with its engines and systems, in kg, and the tail's area in m² and lift slope.
BODY, TAIL_AREA, TAIL_SLOPE = 9e4, 80.0, 4.0
TAIL_NODES = 4


def _aircraft() -> mr.Study:
    def loads(
        wing_mass: float,
        tail_mass: float,
        gear_mass: float,
        fuel: float,
        payload: float,
        rho: float,
        v: float,
        gust: float,
    ) -> dict[str, float | np.ndarray]:
        carried = BODY + payload + tail_mass + gear_mass
        take_off = carried + wing_mass + fuel
        lift = 0.05 * GRAVITY * take_off + rho * v**2 / 2 * TAIL_AREA * TAIL_SLOPE * gust
        # From the tip to the root of one half, with an elliptic distribution.
        shares = np.sqrt(1 - np.linspace(0.9, 0, TAIL_NODES) ** 2)
        tail_loads = np.outer(lift / 2 * shares / shares.sum(), np.eye(6)[2])
        landing = take_off - 0.7 * fuel
        return {"take_off": take_off, "carried": carried, "landing": landing, "tail": tail_loads}

    study = mr.Study(loads)
    study.add_random_var("payload", mr.Normal(2.5e4, cov=0.1), units="kg")
    study.add_random_var("rho", mr.Normal(0.38, cov=0.04), units="kg/m**3")
    study.add_random_var("v", mr.Normal(248.136, cov=0.02), units="m/s")
    study.add_random_var("gust", mr.Gumbel(0.05, 0.015), units="rad")
    study.add_design_var("fuel", 9e4, units="kg")  # a first guess for the loop
    study.add_objective("take_off", units="kg")
    for name, units in {"carried": "kg", "landing": "kg", "tail": "N"}.items():
        study.add_response(name, units=units)
    return study


def tail_spar() -> om.Problem:
    from openaerostruct.meshing.mesh_generator import generate_mesh
    from openaerostruct.structures.struct_groups import SpatialBeamAlone

    planform = {"wing_type": "rect", "span": 20.0, "root_chord": 4.0, "symmetry": True}
    surface = {
        "name": "tail",
        "mesh": generate_mesh(planform | {"num_x": 2, "num_y": 2 * TAIL_NODES - 1}),
        "symmetry": True,
        "t_over_c_cp": np.array([0.1]),
        **wing.ALUMINIUM,
        **wing.TUBE_SPAR,
        "thickness_cp": np.array([0.02, 0.04]),
    }
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("spar", SpatialBeamAlone(surface=surface), promotes=["*"])
    problem.model.set_input_defaults("loads", np.zeros((TAIL_NODES, 6)), units="N")
    problem.model.add_design_var("thickness_cp", lower=0.002, upper=0.15)
    return problem.setup()


def _tail() -> mr.Study:
    study = mr.Study(mr.OpenMDAOModel(tail_spar))
    study.add_random_var("thickness_cp", mr.Normal(cov=0.04))
    study.add_limit_state("failure", upper=0, alias="stress")
    return study


def _gear() -> mr.Study:
    def legs(stroke: float, wall: float, sink: float, strength: float, landing: float) -> dict:
        """Two steel legs, whose struts absorb the descent over their stroke at 80% efficiency."""
        radius, length = 0.15, 2.0 + 2.5 * stroke
        force = landing / 2 * (GRAVITY + sink**2 / (2 * 0.8 * stroke))
        area, modulus = 2 * np.pi * radius * wall, np.pi * radius**2 * wall
        # The wheels' spin-up drags each leg back with a third of its load.
        stress = force / area + force / 3 * length / modulus
        return {"mass": 1500 + 2 * 3 * 7850 * area * length, "usage": stress / strength}

    study = mr.Study(mr.FunctionModel(legs, "cs"))
    study.add_design_var("stroke", 0.5, lower=0.1, upper=1.0, units="m")
    study.add_design_var("wall", 0.04, lower=0.005, upper=0.08, units="m")
    study.add_random_var("sink", mr.Weibull(1.0, 0.45), units="m/s")
    study.add_random_var("strength", mr.LogNormal(1.5e9, cov=0.05), units="Pa")
    study.add_response("mass", units="kg")
    study.add_limit_state("usage", upper=1)
    return study


def build(pf: float = 1e-3) -> mr.Hierarchy:
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("aircraft", _aircraft())
    masses = {"wing.structural_mass": "wing_mass", "cruise.fuelburn": "fuel"}
    hierarchy.add_element(
        "wing", wing.uncertain_wing(), parent="aircraft", responses=masses, objective=False
    )
    hierarchy.add_element(
        "tail", _tail(), parent="aircraft", responses={"structural_mass": "tail_mass"}
    )
    hierarchy.add_element("gear", _gear(), parent="aircraft", responses={"mass": "gear_mass"})
    hierarchy.connect("aircraft.carried", "wing.W0")
    hierarchy.connect("aircraft.tail", "tail.loads")
    hierarchy.connect("aircraft.landing", "gear.landing")
    for name in ("rho", "v"):
        hierarchy.add_linking_var(name, ["aircraft", "wing"])
    failure = mr.series(f"wing.{wing.STRESS_MARGINS}", "tail.stress", "gear.usage")
    hierarchy.add_reliability_constraint(failure, pf=pf, name="structure fails")
    return hierarchy
