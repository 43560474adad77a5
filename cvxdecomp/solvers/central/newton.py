"""Warm-started primal-dual path following, for master problems with linear constraints."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from cvxdecomp.arrays import Floats, segment_sums
from cvxdecomp.errors import LimitReached
from cvxdecomp.program import Program
from cvxdecomp.solvers.central.factor import Solve
from cvxdecomp.solvers.central.layout import Layout
from cvxdecomp.solvers.central.model import Accuracy, Iterate, Model
from cvxdecomp.solvers.central.system import System
from cvxdecomp.solvers.central.knobs import K

MOST_STEPS = 80
FEASIBILITY = 1e-11  # Of a row, relative to the size of its terms.


class Newton:
    """Keeps the Newton system's pattern from one master problem to the next."""

    def __init__(self, program: Program, layout: Layout, deadline: float) -> None:
        self.program, self.layout, self.deadline = program, layout, deadline
        self.fixed = np.flatnonzero(program.lower == program.upper)
        pins = sp.eye_array(program.dim, format="csr")[self.fixed]
        self.equalities = sp.vstack([program.rows[: program.cones.zero], pins], "csr")
        self.inequalities = program.rows[program.cones.zero :]
        self.walls: sp.csr_array | None = None

    def solve(
        self, model: Model, start: Iterate, accuracy: Accuracy, extent: Floats
    ) -> Iterate | None:
        """None if the path is lost. `extent` is a rough length for each column."""
        if self.walls is None or (model.walls is not self.walls and model.walls.shape[0] + self.walls.shape[0]):
            self.walls = model.walls
            self.rows = sp.vstack([self.inequalities, model.walls], "csr")
            self.system = System(
                self.layout, self.program.quadratic, self.rows, self.equalities
            )
        self.system.load(model)
        with np.errstate(all="ignore"):
            try:
                return _Path(self, model, start, accuracy, extent).follow()
            except LinAlgError:
                return None


@dataclass
class _Direction:
    step: Floats
    heights: Floats
    equalities: Floats
    slack: Floats
    duals: Floats
    primal_reach: float
    dual_reach: float


