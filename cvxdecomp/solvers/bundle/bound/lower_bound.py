"""The cutting-plane master, whose multipliers prove the lower bound."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxdecomp.solvers.bundle.bound.certificate import certify, certify_thoroughly, estimate
from cvxdecomp.solvers.bundle.bound.schedule import HOPEFUL, Schedule
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Failure, MasterProblem
from cvxdecomp.solvers.bundle.master.solver import MasterSolution, MasterSolver
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.tolerances import LOOK

EXACT = 1e-3  # The accuracy of an exact master, as a part of the tolerance,
FINEST = 1e-9  # or of the decrease.
ROUGH = 0.05  # That of one whose point is not needed, as a part of the gap.
FIRST_GUESS = 0.1  # Of the gap, as a part of what the slopes could lose across the region.
INSIDE = 0.9  # A minimizer within this part of the radius suggests that the cuts enclose it.
STALLED = 0.9  # A gap that keeps this part of its size has not moved.
LARGEST_CONIC = 30_000  # The entries of a master that Clarabel solves in a moment.


class Around(NamedTuple):
    """A cutting-plane master, with the pool's reading and the region that it was built from."""

    at: ModelAt
    region: Region
    problem: MasterProblem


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
        # A master too large to polish has shown, with no proof, that no point is worth a look.
        self.enclosed = False
        self.schedule = Schedule(model)
        self._before = math.inf  # The last round's gap.

    @property
    def stalled(self) -> bool:
        return self.shrinkage > STALLED

    def within(self, region: Region) -> float:
        """The best proven bound in the region."""
        return max(self.everywhere, self._regional if self._radius == region.radius else -math.inf)

    def is_due(self, problem: MasterProblem, decrease: float) -> bool:
        """Whether the master is worth solving, now that the stabilized one predicts this."""
        return self.schedule.is_due(problem, decrease, self.gap, self.tolerance)

    def begin_round(self, problem: MasterProblem, region: Region) -> None:
        self.schedule.rounds += 1
        self.tolerance, self._before = self.setup.tolerance(problem.value), self.gap
        if self._radius != region.radius:
            self._radius, self._regional, self._estimate = region.radius, -math.inf, self.everywhere
        if math.isinf(self.gap):
            self.gap = max(FIRST_GUESS * float(problem.steepness() @ region.extent), self.tolerance)

    def consider(self, around: Around, solution: MasterSolution, value: float, goal: float) -> None:
        """Take a gap from the stabilized master's multipliers, and a proof if it meets `goal`.

        `value` is the centre's merit.
        """
        at, region, problem = around
        if not self.masters.newton:
            return self._note(at, -math.inf, value)
        iterates = [solution.iterate]
        if self.model.curvature.any_smooth:  # Old cuts are transported, but the centre's hold.
            iterates.append(replace(solution.iterate, cuts=1.0 * (problem.cuts.slack == 0)))
        found = [estimate(self.setup, region, problem, iterate) for iterate in iterates]
        self._note(at, max(found), value)
        if value - max(found) <= goal:
            self._certify(around, self.masters.solution(problem, iterates[int(np.argmax(found))]))

    def minimize(self, problem: MasterProblem, region: Region, exact: bool) -> Minimum | Failure:
        tolerance, last = self.tolerance, self.minimum.solution if self.minimum else None
        certifying = bool(region.unboxed.any() or self.gap < HOPEFUL * tolerance)
        relative, absolute = (FINEST, EXACT * tolerance) if exact else (ROUGH, ROUGH * tolerance)
        accuracy = Accuracy(relative, absolute, self.gap, certifying)
        found = self.masters.solve(problem, last, accuracy, region.extent)
        if isinstance(found, Failure):
            return found
        self.minimum = Minimum(problem, found, exact)
        return self.minimum

    def prove(self, around: Around, value: float, decrease: float, stuck: bool) -> None:
        """Raise the bounds by the last minimum, which is that of `around`."""
        assert self.minimum is not None
        (at, region, problem), solution, tolerance = around, self.minimum.solution, self.tolerance
        self._take(around, solution, value)
        self.schedule.note(self.gap, decrease)
        self.enclosed = False
        if not self._all_cut(at):
            return
        if stuck and _is_small(problem) and solution.iterate.proven is None:
            # Clarabel resolves faint slopes beside steep kinks that the Newton matrix hides.
            reached = problem.value + problem.change(self.setup.program, solution.iterate.step)
            other = reached - self.within(region) > tolerance and self.masters.solve_conic(
                problem, self._tight(), region.extent
            )
            if isinstance(other, MasterSolution):
                self.minimum = Minimum(problem, other, exact=True)
                self._take(around, other, value)
        closed = self.gap <= max(tolerance, float(solution.prices @ self.model.pool.errors))
        lags = value - self.everywhere > max(self.gap / INSIDE, tolerance / 2)
        if region.confines and lags and (closed or region.gauge(solution.x) < INSIDE):
            self._prove_everywhere(around, solution, value, closed)

    def _prove_everywhere(
        self, around: Around, start: MasterSolution, value: float, closed: bool
    ) -> None:
        """If the cuts enclose the minimum, the master with no region bounds every x."""
        (at, region, problem), program, tolerance = around, self.setup.program, self.tolerance
        problem = replace(problem, lower=program.lower - at.x, upper=program.upper - at.x)
        around, small = Around(at, region, problem), _is_small(problem)
        accuracy = self._tight() if closed else Accuracy(ROUGH, ROUGH * tolerance, self.gap, True)
        free = self.masters.solve(problem, start, accuracy, region.extent, closed and small)
        if isinstance(free, Failure):
            return
        promised = -problem.change(program, free.iterate.step)
        self.enclosed = closed and not small and promised <= LOOK * tolerance
        if self.masters.newton:
            self._certify(around, free)
        if not self.masters.newton or (closed and small and value - self.everywhere > tolerance):
            self._certify_thoroughly(around, free, everywhere=True)

    def _take(self, around: Around, solution: MasterSolution, value: float) -> None:
        """Take in a solution of the cutting-plane master in the region."""
        at, region, problem = around
        if not self.masters.newton:
            found = self._certify_thoroughly(around, solution, everywhere=not region.confines)
            reached = problem.value + problem.change(self.setup.program, solution.iterate.step)
            return self._note(at, found if math.isfinite(found) else reached, value)
        found = estimate(self.setup, region, problem, solution.iterate)
        self._certify(around, solution)
        self._note(at, found, value)
        if found - self.within(region) > ROUGH * max(self.gap, self.tolerance):
            self._certify_thoroughly(around, solution, everywhere=not region.confines)

    def _note(self, at: ModelAt, found: float, value: float) -> None:
        """Update the gap from an estimate of the bound."""
        if self._all_cut(at):
            self._estimate = max(self._estimate, found)
        lower = self._estimate if math.isfinite(self._estimate) else found
        if math.isfinite(lower):
            self.gap = max(abs(value - lower), EXACT * self.tolerance)
        self.shrinkage = self.gap / self._before

    def _certify(self, around: Around, solution: MasterSolution) -> None:
        """Raise the bounds by any multipliers of a master with linear constraints."""
        if not self._all_cut(around.at):
            return
        found = certify(self.model, *around, solution.iterate)
        if found.iterate is not solution.iterate:
            solution = self.masters.solution(around.problem, found.iterate)
        self._raise(found.regional, solution, everywhere=False)
        self._raise(found.everywhere, solution, everywhere=True)

    def _certify_thoroughly(
        self, around: Around, solution: MasterSolution, everywhere: bool
    ) -> float:
        if not self._all_cut(around.at):
            return -math.inf
        bound = certify_thoroughly(self.model, *around, solution.iterate)
        self._raise(bound, solution, everywhere)
        return bound

    def _tight(self) -> Accuracy:
        return Accuracy(FINEST, EXACT * self.tolerance, self.gap, certifying=True)

    def _all_cut(self, at: ModelAt) -> bool:
        """A function with no cut yet could be anything."""
        return bool(np.isfinite(at.model[self.setup.blocks.valued]).all())

    def _raise(self, bound: float, solution: MasterSolution, everywhere: bool) -> None:
        if bound > self._regional:
            self._regional, self.proof = bound, solution
        if everywhere:
            self.everywhere = max(self.everywhere, bound)


def _is_small(problem: MasterProblem) -> bool:
    return problem.cuts.rows.entries <= LARGEST_CONIC
