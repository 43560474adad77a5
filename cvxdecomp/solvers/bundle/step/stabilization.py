"""The stabilized master: the minimum of the cuts, held back by what they miss.

What holds it back comes from the answers alone: each block's curvature, and a proximal term. When
the cuts predict well both vanish, and the step goes all the way to their minimizer.
"""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.solution import Ending
from cvxdecomp.solvers.bundle.bound.lower_bound import EXACT, LowerBound
from cvxdecomp.solvers.bundle.master.assembly import assemble, with_curvature
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Failure, MasterProblem
from cvxdecomp.solvers.bundle.master.solver import MasterSolution, MasterSolver
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.step import detours
from cvxdecomp.solvers.bundle.step.centre import TIE, StabilityCentre
from cvxdecomp.solvers.bundle.step.evaluation import Evaluation
from cvxdecomp.solvers.bundle.step.in_out import InOut
from cvxdecomp.solvers.bundle.step.margins import Margins
from cvxdecomp.solvers.bundle.step.proximal import ProximalWeight
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.start import nearest_point
from cvxdecomp.solvers.bundle.step.tilts import Tilts
from cvxdecomp.solvers.bundle.step.trial import TrialPoint, rounded
from cvxdecomp.solvers.bundle.tolerances import LOOK

HELD_ACCURACY, FREE_ACCURACY = 1e-3, 1e-4  # Of the decrease. A step that is held back needs less.
SAMPLED_ACCURACY = 1e-2  # And less still on cuts that a sample has only begun to correct.
SLOPE_ACCURACY = 1e-9  # Of the tolerance. Near a smooth minimum the bound needs very exact slopes.
CURVED_ENOUGH = 0.1  # Curvature is used if this part of the blocks that just changed have some.
LAGGING = 0.3  # A step that promises less of the tolerance cannot close a wider gap,
LENGTHENING, MOST_LENGTHENINGS = 5, 6  # so the proximal weight is cut so much, so often.
KEPT = 0.5  # Of its decrease, by a step that is pulled back from the region's edge.
CORRECTIONS = 2  # Times that a step is linearized again before it is called.
LEAST_DECREASE = 1e-12  # Of the tolerance, so that ratios to it are finite.


