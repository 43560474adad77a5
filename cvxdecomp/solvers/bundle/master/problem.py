"""A master problem, in the step d from the stability centre, and its solution.

    minimize    d' (P + diag(proximal) + metrics) d / 2 + gradient' d + sum(z)
    subject to  cuts @ d - z[block] <= cuts' slack
                feasibility @ d <= feasibility slack
                row_slack - program.rows @ d in the cones
                lower <= d <= upper

Each weighted block has one epigraph variable z, which its cuts bound from below. Feasibility cuts
are those of sets, of domains and of blocks with an epigraph column in x. Measuring from the centre
keeps large constants out of the arithmetic, so the objective is the change in the model. With no
proximal term and no metrics this is the cutting-plane master of Kelley (1960).
"""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.program import Program
from cvxdecomp.solvers.bundle.master.flats import Flats
from cvxdecomp.solvers.bundle.master.rows import Rows, Slab
from cvxdecomp.solvers.bundle.model.metric import Metric


@dataclass(frozen=True)
class Cuts:
    """Rows in x, and the pool's slots that they came from. The stack's rows come first."""

    rows: Rows
    slack: Floats
    blocks: Ints  # The block of each row. Those of one block are consecutive.
    chosen: dict[int, Bools]  # By group, in row order: the (blocks, slots) that are rows.
    stack: Slab
    local: dict[int, Floats]  # By local group: its rows, in their blocks' unknowns.

    @cached_property
    def starts(self) -> Ints:
        """The first row of each block, and the number of rows."""
        edges = np.ones(len(self.blocks) + 1, dtype=bool)
        edges[1:-1] = self.blocks[1:] != self.blocks[:-1]
        return np.flatnonzero(edges)

    @cached_property
    def counts(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def sums(self, per_row: Floats) -> Floats:
        return np.add.reduceat(per_row, self.starts[:-1])

    def shares(self, weights: Floats) -> Floats:
        """Positive weights, scaled to sum to one in each block."""
        return weights / self.sums(weights).repeat(self.counts)

    def largest(self, per_row: Floats) -> Ints:
        """The row of each block at which this is largest."""
        if len(self.counts) == 1:
            return np.array([per_row.argmax()])
        owner = np.arange(len(self.counts)).repeat(self.counts)
        return np.lexsort((-per_row, owner))[self.starts[:-1]]

    def heights(self, step: Floats) -> Floats:
        """Of each block's highest cut."""
        return np.maximum.reduceat(self.rows.times(step) - self.slack, self.starts[:-1])

    def depths(self, step: Floats) -> Floats:
        """How far each cut is below its block's highest."""
        heights = self.rows.times(step) - self.slack
        return np.maximum.reduceat(heights, self.starts[:-1]).repeat(self.counts) - heights

    def among(self, kept: Bools) -> "Cuts":
        """These rows of a stack on all the columns. They no longer know their slots."""
        rows = Rows([stack := Slab(self.stack.matrix[kept])], self.rows.dim)
        return Cuts(rows, self.slack[kept], self.blocks[kept], {}, stack, {})


@dataclass(frozen=True)
class MasterProblem:
    centre: Floats
    clock: int  # The pool's.
    value: float  # Of the model at the centre.
    gradient: Floats
    cuts: Cuts
    feasibility: Cuts
    row_slack: Floats
    lower: Floats
    upper: Floats
    outside: Bools  # The feasibility cuts that measure a distance. The others bound an epigraph.
    flats: Flats | None = None
    tilt: Floats | float = 0.0  # The part of the gradient that is not the closed form's.
    proximal: Floats | None = None
    metrics: dict[int, tuple[Ints, Metric]] | None = None  # By group: the places, and their metric.
    barrier: float = 0.0  # The weight of a logarithmic barrier on feasibility cuts and boxes.

    @property
    def violated(self) -> tuple[Ints, Ints]:
        """The place of each feasibility cut among `BundleModel.violations`."""
        return self.outside.astype(np.intp), self.feasibility.blocks

    def tilted(self, slope: Floats) -> "MasterProblem":
        return replace(self, gradient=self.gradient + slope, tilt=self.tilt + slope)

    def opened(self, extent: Floats) -> "MasterProblem":
        """With the cuts that the flats replace moved out of the way."""
        if self.flats is None:
            return self
        cuts = self.feasibility
        slack = np.abs(cuts.slack) + cuts.rows.magnitudes.times(extent)
        slack = np.where(self.flats.replaced, slack, cuts.slack)
        return replace(self, feasibility=replace(cuts, slack=slack))

    def steepness(self) -> Floats:
        """A typical size for the objective's slope in each column."""
        equal = self.cuts.shares(np.ones(len(self.cuts.slack)))
        return np.abs(self.gradient) + self.cuts.rows.magnitudes.combination(equal)

    def change(self, program: Program, step: Floats) -> float:
        """How the cuts and the closed-form part change in this step."""
        bend = step @ (program.quadratic @ step) / 2 if program.quadratic.nnz else 0.0
        return float(self.gradient @ step + bend + self.cuts.heights(step).sum())


@dataclass(frozen=True)
class Iterate:
    """A step and its multipliers."""

    step: Floats
    cuts: Floats
    feasibility: Floats
    rows: Floats
    bounds: Floats  # Positive at an upper bound, negative at a lower one.
    polished: "Iterate | None" = None  # Other multipliers, which may prove more.
    checked: bool = False  # The point has passed the check of the closed-form rows.
    proven: float | None = None  # A bound on the conic program, if it was solved as one.


class Accuracy(NamedTuple):
    """Stop at a duality gap of `relative` times the decrease, or at `absolute` if that is more."""

    relative: float
    absolute: float
    expected: float  # A guess of the decrease, which sets where the path starts.
    certifying: bool = False  # The multipliers are to give a bound.
    faint: bool = False  # The step is to follow slopes far fainter than the kinks beside them.

    def goal(self, decrease: float) -> float:
        return max(self.relative * decrease, self.absolute)


class Failure(Enum):
    INFEASIBLE = "infeasible"  # Within the master's bounds, by a checked certificate.
    UNBOUNDED = "unbounded"  # By a checked ray.
    NUMERICAL = "numerical"
