"""The bracket. It rests on the oracles' answers alone, and on nothing that was sampled."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxdecomp.answers import Answers, Oracles
from cvxdecomp.arrays import Floats, segment_sums
from cvxdecomp.program import Program
from cvxdecomp.solution import Duals, Standing
from cvxdecomp.solvers.reference.cones import nearly_inside
from cvxdecomp.solvers.reference.conic import Box, Rows, minimize
from cvxdecomp.solvers.reference.region import Region
from cvxdecomp.standard_form import StandardForm

_FEASIBLE = 1e-9  # The relative precision to which a point must meet the closed-form rows.
_CANCELLED = 1e-8  # The relative size below which a reduced cost is rounding.


class Bound(NamedTuple):
    """A lower bound on the objective over a box, with the cut model's minimizer there."""

    value: float
    infeasible: bool = False
    minimizer: Floats | None = None
    duals: Duals | None = None


class Certificate:
    """Keeps the `standing`: the best evaluated point, and the best bound from the cuts."""

    def __init__(
        self, program: Program, form: StandardForm, oracles: Oracles, region: Region
    ) -> None:
        self.standing = Standing(radius=region.radius)
        self._program, self._form, self._oracles, self._region = program, form, oracles, region
        self._matrix = program.blocks.matrix.toarray()
        self._quadratic = program.quadratic.toarray()
        self._weighted = np.flatnonzero(program.blocks.weight > 0)
        # In the cut model, a weighted block's height is an added column.
        self._height = program.blocks.epigraph.copy()
        self._height[self._weighted] = program.dim + np.arange(len(self._weighted))

    @property
    def gap(self) -> float:
        return self.standing.upper - self.standing.lower

    def raise_lower(self) -> Bound:
        """Bring the lower bound and the duals up to date with the answers."""
        bound = self.lower_bound(self._region.proven)
        if self.standing.radius == self._region.radius:
            self.accept(bound, self._region.radius)
        if bound.duals is not None:
            self.standing = replace(self.standing, duals=bound.duals)
        return bound

    def accept(self, bound: Bound, radius: float) -> None:
        """Record a bound that holds within this radius."""
        now = self.standing
        lower = max(now.lower, bound.value) if radius == now.radius else bound.value
        self.standing = replace(now, lower=min(lower, now.upper), radius=radius)

    def lower_bound(self, box: Box) -> Bound:
        """Weak duality for the cut model. Poor multipliers weaken the bound, but it holds."""
        program, dim = self._program, self._program.dim
        weights = program.blocks.weight[self._weighted]
        cuts = self._cuts(self._oracles.known())
        owned = -cuts.matrix[:, dim:]
        origin = self._origin(box)
        below = (cuts.matrix[:, :dim] @ origin - cuts.limits)[:, None]
        heights = np.where(owned > 0, below, -np.inf).max(axis=0, initial=-np.inf)
        all_cut = np.isfinite(heights).all()
        model = minimize(
            program,
            box,
            np.concatenate([program.linear, weights * np.isfinite(heights)]),
            np.concatenate([origin, np.nan_to_num(heights, neginf=0.0)]),
            quadratic=self._quadratic,
            inequalities=cuts,
        )
        rows = Rows(
            np.vstack([program.rows.toarray(), cuts.matrix[:, :dim]]),
            np.concatenate([program.limits, cuts.limits]),
        )
        multipliers = model.inequality_duals
        if model.infeasible:
            # The multipliers are then a Farkas ray, which is checked like any others.
            ray = np.concatenate([model.closed_form_duals, multipliers * ~owned.any(axis=1)])
            least, _ = self._least_lagrangian(np.zeros(dim), np.zeros(dim), ray, rows, origin, box)
            rounding = 1e-12 * np.abs(ray) @ (np.abs(rows.matrix @ origin) + np.abs(rows.limits))
            return Bound(-math.inf, infeasible=bool(least > rounding))

        x, totals = box.clip(model.x[:dim]), multipliers @ owned
        minimizer = x if model.solved else None
        if not (all_cut and np.isfinite(x).all() and (totals > 0).all()):
            return Bound(-math.inf, minimizer=minimizer)
        # Each term's multipliers are scaled to sum to its weight, so that its height cancels.
        multipliers = multipliers * np.where(owned.any(axis=1), owned @ (weights / totals), 1.0)
        duals = np.concatenate([model.closed_form_duals, multipliers])
        slope = self._quadratic @ x + program.linear
        size = np.abs(self._quadratic) @ np.abs(x) + np.abs(program.linear)
        least, reduced = self._least_lagrangian(slope, size, duals, rows, x, box)
        if not math.isfinite(least):
            return Bound(-math.inf, minimizer=minimizer)
        at_bound = np.isfinite(np.where(reduced > 0, program.lower, program.upper))
        reported = Duals(model.closed_form_duals, -reduced * at_bound)
        return Bound(program.closed_form(x) + least, minimizer=minimizer, duals=reported)

    def hull_minimizer(self) -> tuple[Floats | None, float]:
        """The best point at which the known answers bound every term above, and that bound."""
        program, blocks, dim = self._program, self._program.blocks, self._program.dim
        known = self._oracles.known()
        known = known.select(np.flatnonzero(~known.outside))
        mixes = (known.blocks == np.arange(len(blocks))[:, None]).astype(float)
        if not mixes.any(axis=1).all():
            return None, math.inf
        origin = self._origin(self._region.proven)
        # Points and values are measured from the origin's, which keeps clustered points apart.
        at_origin = blocks.arguments(origin)
        points = self._by_argument(known, known.points)
        points -= np.repeat(mixes, blocks.sizes, axis=0).T * at_origin
        tops = known.values + known.errors
        base = np.zeros(len(blocks)) if self.standing.values is None else self.standing.values
        rises = mixes * (tops - base[known.blocks])
        tied = blocks.epigraph >= 0
        best = minimize(
            program,
            self._region.proven,
            np.concatenate([program.linear, blocks.weight @ rises]),
            np.concatenate([origin, np.zeros(len(known))]),
            quadratic=self._quadratic,
            inequalities=Rows(
                np.vstack(
                    [
                        -np.eye(len(known), dim + len(known), dim),
                        np.hstack([-np.eye(dim)[blocks.epigraph[tied]], rises[tied]]),
                    ]
                ),
                np.concatenate([np.zeros(len(known)), -base[tied]]),
            ),
            equalities=Rows(
                np.block([[self._matrix, -points.T], [np.zeros((len(blocks), dim)), mixes]]),
                np.concatenate([self._matrix @ origin, np.ones(len(blocks))]),
            ),
        )
        if not best.solved:
            return None, math.inf
        x, shares = best.x[:dim], best.x[dim:]
        return x, program.closed_form(x) + float(blocks.weight @ (base + rises @ shares))

    def evaluate(self, x: Floats) -> None:
        """Call every term at x, and keep x if it is feasible and the best so far."""
        program, blocks = self._program, self._program.blocks
        x = self._region.proven.clip(x)
        answers = self._oracles.ask(np.arange(len(blocks)), blocks.arguments(x))
        if answers.outside.any():
            return
        tops = answers.values + answers.errors
        completed = self._completed(x, tops)
        if completed is None:
            return
        upper = program.closed_form(completed) + float(blocks.weight @ tops)
        if upper < self.standing.upper:
            lower = min(self.standing.lower, upper)
            self.standing = replace(
                self.standing, lower=lower, upper=upper, point=completed, values=answers.values
            )

    def _completed(self, x: Floats, tops: Floats) -> Floats | None:
        """x with its best added variables, given the terms' values, or None if it is infeasible."""
        program, blocks = self._program, self._program.blocks
        held = self._matrix.any(axis=0)
        lower = np.where(held, x, self._region.proven.lower)
        upper = np.where(held, x, self._region.proven.upper)
        tied = blocks.epigraph >= 0
        np.maximum.at(lower, blocks.epigraph[tied], tops[tied])
        if (lower > upper + _FEASIBLE * (1 + np.abs(lower))).any():
            return None
        box = Box(np.minimum(lower, upper), upper)
        x = box.clip(x)
        candidates = [x]
        if not held.all():
            best = minimize(program, box, program.linear, x, quadratic=self._quadratic)
            candidates += [box.clip(best.x)] if best.solved else []
        return min(filter(self._meets_rows, candidates), key=program.closed_form, default=None)

    def _meets_rows(self, x: Floats) -> bool:
        program = self._program
        slacks = program.limits - program.rows @ x
        allowed = _FEASIBLE * (abs(program.rows) @ (1 + np.abs(x)) + np.abs(program.limits))
        zero = program.cones.zero
        return bool((np.abs(slacks[:zero]) <= allowed[:zero]).all()) and all(
            nearly_inside(block, slacks[block.rows], allowed[block.rows].max())
            for block in self._form.blocks
            if block.rows
        )

    def _least_lagrangian(
        self, slope: Floats, size: Floats, duals: Floats, rows: Rows, x: Floats, box: Box
    ) -> tuple[float, Floats]:
        """The minimum over the box of slope @ (u - x) + duals @ (rows at u), and its gradient.

        In an unbounded direction that is -inf, unless the gradient is only rounding against the
        terms that cancelled in it. `size` measures those within `slope`.
        """
        reduced = slope + duals @ rows.matrix
        size = size + np.abs(duals) @ np.abs(rows.matrix)
        # An added variable in slack constraints has nothing but rounding to cancel.
        size = np.where(self._program.declared, size, np.maximum(size, size.max() / 100))
        reach = np.where(reduced > 0, x - box.lower, box.upper - x)
        rounding = np.isinf(reach) & (np.abs(reduced) <= _CANCELLED * size)
        fall = np.abs(reduced) @ np.where(rounding, 1 + np.abs(x), reach)
        return float(duals @ (rows.matrix @ x - rows.limits) - fall), reduced

    def _cuts(self, known: Answers) -> Rows:
        """Every answer and declared floor, as a row over the columns and the added heights."""
        blocks, dim = self._program.blocks, self._program.dim
        slopes = self._by_argument(known, known.slopes)
        touching = segment_sums(known.slopes * known.points, known.starts) - known.values
        limits = np.where(known.outside, known.values, touching)
        limits += known.errors - slopes @ blocks.offset
        floored = np.flatnonzero(np.isfinite(blocks.floor) & (self._height >= 0))
        height = self._height[np.concatenate([known.blocks, floored])]
        outside = np.pad(known.outside, (0, len(floored)))

        matrix = np.zeros((len(height), dim + len(self._weighted)))
        matrix[: len(known), :dim] = slopes @ self._matrix
        supports = np.flatnonzero(~outside & (height >= 0))
        matrix[supports, height[supports]] -= 1
        useful = outside | (height >= 0)
        return Rows(matrix[useful], np.concatenate([limits, -blocks.floor[floored]])[useful])

    def _by_argument(self, known: Answers, flat: Floats) -> Floats:
        """One row an answer, with its entries in the places of its block's arguments."""
        sizes = np.diff(known.starts)
        shifts = self._program.blocks.starts[known.blocks] - known.starts[:-1]
        spread = np.zeros((len(known), len(self._matrix)))
        owners = np.repeat(np.arange(len(known)), sizes)
        spread[owners, np.arange(len(flat)) + shifts[owners]] = flat
        return spread

    def _origin(self, box: Box) -> Floats:
        return box.clip(self._region.start if self.standing.point is None else self.standing.point)
