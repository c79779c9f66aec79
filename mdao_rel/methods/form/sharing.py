"""One model run for several modes whose design points lie close together."""

import numpy as np

from mdao_rel.arrays import Array, Indices


def leaders(points: Array, radii: Array) -> Indices:
    """For each point, the one whose run will stand in for it: itself, or one within its radius.

    The most exacting points are placed first, so that the others gather around them.
    """
    leader = np.arange(len(points))
    chosen: list[int] = []
    for k in np.argsort(radii, kind="stable"):
        distances = np.linalg.norm(points[chosen] - points[k], axis=1)
        if chosen and distances.min() <= radii[k]:
            leader[k] = chosen[np.argmin(distances)]
        else:
            chosen.append(k)
    return leader
