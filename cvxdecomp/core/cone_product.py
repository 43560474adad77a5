"""The geometry of a product of cones and of its dual, row by row.

A second-order cone is kept rotated, as (s0 + s1) (s0 - s1) >= |rest|^2. CVXPY writes x^2 <= t as
|(1 - t, 2 x)| <= 1 + t, in which the 1 is lost beside a large t unless the rows are combined
first. Rotated, it is a power cone: a geometric mean of bases bounds the norm of a tail.
"""

from functools import lru_cache

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.entries import EPSILON, Entries, diagonal, largest, sums
from cvxdecomp.core.program import Cones

_INSIDE = 8 * EPSILON  # How far inside a curved cone a point is put, so that rounding leaves it in.
_TINY = 1e-300


class ConeProduct:
    """Slacks and multipliers are those of the rotated rows."""

    def __init__(self, groups: tuple[Cones, ...]) -> None:
        zero: list[int] = []
        nonneg: list[int] = []
        means: list[tuple[int, tuple[float, ...], int]] = []  # First row, exponents, tail's size.
        pairs, triples = [], []
        self.matrices: list[tuple[slice, Ints, Ints]] = []  # The rows, and their places.
        at = 0
        for cones in groups:
            zero += range(at, at := at + cones.zero)
            nonneg += range(at, at := at + cones.nonneg)
            for size in cones.second_order:
                if size == 1:
                    nonneg.append(at)
                else:
                    pairs.append(at)
                    means.append((at, (0.5, 0.5), size - 2))
                at += size
            for side in cones.semidefinite:
                i, j = np.tril_indices(side)
                self.matrices.append((slice(at, at := at + len(i)), i, j))
            triples += list(range(at, at := at + 3 * cones.exponential))
            for exponents in (*((a, 1 - a) for a in cones.power), *cones.general_power):
                means.append((at, exponents, 1))
                at += len(exponents) + 1
        self.size, self.means = at, len(means)
        self.zero, self.nonneg = np.zeros((2, at), dtype=bool)
        self.zero[zero] = self.nonneg[nonneg] = True
        self.linear = self.zero | self.nonneg
        self.polyhedral = bool(self.linear.all())
        self.pairs = np.array(pairs, dtype=np.intp)
        self.triples = np.array(triples, dtype=np.intp).reshape(-1, 3).T
        bases = [(k, first + n) for k, (first, e, _) in enumerate(means) for n in range(len(e))]
        tails = [(k, first + len(e) + n) for k, (first, e, t) in enumerate(means) for n in range(t)]
        self.base_cone, self.bases = np.array(bases, dtype=np.intp).reshape(-1, 2).T
        self.tail_cone, self.tails = np.array(tails, dtype=np.intp).reshape(-1, 2).T
        self._signed = self.nonneg.copy()
        self._signed[self.bases] = True
        self.exponents = np.array([a for _, exponents, _ in means for a in exponents])
        self.cone = np.arange(at)  # The first row of each row's cone.
        firsts = np.array([first for first, _, _ in means], dtype=np.intp)
        self.cone[self.bases], self.cone[self.tails] = (
            firsts[self.base_cone],
            firsts[self.tail_cone],
        )
        self.cone[self.triples] = self.triples[0]
        for rows, _, _ in self.matrices:
            self.cone[rows] = rows.start
        signs = np.ones(at)
        signs[self.pairs + 1] = -1
        # Symmetric, so it takes rows to the rotated form and multipliers back from it.
        self.rotation = diagonal(signs).plus(self.pairs, self.pairs + 1, 1.0)
        self.rotation = self.rotation.plus(self.pairs + 1, self.pairs, 1.0)
        self.unrotation = self.rotation._replace(
            value=self.rotation.value / self.rotation.magnitudes(np.ones(at))[self.rotation.row]
        )

    def most(self, values: Floats) -> Floats:
        """For each row, the largest of these nonnegative values in its cone."""
        return values if self.polyhedral else largest(self.cone, values, self.size)[self.cone]

    def mean(self, bases: Floats) -> Floats:
        result = np.ones(self.means)
        np.multiply.at(result, self.base_cone, np.maximum(bases, 0.0) ** self.exponents)
        return result

    def norm(self, tails: Floats) -> Floats:
        return np.sqrt(sums(self.tail_cone, tails**2, self.means))

    def violated(self, slack: Floats, allowance: Floats) -> Bools:
        """The rows of the cones that the slack misses, though each entry moves by its allowance."""
        raised, shrunk = slack + allowance, np.maximum(np.abs(slack) - allowance, 0.0)
        missed = (self.zero & (shrunk > 0)) | (self.nonneg & (raised < 0)) | np.isnan(raised)
        if self.polyhedral:
            return missed
        short = self.norm(shrunk[self.tails]) > self.mean(raised[self.bases])
        missed[self.bases] |= short[self.base_cone] | (raised[self.bases] < 0)
        if self.triples.size:
            x, y, z = self.triples
            # y log(z / y) is greatest at y = z / e.
            best = np.clip(raised[z] / np.e, slack[y] - allowance[y], raised[y])
            logs = np.log(np.maximum([raised[z], best], _TINY))
            room = np.where((raised[z] > 0) | (best <= 0), best * (logs[0] - logs[1]), -np.inf)
            missed[x] |= (slack[x] - allowance[x] > room) | (raised[y] < 0) | (raised[z] < 0)
        for rows, i, j in self.matrices:
            eased = np.where(i == j, raised[rows], np.sign(slack[rows]) * shrunk[rows])
            roots = np.sqrt(np.maximum(eased[i == j], 0.0))
            missed[rows] |= (roots[i] * roots[j] == 0) & (eased != 0)
            if not missed[rows].any():
                tried = eased, np.where(i == j, eased, slack[rows])
                least = max(np.linalg.eigvalsh(_correlations(t, roots, i, j))[0] for t in tried)
                missed[rows] = least < -_INSIDE
        return self.most(missed.astype(float)) > 0 if missed.any() else missed

    def into_dual(self, multipliers: Floats) -> Floats:
        """A point of the dual cone, which is near if the multipliers nearly are in it."""
        z = np.where(np.isfinite(multipliers), multipliers, 0.0)
        np.maximum(z, 0.0, out=z, where=self._signed)
        if self.means:
            room = (1 - _INSIDE) * self.mean(z[self.bases] / self.exponents)
            norm = np.maximum(self.norm(z[self.tails]), _TINY)
            z[self.tails] *= (np.minimum(room, norm) / norm)[self.tail_cone]
        if self.triples.size:
            u, v, w = z[self.triples]
            u, w = np.where((u < 0) & (w > 0), u, 0.0), np.maximum(w, 0.0)
            log = _log_ratio(w, -u)
            least = u * (1 + log) - _INSIDE * u * (1 + np.abs(log))
            z[self.triples] = u, np.maximum(v, least), w
        for rows, i, j in self.matrices:
            roots = np.sqrt(np.maximum(z[rows][i == j], 0.0))
            own = z[rows] * (roots[i] * roots[j] > 0)
            least = np.linalg.eigvalsh(_correlations(own, roots, i, j))[0]
            z[rows] = own / np.where(i == j, 1.0, 1 + max(_INSIDE * len(roots) - least, 0.0))
        return z

    def dual_moves(self, z: Floats, free: Floats) -> Entries:
        """Columns along which z stays in the dual cone to first order, for steps of at most 1.

        `free` is the length of a step for the multiplier of an equality.
        """
        steps = np.where(self.zero, free, z)
        if self.polyhedral:
            return diagonal(steps)
        parts = []
        if self.means:
            # A tail's entry takes the bases with it, and a base alone takes the tail with it. The
            # depth in the cone is left for the first base to use.
            room, norm = self.mean(z[self.bases] / self.exponents), self.norm(z[self.tails])
            near = norm > room / 2
            steps[self.tails] = np.where(near, norm, room / 2)[self.tail_cone]
            lead = self.cone[self.tails]
            share = np.zeros(self.size)
            share[self.bases] = self.exponents
            lift = z[self.tails] / np.maximum(norm, _TINY)[self.tail_cone] * near[self.tail_cone]
            parts.append((lead, self.tails, z[lead] / share[lead] * lift))
            first = self.cone[self.bases]
            others, close = self.bases != first, near[self.base_cone]
            trade = -z[first] * self.exponents / share[first] * close
            parts.append((first[others], self.bases[others], trade[others]))
            depth = np.maximum(1 - norm / np.maximum(room, _TINY), 0.0)
            steps[first] = z[first] * np.where(close, depth[self.base_cone], 1.0)
        if self.triples.size:
            (a, b, c), (u, v, w) = self.triples, z[self.triples]
            log = _log_ratio(w, -u)
            steps[b] = v - u * (1 + log)
            parts += [(b, a, u * log), (b, c, u)]
        for rows, i, j in self.matrices:
            steps[rows] = 0.0
            index = np.arange(rows.start, rows.stop)
            block = _congruences(z[rows], i, j).ravel()
            parts.append((np.repeat(index, len(i)), np.tile(index, len(i)), block))
        return diagonal(steps).plus(*map(np.concatenate, zip(*parts, strict=True)))

    def complete(self, sizes: Floats) -> None:
        """Replace zeros by the sizes at which rows would meet the others of their cone."""
        tails = largest(self.tail_cone, sizes[self.tails], self.means)
        bases = sizes[self.bases]
        unknown = sums(self.base_cone, self.exponents * (bases == 0), self.means)
        known = self.mean(np.where(bases > 0, bases, 1.0))
        needed = ((tails / known) ** (1 / np.maximum(unknown, EPSILON)))[self.base_cone]
        sizes[self.bases] = np.where(bases > 0, bases, needed)
        sizes[self.tails] = np.where(tails > 0, tails, known * (unknown == 0))[self.tail_cone]
        x, y, _ = self.triples
        sizes[x] = np.where(sizes[x] > 0, sizes[x], sizes[y])

    def guess(self, sizes: Floats, constant: Bools) -> None:
        """Replace the zeros that `complete` leaves by the largest size in their cone."""
        # Beside a constant, as in x^2 <= 1 * t, one unknown says nothing about another.
        rest = sizes == 0
        rest[self.bases] &= self.most(constant.astype(float))[self.bases] == 0
        rest[self.tails] = False
        sizes[rest] = self.most(sizes)[rest]

    def balanced(self, sizes: Floats) -> Entries:
        """A map of the cones onto themselves that brings rows of these sizes to about 1."""
        sizes = np.where(sizes > 0, sizes, self.most(sizes))
        sizes[sizes == 0] = 1.0
        if self.polyhedral:
            return diagonal(1 / sizes)
        sizes[self.tails] = self.mean(sizes[self.bases])[self.tail_cone]
        for rows, i, j in self.matrices:
            roots = np.sqrt(sizes[rows][i == j])
            sizes[rows] = roots[i] * roots[j]
        if not self.triples.size:
            return diagonal(1 / sizes)
        x, y, z = self.triples
        sizes[x] = sizes[y]
        return diagonal(1 / sizes).plus(x, y, np.log(sizes[y] / sizes[z]) / sizes[y])


