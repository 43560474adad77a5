"""The compiler's output: a problem as NumPy and SciPy data.

    minimize    x' P x / 2 + q' x + constant + sum_i weight_i f_i(M_i x + offset_i)
    subject to  f_i(M_i x + offset_i) <= x[epigraph_i]     for blocks with an epigraph column
                M_i x + offset_i in the domain of f_i       for every block
                limits - rows @ x in the product of the cones
                lower <= x <= upper, with whole numbers in the integer columns

Every f_i is convex: a concave oracle is negated, and so is a maximized objective.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.formulas import Formulas
from cvxdecomp.core.objective import Objective, Squares


@dataclass(frozen=True)
class Blocks:
    """The oracle terms, one array entry a block. Each row of a batched atom is a block.

    A block has a positive weight or an epigraph column, never both. With neither, only its
    domain matters: that is how a `convex_set` constraint appears.
    """

    matrix: sp.csr_array  # Every M_i, stacked.
    offset: Floats
    starts: Ints  # Block i owns rows starts[i]:starts[i + 1], and at least one.
    weight: Floats
    epigraph: Ints  # -1 for none.
    floor: Floats  # A declared lower bound on f_i, or -inf.
    lipschitz: Floats  # A declared Euclidean Lipschitz constant, or inf.

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def valued(self) -> Bools:
        """All but the sets."""
        return (self.weight > 0) | (self.epigraph >= 0)

    def arguments(self, x: Floats) -> Floats:
        """Every block's argument at x, flat."""
        return self.matrix @ x + self.offset


@dataclass(frozen=True)
class Cones:
    """The cones of the closed-form rows, in row order, with Clarabel's conventions."""

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()  # Sizes.
    semidefinite: tuple[int, ...] = ()  # Side lengths; rows hold the scaled upper triangle.
    exponential: int = 0  # Three rows each.
    power: tuple[float, ...] = ()  # Exponents; three rows each.
    general_power: tuple[tuple[float, ...], ...] = ()  # Exponents; one more row than those.

    @property
    def size(self) -> int:
        """The number of rows."""
        triangles = sum(side * (side + 1) // 2 for side in self.semidefinite)
        powers = 3 * len(self.power) + sum(len(bases) + 1 for bases in self.general_power)
        linear = self.zero + self.nonneg
        return linear + sum(self.second_order) + triangles + 3 * self.exponential + powers

    @property
    def polyhedral(self) -> bool:
        curved = self.second_order, self.semidefinite, self.power, self.general_power
        return not (self.exponential or any(curved))


class Written(NamedTuple):
    """The closed form before its squares were expanded, and the `linear` that it expands to.

    A program whose `linear` has since been replaced has another objective.
    """

    objective: Objective
    linear: Floats


@dataclass(frozen=True)
class Program:
    """The problem in this module's docstring. Rows on a single column are given as bounds."""

    quadratic: sp.csr_array  # P, with both triangles.
    linear: Floats
    constant: float
    rows: sp.csr_array
    limits: Floats
    cones: Cones
    lower: Floats
    upper: Floats
    blocks: Blocks
    declared: Bools  # True for the user's variables, False for those that compiling added.
    written: Written | None = None
    formulas: Formulas | None = None  # Another account of all the curved cones, if there is one.
    integer: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))  # Or empty, for none.

    @property
    def dim(self) -> int:
        return len(self.linear)

    @cached_property
    def objective(self) -> Objective:
        """The objective without its weighted blocks, in the form that does not cancel."""
        if self.written and self.written.linear is self.linear:
            return self.written.objective
        return Objective(self.linear, self.constant, Squares.of(self.quadratic))

    def with_objective(self, objective: Objective) -> "Program":
        """The program with another closed form, both as written and expanded."""
        squares, origin = objective.squares, np.zeros(self.dim)
        linear = objective.gradient(origin)
        half = squares.hessian.csc() / 2 if squares else sp.csr_array((self.dim, self.dim))
        return replace(
            self,
            quadratic=sp.csr_array(half + half.T),
            linear=linear,
            constant=objective.value(origin),
            written=Written(objective, linear),
        )

    def closed_form(self, x: Floats) -> float:
        """The objective without its weighted blocks."""
        return self.objective.value(x)
