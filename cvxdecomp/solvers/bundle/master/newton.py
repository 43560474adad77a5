"""Chooses and sets up the method for a master problem with linear constraints."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.program import Program
from cvxdecomp.solvers.bundle.master import dual, primal
from cvxdecomp.solvers.bundle.master.hessian import Hessian, hessian
from cvxdecomp.solvers.bundle.master.kkt import KKT, Skeleton, in_cut_space
from cvxdecomp.solvers.bundle.master.path import Constraints, Path
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Iterate, MasterProblem
from cvxdecomp.solvers.bundle.master.rows import EVERY, Rows, Slab
from cvxdecomp.solvers.bundle.master.structure import Structure

SMALL = 20_000  # Up to this many entries, one dense product beats several sparse ones.


class Newton:
    """Keeps what one master problem has in common with the next."""

    def __init__(self, program: Program, structure: Structure, deadline: float) -> None:
        self.program, self.structure, self.deadline = program, structure, deadline
        self.movable = program.lower < program.upper
        self.fixed = fixed = np.flatnonzero(~self.movable)
        self.inequalities = self.equalities = program.rows
        if len(program.limits) or len(fixed):
            pins = _unit_rows(np.ones(len(fixed)), fixed, program.dim)
            self.equalities = sp.vstack([program.rows[: program.cones.zero], pins], "csr")
            self.inequalities = program.rows[program.cones.zero :]
        self._rows, self._equality_rows = (
            Rows([Slab(_compact(rows))], program.dim)
            for rows in (self.inequalities, self.equalities)
        )
        self._failures = self._rest = 0  # Of the active set methods.
        self._skeletons: dict[bool, tuple[object, Skeleton]] = {}
        self._bounds: tuple[bytes, np.ndarray, Floats, Rows] | None = None

    def solve(
        self, problem: MasterProblem, start: Iterate, accuracy: Accuracy, extent: Floats
    ) -> Iterate | None:
        """None if the path is lost. `extent` is a rough length for each column."""
        quadratic = hessian(self.structure, self.program.quadratic, problem)
        with np.errstate(all="ignore"):
            if iterate := self._by_active_sets(problem, quadratic, start, accuracy, extent):
                return iterate
            try:
                return self._path(problem, quadratic, accuracy, extent).follow(
                    start, accuracy, self.deadline
                )
            except LinAlgError:
                return None

    def _by_active_sets(
        self,
        problem: MasterProblem,
        quadratic: Hessian,
        start: Iterate,
        accuracy: Accuracy,
        extent: Floats,
    ) -> Iterate | None:
        """After each two failures in a row, these methods sit out twice as many masters."""
        structure = self.structure
        bare = not (structure.local or len(problem.feasibility.slack) or len(problem.row_slack))
        if not (bare and structure.dense and structure.selection is EVERY) or accuracy.faint:
            return None
        small = not len(self.fixed) and primal.suits(problem, start)
        if not (small or dual.suits(quadratic, start)):
            return None
        self._rest -= 1
        if self._rest >= 0:
            return None
        given, iterate = (problem, quadratic, start, accuracy), None
        with suppress(LinAlgError):
            iterate = primal.solve(*given, extent) if small else dual.solve(*given)
        self._failures = 0 if iterate else self._failures + 1
        self._rest = 2 ** (self._failures // 2) - 1
        return iterate

    def _path(
        self, problem: MasterProblem, quadratic: Hessian, accuracy: Accuracy, extent: Floats
    ) -> Path:
        program, structure = self.program, self.structure
        bounded, sides, bounds = self._bound_rows(
            np.isfinite([problem.upper, problem.lower]) & self.movable
        )
        rows = (
            problem.feasibility.rows + self._rows if len(problem.feasibility.slack) else self._rows
        )
        every = Rows(problem.cuts.rows.slabs + rows.slabs + bounds.slabs, program.dim)
        if every.count * program.dim <= SMALL:
            every = Rows([Slab(every.dense())], program.dim)
        cut_space = in_cut_space(structure, problem, quadratic, accuracy.faint)
        skeleton = self._skeleton(problem, quadratic.sparse, cut_space)
        kkt = KKT(structure, skeleton, problem, quadratic, every, cut_space)
        equalities = self._equality_rows
        if problem.flats:
            equalities += Rows([Slab(_compact(problem.flats.rows))], program.dim)
        given = Constraints(rows, equalities, self.fixed, bounded, sides)
        return Path(program, problem, given, kkt, extent)

    def _bound_rows(self, kept: Bools) -> tuple[np.ndarray, Floats, Rows]:
        if self._bounds is None or self._bounds[0] != kept.tobytes():
            side, bounded = np.nonzero(kept)
            sides, dim = np.where(side, -1.0, 1.0), self.program.dim
            rows = Rows([Slab(_compact(_unit_rows(sides, bounded, dim)))] if len(side) else [], dim)
            self._bounds = kept.tobytes(), bounded, sides, rows
        return self._bounds[1:]

    def _skeleton(
        self, problem: MasterProblem, quadratic: sp.csr_array, cut_space: bool
    ) -> Skeleton:
        cuts = problem.feasibility
        local = cuts.rows.slabs[int(cuts.stack.matrix.shape[0] > 0) :]
        source = problem.flats or (cuts.rows if local else None)
        known = self._skeletons.get(cut_space)
        if known is None or known[0] is not source or known[1].quadratic is not quadratic:
            rows, equalities = self.inequalities, self.equalities
            if problem.flats:
                equalities = sp.vstack([equalities, problem.flats.rows], "csr")
            if local:
                rows = Rows([*local, Slab(rows)], self.program.dim).sparse()
            skeleton = Skeleton(self.structure, quadratic, rows, equalities, not cut_space)
            known = self._skeletons[cut_space] = source, skeleton
        return known[1]


def _unit_rows(values: Floats, columns: np.ndarray, dim: int) -> sp.csr_array:
    return sp.csr_array((values, columns, np.arange(len(values) + 1)), (len(values), dim))


def _compact(rows: sp.csr_array) -> Floats | sp.csr_array:
    return rows.toarray() if rows.shape[0] * rows.shape[1] <= SMALL + 3 * rows.nnz else rows
