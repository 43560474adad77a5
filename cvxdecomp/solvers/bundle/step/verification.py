"""When to call the blocks that were skipped at the centre, other than to close the gap."""

import math
import time

import numpy as np

from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.region import Region

SWEEPS_BETWEEN = 6  # And then each time that the calls have doubled, to have a point at Ctrl-C.
CHEAP_START = 0.1  # A warm start is verified at once if no more of the blocks need a call.
TIME_MARGIN = 1.5  # On what a round and a closing sweep have taken so far.
ONE_SAMPLE = -1.0  # As room for the model to rise: any sample uses it up.


class Verification:
    def __init__(self, model: BundleModel, centre: StabilityCentre) -> None:
        self.model, self.centre, self.settings = model, centre, model.setup.settings
        self.sweep = int(model.components.sizes.sum())  # The calls that one takes.
        self.planning_time = 0.0  # Of the last round's masters.

    def room_at_the_start(self) -> float | None:
        """How far the model may rise before the start's evaluation stops; None to skip it."""
        model, centre = self.model, self.centre
        if self.near_a_limit():
            return math.inf
        if not (model.warm and np.isfinite(centre.at.model[model.setup.blocks.valued]).all()):
            return ONE_SAMPLE
        return None if np.isinf(centre.upper_model().values).mean() > CHEAP_START else math.inf

    def is_due(self, region: Region) -> bool:
        """For a first point, before the region grows, now and then, and before a limit.

        Blocks that share cuts are known by samples, and one sweep is most of their cost.
        """
        model, centre = self.model, self.centre
        pointless = centre.incumbent.point is None and not model.warm
        if not model.sampling and (pointless or region.is_crowded_by(centre.x)):
            return True
        since = model.oracles.calls - centre.calls_when_verified
        overdue = since > max(SWEEPS_BETWEEN * self.sweep, centre.calls_when_verified)
        return overdue or self.near_a_limit()

    def near_a_limit(self) -> bool:
        """Whether there is just room left for one round and a closing sweep."""
        limit = self.settings.max_calls
        if limit is not None and limit - self.model.oracles.calls < 2 * self.sweep:
            return True
        needed = 2 * (self.sweep * self.model.seconds_per_call + self.planning_time)
        return time.monotonic() + TIME_MARGIN * needed > self.settings.deadline
