"""Two I-beams that share one load; if one breaks, the other must carry it all."""

from mdao_rel_load_sharing import LoadSharingStudy, Mission
from mdao_rel_load_sharing.cases.beams import beams_study


def build(reliability: float = 0.95) -> LoadSharingStudy:
    return beams_study(Mission(loads=1), reliability, "kept")
