"""Keeps a loop on the side of its divergence on which it started."""

import numpy as np

from mdao_rel.arrays import Array, Marks

# Equal real eigenvalues may come out as a pair with this share of an imaginary part.
_REAL = 1e-3


class Branch:
    """A loop's gain is the Jacobian of one sweep. Where an eigenvalue passes one, it diverges.

    Beyond, the equations have a solution again, but it is one that no real system reaches.
    `amplifying` counts the real eigenvalues above one, at the first solution that is judged.
    """

    def __init__(self) -> None:
        self.amplifying: int | None = None

    def is_left(self, gains: Array) -> Marks:
        """For each of some gains, whether it lies beyond a divergence."""
        values = np.linalg.eigvals(np.nan_to_num(gains))
        counts = ((values.real > 1) & (np.abs(values.imag) < _REAL * values.real)).sum(axis=1)
        if self.amplifying is None and len(gains) and np.isfinite(gains[0]).all():
            self.amplifying = int(counts[0])
        # Two that are above one can leave the real axis together, without any divergence.
        found: Marks = (counts - self.amplifying) % 2 == 1 if self.amplifying else counts > 0
        return found & np.isfinite(gains).all(axis=(1, 2))
