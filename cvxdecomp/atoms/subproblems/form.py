"""A subproblem with bounds, and the replies that checked points, multipliers and rays give."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxdecomp.atoms.subproblems.model import Solved, Subproblem
from cvxdecomp.atoms.subproblems.terms import for_products
from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.backends.scaling import typical_lengths
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.certificates import CANCELLED, is_cancelled, refutation
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.entries import EPSILON
from cvxdecomp.core.feasibility import ray
from cvxdecomp.core.objective import Objective, Squares

ROUNDING = 1e-14  # Of a long sum, relative to the magnitudes of its terms.
BLENDS = 1e-10, 1e-9, 1e-8, 1e-7, 1e-6  # Shares of an inner direction that may mend a ray.


class Bounds:
    """The bounds that linear rows with one entry amount to. The other rows are `kept`."""

    def __init__(self, model: Subproblem, varying: Bools | bool = False) -> None:
        self.count, cones = len(model.limits), model.cones
        fixed = (np.diff(model.limit_map.indptr) == 0) & np.logical_not(varying)
        fixed[cones.zero + cones.nonneg :] = False
        entries = np.diff(model.rows.indptr)
        rows, empty = np.flatnonzero(fixed & (entries == 1)), fixed & (entries == 0)
        empty[: cones.zero] = False
        firsts = model.rows.indptr[rows]
        columns, factors = model.rows.indices[firsts], model.rows.data[firsts]
        bounds = model.limits[rows] / factors
        self.lower, self.upper = np.full(model.dim, -np.inf), np.full(model.dim, np.inf)
        # For each side of each column, the row that sets it. Of equal ones, it is the last.
        self.owners, self.factors = np.full((2, model.dim), self.count), np.ones((2, model.dim))
        for side, (sign, limits) in enumerate([(-1, self.lower), (1, self.upper)]):
            chosen = np.flatnonzero((rows < cones.zero) | (sign * factors > 0))
            (np.minimum if side else np.maximum).at(limits, columns[chosen], bounds[chosen])
            chosen = chosen[bounds[chosen] == limits[columns[chosen]]]
            self.owners[side, columns[chosen]] = rows[chosen]
            self.factors[side, columns[chosen]] = factors[chosen]
        # Bounds that cross by more than rounding stay rows, so that multipliers can prove it.
        crossed = self.lower - self.upper > CANCELLED * np.abs(self.upper)
        self.lower = np.where(crossed, -np.inf, np.minimum(self.lower, self.upper))
        self.upper[crossed], self.owners[:, crossed] = np.inf, self.count
        self.kept = np.setdiff1d(
            np.flatnonzero(~(empty & (model.limits > 0))), rows[~crossed[columns]]
        )

    def duals(self, multipliers: Floats, reduced: Floats) -> Floats:
        """Of all the model's rows, from those of the kept ones and from the reduced costs."""
        places = (reduced < 0).astype(np.intp), np.arange(len(reduced))
        duals = np.zeros(self.count + 1)
        duals[self.owners[places]] = -reduced / self.factors[places]
        duals[self.kept] = multipliers
        return duals[:-1]


class Slopes:
    """From x under a price, or else from the multipliers of the rows, to slopes in p.

    The methods take one vector, or rows of them.
    """

    def __init__(self, model: Subproblem, bounds: Bounds) -> None:
        moves = model.cost_map if model.price else -model.limit_map[bounds.kept]
        self.map, self.sign = for_products(moves.T), -1.0 if model.price else 1.0
        self.magnitudes, self.direct = abs(self.map), np.abs(model.constant_map)

    def __call__(self, vectors: Floats) -> Floats:
        return (self.map @ vectors.T).T

    def rounding(self, x: Floats, prices: Floats) -> Any:
        """What the value may be off by, since large prices can cancel in the costs."""
        terms = (self.magnitudes @ np.abs(x).T).T + self.direct
        return EPSILON * (terms * np.abs(prices)).sum(axis=-1)

    def planes(self, rays: Floats, depths: Any, points: Floats) -> tuple[Floats, Any]:
        """The normals and offsets, from checked rays that exclude these points by these depths."""
        normals, terms = self.sign * self(rays), (self.magnitudes @ np.abs(rays).T).T
        offsets = (normals * points + ROUNDING * terms * np.abs(points)).sum(axis=-1) - depths
        return np.where(is_cancelled(normals, terms), 0.0, normals), offsets


