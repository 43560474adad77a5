"""The loop of the bundle method.

Each round takes a trial point from the stabilized master, chooses the blocks to call there, takes a
serious or a null step, raises the lower bound, and applies the termination test. See Hiriart-Urruty
and Lemaréchal (1993, chapter XV) for the scheme, and docs/method.md for this form of it.
"""

import math
import time
from contextlib import suppress

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.certificates import CANCELLED
from cvxdecomp.core.solution import UNBOUNDED, Duals, Ending
from cvxdecomp.errors import LimitReached, OracleError, Overflow, Unsolved
from cvxdecomp.solvers.bundle.bound.lower_bound import Around, LowerBound
from cvxdecomp.solvers.bundle.master.assembly import assemble
from cvxdecomp.solvers.bundle.master.problem import Failure, MasterProblem
from cvxdecomp.solvers.bundle.master.solver import MasterSolution, MasterSolver
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.step.centre import StabilityCentre
from cvxdecomp.solvers.bundle.step.evaluation import NEGLIGIBLE, IncrementalEvaluation
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.retreat import Retreat
from cvxdecomp.solvers.bundle.step.stabilization import Stabilization
from cvxdecomp.solvers.bundle.step.start import nearest_point
from cvxdecomp.solvers.bundle.step.trial import TrialPoint
from cvxdecomp.solvers.bundle.step.verification import Verification
from cvxdecomp.solvers.bundle.termination import TerminationTest
from cvxdecomp.solvers.bundle.terms.components import Components
from cvxdecomp.solvers.bundle.tolerances import FAR_OUT, FARTHEST


