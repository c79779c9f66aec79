"""Two I-beams that share loads arriving at random, as a continuous-time Markov chain."""

from mdao_rel_load_sharing import LoadSharingStudy, Mission
from mdao_rel_load_sharing.cases.beams import beams_study


def build(
    reliability: float = 0.95, months: float = 300.0, rate: float = 4.0, rule: str = "paper"
) -> LoadSharingStudy:
    return beams_study(Mission(time=months, rate=rate), reliability, rule)
