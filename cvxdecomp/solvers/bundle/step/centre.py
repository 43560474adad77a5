"""The stability centre, from which steps are measured, and the best point that is proven.

While blocks go uncalled, the centre's value is an estimate. Only a point at which every block has
an upper model becomes the incumbent. Every point has met the closed-form rows before it comes here.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxdecomp.core.arrays import TINY, Floats
from cvxdecomp.solvers.bundle.model import upper
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.model.upper import UpperModel
from cvxdecomp.solvers.bundle.step.evaluation import Evaluation
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.start import completed, exceeds
from cvxdecomp.solvers.bundle.tolerances import DEFAULT_TOLERANCE, LEAST_SIZE, UPPER_MODEL_SLACK

TIE = 1e-14  # Near a smooth minimum the values tie to this part, and only the slopes improve.
NOTICEABLE = 1e-3  # The part of the tolerance below which two points are equally good.


@dataclass(frozen=True)
class Incumbent:
    upper: float = math.inf
    point: Floats | None = None
    values: Floats | None = None


@dataclass(frozen=True)
class Candidate:
    at: ModelAt
    feasible: bool  # As far as the answers show.
    verified: bool  # Every block has been asked here, or has an upper model.


class StabilityCentre:
    """Candidates compete on their estimate plus a penalty, so the centre need not be feasible."""

    def __init__(self, model: BundleModel, x: Floats) -> None:
        self.model, self.setup = model, model.setup
        at = model.at(x)
        self.candidate = Candidate(
            at, not (self.setup.any_capped or (at.excluded > 0).any()), False
        )
        self.previous: Candidate | None = None
        self.incumbent = Incumbent()
        self.penalties = np.zeros((2, len(self.setup.blocks)))  # For a unit of each violation.
        self.calls_when_verified = 0

    @property
    def at(self) -> ModelAt:
        return self.candidate.at

    @property
    def x(self) -> Floats:
        return self.candidate.at.x

    def penalty(self, candidate: Candidate) -> float:
        if candidate.feasible:
            return 0.0
        return float(np.vdot(self.penalties, self.model.violations(candidate.at)))

    def merit(self, candidate: Candidate) -> float:
        at = candidate.at
        if np.isinf(at.model[self.setup.blocks.weight > 0]).any():
            return math.inf
        if not candidate.feasible and (self.model.pool.touching() & (at.excluded > 0)).any():
            return math.inf  # The violation is a guess.
        return self.model.estimate(at) + self.penalty(candidate)

    def upper_model(self) -> UpperModel:
        """What the known points prove here, if it is close enough to stand for the value."""
        setup, value = self.setup, self.model.objective(self.at, self.at.model)
        tolerance = min(setup.tolerance(value), DEFAULT_TOLERANCE * max(1, abs(value)))
        slack = UPPER_MODEL_SLACK * tolerance * setup.shares / np.maximum(setup.blocks.weight, TINY)
        return upper.interpolated(self.model.pool, setup.blocks, self.at, slack)

    def confirm(self, evaluation: Evaluation, region: Region) -> None:
        """Take in an evaluation of the centre itself."""
        self.previous = None
        self._move(self._settle(evaluation.at, evaluation.upper, evaluation.complete, region))
        self.reconsider()

    def advance(self, evaluation: Evaluation, region: Region) -> bool:
        """Take a serious step if the trial point looks better, and say so; else a null step."""
        best = self.incumbent
        self.refresh(region)
        trial = self._settle(evaluation.at, evaluation.upper, evaluation.complete, region)
        here, there = self.merit(self.candidate), self.merit(trial) + evaluation.unseen_error
        serious = there <= here + TIE * abs(here) and not np.array_equal(evaluation.at.x, self.x)
        serious |= trial.feasible and not self.candidate.feasible and self.incumbent is not best
        self.previous = self.candidate if serious and not trial.feasible else None
        if serious:
            self._move(trial)
        if trial.verified and self.incumbent.point is self.x:
            return serious
        return self.incumbent is not best if self.reconsider() else serious

    def reread(self) -> None:
        self.candidate = replace(self.candidate, at=self.model.pool.reread(self.at))

    def refresh(self, region: Region) -> None:
        """Read the cuts that have come since."""
        at = self.model.pool.reread(self.at)
        if self.candidate.verified or not self.candidate.feasible:
            self.candidate = replace(self.candidate, at=at)
        else:
            self.candidate = self._settle(at, upper.answered(self.model.pool, at), False, region)

    def reprice(self, violation_prices: Floats) -> None:
        """Twice a constraint's multiplier makes its penalty exact."""
        self.penalties = np.maximum(2 * violation_prices, self.penalties / 2)

    def reconsider(self) -> bool:
        """Go back to the incumbent, or to the last centre, if it now looks better."""
        best, point = self.incumbent.upper, self.incumbent.point
        if point is self.x and not self.previous:
            return False
        merit = self.merit(self.candidate)
        if self.previous:
            self.previous = replace(self.previous, at=self.model.pool.reread(self.previous.at))
        before = self.merit(self.previous) if self.previous else math.inf
        beaten = best + NOTICEABLE * self.setup.tolerance(best) < min(merit, before)
        if point is not None and point is not self.x and beaten:
            self.candidate = Candidate(self.model.at(point), True, True)
        elif self.previous and before < merit:
            self.candidate = self.previous
        else:
            return False
        self.previous = None
        return True

    def jump(self, x: Floats) -> None:
        proven = x is self.incumbent.point
        self.candidate, self.previous = Candidate(self.model.at(x), proven, proven), None

    def _move(self, candidate: Candidate) -> None:
        self.candidate = candidate
        if candidate.verified:
            self.calls_when_verified = self.model.oracles.calls

    def _settle(self, at: ModelAt, top: UpperModel, verified: bool, region: Region) -> Candidate:
        """Fit the epigraph columns to the values. A proven improvement becomes the incumbent."""
        setup, known = self.setup, np.isfinite(top.values)
        outside = ~known & ((at.excluded > 0) | verified)
        if outside.any() or np.isinf(at.model[setup.blocks.valued]).any():
            return Candidate(at, False, verified)
        if setup.any_capped:
            least = np.where(known, top.values + top.errors, self.model.curvature.guess(at))
            x, columns = setup.with_caps_raised(at.x), setup.blocks.epigraph[setup.capped]
            if len(setup.plain_caps) < len(columns):
                accuracy = NOTICEABLE * setup.tolerance(self.model.estimate(at))
                x = completed(setup, region, x, least, accuracy)
            if exceeds(least[setup.capped], x[columns], LEAST_SIZE * region.scale[columns]):
                return Candidate(at, False, verified)
            at = replace(at, x=x, closed_form=setup.program.closed_form(x))
        if known.all():
            value = self.model.objective(at, top.values + top.errors)
            if value < self.incumbent.upper:
                self.incumbent = Incumbent(value, at.x, top.values)
        return Candidate(at, True, verified)
