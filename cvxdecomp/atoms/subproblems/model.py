"""A compiled subproblem, as NumPy and SciPy data.

    minimize    x' P(p) x / 2 + (cost + cost_map p)' x + constant + constant_map' p
    subject to  limits + limit_map p - rows x in the product of the cones

The parameter p is flat, in C order. It moves the limits, and the value is convex in it, or it is
a price that moves the cost and P, and the value is concave. It never does both.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.terms import NONE, Terms
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.program import Cones

# A share of a sum's terms: less than the band, and enough that a larger sum has seven good digits.
RESIDUE = 1e-9
COST_RESIDUE = 1e-13  # Prices that shift together cancel so far, and their differences still count.


class Quadratic(NamedTuple):
    """The entries of P(p), both triangles: each is its weight times (*p, 1)[factor]."""

    row: Ints
    column: Ints
    factor: Ints
    weight: Floats

    @staticmethod
    def zero() -> "Quadratic":
        none = np.zeros(0, dtype=np.intp)
        return Quadratic(none, none, none, np.zeros(0))

    def at(self, p: Floats, dim: int) -> sp.csc_array:
        entries = self.weight * np.append(p, 1.0)[self.factor]
        return sp.csc_array((entries, (self.row, self.column)), shape=(dim, dim))

    def flattening(self, size: int, dim: int) -> sp.csr_array:
        """Rows that vanish on a direction just if no part of the quadratic bends along it."""
        parts, part = np.unique(self.row * (size + 1) + self.factor, return_inverse=True)
        return sp.csr_array((self.weight, (part, self.column)), shape=(len(parts), dim))

    def slope(self, x: Floats, size: int) -> Floats:
        """The gradient of x' P(p) x / 2 in p."""
        products = self.weight * x[self.row] * x[self.column]
        return np.bincount(self.factor, products, minlength=size + 1)[:size] / 2


@dataclass(frozen=True)
class Subproblem:
    """The problem in this module's docstring."""

    price: bool
    quadratic: Quadratic
    cost: Floats
    cost_map: sp.csr_array
    constant: float
    constant_map: Floats
    rows: sp.csr_array
    limits: Floats
    limit_map: sp.csr_array
    cones: Cones
    integer: Bools

    @property
    def dim(self) -> int:
        return len(self.cost)

    @property
    def size(self) -> int:
        """The number of entries of the parameter."""
        return len(self.constant_map)

    @property
    def linear(self) -> bool:
        return self.cones.polyhedral and not len(self.quadratic.weight)

    def residue(self, p: Floats) -> Floats:
        """What is left of the costs, or else the limits, that cancel at p. The others give zero.

        On a domain with no interior some must vanish, and no floating-point p may make them.
        """
        base, moves = (self.cost, self.cost_map) if self.price else (self.limits, self.limit_map)
        sums, terms = base + moves @ p, np.abs(base) + abs(moves) @ np.abs(p)
        return np.where(np.abs(sums) < (COST_RESIDUE if self.price else RESIDUE) * terms, sums, 0.0)


class Variation(NamedTuple):
    """What a scenario's data add to a `Subproblem`, apart from moving its parameter."""

    slacks: Terms  # To limits - rows x.
    objective: Terms  # To cost' x.
    quadratic: Terms  # To P(p), by row and column.
    typical: Floats  # The largest size of each datum.

    @staticmethod
    def none() -> "Variation":
        empty = Terms.of([], NONE, NONE, NONE, 0.0)
        return Variation(empty, empty, empty, np.zeros(0))

    def applied(self, model: Subproblem, data: Floats) -> Subproblem:
        if not len(data):
            return model
        slacks, costs, squares = (
            terms._replace(weight=terms.weight * data[terms.datum]) for terms in self[:3]
        )
        left, right = slacks.where(slacks.column != NONE), slacks.where(slacks.column == NONE)
        factor = np.where(squares.link == NONE, model.size, squares.link)
        added = squares.row, squares.column, factor, squares.weight
        return replace(
            model,
            quadratic=Quadratic._make(
                map(np.concatenate, zip(model.quadratic, added, strict=True))
            ),
            cost=model.cost + np.bincount(costs.column, costs.weight, model.dim),
            rows=model.rows - left.matrix(left.row, left.column, model.rows.shape),
            limits=model.limits + np.bincount(right.row, right.weight, len(model.limits)),
        )


class Failure(Enum):
    """The first two are proven."""

    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NO_INTEGER_POINT = "infeasible, by the word of a MIP solver"
    LIMIT = "stopped by a limit in the options"
    UNKNOWN = "not solved"


class Solved(NamedTuple):
    """The optimal value and its slope in p. The value and the cut may be off by `error`."""

    value: float
    slope: Floats
    error: float
    x: Floats
    duals: Callable[[], Floats]  # The Lagrangian adds duals' (rows x - limits).
    accurate: bool = True  # Whether it is not worth another attempt.

    def agrees(self, other: "Solved") -> bool:
        return abs(self.value - other.value) <= self.error + other.error

    def rank(self) -> tuple[bool, float]:
        """The better of two has the lesser."""
        return not self.accurate, self.error


class Subsolver(Protocol):
    plane: Outside | None  # A bound on the domain, if the last solve failed and proved one.

    def solve(self, p: Floats, loose: bool = False) -> Solved | Failure:
        """`loose` allows larger residuals, and drops the `residue` of a p next to the domain."""


def digest(*parts: object) -> str:
    """A fingerprint of models, arrays and plain values that is the same in every process."""
    state = hashlib.sha256()
    pending = list(parts)
    while pending:
        part = pending.pop()
        if isinstance(part, Subproblem):
            pending += [getattr(part, field.name) for field in fields(part)]
        elif isinstance(part, tuple):
            pending += part
        elif isinstance(part, sp.csr_array):
            pending += [part.shape, part.indptr, part.indices, part.data]
        elif isinstance(part, np.ndarray):
            state.update(b"%d:" % part.size + part.astype("<f8").tobytes())
        else:
            state.update(repr(part).encode())
    return state.hexdigest()[:32]
