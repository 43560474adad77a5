"""Factorizations of symmetric matrices that are positive definite but for trailing constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import LinAlgError, lapack
from scipy.sparse.linalg import splu

from cvxdecomp.core.arrays import Floats, Ints

Solve = Callable[[Floats], Floats]

ALWAYS_DENSE = 150  # Up to this size, SciPy's overhead outweighs any sparsity.
DENSE_SPEEDUP = 20  # LAPACK's operations a second, over those of a simplicial LDL.
DENSE_OVERHEAD = 100  # Filling and copying a dense matrix, in operations an entry.
SHIFTS = 1e-15, 1e-13, 1e-10, 1e-6  # Relative to the diagonal; tried in turn.
CONSTRAINT_SHIFT = 1e-15  # On equilibrated rows: lets redundant equalities factor.
LDL_SHIFTS = 1e-14, -1e-10  # The same for an LDL, which does not pivot: primal, and constraints.
REFINEMENTS, REFINED = 4, 1e-11  # An LDL whose residual stays above this gives way to an LU.


class Factored(NamedTuple):
    solve: Solve
    size: int
    inverse_diagonal: Floats | None = None  # If the matrix is diagonal.


def cholesky(matrix: Floats) -> Solve:
    """Overwrites the diagonal."""
    factor = _root(matrix, clean=False)
    return lambda rhs: lapack.dpotrs(factor, rhs, lower=1)[0]


def inverse_root(matrix: Floats) -> Floats:
    """L^-1, where the matrix is L L'. Overwrites the diagonal."""
    inverse: Floats = lapack.dtrtri(_root(matrix, clean=True), lower=1, overwrite_c=1)[0]
    return inverse


def _root(matrix: Floats, clean: bool) -> Floats:
    diagonal = np.einsum("ii->i", matrix)
    for shift in SHIFTS:
        diagonal *= 1 + shift
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=clean)
        if not failed:
            return np.asarray(factor)
    raise LinAlgError("the matrix is not positive definite")


def lu(matrix: Floats, scale: Floats, shifts: Floats) -> Solve:
    """Scales both sides, and then shifts the diagonal. Overwrites `matrix`."""
    matrix *= scale * scale[:, None]
    np.einsum("ii->i", matrix)[:] += shifts
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=1)
    if failed:
        raise LinAlgError("the Newton matrix is singular")
    return lambda rhs: scale * lapack.dgetrs(factors, pivots, scale * rhs)[0]


def _equilibrate(diagonal: Floats, squared_constraints: Floats | sp.sparray) -> Floats:
    """Scales that give the primal part and its Schur complement a unit diagonal."""
    primal = squared_constraints.shape[1]
    schur = squared_constraints @ (1 / diagonal[:primal]) - diagonal[primal:]
    return np.concatenate([diagonal[:primal], np.where(schur > 0, schur, 1.0)]) ** -0.5


