"""Positive semidefinite matrices, one a block, as a diagonal plus a few signed outer products."""

from typing import NamedTuple

import numpy as np

from cvxdecomp.core.arrays import TINY, Floats, Ints

JITTER = 1e-12  # On the diagonal of the compact form's middle matrix, so that it always factors.


class Metric(NamedTuple):
    """diag(diagonal) + factors' diag(signs) factors, for each block."""

    diagonal: Floats | None  # (blocks, width). None for narrow blocks, whose factors are a root.
    factors: Floats  # (blocks, rank, width)
    signs: Floats  # (rank,)

    def select(self, places: Ints) -> "Metric":
        diagonal = None if self.diagonal is None else self.diagonal[places]
        return Metric(diagonal, self.factors[places], self.signs)

    def scaled(self, multiples: Floats) -> "Metric":
        diagonal = None if self.diagonal is None else self.diagonal * multiples[:, None]
        return Metric(diagonal, self.factors * np.sqrt(multiples)[:, None, None], self.signs)

    def coordinates(self, vectors: Floats) -> Floats:
        """The factors' products with (blocks, count, width) vectors."""
        coordinates: Floats = vectors @ swap(self.factors)
        return coordinates

    def times(self, vectors: Floats, coordinates: Floats) -> Floats:
        """B v. Overwrites `vectors`."""
        products: Floats = (coordinates * self.signs) @ self.factors
        if self.diagonal is not None:
            products += np.multiply(vectors, self.diagonal[:, None], out=vectors)
        return products

    def squares(self, vectors: Floats, coordinates: Floats) -> Floats:
        """v' B v."""
        squares: Floats = coordinates**2 @ self.signs
        if self.diagonal is not None:
            squares += np.einsum("nkd,nkd,nd->nk", vectors, vectors, self.diagonal)
        return np.maximum(squares, 0)

    def gram(self, vectors: Floats) -> Floats:
        """u' B v, for every two vectors of a block."""
        coordinates = self.coordinates(vectors)
        gram: Floats = (coordinates * self.signs) @ swap(coordinates)
        if self.diagonal is not None:
            gram += (vectors * self.diagonal[:, None]) @ swap(vectors)
        return gram

    def in_units(self, lengths: Floats) -> "Metric":
        """From coordinates that were divided by these lengths. Changes the factors in place."""
        diagonal = None if self.diagonal is None else self.diagonal / lengths**2
        return Metric(
            diagonal, np.divide(self.factors, lengths[:, None], out=self.factors), self.signs
        )

    def dense(self) -> Floats:
        matrices: Floats = swap(self.factors) @ (self.signs[:, None] * self.factors)
        if self.diagonal is not None:
            np.einsum("nii->ni", matrices)[:] += self.diagonal
        return matrices


def bfgs(pairs: Floats, projector: Floats | None) -> Metric:
    """The BFGS matrix of each block's pairs, oldest first; zero pairs are skipped.

    `pairs` has the steps S as rows, and then the changes of slope Y. With each pair scaled to
    s'y = 1, and L the strict lower triangle of S Y', the compact form of Byrd, Nocedal and Schnabel
    (1994) is

        B = B0 + Y'Y - V' (S B0 S' + L L')^-1 V,   V = S B0 + L Y.

    B0 is the last pair's s'y / s's, which unlike y'y / s'y adds up correctly over blocks, times the
    projector if there is one. The result is then a root. Otherwise it stays in low rank, and B0 is
    raised to |y| / |s|: most directions of a wide block are unexplored, and stiffer than its steps.
    """
    count, rank, width = pairs.shape
    half = rank // 2
    if projector is not None:
        pairs[:, :half] = pairs[:, :half] @ projector
    grams = pairs @ swap(pairs)
    products = np.einsum("nkk->nk", grams[:, :half, half:])
    paired = products > 0
    units = np.where(paired, products, np.inf) ** -0.5
    units = np.concatenate([units, units], axis=1)[:, None]
    grams *= units
    grams *= swap(units)
    blocks, last = np.arange(count), half - 1 - paired[:, ::-1].argmax(axis=1)
    squares = grams[blocks, last, last]
    scale = (squares > TINY) / np.maximum(squares, TINY)
    if projector is None:
        scale *= _anisotropy(pairs[blocks, last], pairs[blocks, half + last])
    scale = scale[:, None, None]
    lower = grams[:, :half, half:] * np.tri(half, k=-1)
    middle = scale * grams[:, :half, :half] + lower @ swap(lower)
    diagonal = np.einsum("nkk->nk", middle)
    diagonal[:] = np.where(diagonal > 0, diagonal * (1 + JITTER), 1.0)
    inverse = np.linalg.inv(np.linalg.cholesky(middle))
    mixtures = np.zeros(grams.shape)
    mixtures[:, :half, half:] = np.eye(half)
    mixtures[:, half:, :half], mixtures[:, half:, half:] = inverse * scale, inverse @ lower
    factors, signs = (mixtures * units) @ pairs, np.repeat([1.0, -1.0], half)
    if projector is None:
        return Metric(np.repeat(scale[:, 0], width, axis=1), factors, signs)
    matrices = scale * projector + swap(factors) @ (signs[:, None] * factors)
    sizes, axes = np.linalg.eigh(projector @ matrices @ projector)
    return Metric(None, swap(axes) * np.sqrt(np.maximum(sizes, 0))[..., None], np.ones(width))


def _anisotropy(steps: Floats, changes: Floats) -> Floats:
    """|s| |y| / s'y. Blocks that took one step count as their sum, in which much of y cancels."""
    if (steps == steps[0]).all():
        steps, changes = steps[:1], changes.sum(axis=0, keepdims=True)
    sides = (steps, steps), (changes, changes), (steps, changes)
    ss, yy, sy = (np.einsum("nd,nd->n", *each) for each in sides)
    return np.sqrt(ss) * np.sqrt(yy) / np.where(sy > 0, sy, np.inf)


def joined(parts: list[tuple[Ints, Metric]]) -> tuple[Ints, Metric | None]:
    """One metric for all these blocks. Limited-memory ones are padded to one rank."""
    if len(parts) < 2:
        return parts[0] if parts else (np.zeros(0, dtype=np.intp), None)
    places, metrics = np.concatenate([own for own, _ in parts]), [metric for _, metric in parts]
    longest = max(metrics, key=lambda metric: len(metric.signs))
    factors, first = np.zeros((len(places), *longest.factors.shape[1:])), 0
    for metric in metrics:
        margin = (len(longest.signs) - len(metric.signs)) // 2
        rows = slice(margin, margin + len(metric.signs))
        factors[first : (first := first + len(metric.factors)), rows] = metric.factors
    diagonals = [metric.diagonal for metric in metrics if metric.diagonal is not None]
    return places, Metric(np.concatenate(diagonals) if diagonals else None, factors, longest.signs)


def swap(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)
