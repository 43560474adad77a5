"""Stepping back from a point at which a callback overflowed, or gave no usable answer."""

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.errors import Overflow, Unsolved
from cvxdecomp.solvers.bundle.model import upper
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.evaluation import Evaluation
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.trial import TrialPoint

PART = 1 / 8  # Of the step is left, each time.
MOST_RETREATS = 12  # In a row. The step has then lost eleven digits.
BLURRED = 10  # Errors so many times the centre's are the point's fault.
SHORT = 0.3  # The part of the tolerance that the first step back from such a point gives up.
INEXACT = "The answers near the best point are too inexact to use. Rescale the subproblem."


class Retreat:
    def __init__(self, centre: StabilityCentre) -> None:
        self.centre = centre
        self.point: Floats | None = None  # The next trial point, while stepping back.
        self.overflow: Overflow | None = None  # The last one.
        self._count, self._part = 0, PART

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
        self.point, self._part = anchor + self._part * (x - anchor), PART
        return True

    def check_errors(self, trial: TrialPoint, evaluation: Evaluation) -> None:
        """Raise if the point only seems better, by errors that the centre's answers do not have."""
        centre, model, there = self.centre, self.centre.model, evaluation.at
        blur = float(trial.prices @ evaluation.upper.errors)
        if not (blur > trial.scale and centre.candidate.verified):
            return
        known = upper.answered(model.pool, model.pool.reread(centre.at))
        refuted = model.objective(there, there.model) > centre.merit(centre.candidate)
        if blur > BLURRED * float(trial.prices @ known.errors) and not refuted:
            if self.point is None:  # It may be on the very edge of a cliff, or of a domain.
                self._part = max(1 - SHORT * trial.tolerance / trial.decrease, self._part)
            raise Unsolved(INEXACT)

    def end(self) -> bool:
        """Whether the last trial point was a step back."""
        retreated, self.point, self._count = self.point is not None, None, 0
        return retreated