class Loop:
    """Owns the state. Each stage changes only itself, and only when told to here."""

    problem: MasterProblem  # The cutting-plane master around the centre.

    def __init__(self, setup: Setup, components: Components, region: Region, x: Floats) -> None:
        self.setup, self.region, masters = setup, region, MasterSolver(setup)
        self.model = model = BundleModel(setup, components)
        self.centre = centre = StabilityCentre(model, x)
        self.bound = bound = LowerBound(model, masters)
        self.stabilization = Stabilization(model, masters, centre, bound)
        self.evaluation = IncrementalEvaluation(model)
        self.verification = Verification(model, centre)
        self.test = TerminationTest(model, centre, bound)
        self.retreat = Retreat(centre)
        self.solution: MasterSolution | None = None  # Of this round's stabilized master, if solved.
        self.planned = False

    def start(self) -> Ending | None:
        """Evaluate the start, unless that takes a sweep and earlier cuts can do without it."""
        if (room := self.verification.room_at_the_start()) is not None:
            self._evaluate_centre(room)
        if self.region.confines and not self.model.warm:
            problem = assemble(self.model, self.centre.at, *self.region.bounds)
            tolerance = self.setup.tolerance(problem.value)
            self.region = self.region.fitted(problem.value, problem.steepness(), tolerance)
        return self._plan(informative=True)

    def explore(self) -> Ending | None:
        model, centre = self.model, self.centre
        trial = self._trial_point()
        if isinstance(trial, Ending):
            return trial if centre.incumbent.point is None else self._stalled()
        if self.test.is_timid(trial, self.region):
            if ending := self.test.outgrow(self.region):
                return ending
            self.region = self.region.widened(self.region.gauge(trial.at.x))
            return self._plan(informative=True)
        model.pool.credit(trial.multipliers)
        try:
            evaluation = self.evaluation.evaluate(trial, self.region.extent)
            self.retreat.check_errors(trial, evaluation)
        except Overflow as overflow:
            return self.test.check_overflow(trial, overflow) or self._back(trial.at.x, overflow)
        retreated = self.retreat.end()
        model.borrow(centre.at, NEGLIGIBLE * trial.scale)
        centre.reread()
        origin, serious = centre.at, centre.advance(evaluation, self.region)
        self.stabilization.learn(trial, evaluation, origin, self.region, serious)
        if self.test.looking and not self.test.count_look(evaluation.at, self.region):
            self.region = self.region.widened(self.region.gauge(trial.at.x))
        # A short step that gains has shown how far it is safe to go.
        informative = evaluation.informative or (
            retreated and serious and trial.decrease > trial.tolerance
        )
        # Most often the last bound is enough.
        return self.test.check_bracket(self.region) or self._plan(informative)

    def verify(self) -> Ending | None:
        """Call the blocks that were skipped at the centre, which makes it an upper bound."""
        closing = self.bound.gap <= self.test.goal() and not self.verification.near_a_limit()
        try:
            news = self._evaluate_centre(
                self.bound.tolerance - self.bound.gap if closing else math.inf
            )
        except Overflow as overflow:
            return self._back(self.centre.x, overflow)
        return self.test.check_bracket(self.region) or self._plan(news)

    def verification_is_due(self) -> bool:
        candidate = self.centre.candidate
        if candidate.verified or not candidate.feasible or self.retreat.point is not None:
            return False
        ending = self.bound.gap <= self.test.goal() or self.test.out_of_patience()
        return ending or self.verification.is_due(self.region)

    def conclude(self) -> None:
        """Prove what the last stabilized master can, in case the solve was cut short."""
        current = (
            self.problem.clock == self.model.pool.clock and self.problem.centre is self.centre.x
        )
        if self.solution and current:
            around = Around(self.centre.at, self.region, self.problem)
            self.bound.consider(around, self.solution, self.problem.value, math.inf)

    def duals(self, polish: bool) -> Duals | None:
        """Those behind the bound, without the region's. Only an exact master's are sharp."""
        setup, minimum = self.setup, self.bound.minimum
        if (solution := self.bound.proof or (minimum.solution if minimum else None)) is None:
            return None
        program = setup.program
        constrained = len(program.limits) or setup.any_capped or self.model.pool.refusals
        if polish and constrained and not (minimum and minimum.exact):
            self.centre.reread()
            problem = assemble(self.model, self.centre.at, *self.region.bounds)
            with suppress(LimitReached):
                found = self.bound.minimize(problem, self.region, True)
                solution = solution if isinstance(found, Failure) else found.solution
        iterate = solution.iterate
        declared = np.isfinite(np.where(iterate.bounds > 0, program.upper, program.lower))
        return Duals(iterate.rows, np.where(declared, iterate.bounds, 0.0))

    def _trial_point(self) -> TrialPoint | Ending:
        if self.retreat.point is not None:
            return self.stabilization.hold_back(self.retreat.point, self.region)
        if self.test.looking:
            return self.stabilization.look(self.problem, self.region)
        return self.stabilization.propose(
            self.problem, self.region, self.solution, self.test.cautious
        )

    def _evaluate_centre(self, room: float) -> bool:
        centre, gap = self.centre, self.bound.gap if self.planned else 0.0
        centre.reread()
        top, extent = centre.upper_model(), self.region.extent
        evaluation = self.evaluation.complete(centre.at, top, gap, extent, room)
        centre.confirm(evaluation, self.region)
        self.stabilization.margins.note(evaluation.at)
        return evaluation.informative

    def _plan(self, informative: bool) -> Ending | None:
        """Solve the next masters, raise the lower bound, and test for the end."""
        centre, test, began = self.centre, self.test, time.monotonic()
        centre.reread()
        self.region = self._following()
        self.model.curvature.refit(centre.at, self.region.extent)
        ending = self._solve_masters()
        if not ending and not centre.candidate.feasible and centre.reconsider():  # At new prices.
            ending = self._solve_masters()
        if ending := ending or test.check(self.region):
            return ending
        test.record(self.region, informative)
        self.verification.planning_time = time.monotonic() - began
        return (
            self._stalled() if test.out_of_patience() and not self.verification_is_due() else None
        )

    def _following(self) -> Region:
        """The region, grown if it crowds the centre or the feasible set."""
        centre, region = self.centre, self.region
        if centre.candidate.feasible and (centre.candidate.verified or self.model.sampling):
            return region.following(centre.x)
        if centre.incumbent.point is None and region.confines and self.model.pool.touching().any():
            # Such cuts never leave the region empty, however far away their set is.
            problem = assemble(self.model, centre.at, *region.bounds)
            if not isinstance(
                x := nearest_point(self.setup, region, problem, region.origin), Ending
            ):
                return region.following(x)
        return region

    def _solve_masters(self) -> Ending | None:
        """The stabilized master, and the cutting-plane master if its point or bound can matter."""
        centre, bound, stabilization, test = self.centre, self.bound, self.stabilization, self.test
        self.model.pool.credit_active(centre.at)
        self.problem = problem = assemble(self.model, centre.at, *self.region.bounds)
        self.solution, self.planned, decrease = None, True, math.inf
        around = Around(centre.at, self.region, problem)
        bound.begin_round(problem, self.region)
        exact = stabilization.plain or test.struggling
        if not (exact or stabilization.constrained or test.looking or bound.minimum is None):
            self.solution = stabilization.solve(problem, self.region)
        if self.solution:
            centre.reprice(self.solution.violation_prices)
            value = problem.value + centre.penalty(centre.candidate)
            bound.consider(around, self.solution, value, test.goal())
            decrease = stabilization.decrease(problem, self.solution)
            if value - bound.everywhere <= test.goal() or not bound.is_due(problem, decrease):
                return None
        minimum = bound.minimize(problem, self.region, exact)
        if isinstance(minimum, Failure):
            return self._recover(minimum)
        centre.reprice(minimum.solution.violation_prices)
        self.model.pool.credit(minimum.solution.by_slot)
        value = problem.value + centre.penalty(centre.candidate)
        bound.prove(around, value, decrease, stuck=test.idle >= 1)
        return None

    def _recover(self, failure: Failure) -> Ending | None:
        """The cutting-plane master has no minimum in the region."""
        if failure is Failure.UNBOUNDED:
            return Ending(UNBOUNDED)
        if self.solution:
            return None  # The stabilized master still gives a step.
        if self.centre.incumbent.point is not None:
            return self._stalled()
        x = nearest_point(self.setup, self.region, self.problem, self.centre.x)
        if isinstance(x, Ending):
            return x
        self.region = self.region.following(x)
        if not self.region.streak and np.array_equal(x, self.centre.x):
            return self._stalled()
        self.centre.jump(x)  # The feasible points were outside the region, or too few to find.
        self.region = self.region if self.region.streak else self.region.widened()
        return self._solve_masters() if self.test.retry() else self._stalled()

    def _back(self, x: Floats, overflow: Overflow) -> Ending | None:
        if self.retreat.begin(x, overflow, self.region):
            return None
        if isinstance(overflow, Unsolved) and self.centre.incumbent.point is not None:
            return self._stalled()
        raise overflow

    def _stalled(self) -> Ending:
        if isinstance(overflow := self.retreat.overflow, Unsolved):
            return self.test.stalled(str(overflow))
        if overflow and not self.test.closed_within:
            raise overflow  # The minimum is at the edge of where a callback is finite.
        if not self.test.closed_within and self._falls_far_out():
            return Ending(UNBOUNDED)
        return self.test.stalled()

    def _falls_far_out(self) -> bool:
        """Rounding may stop the masters on their way out, so two points are called without them."""
        centre, region = self.centre, self.region
        if (ray := self.test.way_out(region, FAR_OUT)) is None:
            return False
        step = ray * max(FARTHEST * region.unit, region.radius)
        terms = float(self.problem.steepness() @ np.abs(step))
        before = centre.candidate, centre.incumbent, region
        for _ in range(2):
            best = centre.incumbent
            assert best.point is not None
            centre.jump(best.point + step)
            self.region = self.region.following(centre.x)
            with suppress(OracleError):  # No callback need work so far out.
                self._evaluate_centre(math.inf)
            # Along a level ray, a callback's rounding alone would seem a gain.
            if best.upper - centre.incumbent.upper <= max(self.bound.tolerance, CANCELLED * terms):
                centre.candidate, centre.incumbent, self.region = before
                return False
        return True
