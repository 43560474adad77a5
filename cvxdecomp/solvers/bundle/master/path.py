"""Primal-dual path following by the predictor and corrector of Mehrotra (1992), warm-started.

kkt.py states the equations of a step.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxdecomp.core.arrays import Floats, Ints
from cvxdecomp.core.program import Program
from cvxdecomp.errors import LimitReached
from cvxdecomp.solvers.bundle.master.kkt import KKT, Change
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Iterate, MasterProblem
from cvxdecomp.solvers.bundle.master.rows import Rows
from cvxdecomp.solvers.bundle.master.warm import column_forces, recentre, row_forces

MOST_STEPS = 100
CRAWLING, CONCESSION = 40, 1.1  # After so many steps, each further one loosens the goal so much.
NO_HEADWAY = 30, 0.1  # A path is lost if this part of its residuals remains after so many steps,
ASTRAY = 1e12  # if a free column has gone so many extents,
DIVERGED = 1e30  # if its gap has grown so much,
MOST_ARRIVALS = 10  # or if it has so often met its gap but not its residuals.
BLOCKED = 2, 1e-3  # After so many steps that are this short, rounding has ended the path,
NEAR = 100  # and its last point within so many goals will do.
START_GAP = 0.3  # The path starts at this part of the expected decrease, or of the warm products,
WORST_PRODUCT = 0.1  # and no product is below this part of the worst warm one.
TO_BOUNDARY = 0.99, 0.9999  # The least and the most of the way to the boundary that a step goes.
RESIDUAL_LEFT = 1e-3  # The most that may remain of the first residuals.
ROW_RESIDUAL, SLOPE_RESIDUAL = 1e-11, 1e-10  # What rounding may leave, relative to the terms.
LENIENT = 1e3  # So many times that is taken in the end.
DISTANT = 1e3  # A column with no bound within so many extents gets the barrier of such a box.
SMALLEST_SIZE = 1e-3  # In a row's terms, a column counts as at least this part of its step.

Point = list[Floats]


class Constraints(NamedTuple):
    rows: Rows  # The feasibility cuts, and the program's inequalities.
    equalities: Rows  # The program's, one for each fixed column, and the flats.
    fixed: Ints
    bounded: Ints  # The column of each bound,
    sides: Floats  # and 1 for an upper bound or -1 for a lower one.


class Path:
    """One solve. Inequalities run: cuts, feasibility cuts, the program's rows, bounds."""

    step: Floats
    epigraph: Floats
    slack: Floats
    duals: Floats
    equality_duals: Floats
    stationarity: Floats

    def __init__(
        self, program: Program, problem: MasterProblem, given: Constraints, kkt: KKT, extent: Floats
    ) -> None:
        self.program, self.problem, self.given, self.kkt = program, problem, given, kkt
        self.extent, self.matrix, self.cuts = extent, kkt.inequalities, problem.cuts
        zero = program.cones.zero
        limits = np.where(
            given.sides > 0, problem.upper[given.bounded], -problem.lower[given.bounded]
        )
        slacks = problem.cuts.slack, problem.feasibility.slack, problem.row_slack[zero:], limits
        self.limits = np.concatenate(slacks)
        flats = problem.flats.targets if problem.flats else np.zeros(0)
        self.targets = np.concatenate([problem.row_slack[:zero], problem.upper[given.fixed], flats])
        self.on_cuts = slice(len(problem.cuts.slack))
        self.on_rows = slice(self.on_cuts.stop, self.on_cuts.stop + given.rows.count)
        self.on_bounds = slice(self.on_rows.stop, None)
        self.open = np.flatnonzero(problem.upper - problem.lower > DISTANT * extent)
        # Columns with neither a barrier nor curvature get the barrier of a distant box, as a pivot.
        self.adrift = self.open[kkt.hessian.diagonal[self.open] == 0]
        self.linear = not (program.quadratic.nnz or problem.metrics or problem.proximal is not None)

    def follow(self, start: Iterate, accuracy: Accuracy, deadline: float) -> Iterate | None:
        self._begin(start, accuracy)
        first = max(float(self.slack @ self.duals), accuracy.absolute)
        primal_left = dual_left = 1.0  # The parts of the first residuals that remain.
        arrivals, blocked = 0, 0
        near: Point | None = None  # The last point close to the goal, before a blocked step.
        for steps in range(MOST_STEPS):
            gradient = self._measure()
            gap = float(self.slack @ self.duals)
            objective = (
                float((gradient + self.problem.gradient) @ self.step) / 2 + self.epigraph.sum()
            )
            goal = accuracy.goal(gap - objective)
            goal *= CONCESSION ** max(steps - CRAWLING, 0)
            left = max(primal_left, dual_left)
            if gap <= 1.5 * goal and left <= min(RESIDUAL_LEFT, goal / first):
                # Rounding may keep the residuals up, so ask for less each time.
                lost = np.abs(self.stationarity) @ self.extent if self.linear else 0.0
                clean = arrivals > 1 or lost <= 100 * goal
                if clean and self._is_feasible(gradient, min(10.0 ** (arrivals // 2), LENIENT)):
                    return self._answer(accuracy, goal)
                arrivals += 1
            if gap <= NEAR * goal and left <= RESIDUAL_LEFT and not blocked:
                near = self._point() if self._is_feasible(gradient, LENIENT) else near
            if near and blocked >= BLOCKED[0]:
                self.step, self.epigraph, self.slack, self.duals, self.equality_duals = near
                self._measure()
                return self._answer(accuracy, goal)
            if len(self.open) and (np.abs(self.step) > ASTRAY * self.extent)[self.open].any():
                break
            stuck = steps == NO_HEADWAY[0] and left > NO_HEADWAY[1]
            if stuck or arrivals > MOST_ARRIVALS or not gap < DIVERGED * first:
                break
            if time.monotonic() > deadline:
                raise LimitReached("time_limit ran out.")
            primal, dual = self._advance(gap, goal)
            blocked = blocked + 1 if max(primal, dual) < BLOCKED[1] else 0
            primal_left, dual_left = primal_left * (1 - primal), dual_left * (1 - dual)
        return None

    def _answer(self, accuracy: Accuracy, goal: float) -> Iterate:
        iterate = self._iterate()
        if not accuracy.certifying:
            return iterate
        return replace(iterate, polished=self._polished(goal / len(self.step)))

    def _point(self) -> Point:
        parts = self.step, self.epigraph, self.slack, self.duals, self.equality_duals
        return [part.copy() for part in parts]

    def _begin(self, start: Iterate, accuracy: Accuracy) -> None:
        problem, given, zero = self.problem, self.given, self.program.cones.zero
        self.step = np.minimum(np.maximum(start.step, problem.lower), problem.upper)
        flats = np.zeros(len(self.targets) - zero - len(given.fixed))
        self.equality_duals = np.concatenate([start.rows[:zero], start.bounds[given.fixed], flats])
        on_bounds = np.maximum(given.sides * start.bounds[given.bounded], 0)
        duals = np.concatenate([start.cuts, start.feasibility, start.rows[zero:], on_bounds])
        slack = self.limits - self.matrix.times(self.step)
        self.epigraph = -np.minimum.reduceat(slack[self.on_cuts], self.cuts.starts[:-1])
        slack[self.on_cuts] += self.epigraph.repeat(self.cuts.counts)

        count = max(len(slack), 1)
        mu = max(START_GAP * accuracy.expected, accuracy.absolute) / count
        forces = column_forces(problem, start.cuts, [given.rows, given.equalities])
        self.forces = np.maximum(forces, mu / self.extent)
        on_rows = row_forces(given.rows, self.forces, empty=1.0)
        typical = np.concatenate([np.ones(self.on_cuts.stop), on_rows, self.forces[given.bounded]])
        # One block's large change blocks every step if mu is only as large as the average.
        products = np.maximum(duals * np.abs(slack), -typical * slack)
        mu = max(mu, START_GAP * products.sum() / count, WORST_PRODUCT * products.max(initial=0.0))
        self.slack, self.duals = recentre(slack, duals, typical, mu)

    def _advance(self, gap: float, goal: float) -> tuple[float, float]:
        """Take one predictor-corrector step, and return its primal and dual lengths."""
        count = max(len(self.slack), 1)
        self._factor(max(gap, goal) / count)
        _, used, duals, primal, dual = self._direction(self.pull - self.duals)
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        correction = used * duals
        reached = (
            gap
            - primal * (used @ self.duals + dual * correction.sum())
            + dual * (self.slack @ duals)
        )
        aimed = max(reached**2 / gap if gap else 0.0, goal / 2)
        correction *= min(primal, dual) ** 0.5  # It misleads when the predictor is blocked early.
        correction += aimed / count
        correction /= self.slack
        correction += self.pull
        change, used, duals, primal, dual = self._direction(correction - self.duals)

        boundary = max(TO_BOUNDARY[0], min(1 - aimed / gap, TO_BOUNDARY[1])) if gap else 1.0
        primal, dual = min(boundary * primal, 1.0), min(boundary * dual, 1.0)
        if not self.linear:
            primal = dual = min(primal, dual)
        self.step += primal * change.step
        self.epigraph += primal * change.epigraph
        self.slack -= primal * used
        self.duals += dual * duals
        if len(self.targets):
            self.equality_duals += dual * change.equalities
        return primal, dual

    def _measure(self) -> Floats:
        """Compute the residuals, and give the objective's gradient."""
        gradient, equalities = self.problem.gradient, self.given.equalities
        if not self.linear:
            gradient = gradient + self.kkt.curve(self.step)
        self.stationarity = gradient + self.matrix.combination(self.duals)
        self.equality_residual = self.targets
        if len(self.targets):
            self.stationarity += equalities.combination(self.equality_duals)
            self.equality_residual = self.targets - equalities.times(self.step)
        self.excess = self.cuts.sums(self.duals[self.on_cuts]) - 1
        self.residual = self.matrix.times(self.step)
        self.residual -= self.limits
        self.residual += self.slack
        self.residual[self.on_cuts] -= self.epigraph.repeat(self.cuts.counts)
        return gradient

    def _is_feasible(self, gradient: Floats, leniency: float) -> bool:
        given, on_rows = self.given, self.on_rows
        if given.rows.count or given.equalities.count:
            size = np.abs(self.problem.centre) + np.abs(self.step)
            size += SMALLEST_SIZE * np.minimum(self.extent, size.max() or 1.0)
            excesses = self.residual[on_rows] - self.slack[on_rows], np.abs(self.equality_residual)
            for rows, excess in zip((given.rows, given.equalities), excesses, strict=True):
                allowed = ROW_RESIDUAL * min(leniency, 100) * rows.magnitudes.times(size)
                if not (excess <= allowed).all():
                    return False
        if not len(self.open):
            return bool(np.isfinite(self.step).all())
        # Nothing bounds these columns, so the certificate needs their residual to vanish.
        terms = self.matrix.magnitudes.combination(self.duals) + np.abs(gradient) + self.forces
        terms += given.equalities.magnitudes.combination(np.abs(self.equality_duals))
        return bool(
            (np.abs(self.stationarity) <= SLOPE_RESIDUAL * leniency * terms)[self.open].all()
        )

    def _polished(self, mu: float) -> Iterate:
        """The iterate with no weight on idle bounds, and its dual residual refined away.

        A wide box multiplies any residual, and the path's long steps leave one through rounding.
        """
        self._factor(mu)
        duals, slack, bounded = (
            self.duals[self.on_bounds],
            self.slack[self.on_bounds],
            self.given.bounded,
        )
        idle = duals * self.extent[bounded] < slack * self.forces[bounded]
        self.kkt.weights[self.on_bounds][idle] = duals[idle] = 0.0
        for _ in range(2):
            self._measure()
            change = self.kkt.solve(
                0 * self.duals, self.excess, self.stationarity, 0 * self.targets
            )
            self.duals = np.maximum(self.duals + self.kkt.weights * change.heights, 0)
            self.equality_duals = self.equality_duals + change.equalities
            if not self.linear:
                self.step = self.step + change.step
        return self._iterate()

    def _factor(self, mu: float) -> None:
        weights, given = self.duals / self.slack, self.given
        self.pull = weights * self.residual
        barrier = np.bincount(given.bounded, weights[self.on_bounds], len(self.step)).astype(
            float, copy=False
        )
        if len(given.fixed):
            barrier[given.fixed] += mu / self.extent[given.fixed] ** 2
        if len(adrift := self.adrift):
            barrier[adrift] += (
                mu / (DISTANT * (self.extent[adrift] + np.abs(self.step[adrift]))) ** 2
            )
        self.kkt.factor(weights, barrier)

    def _direction(self, u: Floats) -> tuple[Change, Floats, Floats, float, float]:
        """The change, the slack used, the multipliers' change, and how far each may go."""
        change = self.kkt.solve(u, self.excess, self.stationarity, self.equality_residual)
        duals = self.kkt.weights * change.heights
        duals += u
        used = change.heights + self.residual
        primal = 1 / (used / self.slack).max(initial=1e-9)
        dual = -1 / (duals / self.duals).min(initial=-1e-9)
        return change, used, duals, primal, dual

    def _iterate(self) -> Iterate:
        given, zero, duals = self.given, self.program.cones.zero, self.duals.copy()
        split = self.on_rows.start + len(self.problem.feasibility.slack)
        bounds = np.bincount(
            given.bounded, given.sides * duals[self.on_bounds], len(self.step)
        ).astype(float, copy=False)
        bounds[given.fixed], on_flats = np.split(self.equality_duals[zero:], [len(given.fixed)])
        feasibility = duals[self.on_rows.start : split]
        if flats := self.problem.flats:
            feasibility = flats.multipliers(feasibility, on_flats)
        rows = np.concatenate([self.equality_duals[:zero], duals[split : self.on_rows.stop]])
        return Iterate(self.step, duals[self.on_cuts], feasibility, rows, bounds)
