"""The termination test: whether the solve is over, and with what status."""

import math
from dataclasses import dataclass

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.feasibility import FEASIBLE
from cvxdecomp.core.solution import INACCURATE, OPTIMAL, UNBOUNDED, Ending
from cvxdecomp.errors import Overflow, Unsolved
from cvxdecomp.solvers.bundle.bound.lower_bound import LowerBound
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.proximal import WIDE
from cvxdecomp.solvers.bundle.step.recession import outward_ray
from cvxdecomp.solvers.bundle.step.region import CROWDED, Region
from cvxdecomp.solvers.bundle.step.trial import TrialPoint
from cvxdecomp.solvers.bundle.tolerances import (
    AFFORDABLE,
    CROSSING,
    FARTHEST,
    LOOKS,
    LOOKS_A_COORDINATE,
    NEARER,
)

NOISY = (
    "The callbacks' tolerance or rounding leaves no room for this gap. "
    "Loosen `eps_abs` or `eps_rel`."
)
STALLED = "The gap has stopped shrinking. Rescale the problem, or loosen `eps_abs` or `eps_rel`."
CROSSED = (
    "The bounds crossed: the answers are less exact than declared. Set `tolerance=` on the oracle."
)
PRESSED = "The answer is pressed against `radius`. Raise it, or leave it out."

PROGRESS = 0.9  # A gap that falls to this part of its best has made progress,
STIRRING = 0.99  # and one that falls to this part of its last is not idle.
IDLE_ROUNDS = 8
SMOOTH_ROUND = 0.2  # Of an idle one: a quasi-Newton method's slopes do not fall at every step.
PATIENCE = 8  # Slow rounds between cautious ones.
SLOW_ROUNDS = 200, 20  # Before giving up: so many, and so many more for each coordinate of a block.
MOST_RETRIES = 40
NEAR_EDGE = 0.9  # Of the radius.
NEARLY = 0.9  # The part of the tolerance that a gap is aimed at, to leave room for the calls.


@dataclass
class Looks:
    """The steps beyond the region that have found no better point."""

    vain: int = 0  # Since one came clearly nearer to it.
    least: float = math.inf  # How much too high that one was.

    def note(self, excess: float) -> None:
        nearer = excess < NEARER * self.least
        self.vain, self.least = (1, excess) if nearer else (self.vain + 1, self.least)


