"""Two I-beams that share a repeated load, as a discrete-time Markov chain."""

from mdao_rel_load_sharing import LoadSharingStudy, Mission
from mdao_rel_load_sharing.cases.beams import beams_study


def build(reliability: float = 0.95, loads: int = 100, rule: str = "paper") -> LoadSharingStudy:
    return beams_study(Mission(loads=loads), reliability, rule)
