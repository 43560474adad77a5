"""The point that steps are measured from, and the best point that is proven.

While blocks rest, the centre's value is an estimate. Only a point at which every block has a
ceiling becomes the incumbent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxdecomp.arrays import Bools, Floats
from cvxdecomp.solvers.central import feasible, inner
from cvxdecomp.solvers.central.bundle import Probe
from cvxdecomp.solvers.central.calls import Sweep
from cvxdecomp.solvers.central.knobs import K
from cvxdecomp.solvers.central.model import Accuracy, Failure
from cvxdecomp.solvers.central.search import Search


@dataclass(frozen=True)
class Incumbent:
    upper: float = math.inf
    point: Floats | None = None
    values: Floats | None = None


class Centre:
    def __init__(self, search: Search, x: Floats) -> None:
        self.search = search
        self.probe = search.bundle.probe(x)
        self.incumbent = Incumbent()
        self.feasible = True  # As far as the answers show.
        self.verified = False  # Every block has been asked here, or has a ceiling.
        self.calls_when_verified = 0

    @property
    def x(self) -> Floats:
        return self.probe.x

    def ceiling(self) -> inner.Ceiling:
        """What the inner sets prove here, if it is close enough to stand for the value."""
        search = self.search
        value = search.objective(self.x, self.probe.model)
        slack = K.hull * min(search.tolerance(value), 1e-6 * max(1, abs(value))) * search.shares
        slack /= np.maximum(search.blocks.weight, 1e-300)
        return inner.ceiling(search.bundle, search.blocks, self.probe, slack)

    def verify(self) -> tuple[Probe, Probe, Bools]:
        """Call the blocks without a ceiling. Returns the probes before and after, and the calls."""
        before, top = self.probe, self.ceiling()
        missing = np.isinf(top.values)
        if missing.any():
            top.record(self.search.ask(np.flatnonzero(missing), self.x))
            self.probe = self.search.bundle.probe(self.x)
        after, settled = self.probe, self._settle(self.probe, top)
        self._place(settled or after, settled is not None, verified=True)
        self._prefer_incumbent()
        return before, after, missing

    def advance(self, sweep: Sweep) -> bool:
        """Move to the sweep's point if it looks better, or if the centre is not feasible."""
        search, best = self.search, self.incumbent
        self.probe = search.bundle.probe(self.x)
        if self.feasible and not self.verified:
            settled = self._settle(self.probe, inner.answered(search.bundle, self.probe))
            self.probe, self.feasible = settled or self.probe, settled is not None
        here = search.estimate(self.probe) if self.feasible else math.inf
        target = None if sweep.refused.any() else self._settle(sweep.probe, sweep.ceiling)
        there = search.estimate(target) + sweep.unseen_surprise if target else math.inf
        # Near a smooth minimum the values tie, and only the slopes still improve.
        moved = there <= here + 1e-14 * abs(here) and not np.array_equal(sweep.probe.x, self.x)
        if moved:
            self._place(target or sweep.probe, target is not None, sweep.ceiling.complete)
        returned = self._prefer_incumbent()
        return self.incumbent is not best if returned else moved

    def jump(self, x: Floats) -> None:
        self._place(self.search.bundle.probe(x), feasible=False, verified=False)

    def _place(self, probe: Probe, feasible: bool, verified: bool) -> None:
        self.probe, self.feasible, self.verified = probe, feasible, verified
        if verified:
            self.calls_when_verified = self.search.oracles.calls

    def _prefer_incumbent(self) -> bool:
        upper, point = self.incumbent.upper, self.incumbent.point
        if point is None or point is self.x:
            return False
        margin = 1e-3 * self.search.tolerance(upper)
        if self.feasible and self.search.estimate(self.probe) <= upper + margin:
            return False
        self.probe, self.feasible, self.verified = self.search.bundle.probe(point), True, True
        return True

    def _settle(self, probe: Probe, top: inner.Ceiling) -> Probe | None:
        """The probe with its epigraph columns fitted to the values, or None if it is infeasible.

        A point that is proven better than the incumbent replaces it.
        """
        search, x, capped = self.search, probe.x, self.search.capped
        known = np.isfinite(top.values)
        if ((probe.excluded >= 0) & ~known).any() or np.isinf(probe.model[search.valued]).any():
            return None
        if capped.any():
            least = np.where(known, top.values + top.errors, search.curvature.guess(probe))
            accuracy = Accuracy(1e-10, 1e-3 * search.tolerance(search.estimate(probe)), 1.0)
            bounds, deadline = search.region.bounds(), search.settings.deadline
            x = feasible.complete(search.program, search.layout, x, least, bounds, accuracy, deadline)
            if isinstance(x, Failure):
                x = probe.x
                if feasible.exceeds(least[capped], x[search.blocks.epigraph[capped]]).any():
                    return None
        if known.all():
            upper = search.objective(x, top.values + top.errors)
            if upper < self.incumbent.upper and feasible.satisfies(search.program, x):
                self.incumbent = Incumbent(upper, x, top.values)
        return replace(probe, x=x)
