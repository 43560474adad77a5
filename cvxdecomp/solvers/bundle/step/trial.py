"""A trial point, and what the model expects there."""

from dataclasses import dataclass

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.solvers.bundle.master.problem import MasterProblem
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.step.region import Region

ROUNDING_BUDGET = 0.01  # The part of the predicted decrease that undoing small moves may cost.
INSET = 1e-13  # Of a column's size. Just inside its bounds, x log x still has a slope.


@dataclass(frozen=True)
class TrialPoint:
    at: ModelAt
    expected: Floats  # Each block's value there, by its cuts and its curvature.
    decrease: float  # The predicted decrease.
    gap: float
    tolerance: float
    prices: Floats  # What a unit of each block's value costs,
    distance_prices: Floats  # and a unit of distance from its domain.
    multipliers: list[Floats]  # Of the master that chose it, by slot.
    lowest: Floats | None  # The cuts' minimizer, if that is known and is another point.
    thorough: bool  # Call every block that has no answer here.
    whole: bool  # Do not give up on the point halfway.

    @property
    def scale(self) -> float:
        """What errors are measured against."""
        return max(self.decrease, self.tolerance)


def rounded(
    setup: Setup,
    region: Region,
    problem: MasterProblem,
    x: Floats,
    last: Floats,
    decrease: float,
    gap: float,
) -> Floats:
    """Undo moves too small to matter, so that blocks keep arguments that they have answered."""
    program, cuts = setup.program, problem.feasibility
    inset = INSET * np.minimum(region.scale, program.upper - program.lower)
    lower, upper = program.lower + inset, program.upper - inset
    moved = np.minimum(np.maximum(x, lower), upper)
    if decrease and ROUNDING_BUDGET:
        force = np.maximum(problem.steepness(), gap / len(x) / region.extent)
        near = ROUNDING_BUDGET * decrease / len(x) / force
        for anchor in last, problem.centre, lower, upper:
            moved = np.where(np.abs(x - anchor) <= near, anchor, moved)
    if not (len(cuts.slack) or len(program.limits) or setup.any_capped):
        return moved
    tied = cuts.rows.magnitudes.combination(np.ones(len(cuts.slack))) > 0
    tied[setup.plain_caps] = True
    if tied.any() or not (program.cones.polyhedral and setup.satisfies(moved, 0 * x)):
        tied[program.rows.indices] = True
    return np.where(tied, x, moved)
