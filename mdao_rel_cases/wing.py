"""The least fuel burn of an OpenAeroStruct wing for a target probability that its spar fails.

A tube spar on the Common Research Model's planform, trimmed at cruise. The problem is an
ordinary deterministic one; `build` takes it to a reliability target without touching it.
"""

import numpy as np
import openmdao.api as om

import mdao_rel as mr

STRESS_MARGINS = "cruise.wing_perf.failure"
ALUMINIUM = {"E": 70e9, "G": 30e9, "yield": 500e6, "safety_factor": 1.0, "mrho": 3e3}
TUBE_SPAR = {
    "fem_model_type": "tube",
    "fem_origin": 0.35,
    "wing_weight_ratio": 2.0,
    "struct_weight_relief": False,
    "distributed_fuel_weight": False,
    "exact_failure_constraint": True,
}


def deterministic_wing() -> om.Problem:
    try:
        from openaerostruct.integration import aerostruct_groups
        from openaerostruct.meshing.mesh_generator import generate_mesh
    except ImportError:
        raise mr.InputError("This case needs OpenAeroStruct: pip install openaerostruct") from None

    mesh, twist = generate_mesh(
        {"wing_type": "CRM", "num_x": 2, "num_y": 7, "num_twist_cp": 3, "symmetry": True}
    )
    planform = {"name": "wing", "mesh": mesh, "twist_cp": twist, "symmetry": True}
    section = {"t_over_c_cp": np.array([0.15]), "c_max_t": 0.303, "S_ref_type": "wetted"}
    drag = {"CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "with_viscous": True, "with_wave": False}
    spar = ALUMINIUM | TUBE_SPAR | {"thickness_cp": np.array([0.1, 0.2, 0.3])}
    surface = planform | section | drag | spar

    flight = om.IndepVarComp()
    flight.add_output("alpha", 5.0, units="deg")
    flight.add_output("v", 248.136, units="m/s")
    flight.add_output("speed_of_sound", 295.4, units="m/s")
    flight.add_output("Mach_number", 0.84)
    flight.add_output("rho", 0.38, units="kg/m**3")
    flight.add_output("re", 1e6, units="1/m")
    flight.add_output("load_factor", 1.0)
    flight.add_output("R", 11.165e6, units="m")
    flight.add_output("CT", 9.80665 * 17e-6, units="1/s")
    flight.add_output("W0", 1.2e5, units="kg")
    flight.add_output("empty_cg", np.zeros(3), units="m")
    conditions = ["alpha", "v", "speed_of_sound", "Mach_number", "rho", "re", "load_factor"]
    conditions += ["R", "CT", "W0", "empty_cg"]

    model = om.Group()
    model.add_subsystem("flight", flight, promotes=conditions)
    model.add_subsystem("wing", aerostruct_groups.AerostructGeometry(surface=surface))
    cruise = aerostruct_groups.AerostructPoint(surfaces=[surface])
    model.add_subsystem("cruise", cruise, promotes_inputs=conditions)
    for name in ("mesh", "nodes", "local_stiff_transformed"):
        model.connect(f"wing.{name}", f"cruise.coupled.wing.{name}")
    for name in ("nodes", "radius", "thickness", "t_over_c"):
        model.connect(f"wing.{name}", f"cruise.wing_perf.{name}")
    for name in ("cg_location", "structural_mass"):
        model.connect(f"wing.{name}", f"cruise.total_perf.wing_{name}")

    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.002, upper=0.5, scaler=100)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_objective("cruise.fuelburn", scaler=1e-5)
    model.add_constraint("cruise.L_equals_W", equals=0)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0)
    model.add_constraint(STRESS_MARGINS, upper=0)
    problem = om.Problem(model, reports=False)
    problem.setup()
    problem.set_solver_print(level=-1)
    return problem


def uncertain_wing() -> mr.Study:
    study = mr.Study(mr.OpenMDAOModel(deterministic_wing))
    study.add_random_var("wing.thickness_cp", mr.Normal(cov=0.04))
    study.add_random_var("alpha", mr.Normal(std=0.5))
    study.add_random_var("rho", mr.Normal(cov=0.04))
    study.add_random_var("v", mr.Normal(cov=0.02))
    study.hold_at_means("cruise.L_equals_W")  # a gust changes the lift before any trim can
    return study


def build(pf: float = 1e-3) -> mr.Study:
    study = uncertain_wing()
    study.add_reliability_constraint(mr.series(STRESS_MARGINS), pf=pf, name="spar fails")
    return study
