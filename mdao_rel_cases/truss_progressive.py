"""The six-bar truss again, where a yielded bar doubles the load on the other load path.

Example 3 of Nguyen, Song and Paulino, Journal of Mechanical Design 132 (2010).
"""

import mdao_rel as mr
from mdao_rel_cases.truss import truss_study

LOAD_PATHS = ({0, 2, 3, 5}, {1, 4})


def collapse() -> mr.Event:
    """The truss stands if no bar yields, or if just one does and the other path holds."""
    holds = [~mr.fails(f"yields[{bar}]") for bar in range(6)]
    stands = mr.parallel(*holds)
    for path, other_path in (LOAD_PATHS, LOAD_PATHS[::-1]):
        carries = [~mr.fails(f"overloaded[{bar}]") for bar in sorted(other_path)]
        for bar in sorted(path):
            stands |= mr.parallel(~holds[bar], *holds[:bar], *holds[bar + 1 :], *carries)
    return ~stands


def build(law: str = "normal", rho: float = 0.0, areas: str = "tied", pf: float = 1e-3) -> mr.Study:
    """The settings are those of the case `truss`."""
    study = truss_study(law, rho, areas)
    study.add_limit_state("overloaded", lower=0)
    study.add_reliability_constraint(collapse(), pf=pf, name="collapse")
    return study
