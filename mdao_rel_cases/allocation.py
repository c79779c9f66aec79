"""The cheapest reliabilities of ten components in five subsystems, by target cascading."""

from math import log

import mdao_rel as mr

# The paper's own. With --method prices, this is solved to its first-order optimum.
DEFAULT_METHOD = "moments"


def build(
    reliability: float = 0.999, confidence: float = 0.95, std: float = 0.005
) -> mr.ReliabilityAllocation:
    # The system works if S5 does, or S1 and S4, or S1, S2 and S3.
    failure = mr.parallel("S5", mr.series("S1", mr.parallel("S4", mr.series("S2", "S3"))))
    allocation = mr.ReliabilityAllocation(failure, reliability=reliability, confidence=confidence)
    for i in (1, 2):
        allocation.add_subsystem(f"S{i}", mr.series(f"R{i}1", f"R{i}2"), lower=0.5)
        allocation.add_component(f"R{i}1", lambda r: r**2 / 3, std=std, lower=0.5, upper=0.98)
        allocation.add_component(f"R{i}2", lambda r: r**2 / 2, std=std, lower=0.5, upper=0.98)
    for i in (3, 4, 5):
        allocation.add_subsystem(f"S{i}", mr.parallel(f"R{i}1", f"R{i}2"), lower=0.5, upper=0.998)
        allocation.add_component(
            f"R{i}1", lambda r: log(1 - r) ** 2 / 100, std=std, lower=0.2, upper=0.99
        )
        allocation.add_component(
            f"R{i}2", lambda r: log(1 - r) ** 2 / 60, std=std, lower=0.2, upper=0.99
        )
    return allocation
