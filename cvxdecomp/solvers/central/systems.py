"""The Newton matrix of a master problem, with every z eliminated.

A block adds the weighted covariance of its slopes. Taking the mean out before the products are
summed avoids the cancellation that would ruin the matrix once one weight dwarfs the others.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxdecomp.arrays import Floats, Ints, segment_entries
from cvxdecomp.solvers.central.factor import Pattern, Solve, factor_dense
from cvxdecomp.solvers.central.layout import Layout
from cvxdecomp.solvers.central.model import Model

LONGEST_SQUARED_ROW = 32  # A longer inequality gets a row of its own, to keep the matrix sparse.


class System(Protocol):
    def load(self, model: Model) -> None: ...

    def curve(self, step: Floats) -> Floats:
        """The quadratic part of the objective, times `step`."""

    def factor(self, cuts: Floats, rows: Floats, diagonal: Floats) -> Solve:
        """A solver for the step and the equalities' multipliers, given the barrier's weights."""


def choose_system(
    layout: Layout, quadratic: sp.csr_array, rows: sp.csr_array, equalities: sp.csr_array
) -> System:
    """The form that needs fewer operations for a typical number of cuts."""
    size = quadratic.shape[0] + equalities.shape[0]
    reads = layout.split(np.diff(layout.matrix.indptr).astype(float))
    pairs = sum(float((np.minimum(r.sum(axis=1), size) ** 2).sum()) + 20_000 for r in reads)
    pairs += float((np.diff(rows.indptr) ** 2.0).sum()) + quadratic.nnz + 20_000
    dense_rows = 8 * len(layout.place) + rows.shape[0] + size / 3
    kind = DenseSystem if dense_rows * size * (3 + size / 25) < 6 * pairs else SparseSystem
    return kind(layout, quadratic, rows, equalities)


class DenseSystem:
    """For blocks that read most of x: one product of a dense matrix with its transpose."""

    def __init__(
        self, layout: Layout, quadratic: sp.csr_array, rows: sp.csr_array, equalities: sp.csr_array
    ) -> None:
        self.layout, self.quadratic = layout, quadratic.toarray()
        self.rows, self.equalities = rows.toarray(), equalities.toarray()
        maps = layout.matrix.toarray()
        self.maps = [maps[group.span].reshape(*group.real.shape, -1) for group in layout.groups]

    def load(self, model: Model) -> None:
        self.cuts, self.starts = model.cuts.toarray(), model.cut_starts
        self.owner = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        self.sums = sp.csr_array(
            (np.ones(len(self.owner)), np.arange(len(self.owner)), self.starts),
            shape=(len(self.starts) - 1, len(self.owner)),
        )
        self.curvature = self.quadratic + np.diag(model.proximal)
        if model.metrics is not None:
            bent = [(h @ m).reshape(-1, m.shape[2]) for h, m in zip(model.metrics, self.maps)]
            self.curvature += self.layout.matrix.T @ np.concatenate(bent)

    def curve(self, step: Floats) -> Floats:
        return self.curvature @ step

    def factor(self, cuts: Floats, rows: Floats, diagonal: Floats) -> Solve:
        self.sums.data = cuts / np.bincount(self.owner, cuts)[self.owner]
        spread = (self.sums @ self.cuts)[self.owner]
        spread -= self.cuts
        spread *= np.sqrt(cuts)[:, None]
        matrix = spread.T @ spread + self.curvature
        if len(rows):
            matrix += (self.rows.T * rows) @ self.rows
        matrix.flat[:: len(matrix) + 1] += diagonal
        if count := len(self.equalities):
            full = np.zeros((len(matrix) + count,) * 2)
            full[:-count, :-count] = matrix
            full[-count:, :-count], full[:-count, -count:] = self.equalities, self.equalities.T
            matrix = full
        return factor_dense(matrix, len(diagonal))


class SparseSystem:
    """One small matrix a block, added into a fixed pattern.

    An argument that mixes several columns becomes an unknown of its own, tied to them by an
    equality, so that every block reads single columns.
    """

    def __init__(
        self, layout: Layout, quadratic: sp.csr_array, rows: sp.csr_array, equalities: sp.csr_array
    ) -> None:
        self.layout, self.quadratic = layout, quadratic
        dim, reads = quadratic.shape[0], np.diff(layout.matrix.indptr)
        single, mixed = np.flatnonzero(reads == 1), np.flatnonzero(reads > 1)
        column, factor = np.zeros(len(reads), dtype=np.intp), np.zeros(len(reads))
        column[single] = layout.matrix.indices[layout.matrix.indptr[single]]
        factor[single] = layout.matrix.data[layout.matrix.indptr[single]]
        column[mixed], factor[mixed] = dim + np.arange(len(mixed)), 1.0
        self.factors = layout.split(factor)
        self.dim, self.primal, self.mixed = dim, dim + len(mixed), mixed
        self.mixing = sp.csr_array(layout.matrix[mixed])

        self.long = np.diff(rows.indptr) > LONGEST_SQUARED_ROW
        self.pair_row, left, right = _pairs_within(rows.indptr, np.flatnonzero(~self.long))
        self.pair_value = rows.data[left] * rows.data[right]
        ties = sp.vstack([equalities, self.mixing, rows[np.flatnonzero(self.long)]], "coo")
        own = np.arange(len(mixed))
        tie_rows = self.primal + np.concatenate([ties.row, equalities.shape[0] + own])
        tie_columns = np.concatenate([ties.col, dim + own])
        tie_values = np.concatenate([ties.data, -np.ones(len(mixed))])
        self.size, self.equalities = self.primal + ties.shape[0], equalities.shape[0]

        fixed, everything = quadratic.tocoo(), np.arange(self.size)
        self.constants = np.concatenate([fixed.data, tie_values, tie_values])
        read = [column[group.span].reshape(group.real.shape) for group in layout.groups]
        first = [np.repeat(c, c.shape[1], axis=1).ravel() for c in read]
        second = [np.tile(c, c.shape[1]).ravel() for c in read]
        self.pattern = Pattern(
            np.concatenate([*first, rows.indices[left], everything, fixed.row, tie_rows, tie_columns]),
            np.concatenate([*second, rows.indices[right], everything, fixed.col, tie_columns, tie_rows]),
            self.size,
            self.primal,
        )

    def load(self, model: Model) -> None:
        self.model = model
        self.tables = [_Table(*part) for part in zip(model.slopes, model.live, self.factors)]
        self.metrics = None
        if model.metrics is not None:
            self.metrics = [
                metric * factor[:, None] * factor[..., None]
                for metric, factor in zip(model.metrics, self.factors, strict=True)
            ]

    def curve(self, step: Floats) -> Floats:
        product = self.quadratic @ step + self.model.proximal * step
        if self.model.metrics is not None:
            parts = zip(self.model.metrics, self.layout.split(self.layout.matrix @ step), strict=True)
            product += self.layout.pull_back([np.einsum("nij,nj->ni", h, s) for h, s in parts])
        return product

    def factor(self, cuts: Floats, rows: Floats, diagonal: Floats) -> Solve:
        values, used = [], 0
        for number, table in enumerate(self.tables):
            covariance = table.covariance(cuts[used : used + table.count])
            if self.metrics is not None:
                covariance += self.metrics[number]
            values.append(covariance.ravel())
            used += table.count
        main = np.zeros(self.size)
        main[: self.dim] = diagonal + self.model.proximal
        if len(self.mixed):
            # A flat block would leave its unknown without a pivot.
            main[self.dim : self.primal] = 1e-8 / (self.mixing**2 @ (1 / main[: self.dim]))
        main[self.size - np.count_nonzero(self.long) :] = -1 / rows[self.long]
        values += [self.pair_value * rows[self.pair_row], main, self.constants]
        solve = self.pattern.factor(np.concatenate(values))
        if self.size == self.dim + self.equalities:
            return solve
        kept = np.r_[: self.dim, self.primal : self.primal + self.equalities]

        def solve_kept(rhs: Floats) -> Floats:
            full = np.zeros(self.size)
            full[kept] = rhs
            return solve(full)[kept]

        return solve_kept


class _Table:
    """One group's live slopes, packed into as few slots as will hold them."""

    def __init__(self, slopes: Floats, live: np.ndarray, factor: Floats) -> None:
        counts = live.sum(axis=1)
        blocks, width = factor.shape
        owner = np.repeat(np.arange(blocks), counts)
        slot = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        slots = max(int(counts.max()), 1)
        self.count = len(owner)
        # NumPy is slow on short inner loops, so narrow blocks are stored with the block index last.
        self.narrow = width <= 6 and blocks > 50
        if self.narrow:
            self.slopes = np.zeros((slots, width, blocks))
            self.slopes[slot, :, owner] = slopes[live] * factor[owner]
            self.weights, self.places = np.zeros((slots, blocks)), slot * blocks + owner
        else:
            self.slopes = np.zeros((blocks, slots, width))
            self.slopes[owner, slot] = slopes[live] * factor[owner]
            self.weights, self.places = np.zeros((blocks, slots)), owner * slots + slot

    def covariance(self, weights: Floats) -> Floats:
        self.weights.ravel()[self.places] = weights
        shares = self.weights / (self.weights.sum(axis=int(not self.narrow), keepdims=True) + 1e-300)
        if self.narrow:
            spread = self.slopes - np.einsum("kn,kin->in", shares, self.slopes)
            spread *= np.sqrt(self.weights)[:, None]
            return np.einsum("kin,kjn->ijn", spread, spread).transpose(2, 0, 1)
        spread = self.slopes - shares[:, None] @ self.slopes
        return (spread * self.weights[..., None]).transpose(0, 2, 1) @ spread


def _pairs_within(starts: Ints, chosen: Ints) -> tuple[Ints, Ints, Ints]:
    """The segment and the two positions of every ordered pair within the chosen segments."""
    starts = starts.astype(np.intp)
    sizes = np.diff(starts)
    owner = np.repeat(chosen, sizes[chosen])
    left = np.repeat(segment_entries(starts, chosen), sizes[owner])
    return np.repeat(owner, sizes[owner]), left, segment_entries(starts, owner)
