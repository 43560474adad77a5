"""The cutting-plane master, whose multipliers prove the lower bound."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxdecomp.solvers.bundle.bound.certificate import certify, certify_thoroughly, estimate
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Failure, MasterProblem
from cvxdecomp.solvers.bundle.master.solver import MasterSolution, MasterSolver
from cvxdecomp.solvers.bundle.model.curvature import NARROW
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.step.region import Region

EXACT = 1e-3  # The accuracy of an exact master, as a part of the tolerance,
FINEST = 1e-9  # or of the decrease.
ROUGH = 0.05  # That of one whose point is not needed, as a part of the gap.
FIRST_GUESS = 0.1  # Of the gap, as a part of what the slopes could lose across the region.
INSIDE = 0.9  # A minimizer within this part of the radius suggests that the cuts enclose it.
REFRESH = 3, 4  # The master is solved every so many rounds, or so many times as the rounds double.
HOPEFUL = 10.0  # It is also solved if the gap may have come within so many tolerances.
QUICK = 5000  # A master with more entries is not solved again
WAIT = 0.08  # until the calls have grown by this part, for each halving that the gap needs.
STALLED = 0.9  # A gap that keeps this part of its size has not moved.
LARGEST_CONIC = 30_000  # The entries of a master that Clarabel solves in a moment.
LARGEST_SMOOTH = 200_000  # Those beyond which smooth blocks do without this master.


@dataclass(frozen=True)
class Minimum:
    """The solution of one round's cutting-plane master."""

    problem: MasterProblem
    solution: MasterSolution
    exact: bool  # Solved to well within the tolerance, and not just to a part of the gap.


