"""The minimum of the cut model, which gives the lower bound and the gap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxdecomp.solvers.central.centre import Centre
from cvxdecomp.solvers.central.certificate import Certificate, certify
from cvxdecomp.solvers.central.master import Outer, Solved
from cvxdecomp.solvers.central.model import Accuracy, Failure
from cvxdecomp.solvers.central.search import Search

EXACT = 1e-3  # The accuracy of an exact master, as a part of the tolerance.
ROUGH = 0.05  # That of one whose point is not needed, as a part of the gap.


@dataclass(frozen=True)
class Minimum:
    outer: Outer
    solved: Solved
    certificate: Certificate
    exact: bool  # Solved to well within the tolerance, and not just to a part of the gap.
    tolerance: float
    gap: float  # From the model at the centre to the best bound in the region.
    shrinkage: float  # The gap over the one before.


class Bound:
    """Keeps the best bounds so far, so that dropping cuts never lowers them."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.everywhere = self._regional = -math.inf
        self._radius = search.region.radius
        self.last: Minimum | None = None

    @property
    def regional(self) -> float:
        """The best bound within the present region."""
        current = self._radius == self.search.region.radius
        return max(self.everywhere, self._regional if current else -math.inf)

    def update(self, centre: Centre, exact: bool) -> Minimum | Failure:
        search, region, last = self.search, self.search.region, self.last
        outer = search.master.outer(centre.probe, *region.bounds())
        model, extent = outer.model, region.extent(centre.x)
        tolerance = search.tolerance(model.value)
        expected = last.gap if last else 0.1 * float(model.steepness() @ extent)
        # With bounds of a sensible width, the plain multipliers do unless the gap is stuck.
        polish = bool(region.columns.any() or (last and last.shrinkage > 0.9 and exact))
        tight = Accuracy(1e-9, EXACT * tolerance, expected, certifying=polish)
        accuracy = (
            tight if exact else Accuracy(ROUGH, ROUGH * tolerance, expected, certifying=polish)
        )
        solved = search.master.solve(outer, last.solved if last else None, accuracy, extent)
        if isinstance(solved, Failure):
            return solved

        certificate = certify(search.program, region, model, solved.iterate)
        stuck = exact and last and last.shrinkage > 0.9 and search.master.newton
        if (
            stuck
            and model.objective(search.program, solved.iterate.step) - certificate.regional
            > tolerance
        ):
            other = search.master.second_opinion(outer, tight)
            if not isinstance(other, Failure):
                solved, certificate = other, certify(search.program, region, model, other.iterate)
        centre.reprice(solved.prices)
        value = model.value + centre.penalty(centre.place)
        gap = abs(value - certificate.regional)
        # A weighted block with no cut yet could be anything.
        if np.isfinite(centre.probe.model[search.blocks.weight > 0]).all():
            self._regional, self._radius = max(self.regional, certificate.regional), region.radius
            self.everywhere = max(self.everywhere, certificate.everywhere)
            gap = abs(value - self.regional)
            noise = float(solved.prices @ search.bundle.errors)
            if value - self.everywhere > 1.01 * max(gap, 0.5 * tolerance):
                if gap <= max(tolerance, noise):
                    self._leave_region(outer, solved, tight, insist=True)
                elif region.reach(solved.x) < 0.9:
                    self._leave_region(outer, solved, accuracy, insist=False)
        gap = max(gap, EXACT * tolerance)
        shrinkage = gap / last.gap if last else 0.0
        self.last = Minimum(outer, solved, certificate, exact, tolerance, gap, shrinkage)
        return self.last

    def _leave_region(self, outer: Outer, solved: Solved, accuracy: Accuracy, insist: bool) -> None:
        """If the cuts enclose the minimum, the model with no region bounds every x."""
        search, program, x = self.search, self.search.program, outer.model.centre
        model = replace(outer.model, lower=program.lower - x, upper=program.upper - x)
        found = search.master.solve(
            replace(outer, model=model), solved, accuracy, search.region.extent(x), insist
        )
        if not isinstance(found, Failure):
            certificate = certify(program, search.region, model, found.iterate)
            self.everywhere = max(self.everywhere, certificate.everywhere)
