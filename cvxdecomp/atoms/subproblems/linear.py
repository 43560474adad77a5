"""Linear and mixed-integer linear subproblems, on one HiGHS model that stays warm."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxdecomp.atoms.subproblems.form import ROUNDING, Slopes
from cvxdecomp.atoms.subproblems.model import Failure, Solved, Subproblem, Variation
from cvxdecomp.atoms.subproblems.polyhedron import Instances, Polyhedron
from cvxdecomp.atoms.subproblems.scaled import DEAR, ScaledHighs, Units, fitted_units
from cvxdecomp.backends.highs import LOOSE, TIGHT, Status
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Bools, Floats

REFITS = 3  # How often the units follow an answer that failed its check.
MARGIN = 2  # HiGHS and we round a residual differently, so it may exceed the tolerance a little.
FAINT = 1e-3  # In units: a MIP whose costs are all below this needs a smaller unit.
TOLERANCES = "primal_feasibility_tolerance", "dual_feasibility_tolerance"


class Results(NamedTuple):
    """What has been checked, with one row for each instance."""

    statuses: Any  # HiGHS's claims.
    x: Floats  # A point, or a ray.
    y: Floats  # The prices of the rows, or a Farkas certificate.
    errors: Floats  # Infinite if there is no point.
    settled: Bools  # Optimal, or with a proof that there is no optimum, or stopped by a limit.
    depths: Floats  # Positive if the ray or the certificate proves its claim.
    sizes: Floats  # What the answer tells about the size of each column.
    used: Bools  # The columns whose costs matter.


class LinearSolver:
    """Only the runs of HiGHS are in a loop. All that is around them works on whole arrays.

    An answer that fails its check is sought again in other units, which then stay.
    """

    def __init__(
        self, model: Subproblem, options: dict[str, Any], variation: Variation | None = None
    ) -> None:
        self.model, self.options = model, options
        self.integer = bool(model.integer.any())
        self.form = Polyhedron(model, variation or Variation.none())
        self.slopes = Slopes(model, self.form.bounds)
        names = ["mip_feasibility_tolerance"] if self.integer else TOLERANCES
        self.tolerance = max(float(options.get(name, TIGHT)) for name in names)
        self.plane: Outside | None = None
        self._scaled: ScaledHighs | None = None

    def solve(self, p: Floats, loose: bool = False, data: Any = ()) -> Solved | Failure:
        instance, self.plane = self.form.instances(p[None], np.array([data])), None
        if loose:
            self.form.drop(instance, self.model.residue(p) != 0)
        found = self._solve(instance, loose)
        values, slopes, outside = self._replies(p[None], instance, found)
        status, error = found.statuses[0], float(found.errors[0])
        if error < np.inf:
            duals = partial(self.form.duals, instance, found.y)
            accurate = bool(found.settled[0])
            return Solved(float(values[0]), slopes[0], error, found.x[0], duals, accurate)
        if outside[0]:
            self.plane = Outside(slopes[0], float(values[0]))
        if found.depths[0] > 0:
            return Failure.INFEASIBLE if status is Status.INFEASIBLE else Failure.UNBOUNDED
        if self.integer and status is Status.INFEASIBLE:
            return Failure.NO_INTEGER_POINT
        return Failure.LIMIT if status is Status.LIMIT else Failure.UNKNOWN

    def solve_many(self, points: Floats, data: Floats) -> tuple[Any, ...]:
        """Values and slopes, or offsets and normals; errors; and which rows are which."""
        instances = self.form.instances(points, data)
        found = self._solve(instances, loose=False)
        values, slopes, outside = self._replies(points, instances, found)
        solved = found.settled & (found.errors < np.inf)
        return values, slopes, np.where(solved, found.errors, 0.0), solved, outside

    def minimizers(self, points: Floats, data: Floats) -> list[Floats | None]:
        """A checked solution for each row that has one."""
        found = self._solve(self.form.instances(points, data), loose=False)
        solved = found.settled & (found.errors < np.inf)
        return [x if own else None for x, own in zip(found.x, solved, strict=True)]

    def _replies(self, points: Floats, instances: Instances, found: Results) -> tuple[Any, ...]:
        model = self.model
        vectors = found.x if model.price else -found.y
        values = (instances.cost * found.x).sum(axis=1) + points @ model.constant_map
        values, slopes = values + model.constant, self.slopes(vectors) + model.constant_map
        if model.price:
            found.errors[:] += self.slopes.rounding(vectors, points)
        if (outside := found.depths > 0).any():
            outside &= found.statuses == (Status.UNBOUNDED if model.price else Status.INFEASIBLE)
            planes = self.slopes.planes(vectors[outside], found.depths[outside], points[outside])
            slopes[outside], values[outside] = planes
        return values, slopes, outside

    def _solve(self, instances: Instances, loose: bool) -> Results:
        if self._scaled is None:
            self._use(fitted_units(self.form, instances.select(slice(1))))
        assert self._scaled is not None
        found, first = self._attempt(instances, loose), self._scaled.units
        for row in np.flatnonzero(~found.settled):
            own = slice(row, row + 1)
            instance, tried = instances.select(own), [first]
            attempts = [Results._make(field[own] for field in found)]
            for units in self._other_units(instance, attempts):
                if not any(map(units.same, tried)):
                    tried.append(units)
                    self._use(units)
                    attempts.append(self._attempt(instance, loose))
                    if attempts[-1].settled[0]:
                        break
            best = min(range(len(tried)), key=lambda k: _rank(attempts[k]))
            self._use(tried[best])
            for whole, part in zip(found, attempts[best], strict=True):
                whole[own] = part
        return found

    def _other_units(self, instance: Instances, attempts: list[Results]) -> Iterator[Units]:
        assert self._scaled is not None
        yield self._scaled.units  # An earlier instance may have changed them.
        yield (units := fitted_units(self.form, instance))
        for _ in range(REFITS):
            yield fitted_units(self.form, instance, attempts[-1].sizes[0], attempts[-1].used[0])
        yield units._replace(trims=False)
        yield units._replace(trims=False, scales=False)

    def _use(self, units: Units) -> None:
        if self._scaled is None or units is not self._scaled.units:
            self._scaled = ScaledHighs(self.form, units, self.options)

    def _attempt(self, instances: Instances, loose: bool) -> Results:
        assert self._scaled is not None
        form, scaled, (units, worth, trims, _) = self.form, self._scaled, self._scaled.units
        claims, x, y, bounds = scaled.run(instances, loose)
        statuses = np.array(claims, dtype=object)
        share = MARGIN * max(self.tolerance, LOOSE if loose else 0.0)
        errors, feasible, improvable = form.judged(instances, x, y, units, worth, share)
        if self.integer:
            found, x = x, np.where(self.model.integer, np.round(x), x)
            terms = np.abs(instances.cost) * (np.abs(x - found) + ROUNDING * np.abs(x))
            errors = np.abs((instances.cost * x).sum(axis=1) - bounds) + terms.sum(axis=1)
            errors[~feasible] = np.inf
            # Costs far below their unit drown in the tolerance at which nodes are pruned, and
            # those far above it were trimmed.
            costs, used = np.abs(instances.cost) * (scaled.columns / scaled.worth), x != 0
            dearest, trimmed = costs.max(axis=1), (trims & used & (costs > DEAR)).any(axis=1)
            optimal = (errors < np.inf) & ~trimmed & ((dearest == 0) | (dearest > FAINT))
        else:
            errors[statuses != Status.OPTIMAL] = np.inf
            optimal = (errors < np.inf) & feasible & ~improvable.any(axis=1)
            used = (x != 0) | improvable[:, form.height :]
        depths, sizes = np.zeros(len(x)), np.abs(x)
        if not (settled := optimal).all():
            if len(rows := np.flatnonzero(statuses == Status.INFEASIBLE)):
                depths[rows] = form.contradictions(instances.select(rows), y[rows])
            if len(rows := np.flatnonzero(statuses == Status.UNBOUNDED)):
                falls, steps = form.descents(instances.select(rows), x[rows])
                depths[rows] = falls * (steps == np.inf)
                sizes[rows] *= np.where(steps < np.inf, steps, 0.0)[:, None]
            settled = optimal | (depths > 0) | (statuses == Status.LIMIT)
        return Results(statuses, x, y, errors, settled, depths, sizes, used)


def _rank(result: Results) -> tuple[bool, float]:
    return not result.settled[0], float(result.errors[0])
