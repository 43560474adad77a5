"""When the cutting-plane master is worth solving, beside a stabilized one that gives the step."""

import math

from cvxdecomp.solvers.bundle.master.problem import MasterProblem
from cvxdecomp.solvers.bundle.model.curvature import NARROW
from cvxdecomp.solvers.bundle.model.model import BundleModel

REFRESH = 3, 4  # It is solved every so many rounds, or so many times as the rounds double.
HOPEFUL = 10.0  # It is also solved if the gap may have come within so many tolerances.
QUICK = 5000  # A master with more entries is not solved again
WAIT = 0.08  # until the calls have grown by this part, for each halving that the gap needs.
LARGEST_SMOOTH = 200_000  # The entries beyond which smooth blocks do without it.


class Schedule:
    def __init__(self, model: BundleModel) -> None:
        self.model, sizes = model, model.setup.blocks.sizes
        self.wide = bool(sizes.max(initial=0) > NARROW)
        # The minimizer tells which blocks to call, and a lone one is always called.
        self.pause = REFRESH[0] * (2 if len(sizes) == 1 else 1)
        self.rounds = 0
        self._round = self._calls = 0  # At the last minimum,
        self._gap = self._decrease = math.inf  # with the gap and the predicted decrease then.

    def note(self, gap: float, decrease: float) -> None:
        self._round, self._calls = self.rounds, self.model.oracles.calls
        self._gap, self._decrease = gap, decrease

    def is_due(self, problem: MasterProblem, decrease: float, gap: float, tolerance: float) -> bool:
        smooth, entries = self.wide and self.model.curvature.smooth.all(), problem.cuts.rows.entries
        if smooth and entries > LARGEST_SMOOTH:
            return False  # A few cuts in many columns prove little more than the centre's own.
        if self.rounds - self._round >= max(self.pause, self.rounds // REFRESH[1]) and not smooth:
            return True
        calls = self._calls * (1 + WAIT * max(math.log2(gap / tolerance), 1.0))
        if decrease > tolerance or (entries > QUICK and self.model.oracles.calls < calls):
            return False
        # Near a smooth minimum the gap follows the slope, which is the root of the decrease.
        hope = min(gap, self._gap * math.sqrt(min(decrease / self._decrease, 1.0)))
        return hope <= HOPEFUL * tolerance or (self._decrease > tolerance and not smooth)
