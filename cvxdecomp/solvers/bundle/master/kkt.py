"""The Newton system of a master problem.

Write the inequalities as A d - E z + s = b, where E marks each cut's block, and the equalities as
C d = c. With multipliers l and v, and H for the objective's Hessian, the KKT conditions are

    H d + g + A' l + C' v = 0,    E' l = 1,    A d - E z + s = b,    C d = c,    s l = mu.

Linearizing the last and the third gives dl = u + W (A dd - E dz), with the weights W = l / s and a
known u. Then E' dl = -excess fixes each block's dz as the W-weighted mean of its rows' changes,
plus a known part. What remains is

    [ H + A' (W - W E (E' W E)^-1 E' W) A    C' ] [ dd ]
    [ C                                      0  ] [ dv ]  =  right-hand side.

A long inequality and a mixed argument would each fill this matrix, so they keep unknowns of their
own. The unknowns are the step, the mixed arguments, and the multipliers of the equalities, of the
mixed arguments' definitions and of the long inequalities. The stack is added as a dense block, or
left to `CutSpace` if its rows are fewer than its columns.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Floats, Ints, pairs_within
from cvxdecomp.solvers.bundle.master.cut_space import CutSpace
from cvxdecomp.solvers.bundle.master.factor import Factored, Pattern
from cvxdecomp.solvers.bundle.master.hessian import Hessian
from cvxdecomp.solvers.bundle.master.problem import MasterProblem
from cvxdecomp.solvers.bundle.master.rows import Rows
from cvxdecomp.solvers.bundle.master.schur import LocalSchur, StackSchur
from cvxdecomp.solvers.bundle.master.structure import LONG_ROW, Structure

MIXED_PIVOT = 1e-8  # A flat block would leave its mixed argument without one.
MOST_FAINT_ROWS = 1000
CUT_SPACE_OVERHEAD = 64  # Its extra NumPy calls cost as much as a stack of so many columns.


class Skeleton:
    """The sparse part's positions and constants, which outlast a master while its rows do."""

    def __init__(
        self,
        structure: Structure,
        quadratic: sp.csr_array,
        rows: sp.csr_array,
        equalities: sp.csr_array,
        with_stack: bool,
    ) -> None:
        self.quadratic, self.rows = quadratic, rows
        dim, primal, redundant = structure.dim, structure.unknowns, equalities.shape[0]
        lengths = np.diff(rows.indptr)
        self.long = np.flatnonzero(lengths > LONG_ROW)
        self.pair_row, left, right = pairs_within(rows.indptr, np.flatnonzero(lengths <= LONG_ROW))
        self.pair_value = rows.data[left] * rows.data[right]
        positions = [LocalSchur.positions(part) for part in structure.local.values()]
        positions.append((rows.indices[left], rows.indices[right]))
        positions.append((np.repeat(np.arange(dim), np.diff(quadratic.indptr)), quadratic.indices))
        self.size = primal + redundant + (primal - dim) + len(self.long)
        self.constants = quadratic.data
        if self.size > dim:
            ties, mixed = (
                sp.vstack([equalities, structure.mixing, rows[self.long]], "coo"),
                np.arange(primal - dim),
            )
            tie_rows = primal + np.concatenate([ties.row, redundant + mixed])
            tie_columns = np.concatenate([ties.col, dim + mixed])
            values = np.concatenate([ties.data, -np.ones(len(mixed))])
            positions += [(tie_rows, tie_columns), (tie_columns, tie_rows)]
            self.constants = np.concatenate([quadratic.data, values, values])
        first, second = (
            np.concatenate(side).astype(np.intp) for side in zip(*positions, strict=True)
        )
        block = structure.columns if with_stack else structure.columns[:0]
        self.pattern = Pattern(first, second, block, self.size, primal, redundant)


class Change(NamedTuple):
    step: Floats
    epigraph: Floats
    equalities: Floats
    heights: Floats  # A dd - E dz, for every inequality.


def in_cut_space(
    structure: Structure, problem: MasterProblem, hessian: Hessian, faint: bool
) -> bool:
    """Whether the stack is better factored on the side of its rows.

    Only that side keeps a `faint` curvature, which a kink's weight would round away.
    """
    height = problem.cuts.stack.matrix.shape[0]
    rank = height - np.searchsorted(problem.cuts.starts, height) + len(hessian.signs)
    rank += problem.feasibility.stack.matrix.shape[0]
    if faint and len(structure.columns) and rank < MOST_FAINT_ROWS:
        return True
    return not structure.dense or bool(rank < len(structure.columns) - CUT_SPACE_OVERHEAD)


