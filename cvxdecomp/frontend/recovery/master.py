"""The restricted master of Dantzig and Wolfe (1960), in its dual form, over stored answers.

    minimize    closed form(x) + sum_i weight_i z_i
    subject to  cut_k(M_i x + offset_i) <= z_i      for the chosen cuts of each block i
                cut_k(M_i x + offset_i) <= 0        for its chosen feasibility cuts

and to the closed-form constraints, within a box. Its multipliers combine the answers. A solver's
own will not do: they may be rough, and may weigh sums of answers or cuts that no answer gave.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.core.arrays import Floats, Ints, segment_entries
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.objective import Objective
from cvxdecomp.core.program import Cones, Program
from cvxdecomp.frontend.recovery.stored import Cuts, StoredAnswers

NEGLIGIBLE = 1e-3  # This part of the solve's tolerance is the master's own.
FAINT = 1e-8  # An interior point leaves idle cuts less than this share of their block.
FIRST_ENTRIES = 200_000  # A first master of this size takes a moment. Later ones double their cuts.


class Combination(NamedTuple):
    """A master's multipliers, each divided by its block's price if it has one."""

    cuts: Cuts  # In the order of the blocks. A function whose price is zero has none.
    weights: Floats
    bound: float
    residual: float  # What the bound owes to the box.


class Master:
    """Around the solve's `point`. It keeps its cuts from one box to the next."""

    def __init__(
        self, program: Program, stored: StoredAnswers, point: Floats, tolerance: float
    ) -> None:
        self.program, self.stored, self.point = program, stored, point
        self.accuracy, blocks = NEGLIGIBLE * tolerance, program.blocks
        self.count = int(
            np.clip(FIRST_ENTRIES // len(blocks.offset), 2, 2 * blocks.sizes.max() + 2)
        )
        self.cuts = Cuts(*np.zeros((2, 0), dtype=np.intp))
        self.cuts = self.cuts.union(stored.highest(blocks.arguments(point), self.count))

    def solve(self, half: Floats, enough: float) -> Combination:
        """Within `half` of the point. Adds cuts until the bound is enough, or none raises it."""
        while True:
            x, found = self._solve(half)
            if found.bound >= enough:
                return found
            arguments = self.program.blocks.arguments(x)
            best = self.cuts.union(self.stored.highest(arguments, 1))
            if len(best.blocks) == len(self.cuts.blocks):
                return found
            self.cuts = best.union(self.stored.highest(arguments, self.count))
            self.count = min(2 * self.count, 2 * int(self.program.blocks.sizes.max()) + 2)

    def _solve(self, half: Floats) -> tuple[Floats, Combination]:
        program, point, blocks = self.program, self.point, self.program.blocks
        outside = self.stored.answers.outside[self.cuts.numbers]
        used = outside | blocks.valued[self.cuts.blocks]
        cuts, outside = self.cuts.select(used), outside[used]
        part, count = self.stored.answers.select(cuts.numbers), len(cuts.blocks)
        entries = part.slopes, segment_entries(blocks.starts, cuts.blocks), part.starts
        slopes = sp.csr_array(entries, (count, len(blocks.offset))) @ blocks.matrix
        heights = self.stored.heights(cuts, blocks.arguments(point))
        heights[outside] = np.minimum(heights[outside], 0.0)  # The point counts as feasible.

        # A declared floor is one more cut, with no slope.
        floored = np.flatnonzero(blocks.valued & np.isfinite(blocks.floor))
        slopes = sp.vstack([slopes, sp.csr_array((len(floored), program.dim))], format="csr")
        owners, heights = np.append(cuts.blocks, floored), np.append(heights, blocks.floor[floored])
        graph = np.append(np.flatnonzero(~outside), count + np.arange(len(floored)))
        conic, origin = self._conic(slopes, heights, graph, owners[graph], half)
        lengths = np.append(np.where(np.isfinite(half), half, 0.0), np.zeros(conic.dim - len(half)))
        lengths = np.minimum(lengths, conic.upper - conic.lower)
        found = solve_conic(conic, self.accuracy, origin=origin, lengths=lengths)

        multipliers = np.maximum(found.multipliers[: len(heights)], 0.0)
        prices = np.bincount(owners[graph], multipliers[graph], len(blocks))
        reach = np.abs(slopes) @ np.where(np.isfinite(half), half, 0.0) + np.abs(heights)
        effects = multipliers * reach
        # An interior point also leaves a faint price on a constraint that does not bind.
        worth = np.bincount(owners[graph], effects[graph], len(blocks)) > self.accuracy
        priced = (prices > 0) & (worth | (blocks.weight > 0))
        weights = (multipliers / np.where(priced, prices, 1.0)[owners])[:count]
        counted = np.where(
            outside, effects[:count] > self.accuracy / max(count, 1), weights > FAINT
        )
        kept = counted & (priced | ~blocks.valued)[cuts.blocks]
        lost = np.bincount(cuts.blocks, weights * (~outside & ~kept), len(blocks))[cuts.blocks]
        weights = weights[kept] / (1 - lost[kept])

        pull = found.slopes[: program.dim]
        room = np.where(pull > 0, point - program.lower, program.upper - point)
        residual = float(np.abs(pull[half < room]) @ half[half < room])
        return found.x[: program.dim], Combination(
            cuts.select(kept), weights, found.lower, residual
        )

    def _conic(
        self, slopes: sp.csr_array, heights: Floats, graph: Ints, owners: Ints, half: Floats
    ) -> tuple[ConicProgram, Floats]:
        """The master in (x, z), and the point there. Rows `graph` lie below their `owners`."""
        program, point, blocks = self.program, self.point, self.program.blocks
        weighted = np.flatnonzero(blocks.weight > 0)
        dim, column = program.dim + len(weighted), blocks.epigraph.copy()
        column[weighted] = np.arange(program.dim, dim)
        origin = np.append(point, np.full(len(weighted), -np.inf))
        np.maximum.at(origin, column[owners], heights[graph])
        # A constraint that the point misses by a hair is moved, or fixed integers could break it.
        origin[: program.dim], limits = point, -heights + slopes @ point
        limits[graph] += np.maximum(heights[graph] - origin[column[owners]], 0.0)

        def widened(rows: sp.csr_array) -> sp.csr_array:
            return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], dim))

        below = sp.csr_array((np.ones(len(graph)), (graph, column[owners])), (len(heights), dim))
        rows = sp.vstack([widened(slopes) - below, widened(program.rows)], format="csr")
        closed, free = program.objective, np.full(len(weighted), np.inf)
        cost = np.append(closed.cost, blocks.weight[weighted])
        return ConicProgram(
            Objective(cost, closed.constant, closed.squares and closed.squares.widened(dim)),
            rows,
            np.append(limits, program.limits),
            [Cones(nonneg=len(heights)), program.cones],
            np.append(np.maximum(program.lower, point - half), -free),
            np.append(np.minimum(program.upper, point + half), free),
        ), origin