class Stabilization:
    def __init__(
        self, model: BundleModel, masters: MasterSolver, centre: StabilityCentre, bound: LowerBound
    ) -> None:
        self.model, self.setup, self.masters = model, model.setup, masters
        self.centre, self.bound = centre, bound
        self.proximal, self.in_out = ProximalWeight(model), InOut()
        self.margins, self.tilts = Margins(model), Tilts(model)
        self.changed = np.zeros(len(self.setup.blocks), dtype=bool)  # By the last evaluation.
        self.solution: MasterSolution | None = None  # The last one.
        self.trial: TrialPoint | None = None

    @property
    def first(self) -> bool:
        """Whether the next trial point has only one answer a block to go on."""
        return self.trial is None and not self.model.warm

    @property
    def curved(self) -> bool:
        curvature = self.model.curvature
        if not curvature.found:
            return False
        return bool(curvature.curved[self.changed].sum() >= CURVED_ENOUGH * self.changed.sum())

    @property
    def constrained(self) -> bool:
        return self.margins.needed or bool(self.model.pool.touching().any())

    @property
    def plain(self) -> bool:
        """Whether the next trial point will be the cuts' minimizer."""
        return not (self.first or self.proximal.weight or self.curved or self.constrained)

    def decrease(self, problem: MasterProblem, solution: MasterSolution) -> float:
        """What the cuts promise at a solution."""
        change = problem.change(self.setup.program, solution.x - problem.centre)
        penalty = self.centre.penalty(self.centre.candidate)
        return max(penalty - change, LEAST_DECREASE * self.bound.tolerance)

    def solve(
        self,
        problem: MasterProblem,
        region: Region,
        cautious: bool = False,
        around: ModelAt | None = None,
        straight: bool = False,
    ) -> MasterSolution | None:
        """`problem` is the cutting-plane master around the centre, or else `around`.

        A `straight` master has no curvature, and a `cautious` one has no proximal term either.
        """
        bound, last = self.bound, self.solution
        stalled = bound.minimum is not None and bound.minimum.problem is problem and bound.stalled
        if curved := self.curved and not (cautious or straight):
            prices, by_slot = (
                (last.prices, last.by_slot) if last else (self.setup.blocks.weight, None)
            )
            problem = self.tilts.tilted(
                with_curvature(self.model, problem, around or self.centre.at, prices, by_slot)
            )
        held = self.proximal.weight and not cautious
        if held:
            problem = replace(problem, proximal=self.proximal.weight * self.proximal.metric(region))
        elif self.first or stalled:
            problem = self.tilts.pulled(problem, region, bound.gap)
        relative = HELD_ACCURACY if held or self.first else FREE_ACCURACY
        relative = SAMPLED_ACCURACY if self.model.sampling and held else relative
        absolute = (SLOPE_ACCURACY if curved else EXACT) * bound.tolerance
        expected = min(bound.gap, self.trial.decrease) if self.trial else bound.gap
        return self._within_margins(problem, region, Accuracy(relative, absolute, expected))

    def propose(
        self,
        problem: MasterProblem,
        region: Region,
        solution: MasterSolution | None,
        cautious: bool,
    ) -> TrialPoint | Ending:
        """With `cautious`, the cuts' minimizer and every block: slow, but sure to learn."""
        minimum = self.bound.minimum
        lowest = minimum.solution if minimum and minimum.problem is problem else None
        if self.model.pool.touching().any():
            gap = None if self.centre.incumbent.point is None else self.bound.gap
            solution = detours.central(self.masters, region, problem, gap)
        elif (
            lowest
            and minimum
            and minimum.exact
            and (self.plain or (cautious and not self.constrained))
        ):
            solution = lowest
        elif (solution := solution or self.solve(problem, region, cautious)) and not cautious:
            solution = self._lengthened(problem, region, solution)
            if self._may_stop_short() and (
                (decrease := self.decrease(problem, solution)) <= self.bound.tolerance
            ):
                self.in_out.promised = decrease
        solution = solution or lowest
        assert solution is not None
        solution = self._without_drift(problem, region, solution)
        trial = self._trial(problem, region, solution, lowest, cautious)
        if cautious or not self.curved:
            return trial
        # A step along a curved ridge leaves it (Maratos); curvature shows that with no call.
        for _ in range(CORRECTIONS):
            if isinstance(trial, Ending) or not self._climbs(trial):
                break
            there = assemble(self.model, trial.at, *region.bounds)
            if corrected := self.solve(there, region, around=trial.at):
                trial = self._trial(problem, region, corrected, lowest, cautious)
        if self._is_refuted(trial) and (straight := self.solve(problem, region, straight=True)):
            return self._trial(problem, region, straight, lowest, cautious)
        return trial

    def look(self, problem: MasterProblem, region: Region) -> TrialPoint | Ending:
        """A step that tests a bound which holds only within the region."""
        (lower, upper), minimum = region.hard_bounds, self.bound.minimum
        assert minimum is not None
        free = replace(problem, lower=lower - problem.centre, upper=upper - problem.centre)
        wanted = LOOK * self.bound.tolerance
        solution = detours.beyond(self.model, self.masters, region, free, minimum.solution, wanted)
        return self._trial(free, region, solution, None, cautious=True)

    def hold_back(self, x: Floats, region: Region) -> TrialPoint:
        """This trial point, and no longer steps than it until they prove safe."""
        assert self.solution is not None
        self.in_out.promised = 0.0
        trial = self._at(self.model.at(x), self.solution, None, cautious=True)
        self.proximal.hold_back(x - self.centre.x, trial.decrease, region)
        return trial

    def learn(
        self,
        trial: TrialPoint,
        evaluation: Evaluation,
        origin: ModelAt,
        region: Region,
        serious: bool,
    ) -> None:
        """Take in a step that began at `origin`."""
        self.margins.note(evaluation.at)
        self.tilts.learn(trial, self.bound.shrinkage)
        self.changed = evaluation.changed
        if not (trial.thorough or self.in_out.shortens):
            self.proximal.learn(trial, evaluation, origin, region, serious)
        self.in_out.learn(float(evaluation.cut_errors.sum()))

    def _may_stop_short(self) -> bool:
        held = self.proximal.weight and not (self.constrained or self.model.curvature.any_smooth)
        return bool(held and self.centre.candidate.feasible)

    def _climbs(self, trial: TrialPoint) -> bool:
        if not self.model.curvature.any_smooth:
            return False
        here = self.centre.merit(self.centre.candidate)
        return self._estimate(trial.at, trial.expected) > here + 10 * TIE * abs(here)

    def _is_refuted(self, trial: TrialPoint | Ending) -> bool:
        """Kinks that pass for curvature may lead to a point which the cuts already rule out."""
        if isinstance(trial, Ending):
            return False
        here = self.centre.merit(self.centre.candidate)
        return self.model.objective(trial.at, trial.at.model) > here + trial.tolerance

    def _estimate(self, at: ModelAt, expected: Floats) -> float:
        return self.model.objective(at, np.where(self.model.curvature.smooth, expected, at.model))

    def _without_drift(
        self, problem: MasterProblem, region: Region, solution: MasterSolution
    ) -> MasterSolution:
        """Along a level ray the point would follow the region out, and lose its digits there."""
        held = self.proximal.weight or self.model.pool.touching().any()
        if held or not region.is_crowded_by(solution.x):
            return solution
        decrease = self.decrease(problem, solution)
        pulled = self.tilts.pulled(problem, region, decrease, spread=0.0)
        accuracy = Accuracy(FREE_ACCURACY, EXACT * self.bound.tolerance, decrease)
        nearer = self._within_margins(pulled, region, accuracy)
        if not nearer or region.is_crowded_by(nearer.x):
            return solution
        return nearer if self.decrease(problem, nearer) >= KEPT * decrease else solution

    def _lengthened(
        self, problem: MasterProblem, region: Region, solution: MasterSolution
    ) -> MasterSolution:
        """Smooth blocks need no longer steps: their slopes vanish, and the gap with them."""
        for _ in range(0 if self.model.curvature.any_smooth else MOST_LENGTHENINGS):
            least = LAGGING * self.bound.tolerance
            if not (self.proximal.weight and self.decrease(problem, solution) <= least):
                break
            self.solution = solution
            self.proximal.weight /= LENGTHENING
            solution = self.solve(problem, region) or solution
        return solution

    def _within_margins(
        self, problem: MasterProblem, region: Region, accuracy: Accuracy
    ) -> MasterSolution | None:
        bound, cuts = self.bound, problem.feasibility
        last = self.solution or (bound.minimum.solution if bound.minimum else None)
        errors = 2 * self.model.pool.errors * self.setup.capped
        slack = cuts.slack - errors[cuts.blocks] * ~problem.outside
        # A wide margin can make a constraint bind that the cuts' minimizer gives no price.
        prices = np.maximum(self.centre.penalties, 2 * last.violation_prices if last else 0.0)
        for margins in self.margins.attempts(prices, bound.gap, accuracy.expected, bound.tolerance):
            moved = replace(cuts, slack=slack - margins[problem.violated])
            narrowed = replace(problem, feasibility=moved)
            found = self.masters.solve(narrowed, last, accuracy, region.extent, insist=False)
            if not isinstance(found, Failure):
                return found
            self.margins.failed(margins)
        found = self.masters.solve(problem, last, accuracy, region.extent)
        return None if isinstance(found, Failure) else found

    def _trial(
        self,
        problem: MasterProblem,
        region: Region,
        solution: MasterSolution,
        lowest: MasterSolution | None,
        cautious: bool,
    ) -> TrialPoint | Ending:
        setup, gap, x = self.setup, self.bound.gap, self.in_out.point(problem.centre, solution.x)
        if not (solution.iterate.checked or setup.satisfies(x, region.scale)):
            if isinstance(nearest := nearest_point(setup, region, problem, x), Ending):
                return nearest
            x = nearest
        skipping = len(setup.blocks) > 1 and not cautious
        decrease = min(self.decrease(problem, solution), gap) if skipping else 0.0
        decrease *= self.in_out.part if self.in_out.shortens else 1.0
        last = self.trial.at.x if self.trial else problem.centre
        x = rounded(setup, region, problem, setup.with_caps_raised(x), last, decrease, gap)
        return self._at(
            self.model.at(x), solution, None if lowest is solution else lowest, cautious
        )

    def _at(
        self, at: ModelAt, solution: MasterSolution, lowest: MasterSolution | None, cautious: bool
    ) -> TrialPoint:
        model, centre, bound = self.model, self.centre, self.bound
        expected = model.curvature.guess(at, kinked=self.curved)
        here = model.estimate(centre.at) + centre.penalty(centre.candidate)
        decrease = max(
            abs(here - self._estimate(at, expected)), here - model.objective(at, at.model)
        )
        self.solution, self.trial = (
            solution,
            TrialPoint(
                at,
                expected,
                max(
                    decrease if cautious else min(decrease, bound.gap),
                    LEAST_DECREASE * bound.tolerance,
                ),
                bound.gap,
                bound.tolerance,
                np.maximum(solution.prices, (lowest or solution).prices),
                np.maximum(solution.violation_prices, (lowest or solution).violation_prices)[1],
                solution.by_slot,
                lowest.x if lowest else None,
                thorough=cautious,
                whole=self.first or cautious,
            ),
        )
        return self.trial