class _Path:
    """One solve. Inequalities are ordered cuts, rows, walls, upper bounds, lower bounds."""

    def __init__(
        self, newton: Newton, model: Model, start: Iterate, accuracy: Accuracy, extent: Floats
    ) -> None:
        self.newton, self.model, self.accuracy, self.extent = newton, model, accuracy, extent
        zero, dim = newton.program.cones.zero, newton.program.dim
        movable = newton.program.lower != newton.program.upper
        above = np.flatnonzero(np.isfinite(model.upper) & movable)
        below = np.flatnonzero(np.isfinite(model.lower) & movable)
        self.bounded = np.concatenate([above, below])
        self.sides = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        self.open = np.flatnonzero(~np.isfinite(model.upper - model.lower))
        count = len(self.bounded)
        bounds = sp.csr_array((self.sides, self.bounded, np.arange(count + 1)), (count, dim))
        self.matrix = sp.vstack([model.cuts, newton.rows, bounds], "csr")
        self.transpose = self.matrix.T
        self.limits = np.concatenate(
            [model.cut_slack, model.row_slack[zero:], model.wall_slack]
            + [model.upper[above], -model.lower[below]]
        )
        self.targets = np.concatenate([model.row_slack[:zero], model.upper[newton.fixed]])
        self.cuts = slice(0, len(model.cut_slack))
        self.rows = slice(self.cuts.stop, self.cuts.stop + newton.rows.shape[0])
        self.long = self.cuts.stop + np.flatnonzero(newton.system.long)
        self.sizes = np.diff(model.cut_starts)
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.quadratic = bool(
            newton.program.quadratic.nnz or model.metrics is not None or model.proximal.any()
        )
        self.equality_transpose = newton.equalities.T
        self._begin(start)

    def _begin(self, start: Iterate) -> None:
        """Move each old (slack, multiplier) pair onto the hyperbola where their product is mu."""
        model, newton, zero = self.model, self.newton, self.newton.program.cones.zero
        self.step = np.clip(start.step, model.lower, model.upper)
        self.equality_duals = np.concatenate([start.rows[:zero], start.bounds[newton.fixed]])
        on_bounds = np.maximum(self.sides * start.bounds[self.bounded], 0)
        duals = np.concatenate([start.cuts, start.rows[zero:], start.walls, on_bounds])
        slack = self.limits - self.matrix @ self.step
        self.heights = -np.minimum.reduceat(slack[self.cuts], model.cut_starts[:-1]) if len(self.sizes) else np.zeros(0)
        slack[self.cuts] += self.heights[self.owner]
        count = max(len(slack), 1)
        mu = max(K.mu0*self.accuracy.expected, K.mu1*abs(float(duals @ np.abs(slack))), self.accuracy.absolute) / count
        mu = max(mu, K.mu2 * float(np.max(duals * np.abs(slack), initial=0.0)))

        shares = (start.cuts + 1e-3) / segment_sums(start.cuts + 1e-3, model.cut_starts)[self.owner]
        self.force = _column_forces(model, shares, newton, mu / self.extent)
        typical = np.concatenate(
            [np.ones(self.cuts.stop), _row_forces(newton.rows, self.force), self.force[self.bounded]]
        )
        balance = np.sqrt(K.bal * mu) / typical
        lean = duals * balance - slack / balance
        larger = (np.sqrt(lean**2 + 4 * mu) + np.abs(lean)) / 2
        self.slack = balance * np.where(lean < 0, larger, mu / larger)
        self.duals = mu / self.slack

    def follow(self) -> Iterate | None:
        model, newton, accuracy = self.model, self.newton, self.accuracy
        count = max(len(self.slack), 1)
        primal_left = dual_left = 1.0
        first = max(float(self.slack @ self.duals), accuracy.absolute)
        for steps in range(MOST_STEPS):
            curved = newton.system.curve(self.step) if self.quadratic else 0 * self.step
            self._measure(curved)
            gap = float(self.slack @ self.duals)
            objective = float((model.gradient + curved / 2) @ self.step + self.heights.sum())
            if not np.isfinite(gap + objective) or gap > 1e30 * first:
                return None
            goal = max(accuracy.relative * (gap - objective), accuracy.absolute)
            settled = max(primal_left, dual_left) <= min(1e-3, goal / first)
            if gap <= 1.5 * goal and settled and self._feasible(curved):
                return self._iterate()
            astray = (np.abs(self.step) > 1e12 * self.extent)[self.open].any()
            if astray or (steps == 25 and max(primal_left, dual_left) > 0.1):
                return None
            if time.monotonic() > newton.deadline:
                raise LimitReached("time_limit")
            K.its += 1
            solve = self._factor(max(gap, goal) / count)
            products = self.slack * self.duals
            affine = self._direction(solve, -products)
            primal, dual = min(affine.primal_reach, 1.0), min(affine.dual_reach, 1.0)
            reached = (self.slack + primal * affine.slack) @ (self.duals + dual * affine.duals)
            mu = max(gap * (reached / gap) ** 2 if gap else 0.0, goal / 2) / count
            second_order = affine.slack * affine.duals * min(primal, dual) ** K.so
            direction = self._direction(solve, mu - products - second_order)
            boundary = max(K.frac, min(1 - mu * count / gap, 0.9999)) if gap else 1.0
            primal = min(boundary * direction.primal_reach, 1.0)
            dual = min(boundary * direction.dual_reach, 1.0)
            if self.quadratic:
                primal = dual = min(primal, dual)
            self.step += primal * direction.step
            self.heights += primal * direction.heights
            self.slack += primal * direction.slack
            self.duals += dual * direction.duals
            self.equality_duals += dual * direction.equalities
            if K.v == 2: print(steps, f"gap {gap:.1e} goal {goal:.1e} obj {objective:.4e} p {primal:.2f} d {dual:.2f} left {primal_left:.0e} {dual_left:.0e} res {np.abs(self.dual_residual).max():.0e} cen {products.min()*count/gap:.0e}")
            primal_left, dual_left = primal_left * (1 - primal), dual_left * (1 - dual)
        return None

    def _measure(self, curved: Floats) -> None:
        self.dual_residual = curved + self.model.gradient + self.transpose @ self.duals
        self.equality_residual = self.targets
        if len(self.targets):
            self.dual_residual += self.equality_transpose @ self.equality_duals
            self.equality_residual = self.targets - self.newton.equalities @ self.step
        self.share_residual = self._by_block(self.duals) - 1
        self.residual = self.matrix @ self.step + self.slack - self.limits
        self.residual[self.cuts] -= self.heights[self.owner]

    def _by_block(self, per_row: Floats) -> Floats:
        return segment_sums(per_row[self.cuts], self.model.cut_starts)

    def _feasible(self, curved: Floats) -> bool:
        newton = self.newton
        size = np.abs(self.model.centre) + np.abs(self.step) + 1e-3 * np.minimum(self.extent, 1e3)
        excess = (self.residual - self.slack)[self.rows]
        for rows, residual in (newton.rows, excess), (newton.equalities, np.abs(self.equality_residual)):
            if len(residual) and (residual > FEASIBILITY * (abs(rows) @ size) + 1e-300).any():
                return False
        if not len(self.open):
            return True
        # Nothing bounds these columns, so the certificate needs their residual to vanish.
        terms = abs(self.transpose) @ self.duals + np.abs(curved) + self.force
        terms += abs(self.equality_transpose) @ np.abs(self.equality_duals)
        return bool((np.abs(self.dual_residual) <= 1e-10 * terms)[self.open].all())

    def _factor(self, mu: float) -> Solve:
        self.weights = weights = self.duals / self.slack
        self.totals = self._by_block(weights)
        diagonal = np.bincount(self.bounded, weights[self.rows.stop :], len(self.step)).astype(float)
        diagonal[self.newton.fixed] += mu / self.extent[self.newton.fixed] ** 2
        diagonal[self.open] += mu / (1e3 * (self.extent + np.abs(self.step))[self.open]) ** 2
        return self.newton.system.factor(weights[self.cuts], weights[self.rows], diagonal)

    def _direction(self, solve: Solve, product_change: Floats) -> _Direction:
        cuts, weights, dim = self.cuts, self.weights, len(self.step)
        duals = product_change / self.slack + weights * self.residual
        heights = (self._by_block(duals) + self.share_residual) / self.totals
        duals[cuts] -= weights[cuts] * heights[self.owner]
        rhs = -self.dual_residual - self.transpose @ duals
        solution = solve(np.concatenate([rhs, self.equality_residual, np.zeros(len(self.long))]))
        solution, on_long = solution[: dim + len(self.targets)], solution[dim + len(self.targets) :]
        moved = self.matrix @ solution[:dim]
        moved[self.long] = on_long / weights[self.long]  # The product would lose digits.
        lifted = self._by_block(weights * moved) / self.totals
        moved[cuts] -= lifted[self.owner]
        duals += weights * moved
        moved[cuts] -= heights[self.owner]
        slack = -self.residual - moved
        reaches = (-1 / np.min(d / v, initial=-1e-9) for d, v in ((slack, self.slack), (duals, self.duals)))
        return _Direction(solution[:dim], heights + lifted, solution[dim:], slack, duals, *reaches)

    def _iterate(self) -> Iterate:
        zero = self.newton.program.cones.zero
        rows, walls = np.split(self.duals[self.rows], [self.newton.inequalities.shape[0]])
        signed = self.sides * self.duals[self.rows.stop :]
        bounds = np.bincount(self.bounded, signed, len(self.step)).astype(float)
        bounds[self.newton.fixed] = self.equality_duals[zero:]
        rows = np.concatenate([self.equality_duals[:zero], rows])
        return Iterate(self.step, self.duals[self.cuts], walls, rows, bounds)


def _column_forces(model: Model, shares: Floats, newton: Newton, least: Floats) -> Floats:
    """The typical size of the objective's slope in each column, passed on through the rows."""
    force = np.abs(model.gradient) + abs(model.cuts).T @ shares
    for rows in (newton.rows, newton.equalities):
        if rows.shape[0] and not force.all():
            force = np.where(force > 0, force, abs(rows).T @ _row_forces(rows, force, 0.0))
    return np.maximum(force, least)


def _row_forces(rows: sp.csr_array, force: Floats, empty: float = 1.0) -> Floats:
    """The multiplier with which each row would balance the forces on its columns."""
    if not rows.shape[0]:
        return np.zeros(0)
    squares = rows**2 @ np.ones(len(force))
    return np.where(squares > 0, abs(rows) @ force / squares, empty)