class LowerBound:
    """Keeps the best bounds so far, so that dropping cuts never lowers them."""

    def __init__(self, model: BundleModel, masters: MasterSolver) -> None:
        self.model, self.setup, self.masters = model, model.setup, masters
        self.everywhere = self._regional = self._estimate = -math.inf
        self._radius = math.nan  # Of the region in which the last two hold.
        self.minimum: Minimum | None = None
        self.proof: MasterSolution | None = None  # The multipliers behind the best bound.
        self.gap, self.shrinkage, self.tolerance = math.inf, 0.0, 0.0  # These only steer.
        # A master too large to polish has shown, with no proof, that no point promises more.
        self.enclosed = False
        sizes = self.setup.blocks.sizes
        self.lone = len(sizes) == 1  # The minimizer then tells nothing about which blocks to call.
        self.wide = bool(sizes.max(initial=0) > NARROW)
        self._rounds = self._solved_in = self._calls = 0
        self._before = math.inf  # The last round's gap.
        self._then = math.inf, math.inf  # The gap and the predicted decrease at the last minimum.

    @property
    def stalled(self) -> bool:
        return self.shrinkage > STALLED

    def within(self, region: Region) -> float:
        """The best proven bound in the region."""
        return max(self.everywhere, self._regional if self._radius == region.radius else -math.inf)

    def is_due(self, problem: MasterProblem, decrease: float) -> bool:
        """Whether the master is worth solving, now that the stabilized one predicts this."""
        smooth = self.wide and self.model.curvature.smooth.all()
        if smooth and problem.cuts.rows.entries > LARGEST_SMOOTH:
            return False  # A few cuts in many columns prove little more than the centre's own.
        pause = max(REFRESH[0] * (1 + self.lone), self._rounds // REFRESH[1])
        if self._rounds - self._solved_in >= pause and not smooth:
            return True
        calls = self._calls * (1 + WAIT * max(math.log2(self.gap / self.tolerance), 1.0))
        if self.model.oracles.calls < calls and problem.cuts.rows.entries > QUICK:
            return False
        # Near a smooth minimum the gap follows the slope, which is the root of the decrease.
        gap, before = self._then
        hope = min(self.gap, gap * math.sqrt(min(decrease / before, 1.0)))
        first = before > self.tolerance and not smooth
        return decrease <= self.tolerance and (first or hope <= HOPEFUL * self.tolerance)

    def begin_round(self, problem: MasterProblem, region: Region) -> None:
        self._rounds += 1
        self.tolerance, self._before = self.setup.tolerance(problem.value), self.gap
        if self._radius != region.radius:
            self._radius, self._regional, self._estimate = region.radius, -math.inf, self.everywhere
        if math.isinf(self.gap):
            self.gap = max(FIRST_GUESS * float(problem.steepness() @ region.extent), self.tolerance)

    def note(self, at: ModelAt, found: float, value: float) -> None:
        """Update the gap from an estimate of the bound. `value` is the centre's merit."""
        if self._all_cut(at):
            self._estimate = max(self._estimate, found)
        lower = self._estimate if math.isfinite(self._estimate) else found
        if math.isfinite(lower):
            self.gap = max(abs(value - lower), EXACT * self.tolerance)
        self.shrinkage = self.gap / self._before

    def consider(
        self,
        at: ModelAt,
        region: Region,
        problem: MasterProblem,
        solution: MasterSolution,
        value: float,
        goal: float,
    ) -> None:
        """Take a gap from the stabilized master's multipliers, and a proof if it meets `goal`."""
        if not self.masters.newton:
            return self.note(at, -math.inf, value)
        iterates = [solution.iterate]
        if self.model.curvature.any_smooth:  # Old cuts are transported, but the centre's hold.
            iterates.append(replace(solution.iterate, cuts=1.0 * (problem.cuts.slack == 0)))
        found = [estimate(self.setup, region, problem, iterate) for iterate in iterates]
        self.note(at, max(found), value)
        if value - max(found) <= goal:
            best = iterates[int(np.argmax(found))]
            self.certify(at, region, problem, self.masters.solution(problem, best))

    def minimize(
        self, problem: MasterProblem, region: Region, exact: bool, decrease: float = math.inf
    ) -> Minimum | Failure:
        tolerance, last = self.tolerance, self.minimum
        certifying = bool(region.unboxed.any() or self.gap < HOPEFUL * tolerance)
        relative, absolute = (FINEST, EXACT * tolerance) if exact else (ROUGH, ROUGH * tolerance)
        accuracy = Accuracy(relative, absolute, self.gap, certifying)
        found = self.masters.solve(
            problem, last.solution if last else None, accuracy, region.extent
        )
        if isinstance(found, Failure):
            return found
        self.minimum, self._solved_in = Minimum(problem, found, exact), self._rounds
        self._then, self._calls = (self.gap, decrease), self.model.oracles.calls
        return self.minimum

    def prove(self, at: ModelAt, region: Region, value: float, stuck: bool) -> None:
        """Raise the bounds by the last minimum, which is around `at`."""
        assert self.minimum is not None
        problem, solution, tolerance = self.minimum.problem, self.minimum.solution, self.tolerance
        self._take(at, region, problem, solution, value)
        self._then, self.enclosed = (self.gap, self._then[1]), False
        if not self._all_cut(at):
            return
        tight = Accuracy(FINEST, EXACT * tolerance, self.gap, certifying=True)
        small = problem.cuts.rows.entries <= LARGEST_CONIC
        if stuck and small and solution.iterate.proven is None:
            # Clarabel resolves faint slopes beside steep kinks that the Newton matrix hides.
            reached = problem.value + problem.change(self.setup.program, solution.iterate.step)
            other = reached - self.within(region) > tolerance and self.masters.solve_conic(
                problem, tight, region.extent
            )
            if isinstance(other, MasterSolution):
                self.minimum = Minimum(problem, other, exact=True)
                self._take(at, region, problem, other, value)
        closed = self.gap <= max(tolerance, float(solution.prices @ self.model.pool.errors))
        lags = value - self.everywhere > max(self.gap / INSIDE, tolerance / 2)
        if region.confines and lags and (closed or region.gauge(solution.x) < INSIDE):
            # If the cuts enclose the minimum, the master with no region bounds every x.
            program = self.setup.program
            problem = replace(problem, lower=program.lower - at.x, upper=program.upper - at.x)
            accuracy = tight if closed else Accuracy(ROUGH, ROUGH * tolerance, self.gap, True)
            free = self.masters.solve(problem, solution, accuracy, region.extent, closed and small)
            if isinstance(free, MasterSolution):
                promised = -problem.change(program, free.iterate.step)
                self.enclosed = closed and not small and promised <= tolerance
                if self.masters.newton:
                    self.certify(at, region, problem, free)
                unproven = closed and small and value - self.everywhere > tolerance
                if not self.masters.newton or unproven:
                    self._raise(
                        certify_thoroughly(self.model, at, region, problem, free.iterate),
                        free,
                        True,
                    )

    def certify(
        self, at: ModelAt, region: Region, problem: MasterProblem, solution: MasterSolution
    ) -> None:
        """Raise the bounds by any multipliers of a master with linear constraints."""
        if not self._all_cut(at):
            return
        found = certify(self.model, at, region, problem, solution.iterate)
        if found.iterate is not solution.iterate:
            solution = self.masters.solution(problem, found.iterate)
        self._raise(found.regional, solution, everywhere=False)
        self._raise(found.everywhere, solution, everywhere=True)

    def _take(
        self,
        at: ModelAt,
        region: Region,
        problem: MasterProblem,
        solution: MasterSolution,
        value: float,
    ) -> None:
        """Take in a solution of the cutting-plane master in the region."""
        found = problem.value + problem.change(self.setup.program, solution.iterate.step)
        if self.masters.newton:
            found = estimate(self.setup, region, problem, solution.iterate)
            self.certify(at, region, problem, solution)
        elif self._all_cut(at):
            bound = certify_thoroughly(self.model, at, region, problem, solution.iterate)
            self._raise(bound, solution, everywhere=not region.confines)
            found = bound if math.isfinite(bound) else found
        self.note(at, found, value)
        unproven = found - self.within(region) > ROUGH * max(self.gap, self.tolerance)
        if self.masters.newton and unproven and self._all_cut(at):
            bound = certify_thoroughly(self.model, at, region, problem, solution.iterate)
            self._raise(bound, solution, everywhere=not region.confines)

    def _all_cut(self, at: ModelAt) -> bool:
        """A function with no cut yet could be anything."""
        return bool(np.isfinite(at.model[self.setup.valued]).all())

    def _raise(self, bound: float, solution: MasterSolution, everywhere: bool) -> None:
        if bound > self._regional:
            self._regional, self.proof = bound, solution
        if everywhere:
            self.everywhere = max(self.everywhere, bound)