@lru_cache(maxsize=64)
def cone_product(groups: tuple[Cones, ...]) -> ConeProduct:
    return ConeProduct(groups)


def _log_ratio(top: Floats, bottom: Floats) -> Floats:
    return np.log(np.maximum(top, _TINY)) - np.log(np.maximum(bottom, _TINY))


def _correlations(triangle: Floats, roots: Floats, i: Ints, j: Ints) -> Floats:
    """The matrix of a scaled triangle, with each row and column divided by its root."""
    matrix = np.zeros((len(roots), len(roots)))
    roots = np.where(roots > 0, roots, np.inf)
    matrix[i, j] = matrix[j, i] = triangle / np.where(i == j, 1, np.sqrt(2)) / roots[i] / roots[j]
    return matrix


def _congruences(triangle: Floats, i: Ints, j: Ints) -> Floats:
    """The map X -> R X R' on scaled triangles, where R R' is the given matrix."""
    roots = np.sqrt(triangle[i == j])
    values, vectors = np.linalg.eigh(_correlations(triangle, roots, i, j))
    root = roots[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    scale = np.where(i == j, np.sqrt(0.5), 1.0)
    pairs = root[i][:, i] * root[j][:, j] + root[i][:, j] * root[j][:, i]
    return pairs * scale * scale[:, None]
