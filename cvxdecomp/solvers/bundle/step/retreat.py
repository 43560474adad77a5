"""Stepping back from a point at which a callback overflowed. Such a point gives no cut."""

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.errors import Overflow
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.region import Region

SHORTENING = 8  # Of the step, each time.
MOST_RETREATS = 12  # In a row. The step has then lost eleven digits.


class Retreat:
    def __init__(self, centre: StabilityCentre) -> None:
        self.centre = centre
        self.point: Floats | None = None  # The next trial point, while stepping back.
        self.overflow: Overflow | None = None  # The last one.
        self._count = 0

    def begin(self, x: Floats, overflow: Overflow, region: Region) -> None:
        """Aim from x towards a point at which the blocks were finite; or raise if there is none."""
        centre, anchor = self.centre, self.centre.incumbent.point
        if (centre.candidate.verified or anchor is None) and not np.array_equal(x, centre.x):
            anchor = centre.x
        self.overflow, self._count = overflow, self._count + 1
        if anchor is None or self._count > MOST_RETREATS or np.array_equal(x, anchor):
            raise overflow
        if anchor is centre.x:
            centre.refresh(region)
        else:
            centre.jump(anchor)
        self.point = anchor + (x - anchor) / SHORTENING

    def end(self) -> bool:
        """Whether the last trial point was a step back."""
        retreated, self.point, self._count = self.point is not None, None, 0
        return retreated
