"""Instances of a linear subproblem, and the checks on what a solver says about them.

    minimize cost' x,  with (rows x, x) between lower and upper

Arrays have one row for each instance. Activities and prices are of the rows and then the columns.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.form import ROUNDING, Bounds
from cvxdecomp.atoms.subproblems.model import Subproblem, Variation
from cvxdecomp.atoms.subproblems.terms import NONE, distinct, for_products, product
from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.certificates import CANCELLED, is_cancelled

SIZE = 64.0  # How many units a typical value or cost should be: far from tolerance and rounding.


class Instances(NamedTuple):
    cost: Floats
    lower: Floats
    upper: Floats
    entries: Floats  # What each adds to the random entries of the matrix.

    def select(self, chosen: Ints | slice) -> "Instances":
        return Instances(*(field[chosen] for field in self))


class Polyhedron:
    """Rows on one column become bounds, so HiGHS sees the LP that one would write directly."""

    def __init__(self, model: Subproblem, variation: Variation) -> None:
        self.model = model
        slacks, objective, _, typical = variation
        left, right = slacks.where(slacks.column != NONE), slacks.where(slacks.column == NONE)
        position, count = np.arange(len(model.limits)), len(typical)
        self.bounds = bounds = Bounds(model, np.isin(position, slacks.row))
        kept, self.height = bounds.kept, len(bounds.kept)
        self.rows, limits = model.rows[kept], model.limits[kept]
        self.forward, self.backward = for_products(self.rows), for_products(self.rows.T)
        self.magnitudes = abs(self.forward), abs(self.backward)
        self.equalities = int((kept < model.cones.zero).sum())
        self.lower = np.r_[np.where(kept < model.cones.zero, limits, -np.inf), bounds.lower]
        self.upper = np.r_[limits, bounds.upper]

        moving = (np.diff(model.limit_map.indptr) > 0) | np.isin(position, right.row)
        self.moving = np.flatnonzero(moving[kept])
        self.moves = for_products(model.cost_map if model.price else model.limit_map[moving])
        self.random_limits = right.matrix(right.row, right.datum, (len(position), count))[moving]
        self.random_cost = objective.matrix(objective.column, objective.datum, (model.dim, count))
        self.priced = np.union1d(model.cost_map.tocoo().row, objective.column)
        (rows, self.entry_columns), entry = distinct(left.row, left.column)
        self.entry_rows = np.searchsorted(kept, rows)
        self.random_entries = -left.matrix(entry, left.datum, (len(rows), count))
        self.fixed_entries = model.rows[rows, self.entry_columns] if len(rows) else np.zeros(0)

    def instances(self, points: Floats, data: Floats) -> Instances:
        model, count = self.model, len(points)
        cost, lower, upper = (
            part[None].repeat(count, axis=0) for part in (model.cost, self.lower, self.upper)
        )
        entries = np.zeros((count, 0))
        shifts = (self.moves @ points.T).T
        if model.price:
            cost, shifts = cost + shifts, 0.0
        if data.size:
            cost += (self.random_cost @ data.T).T
            shifts = shifts + (self.random_limits @ data.T).T
            entries = (self.random_entries @ data.T).T
        lower[:, self.moving] += shifts
        upper[:, self.moving] += shifts
        return Instances(cost, lower, upper, entries)

    def drop(self, instance: Instances, chosen: Bools) -> None:
        """Set these of the model's costs, or else of its limits, to zero."""
        if self.model.price:
            instance.cost[:, chosen] = 0.0
        else:
            rows = np.flatnonzero(chosen[self.bounds.kept])
            instance.upper[:, rows] = instance.lower[:, rows[rows < self.equalities]] = 0.0

    def matrix(self, entries: Floats) -> sp.csr_array:
        """The rows of one instance."""
        places = self.entry_rows, self.entry_columns
        return self.rows + sp.csr_array((entries, places), self.rows.shape)

    def activities(self, instances: Instances, x: Floats, terms: bool = False) -> Floats:
        """With `terms`, the sums of the magnitudes of their terms."""
        matrix, entries = self.forward, instances.entries
        if terms:
            matrix, entries, x = self.magnitudes[0], np.abs(entries), np.abs(x)
        rows = product(matrix, self.entry_rows, self.entry_columns, entries, x)
        return np.concatenate([rows, x], axis=1)

    def prices(self, instances: Instances, y: Floats, cost: Any, terms: bool = False) -> Floats:
        """The rows' prices, and the reduced costs that they leave."""
        matrix, entries = self.backward, instances.entries
        if terms:
            matrix, entries, y, cost = self.magnitudes[1], np.abs(entries), np.abs(y), np.abs(cost)
        forces = product(matrix, self.entry_columns, self.entry_rows, entries, y)
        return np.concatenate([y, cost + forces if terms else cost - forces], axis=1)

    def duals(self, instance: Instances, y: Floats) -> Floats:
        """Of the model's rows, for one instance."""
        return self.bounds.duals(-y[0], self.prices(instance, y, instance.cost)[0, self.height :])

    def judged(
        self, instances: Instances, x: Floats, y: Floats, units: Floats, worth: float, share: float
    ) -> tuple[Floats, Bools, Bools]:
        """The errors; whether each point is feasible; and the columns that could do better.

        A residual may be a `share` of its terms, or of the solver's unit if the solution is no
        smaller than that unit.
        """
        cost, lower, upper, _ = instances
        activities, prices = self.activities(instances, x), self.prices(instances, y, cost)
        sizes, magnitudes = np.abs(prices), np.abs(activities)
        reach = (magnitudes / units).max(axis=1, keepdims=True)
        paid = np.abs(cost * (x != 0)) * units[self.height :]
        dearest = (sizes * units)[:, : self.height].max(axis=1, initial=0.0, keepdims=True)
        dearest = np.maximum(dearest, paid.max(axis=1, keepdims=True))
        violations = np.maximum(np.maximum(lower - activities, activities - upper), 0.0)
        slacks = np.abs(activities - np.where(prices > 0, lower, upper))
        # The duality gap. A price that faces a far side is a dual residual, and is charged for a
        # move of the solution's own size.
        errors = (sizes * (np.minimum(slacks, reach * units) + ROUNDING * magnitudes)).sum(axis=1)
        errors += ROUNDING * np.abs(cost * x).sum(axis=1) + violations @ (1 / units) * dearest[:, 0]

        room = share * np.minimum(reach, 1.0) * units
        # Units may date from a point of another size, so they excuse no part of a stated cost.
        noise = share * np.minimum(dearest, worth) / (units * np.maximum(reach / SIZE**2, 1.0))
        # A column that costs nothing is excused only for the forces of prices that are noise.
        stated = np.abs(cost) + np.abs(self.model.cost)
        rows, columns = np.s_[:, : self.height], np.s_[:, self.height :]
        faint, most = np.where(sizes[rows] <= noise[rows], y, 0.0), share * stated
        if faint.any():
            most += (stated == 0) * self.prices(instances, faint, 0.0, terms=True)[columns]
        np.minimum(noise[columns], most, out=noise[columns])
        improvable = (slacks > room) & (sizes > noise)
        if (violations > room).any() or improvable.any() or y[(slacks > room)[rows]].any():
            room = room + share * self.activities(instances, x, terms=True)
            excused = share * self.prices(instances, y, cost, terms=True)
            improvable = (slacks > room) & (sizes > noise + excused)
            # Nor do they excuse the price of a slack row that pays a part of such a cost.
            astray = y * (slacks > room)[rows]
            forces = self.prices(instances, astray, 0.0, terms=True)[columns]
            paying = ((forces > excused[columns]) & (stated > 0)).any(axis=1, keepdims=True)
            improvable[rows] |= (astray != 0) & paying
        if improvable.any():  # These prices are no residuals, so they may pay all the way.
            moves = np.where(np.isfinite(slacks), slacks, np.maximum(reach, 1.0) * units)
            errors += (improvable * sizes * moves).sum(axis=1)
        return errors, (violations <= room).all(axis=1), improvable

    def contradictions(self, instances: Instances, y: Floats) -> Floats:
        """By how much these prices make the sides contradict each other; positive for a proof."""
        prices, terms = self.prices(instances, y, 0.0), self.prices(instances, y, 0.0, terms=True)
        sides = np.where(prices > 0, instances.lower, instances.upper)
        parts = prices * np.where(is_cancelled(prices, terms), 0.0, sides)
        return _beyond_rounding(parts)

    def descents(self, instances: Instances, rays: Floats) -> tuple[Floats, Floats]:
        """How fast the cost falls along these rays, and how far they go before meeting a side."""
        moves, terms = self.activities(instances, rays), self.activities(instances, rays, True)
        sides = np.abs(np.where(moves > 0, instances.upper, instances.lower))
        with np.errstate(all="ignore"):
            steps = np.where(is_cancelled(moves, terms), np.inf, sides / np.abs(moves))
        return _beyond_rounding(-instances.cost * rays), steps.min(axis=1)


def _beyond_rounding(parts: Floats) -> Floats:
    """Each row's sum, less its rounding. Zero if it is no more than cancellation leaves."""
    sums, sizes = parts.sum(axis=1), np.abs(parts).sum(axis=1)
    return np.where(sums > CANCELLED * sizes, sums - ROUNDING * sizes, 0.0)
