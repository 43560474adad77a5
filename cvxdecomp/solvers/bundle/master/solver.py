"""Solves master problems, each warm from the one before."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.solvers.bundle.master import conic
from cvxdecomp.solvers.bundle.master.newton import Newton
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Cuts, Failure, Iterate, MasterProblem
from cvxdecomp.solvers.bundle.model.groups import flatten, widened
from cvxdecomp.solvers.bundle.setup import Setup


@dataclass(frozen=True)
class MasterSolution:
    """A master's solution, with its multipliers by slot so that they outlive the master."""

    x: Floats
    iterate: Iterate
    by_slot: list[Floats]  # A cut's share of its block, or a feasibility cut's multiplier.
    prices: Floats  # Of a unit of each block's value. A set's value is the distance to it.
    violation_prices: Floats  # Of a unit of each of `BundleModel.violations`.


class MasterSolver:
    def __init__(self, setup: Setup) -> None:
        self.setup, program = setup, setup.program
        self.newton: Newton | None = None
        if program.cones.polyhedral:
            self.newton = Newton(program, setup.structure, setup.settings.deadline)

    def solve(
        self,
        problem: MasterProblem,
        last: MasterSolution | None,
        accuracy: Accuracy,
        extent: Floats,
        insist: bool = True,
    ) -> MasterSolution | Failure:
        """Without `insist`, a lost Newton path is a failure, and Clarabel is not asked why."""
        if self.newton:
            start = self._start(problem, last)
            if iterate := self.newton.solve(problem.opened(extent), start, accuracy, extent):
                return self.solution(problem, iterate)
            if not insist:
                return Failure.NUMERICAL
        return self.solve_conic(problem, accuracy, extent)

    def solve_conic(
        self, problem: MasterProblem, accuracy: Accuracy, extent: Floats
    ) -> MasterSolution | Failure:
        iterate = conic.solve(self.setup, problem.opened(extent), accuracy, extent)
        if problem.flats and isinstance(iterate, Failure):  # Only the cuts themselves can refute.
            iterate = conic.solve(self.setup, replace(problem, flats=None), accuracy, extent)
        return iterate if isinstance(iterate, Failure) else self.solution(problem, iterate)

    def solution(self, problem: MasterProblem, iterate: Iterate) -> MasterSolution:
        program, chosen = self.setup.program, problem.cuts.chosen
        by_slot = [np.zeros(chosen[number].shape) for number in range(len(chosen))]
        _scatter(by_slot, problem.cuts, iterate.cuts)
        prices, count = program.blocks.weight, len(program.blocks)
        violation_prices = np.zeros((2, count))
        if len(iterate.feasibility):
            _scatter(by_slot, problem.feasibility, iterate.feasibility)
            np.add.at(violation_prices, problem.violated, iterate.feasibility)
            prices = prices + np.where(program.blocks.valued, *violation_prices)
        x = np.minimum(np.maximum(problem.centre + iterate.step, program.lower), program.upper)
        return MasterSolution(x, iterate, by_slot, prices, violation_prices)

    def _start(self, problem: MasterProblem, last: MasterSolution | None) -> Iterate:
        if last is None:
            slacks = problem.cuts.slack, problem.feasibility.slack, problem.row_slack
            cuts, feasibility, rows = (np.zeros(len(slack)) for slack in slacks)
            return Iterate(0 * problem.centre, cuts, feasibility, rows, 0 * problem.centre)
        cuts, feasibility = (
            _gather(last.by_slot, own) for own in (problem.cuts, problem.feasibility)
        )
        if problem.flats:
            feasibility = feasibility * ~problem.flats.replaced
        return Iterate(
            last.x - problem.centre, cuts, feasibility, last.iterate.rows, last.iterate.bounds
        )


def _scatter(by_slot: list[Floats], cuts: Cuts, multipliers: Floats) -> None:
    used = 0
    for number, chosen in cuts.chosen.items():
        by_slot[number][chosen] = multipliers[used : (used := used + int(chosen.sum()))]


def _gather(by_slot: list[Floats], cuts: Cuts) -> Floats:
    parts = [widened(by_slot[number], own.shape)[own] for number, own in cuts.chosen.items()]
    return flatten(parts)