class TerminationTest:
    def __init__(self, model: BundleModel, centre: StabilityCentre, bound: LowerBound) -> None:
        self.model, self.setup, self.centre, self.bound = model, model.setup, centre, bound
        self.idle = 0.0  # Rounds in a row with neither an informative answer nor progress.
        self.slow = 0  # Rounds since the gap last made progress.
        self.best_gap, self.radius = math.inf, 0.0
        self.closed_within: tuple[float, float] | None = None  # A regional bound and its radius.
        self.looks = Looks()  # Beyond that radius.
        self.retries = 0
        self.widest = int(self.setup.blocks.sizes.max(initial=0))
        self.outgrown = 0.0  # The radius of the last region that a look made too small.
        self.crossed = False
        self.noisy = 0.0  # The part of the gap that the callbacks' errors keep open.

    @property
    def cautious(self) -> bool:
        """Whether the next trial point should be the cuts' minimizer, with every block called."""
        return self.idle >= 2 or self._slow_for(PATIENCE - 1)

    @property
    def struggling(self) -> bool:
        """Whether the next round may be a cautious one."""
        return self.idle >= 1 or self._slow_for(PATIENCE - 2) or self._slow_for(PATIENCE - 1)

    @property
    def looking(self) -> bool:
        """Whether the gap is closed within a radius, and the next trial point lies beyond it."""
        return self.closed_within is not None and self.closed_within[1] > self.outgrown

    def reported_bound(self, region: Region, over: bool) -> tuple[float, float]:
        """The lower bound, and the radius in which it holds.

        The region is the solver's own guess, so its bound counts only at the end.
        """
        everywhere = self.bound.everywhere
        if self.crossed:
            return -math.inf, math.inf
        if not self._closes(everywhere):
            if over and self.closed_within:
                return self.closed_within
            settled = over and self.noisy and self._incumbent_gauge(region) <= CROWDED
            if (region.limit or settled) and self.bound.within(region) > everywhere + self.noisy:
                return self.bound.within(region), region.radius
        return everywhere, math.inf

    def goal(self) -> float:
        """The model's gap at which the centre is worth verifying."""
        assert self.bound.minimum is not None
        noise = 2 * self.bound.minimum.solution.prices * self.model.pool.errors
        in_constraints, total = float(noise[self.setup.capped].sum()), float(noise.sum())
        return max(NEARLY * (self.bound.tolerance - total), (1 - NEARLY) * total) + in_constraints

    def record(self, region: Region, informative: bool) -> None:
        gap, grown = self.bound.gap, region.radius > self.radius
        progress = gap < PROGRESS * self.best_gap or grown
        self.slow, self.radius = 0 if progress else self.slow + 1, region.radius
        self.best_gap = gap if progress else self.best_gap
        stirring = informative or progress or self.bound.shrinkage < STIRRING
        quasi_newton = self.widest >= WIDE and self.model.curvature.smooth.all()
        self.idle = 0 if stirring else self.idle + (SMOOTH_ROUND if quasi_newton else 1)

    def check_bracket(self, region: Region) -> Ending | None:
        """An ending if the bounds have met, or crossed."""
        upper, proof = self.centre.incumbent.upper, self.bound.proof
        overlap = (
            self.bound.within(region)
            - upper
            - max(self.setup.tolerance(upper), CROSSING * abs(upper))
        )
        if overlap > 0 and proof and self._incumbent_gauge(region) <= 1:
            # A point that is feasible only to a tolerance may undercut the bound by this much.
            sizes = np.maximum(np.abs(self.centre.x), region.scale)
            terms = abs(self.setup.program.rows) @ sizes + np.abs(self.setup.program.limits)
            gain = (
                np.abs(proof.iterate.rows) @ terms + proof.iterate.feasibility.sum() * sizes.max()
            )
            if overlap > 10 * FEASIBLE * gain:
                self.crossed, self.closed_within = True, None
                self.model.oracles.audit()
                return Ending(INACCURATE, CROSSED)
        return Ending(OPTIMAL) if self._closes(self.bound.everywhere) else None

    def is_timid(self, trial: TrialPoint, region: Region) -> bool:
        """Whether this look promises too little to be worth a call."""
        timid = self.looking and trial.decrease < trial.tolerance
        return timid and not (self.bound.enclosed or region.limit)

    def outgrow(self, region: Region) -> Ending | None:
        """The gap must close again in a wider region, if there is one."""
        self.outgrown = region.radius
        return Ending(OPTIMAL) if region.radius > FARTHEST * region.unit else None

    def count_look(self, there: ModelAt, region: Region) -> bool:
        """False if it was refused: the region must then grow past it."""
        conclusive = bool(region.limit or not self.model.violations(there).any())
        assert self.closed_within is not None
        level = self.closed_within[0] - self.bound.tolerance
        excess = self.model.objective(there, there.model) - level
        self.looks.note(excess if conclusive else math.inf)
        self.outgrown = self.outgrown if conclusive else region.radius
        return conclusive

    def check_overflow(self, trial: TrialPoint, overflow: Overflow) -> Ending | None:
        """At a look it rules out the ray, and gives no cut by which to find another."""
        telling = trial.decrease >= trial.tolerance and not isinstance(overflow, Unsolved)
        return Ending(OPTIMAL) if self.looking and telling else None

    def check(self, region: Region) -> Ending | None:
        if ending := self.check_bracket(region):
            return ending
        bound, centre = self.bound, self.centre
        upper, regional = centre.incumbent.upper, bound.within(region)
        if self.closed_within and upper < self.closed_within[0]:
            self.closed_within, self.looks = None, Looks()  # There are better points beyond.
        if self._closes(regional) and (region.limit or region.gauge(centre.x) <= CROWDED):
            if region.limit and self._incumbent_gauge(region) > NEAR_EDGE:
                return Ending(INACCURATE, PRESSED)
            self.closed_within = regional, region.radius
        if self.looking:
            return Ending(OPTIMAL) if self.looks.vain >= self._looks_needed() else None
        if region.streak and self.way_out(region, FARTHEST) is not None:
            return Ending(UNBOUNDED)
        if centre.candidate.verified and centre.candidate.feasible and bound.gap <= self.goal():
            # What the cuts cannot account for, even at an answered point.
            assert bound.minimum is not None
            errors = bound.minimum.solution.prices * self.model.pool.errors
            irreducible = (
                upper - bound.minimum.problem.value + 2 * float(errors[self.setup.capped].sum())
            )
            if irreducible > NEARLY * bound.tolerance and bound.minimum.problem.centre is centre.x:
                self.noisy = irreducible
                return self.stalled(NOISY)
        return None

    def way_out(self, region: Region, far: float) -> Floats | None:
        """The ray that the best point has followed, if so far, unless a bound ends it."""
        point = self.centre.incumbent.point
        if point is None or region.limit or math.isfinite(self.bound.everywhere):
            return None
        near = region.gauge(point) * region.radius < far * region.unit
        return None if near else outward_ray(self.setup, region, point)

    def out_of_patience(self) -> bool:
        return self.idle > IDLE_ROUNDS or self.slow > SLOW_ROUNDS[0] + SLOW_ROUNDS[1] * self.widest

    def retry(self) -> bool:
        """Whether a master that found no point may be tried again, in a wider region."""
        self.retries += 1
        return self.retries <= MOST_RETRIES

    def stalled(self, reason: str = STALLED) -> Ending:
        return Ending(OPTIMAL) if self.closed_within else Ending(INACCURATE, reason)

    def _looks_needed(self) -> int:
        """It takes a few a coordinate to find a valley's floor, or to show there is none."""
        if self.bound.enclosed:
            return 1
        thorough = LOOKS_A_COORDINATE * self.widest
        return LOOKS + thorough * (thorough <= max(AFFORDABLE, self.bound.schedule.rounds))

    def _slow_for(self, rounds: int) -> bool:
        """A wide block learns nothing from the far corner that its cuts' minimizer is."""
        return self.slow % PATIENCE == rounds and self.widest < WIDE

    def _closes(self, lower: float) -> bool:
        upper = self.centre.incumbent.upper
        return math.isfinite(upper) and upper - lower <= self.setup.settings.tolerance(upper)

    def _incumbent_gauge(self, region: Region) -> float:
        point = self.centre.incumbent.point
        return 0.0 if point is None else region.gauge(point)
