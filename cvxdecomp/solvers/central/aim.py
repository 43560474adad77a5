"""Chooses the next point to ask about: the minimum of the cuts, held back by what they miss.

The terms of the target problem come from the answers alone. Each block's curvature is one, and a
proximal term that matches the last unexplained error is the other. When the model predicts well,
both vanish and the step goes all the way to its minimizer.
"""

from dataclasses import replace

import numpy as np

from cvxdecomp.arrays import Bools, Floats
from cvxdecomp.solvers.central import feasible
from cvxdecomp.solvers.central.bound import Minimum
from cvxdecomp.solvers.central.bundle import Probe
from cvxdecomp.solvers.central.calls import Sweep, Target
from cvxdecomp.solvers.central.centre import Centre
from cvxdecomp.solvers.central.knobs import K
from cvxdecomp.solvers.central.master import Outer, Solved
from cvxdecomp.solvers.central.model import Accuracy, Failure
from cvxdecomp.solvers.central.search import Search
from cvxdecomp.solvers.central.start import nearest_point


class Aim:
    def __init__(self, search: Search, cold: bool) -> None:
        self.search = search
        self.rng = np.random.default_rng(search.settings.seed)
        self.first = cold  # The next target is the first, with one answer a block to go on.
        self.stiffness = np.zeros(search.program.dim)  # The proximal weights.
        self.misses = 0  # Targets in a row that did not become the centre.
        self.violations = np.zeros(len(search.blocks))  # Of each block's constraint, lately.
        self.depth = K.depth  # The most that walls are moved in, as a multiple of the violations.
        self.solved: Solved | None = None
        self.target: Target | None = None

    @property
    def plain(self) -> bool:
        """Whether the next target will be the model's minimizer."""
        held = self.stiffness.any() or self.search.curvature.found or self.violations.any()
        return not (held or self.first)

    def choose(self, centre: Centre, minimum: Minimum, cautious: bool) -> Target:
        """With `cautious`, the model's minimizer and every block: slow, but sure to learn."""
        search, lowest = self.search, minimum.solved
        if cautious and not self.violations.any() or (self.plain and minimum.exact):
            self.solved = lowest
        else:
            self.solved = self._with_margins(centre, minimum, *self._problem(centre, minimum, cautious))
        x = self.solved.x
        if not feasible.satisfies(search.program, x):
            x = nearest_point(search, search.bundle.probe(x))
        there = search.bundle.probe(x)
        here = search.estimate(centre.probe) + centre.penalty(centre.place)
        promise = max(abs(here - search.estimate(there)), here - search.objective(there.x, there.model))
        promise = max(min(promise, minimum.gap), 1e-12 * minimum.tolerance)
        x = self._snap(search.raise_plain_caps(there.x), centre.x, minimum, 0.0 if cautious else promise)
        prices = np.maximum(lowest.prices, self.solved.prices)
        self.target = Target(x, promise, minimum.gap, prices, lowest.x, cautious, self.first or cautious)
        self.first = False
        return self.target

    def learn(self, sweep: Sweep, centre: Floats, moved: bool) -> None:
        """Set the proximal weights that would have predicted this sweep's surprise."""
        assert self.target is not None
        search = self.search
        self.note_violations(sweep.probe)
        self.misses = 0 if moved else self.misses + 1
        extent = search.region.extent(centre)
        metric = search.layout.feeds / extent**2
        squares = metric * (sweep.probe.x - centre) ** 2
        surprise = float(sweep.surprises.sum()) + sweep.unseen_surprise
        self.stiffness = 0 * metric
        if squares.any() and surprise > 1e-6 * self.target.promise:
            self.stiffness = 2 * K.tau * surprise / squares.sum() * metric

    def note_violations(self, probe: Probe) -> None:
        latest = self.search.violations(probe)
        fading = K.fade if latest.any() else K.decay
        self.violations = np.where(latest > 0, latest, fading * self.violations)

    def _problem(self, centre: Centre, minimum: Minimum, cautious: bool) -> tuple[Outer, Accuracy]:
        search, outer, gap = self.search, minimum.outer, minimum.gap
        curved = search.curvature.found and not cautious
        if curved:
            prices = (self.solved or minimum.solved).prices
            outer = search.master.curved(outer, centre.probe, search.curvature, prices)
        # Cuts that shrink the gap quickly need little holding back, and a run of misses needs more.
        stiffness = self.stiffness * min(minimum.shrinkage, 1) ** K.pw * (not cautious)
        strain = float(stiffness @ (minimum.solved.x - centre.x) ** 2) / gap
        stiffness *= min(1, K.cap / max(strain, 1e-300)) * min(K.nul ** min(max(self.misses - K.n0, 0), 99), K.nmax)
        stiffness *= strain > K.neg
        gradient = outer.model.gradient
        if K.sample and (self.first or minimum.shrinkage > K.stall):
            # A faint pull to a random point moves the columns about which the cuts know nothing.
            feeds, extent = search.layout.feeds, search.region.extent(centre.x)
            faint = K.faint * gap / max(feeds.sum(), 1) * feeds / extent**2
            gradient = gradient + faint * K.sample * extent * self.rng.normal(size=len(extent))
            stiffness = np.maximum(stiffness, faint)
        rough = strain > K.ex or self.first
        expected = min(gap, self.target.promise) if self.target else gap
        absolute = (1e-9 if curved else K.tiny) * minimum.tolerance
        model = replace(outer.model, proximal=stiffness, gradient=gradient)
        return replace(outer, model=model), Accuracy(K.qp if rough else K.qp**2, absolute, expected)

    def _with_margins(
        self, centre: Centre, minimum: Minimum, outer: Outer, accuracy: Accuracy
    ) -> Solved:
        """Solve with the walls moved in: on an outer set's boundary, a target is never a member."""
        search, depth = self.search, self.depth
        cost = float(centre.penalties @ self.violations) / 2
        budget = max(K.eta * min(minimum.gap, K.pm * accuracy.expected), 0.3 * minimum.tolerance)
        depth = min(depth, budget / max(cost, 1e-300))
        extent = search.region.extent(centre.x)
        for part in (1, 0.1, 0.01, 0) if self.violations.any() else (0,):
            margins = part * depth * self.violations + 2 * search.bundle.errors * search.capped * (part > 0)
            model = replace(outer.model, wall_slack=outer.model.wall_slack - margins[outer.wall_blocks])
            solved = search.master.solve(replace(outer, model=model), self.solved or minimum.solved, accuracy, extent)
            if not isinstance(solved, Failure) and feasible.satisfies(search.program, solved.x):
                return solved
            if part:
                self.depth = part * depth / 10  # The feasible set is thin, or has no interior.
        return minimum.solved

    def _snap(self, x: Floats, centre: Floats, minimum: Minimum, promise: float) -> Floats:
        """Undo moves too small to matter, so that blocks keep their answered arguments."""
        model, program = minimum.outer.model, self.search.program
        extent = self.search.region.extent(centre)
        force = np.maximum(model.steepness(), minimum.gap / len(x) / extent)
        near = K.snap * promise / len(x) / force
        # Just inside the bounds, where a callback such as x log x still has a slope.
        inset = 1e-13 * extent * (program.lower < program.upper)
        snapped, previous = x, self.target.x if self.target else centre
        for anchor in previous, centre, program.lower + inset, program.upper - inset:
            snapped = np.where(np.abs(x - anchor) <= near, anchor, snapped)
        if model.walls.shape[0] or not feasible.satisfies(program, snapped, 1e-11):
            tied = np.concatenate([program.rows.indices, model.walls.indices])
            snapped[tied] = x[tied]
        return snapped