class KKT:
    """For one master. Inequalities run: cuts, feasibility cuts, the program's rows, bounds."""

    def __init__(
        self,
        structure: Structure,
        skeleton: Skeleton,
        problem: MasterProblem,
        hessian: Hessian,
        inequalities: Rows,
        cut_space: bool,
    ) -> None:
        self.structure, self.skeleton, self.hessian = structure, skeleton, hessian
        self.cuts, self.inequalities = problem.cuts, inequalities
        cuts, stack, feasibility = (
            problem.cuts,
            problem.cuts.stack.matrix,
            problem.feasibility.stack.matrix,
        )
        self.on_cuts, self.stacked = slice(len(cuts.slack)), slice(stack.shape[0])
        self.stacked_feasibility = slice(len(cuts.slack), len(cuts.slack) + feasibility.shape[0])
        first = self.stacked_feasibility.stop
        self.sparse = slice(first, first + skeleton.rows.shape[0])
        self.stacked_blocks = slice(int(np.searchsorted(cuts.starts, stack.shape[0])))
        starts = cuts.starts[: self.stacked_blocks.stop + 1]

        self.cut_space: CutSpace | None = None
        self.schur: StackSchur | None = None
        factors = hessian.factors.matrix
        if cut_space:
            self.cut_space = CutSpace(
                stack,
                starts,
                [feasibility, factors],
                hessian.signs,
                structure.selection if skeleton.size == structure.dim else structure.columns,
            )
        elif len(structure.columns):
            metric = hessian.low_rank() if len(hessian.signs) else None
            self.schur = StackSchur(stack, starts, feasibility, metric)
        self.local: list[tuple[slice, LocalSchur]] = []
        used = self.stacked.stop
        for number, slopes in cuts.local.items():
            given = (
                structure.local[number],
                cuts.chosen[number],
                slopes,
                (problem.metrics or {}).get(number),
            )
            self.local.append((slice(used, used := used + len(slopes)), LocalSchur(*given)))

    def curve(self, step: Floats) -> Floats:
        """H times a step."""
        product, mixing = self.hessian.times(step), self.structure.mixing
        for _, part in self.local:
            if part.metrics is not None and mixing.shape[0]:
                lifted = part.curve(np.concatenate([step, mixing @ step]))
                product += lifted[: len(step)] + lifted[len(step) :] @ mixing
            elif part.metrics is not None:
                product += part.curve(step)
        return product

    def factor(self, weights: Floats, barrier: Floats) -> None:
        """`barrier` is what the bounds add to the diagonal."""
        structure, skeleton = self.structure, self.skeleton
        self.weights, self.totals = weights, self.cuts.sums(weights[self.on_cuts])
        diagonal, on_rows = barrier + self.hessian.diagonal, weights[self.sparse]
        if skeleton.size > structure.dim:
            mixed = (
                MIXED_PIVOT / (structure.mixing**2 @ (1 / diagonal)) if structure.mixing.nnz else []
            )
            exact = np.zeros(skeleton.size - structure.unknowns - len(skeleton.long))
            diagonal = np.concatenate([diagonal, mixed, exact, -1 / on_rows[skeleton.long]])
        values = skeleton.constants
        if self.local or len(on_rows):
            parts = [part.values(weights[span]) for span, part in self.local]
            values = np.concatenate(
                [*parts, skeleton.pair_value * on_rows[skeleton.pair_row], values]
            )
        on_stack = (
            weights[self.stacked],
            self.totals[self.stacked_blocks],
            weights[self.stacked_feasibility],
        )
        block = self.schur.matrix(*on_stack) if self.schur else None
        self.factored: Factored = skeleton.pattern.factor(diagonal, values, block)
        if self.cut_space:
            self.cut_space.factor(self.factored, *on_stack)

    def solve(self, u: Floats, excess: Floats, stationarity: Floats, equalities: Floats) -> Change:
        """The change that removes these residuals."""
        cuts, weights, on_cuts, dim = self.cuts, self.weights, self.on_cuts, self.structure.dim
        known = (cuts.sums(u[on_cuts]) + excess) / self.totals  # Of dz.
        pull = u.copy()
        pull[on_cuts] -= weights[on_cuts] * known.repeat(cuts.counts)
        if self.cut_space:
            pull[self.stacked] = pull[self.stacked_feasibility] = 0.0
        rhs = -stationarity - self.inequalities.combination(pull)
        primal, size = self.structure.unknowns, self.skeleton.size
        if size > dim:
            rhs = np.concatenate(
                [rhs, np.zeros(primal - dim), equalities, np.zeros(size - primal - len(equalities))]
            )
        if self.cut_space:
            spans = self.stacked, self.stacked_feasibility
            wanted = [-u[span] / weights[span] for span in spans]
            solution, *duals = self.cut_space.solve(
                rhs, wanted[0], wanted[1], excess[self.stacked_blocks]
            )
        else:
            solution = self.factored.solve(rhs)

        heights = self._heights(solution)
        moved = heights[on_cuts].copy() if self.cut_space else heights[on_cuts]
        means = cuts.sums(weights[on_cuts] * moved) / self.totals
        epigraph = means + known
        heights[on_cuts] -= means.repeat(cuts.counts)
        heights[on_cuts] -= known.repeat(cuts.counts)
        if self.cut_space:  # Its multipliers have more digits than the products with the step.
            for span, change, base in zip(spans, duals, wanted, strict=True):
                heights[span] = base + change / weights[span]
            pivots = self.cut_space.pivots
            epigraph[self.stacked_blocks] = moved[pivots] - heights[pivots]
        return Change(
            solution[:dim], epigraph, solution[primal : primal + len(equalities)], heights
        )

    def _heights(self, solution: Floats) -> Floats:
        """A dd. An unknown of a row's own has more digits than the row's product with the step."""
        structure, long = self.structure, self.sparse.start + self.skeleton.long
        heights = self.inequalities.times(solution[: structure.dim])
        if len(long):
            heights[long] = solution[-len(long) :] / self.weights[long]
        if structure.unknowns > structure.dim:
            for (span, part), slopes in zip(self.local, self.cuts.local.values(), strict=True):
                own: Ints = part.part.unknowns[part.owner]
                heights[span] = np.einsum("kd,kd->k", slopes, solution[own])
        return heights