class Pattern:
    """Factors a diagonal, plus values on fixed and repeating positions, plus one dense block."""

    def __init__(
        self, rows: Ints, columns: Ints, block: Ints, size: int, primal: int, redundant: int
    ) -> None:
        """The positions cover both triangles. `block` lists the dense block's unknowns.

        The first `primal` rows are the positive definite part. The next `redundant` are constraints
        that may depend on each other.
        """
        self.size, self.primal = size, primal
        self.shifts = np.zeros(size)
        self.shifts[:primal] = SHIFTS[0]
        self.shifts[primal : primal + redundant] = -CONSTRAINT_SHIFT
        self.diagonal = size == primal and not len(block) and bool((rows == columns).all())
        self.positions = rows if self.diagonal else rows * size + columns
        self.block = np.s_[: len(block), : len(block)]
        if len(block) and block[-1] >= len(block):
            self.block = np.ix_(block, block)  # type: ignore[assignment]
        self.dense = size <= ALWAYS_DENSE or 2 * len(block) > size
        self.ldl: qdldl.Solver | None = None
        if not (self.diagonal or self.dense):
            self._analyse((size * block[:, None] + block).ravel())

    def factor(self, diagonal: Floats, values: Floats, block: Floats | None) -> Factored:
        if self.diagonal:
            inverse = 1 / (diagonal + self._sum(values, self.size) if len(values) else diagonal)
            return Factored(lambda rhs: inverse * rhs, self.size, inverse)
        solve = self._factor_dense if self.dense else self._factor_sparse
        return Factored(solve(diagonal, values, block), self.size)

    def _analyse(self, in_block: Ints) -> None:
        """Count the fill of a sparse factor, and keep to that unless LAPACK would be quicker."""
        size = self.size
        every = np.concatenate([self.positions, in_block, np.arange(size) * (size + 1)])
        unique, compressed = np.unique(every, return_inverse=True)
        self.rows, self.columns = unique % size, unique // size
        starts = np.searchsorted(self.columns, np.arange(size + 1))
        self.matrix = sp.csc_array((np.ones(len(unique)), self.rows, starts), (size, size))
        self.on_diagonal = compressed[-size:]
        self.in_block = compressed[len(self.positions) : -size]
        self.in_triangle = np.flatnonzero(self.rows <= self.columns)
        self.triangle = sp.triu(self.matrix, format="csc")
        self.signs = np.where(np.arange(size) < self.primal, 1.0, -1.0)
        dense_cost = (size**3 / 3 + DENSE_OVERHEAD * size**2) / DENSE_SPEEDUP
        self.dense = len(self.in_triangle) ** 2 / size > dense_cost  # Even with no fill.
        if not self.dense:
            self.matrix.data[self.on_diagonal] = self.signs * 2 * size
            self._update_ldl(self.matrix.data)
            assert self.ldl is not None
            self.dense = (np.diff(self.ldl.factors()[0].indptr) ** 2.0).sum() > dense_cost
        if not self.dense:
            self.positions = compressed[: len(self.positions)]

    def _factor_dense(self, diagonal: Floats, values: Floats, block: Floats | None) -> Solve:
        size, primal = self.size, self.primal
        if block is not None and len(block) == size and not len(values):
            matrix = block
        else:
            matrix = self._sum(values, size**2).reshape(size, size)
            if block is not None:
                matrix[self.block] += block
        matrix.ravel()[:: size + 1] += diagonal
        if primal == size:
            return cholesky(matrix)
        return lu(
            matrix, _equilibrate(matrix.diagonal(), matrix[primal:, :primal] ** 2), self.shifts
        )

    def _factor_sparse(self, diagonal: Floats, values: Floats, block: Floats | None) -> Solve:
        self.matrix.data = data = self._sum(values, len(self.rows))
        data[self.on_diagonal] += diagonal
        if block is not None:
            data[self.in_block] += block.ravel()
        if self.primal < self.size:
            return self._factor_indefinite()
        data[self.on_diagonal] *= 1 + SHIFTS[0]
        return self._update_ldl(data)

    def _sum(self, values: Floats, count: int) -> Floats:
        return np.bincount(self.positions, values, count).astype(float, copy=False)

    def _update_ldl(self, data: Floats) -> Solve:
        self.triangle.data = data[self.in_triangle]
        if self.ldl is None:
            self.ldl = qdldl.Solver(self.triangle, upper=True)
        else:
            self.ldl.update(self.triangle, upper=True)
        solve: Solve = self.ldl.solve
        return solve

    def _factor_indefinite(self) -> Solve:
        """LDL does not pivot, so refine its answers, and fall back on an LU that does."""
        matrix = self.matrix
        scale = _equilibrate(
            matrix.data[self.on_diagonal], matrix[self.primal :, : self.primal] ** 2
        )
        matrix.data *= scale[self.rows] * scale[self.columns]
        shifted = matrix.data.copy()
        shifted[self.on_diagonal] += np.where(self.signs > 0, *LDL_SHIFTS)
        matrix.data[self.on_diagonal] += self.shifts
        solvers = [self._update_ldl(shifted)]

        def solve(rhs: Floats) -> Floats:
            rhs = scale * rhs
            if len(solvers) == 1:
                solution, residual = np.zeros(self.size), rhs
                for _ in range(REFINEMENTS):
                    solution += solvers[0](residual)
                    residual = rhs - matrix @ solution
                    if np.abs(residual).max() <= REFINED * np.abs(rhs).max():
                        return scale * solution
                try:
                    options = {"SymmetricMode": True, "DiagPivotThresh": 0.01}
                    solvers.append(splu(matrix, "MMD_AT_PLUS_A", options=options).solve)
                except RuntimeError as error:
                    raise LinAlgError(str(error)) from error
            return scale * solvers[1](rhs)

        return solve
