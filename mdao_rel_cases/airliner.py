"""An airliner from NASA's Aviary, whose design mass gets its margin from a reliability target.

Aviary sizes it so that the design mass equals the take-off mass. Here one built aircraft flies its
range with uncertain drag and wing mass, and must rarely need more fuel than its design mass allows.
"""

from copy import deepcopy

import openmdao.api as om

import mdao_rel as mr

DESIGN_MASS, TAKEOFF_MASS = "aircraft:design:gross_mass", "mission:gross_mass"
# The design mass less the take-off mass, as a share of the second.
MASS_MARGIN = "gtow_constraint.GTOW"
SCATTER = {
    "aircraft:design:subsonic_drag_coeff_factor": 0.03,
    "aircraft:design:lift_dependent_drag_coeff_factor": 0.04,
    "aircraft:wing:mass_scaler": 0.05,
}


def deterministic_airliner() -> om.Problem:
    """Aviary's advanced single aisle on its default mission, with two segments to a phase."""
    try:
        from aviary.api import AviaryProblem
        from aviary.models.missions.energy_state_default import phase_info
    except ImportError:
        raise mr.InputError("This case needs Aviary: pip install aviary") from None
    phases = deepcopy(phase_info)
    for name in ("climb", "cruise", "descent"):
        phases[name]["user_options"]["num_segments"] = 2
    problem = AviaryProblem(verbosity=0, reports=False)
    problem.load_inputs(
        "models/aircraft/advanced_single_aisle/advanced_single_aisle_FLOPS.csv", phases
    )
    problem.check_and_preprocess_inputs()
    problem.build_model()
    problem.add_driver("SLSQP")
    problem.add_design_variables()
    problem.add_objective()
    problem.setup()
    problem.set_solver_print(-1)
    return problem


def build(pf: float = 1e-3) -> mr.Study:
    """`pf` is the probability that the take-off mass exceeds the design mass."""
    study = mr.Study(mr.OpenMDAOModel(deterministic_airliner))
    for name, cov in SCATTER.items():
        study.add_random_var(name, mr.Normal(cov=cov))
    # Every flight starts at its take-off mass, covers the range, and carries the fuel for that.
    study.add_state("traj.climb.states:mass[0]", solves="link_climb_mass.mass")
    study.add_state("traj.cruise.t_duration", solves="mission:constraints:range_residual")
    study.add_state(TAKEOFF_MASS, solves="mission:constraints:mass_residual")
    study.add_constraint(MASS_MARGIN, lower=0)
    study.add_reliability_constraint(MASS_MARGIN, pf=pf, name="too heavy")
    return study
