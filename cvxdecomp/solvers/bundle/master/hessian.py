"""The quadratic part of a master's objective, but for the metrics of local blocks."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Floats
from cvxdecomp.solvers.bundle.master.problem import MasterProblem
from cvxdecomp.solvers.bundle.master.rows import Matrix, Slab
from cvxdecomp.solvers.bundle.master.structure import LONG_ROW, Stacked, Structure


class Hessian(NamedTuple):
    """diag(diagonal) + sparse + factors' diag(signs) factors. Negative signs come last."""

    diagonal: Floats
    sparse: sp.csr_array
    factors: Slab
    signs: Floats

    def times(self, step: Floats) -> Floats:
        product = self.diagonal * step
        if self.sparse.nnz:
            product += self.sparse @ step
        if len(self.signs):
            factors, columns = self.factors
            product[columns] += (self.signs * (factors @ step[columns])) @ factors
        return product

    def low_rank(self) -> Floats:
        """The factors' part, on their own columns."""
        factors = self.factors.matrix
        matrix: Floats = factors.T @ (self.signs[:, None] * factors)
        return matrix

    def dense(self) -> Floats:
        """For factors on all the columns."""
        matrix = self.low_rank()
        np.einsum("ii->i", matrix)[:] += self.diagonal
        return matrix + self.sparse.toarray() if self.sparse.nnz else matrix


def hessian(structure: Structure, quadratic: sp.csr_array, problem: MasterProblem) -> Hessian:
    diagonal = np.zeros(structure.dim) if problem.proximal is None else problem.proximal.copy()
    added: list[Matrix] = []
    removed: list[Matrix] = []
    for number, (places, metric) in (problem.metrics or {}).items():
        if (part := structure.stacked.get(number)) is None:
            continue
        if part.identical and len(places) == 1 == len(problem.metrics or {}):
            whole = Slab(metric.factors[0], structure.selection)
            if metric.diagonal is not None:
                diagonal[structure.selection] += metric.diagonal[0]
            return Hessian(diagonal, quadratic, whole, metric.signs)
        for rows, chosen in (added, metric.signs > 0), (removed, metric.signs < 0):
            factors = metric.factors[:, chosen]
            rows.append(part.rows(factors.reshape(-1, part.width), places.repeat(factors.shape[1])))
        if metric.diagonal is None:
            continue
        if part.identical:
            diagonal[structure.selection] += metric.diagonal.sum(axis=0)
            continue
        weights = np.zeros(part.matrix.shape[0])
        weights.reshape(-1, part.width)[places] = metric.diagonal
        single, short, long = _split(part, weights)
        diagonal[structure.selection] += (single**2).sum(axis=0)
        added.append(long.toarray() if structure.dense else long)
        if short.nnz:
            short = sp.csr_array(
                (short.data, structure.columns[short.indices], short.indptr),
                (short.shape[0], structure.dim),
            )
            quadratic = sp.csr_array(quadratic + short.T @ short)
    counts = [sum(rows.shape[0] for rows in parts) for parts in (added, removed)]
    return Hessian(
        diagonal, quadratic, structure.stack(added + removed), np.repeat([1.0, -1.0], counts)
    )


def _split(part: Stacked, weights: Floats) -> list[sp.csr_array]:
    """The root of a diagonal in the arguments, by whether a row has one, few or many columns."""
    root = sp.csr_array(sp.diags_array(np.sqrt(weights)) @ part.matrix)
    lengths = np.diff(part.matrix.indptr) * (weights > 0)
    return [
        root[kind]
        for kind in (lengths == 1, (lengths > 1) & (lengths <= LONG_ROW), lengths > LONG_ROW)
    ]
