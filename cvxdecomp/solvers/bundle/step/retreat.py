"""Stepping back from a point at which a callback overflowed, or gave no usable answer."""

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.errors import Overflow, Unsolved
from cvxdecomp.solvers.bundle.model import upper
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.evaluation import Evaluation
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.trial import TrialPoint

SHORTENING = 8  # Of the step, each time.
MOST_RETREATS = 12  # In a row. The step has then lost eleven digits.
BLURRED = 1e3  # Errors so many times the centre's, and the tolerance, mean that a solver failed.
INEXACT = "The answers near the best point are too inexact to use. Rescale the subproblem."


class Retreat:
    def __init__(self, centre: StabilityCentre) -> None:
        self.centre = centre
        self.point: Floats | None = None  # The next trial point, while stepping back.
        self.overflow: Overflow | None = None  # The last one.
        self._count = 0

    def begin(self, x: Floats, overflow: Overflow, region: Region) -> bool:
        """Aim from x towards a point at which the blocks were finite. False if there is none."""
        centre, anchor = self.centre, self.centre.incumbent.point
        if (centre.candidate.verified or anchor is None) and not np.array_equal(x, centre.x):
            anchor = centre.x
        self.overflow, self._count = overflow, self._count + 1
        if anchor is None or self._count > MOST_RETREATS or np.array_equal(x, anchor):
            return False
        if anchor is centre.x:
            centre.refresh(region)
        else:
            centre.jump(anchor)
        self.point = anchor + (x - anchor) / SHORTENING
        return True

    def check_errors(self, trial: TrialPoint, evaluation: Evaluation) -> None:
        """Raise if the answers are too inexact to tell anything, while the centre's are not."""
        blur = float(trial.prices @ evaluation.upper.errors)
        if blur > trial.scale and self.centre.candidate.verified:
            known = upper.answered(
                self.centre.model.pool, self.centre.model.pool.reread(self.centre.at)
            )
            if blur > BLURRED * max(float(trial.prices @ known.errors), trial.tolerance):
                raise Unsolved(INEXACT)

    def end(self) -> bool:
        """Whether the last trial point was a step back."""
        retreated, self.point, self._count = self.point is not None, None, 0
        return retreated