class ConicForm:
    """The subproblem as proofs take it, with its integer variables relaxed."""

    def __init__(self, model: Subproblem) -> None:
        self.model = model
        self.bounds = bounds = Bounds(model)
        self.slopes, kept = Slopes(model, bounds), bounds.kept
        self.limit_map = model.limit_map[kept]
        self.quadratic_moves = bool((model.quadratic.factor < model.size).any())
        zero = int((kept < model.cones.zero).sum())
        nonneg = int((kept < model.cones.zero + model.cones.nonneg).sum()) - zero
        self.base = ConicProgram(
            Objective(model.cost, 0.0, self._squares(np.zeros(model.size))),
            model.rows[kept],
            model.limits[kept],
            [replace(model.cones, zero=zero, nonneg=nonneg)],
            bounds.lower,
            bounds.upper,
        )

    def _squares(self, p: Floats) -> Squares | None:
        quadratic = self.model.quadratic
        return Squares.of(quadratic.at(p, self.model.dim)) if len(quadratic.weight) else None

    def program(self, p: Floats, loose: bool = False) -> ConicProgram:
        """Without the objective's constant; and if `loose`, without the residue."""
        model, base = self.model, self.base
        if not model.price:
            limits = base.limits + self.limit_map @ p
            if loose:
                limits -= model.residue(p)[self.bounds.kept]
            return base.changed(limits=limits)
        cost = model.cost + model.cost_map @ p - (model.residue(p) if loose else 0.0)
        squares = self._squares(p) if self.quadratic_moves else base.objective.squares
        return base.changed(objective=Objective(cost, 0.0, squares))

    def solved(
        self, p: Floats, program: ConicProgram, x: Floats, proof: Any, lower: float
    ) -> Solved:
        """From a feasible x, and the `multipliers` and `slopes` that prove a lower bound."""
        model, z = self.model, proof.multipliers
        value, constant = program.objective.value(x), model.constant + model.constant_map @ p
        # To first order, this is what the objective gains by missing rows within their tolerance.
        products = -proof.rotated * program.slack(x)
        gain = np.maximum(np.bincount(program.product.cone, products), 0.0).sum()
        terms = np.abs(program.objective.cost) @ np.abs(x) + np.abs(z) @ np.abs(program.limits)
        error = abs(value - lower) + gain + ROUNDING * (terms + abs(value) + abs(constant))
        slope = self.slopes(x if model.price else z) + model.constant_map
        if self.quadratic_moves:
            slope += model.quadratic.slope(x, model.size)
        return Solved(
            float(value + constant), slope, error, x, partial(self.bounds.duals, z, proof.slopes)
        )

    def with_rounding(self, p: Floats, solved: Solved) -> Solved:
        """No other attempt would lessen this error, so it is added once the answer is judged."""
        if not self.model.price:
            return solved
        return solved._replace(error=solved.error + self.slopes.rounding(solved.x, p))

    def plane(self, p: Floats, rough: Floats) -> Outside | None:
        """A bound on the domain, if this is nearly a ray, or else nearly a Farkas certificate."""
        program = self.program(p)
        if not self.model.price:
            proof = refutation(program, rough) if rough.any() else None
            return proof and Outside(*self.slopes.planes(proof.multipliers, proof.bound, p))
        if self.quadratic_moves:  # The ray must be level for every price.
            level = self.model.quadratic.flattening(self.model.size, self.model.dim)
            objective = Objective(program.objective.cost, 0.0, Squares.of(level.T @ level))
            program = program.changed(objective=objective)
        if (direction := _ray_near(program, rough)) is None:
            return None
        terms = -program.objective.cost * direction
        return Outside(*self.slopes.planes(direction, terms.sum() - ROUNDING * abs(terms).sum(), p))


def _ray_near(program: ConicProgram, rough: Floats) -> Floats | None:
    """The steepest ray lies on the surface of its cones, and a solver's may be just outside."""
    reach = np.abs(rough)
    own = np.where(reach > 0, reach, 1.0)  # Against these lengths, no entry is taken for noise.
    with np.errstate(all="ignore"):
        typical = typical_lengths(program, program.clip(np.zeros(program.dim)))
    for lengths in own, typical:
        if (found := ray(program, rough, lengths)) is not None:
            return found
    receding = program.changed(
        objective=Objective(np.zeros(program.dim)),
        limits=np.zeros(len(program.limits)),
        lower=np.where(np.isinf(program.lower), -reach, 0.0),
        upper=np.where(np.isinf(program.upper), reach, 0.0),
    )
    inner = solve_conic(receding, np.inf, lengths=reach).x
    blends = (ray(program, rough + share * inner, own) for share in BLENDS)
    return next((found for found in blends if found is not None), None)
