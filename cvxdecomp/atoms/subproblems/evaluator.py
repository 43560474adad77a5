"""One evaluation of a compiled value function: a cut inside its domain, a plane outside."""

from functools import cached_property
from typing import Any

import numpy as np

from cvxdecomp.atoms.subproblems.boundary import (
    Distance,
    distance_model,
    read_distance,
    read_relaxed,
    relaxed_model,
)
from cvxdecomp.atoms.subproblems.choice import Choice
from cvxdecomp.atoms.subproblems.conic import ConicSolver
from cvxdecomp.atoms.subproblems.domain import Domain
from cvxdecomp.atoms.subproblems.form import ConicForm
from cvxdecomp.atoms.subproblems.model import Failure, Solved, Subproblem, Subsolver
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Floats
from cvxdecomp.errors import OracleError, Unsolved

# Steps into the domain, in bands, for a boundary point that has no solution or no multiplier.
NUDGES = (0.0, 1.0, 10.0, 100.0)
CLEAR = 10  # Bands.
SHARP = 1e-8  # An error of this part of the value is not worth another solve.
WIDTHS = 1e-5, 1e-3, 0.03, 1.0, 30.0  # The bands by which a relaxed subproblem may move p.
FLAT = 1e-3  # The normal has 1-norm one outside the domain, and vanishes in its interior.
SCALES = 3  # How many times the distance is sought, each time without the larger entries' bands.


class Evaluator:
    """Holds the warm solvers of one model. Points, slopes and normals are flat."""

    def __init__(self, model: Subproblem, domain: Domain, choice: Choice) -> None:
        self.model, self.domain, self.choice = model, domain, choice
        self.solver = choice.subsolver(model)

    def __call__(self, p: Floats, band: Floats) -> Solved | Outside:
        """A point within `band` of the domain counts as a member."""
        if (plane := self.domain.separate(p, band)) is not None:
            return plane
        result = self._solve_near(self.solver, p, p, loose=False)
        if isinstance(result, Solved) and result.accurate:
            return result
        plane = self.solver.plane
        # A vertex gives a face of the domain. An interior point's plane may be shallow.
        clear = plane is not None and clearly_separates(plane.normal, plane.offset, p, band)
        if plane is not None and clear and self.model.linear:
            return _normalized(plane)
        if plane is not None and not clearly_separates(plane.normal, plane.offset, p, band / CLEAR):
            plane = None
        if result in self._hopeless:
            raise self._error({result})
        distance = self._distance(p, band)
        if plane := distance if isinstance(distance, Outside) else plane:
            return _normalized(plane)
        assert not isinstance(distance, Outside)
        if distance is not None and distance.excess == np.inf:
            raise self._error(set())
        return self._solve_at_boundary(p, band, distance, result)

    @property
    def _hopeless(self) -> tuple[Failure, ...]:
        """No price can make a subproblem infeasible."""
        return (Failure.INFEASIBLE, Failure.NO_INTEGER_POINT) if self.model.price else ()

    @cached_property
    def _distance_solvers(self) -> list[Subsolver]:
        model = distance_model(self.model)
        return [Choice().subsolver(model), *([ConicSolver(model, {})] if model.linear else [])]

    @cached_property
    def _relaxed(self) -> Subsolver:
        return Choice().subsolver(relaxed_model(self.model))

    @cached_property
    def _form(self) -> ConicForm:
        return ConicForm(self.model)

    @cached_property
    def _reserve(self) -> Subsolver | None:
        """Clarabel, for when another solver gives nothing that passes the checks."""
        needless = self.model.integer.any() or isinstance(self.solver, ConicSolver)
        return None if needless else ConicSolver(self.model, {})

    def _solve_near(self, solver: Subsolver, p: Floats, near: Floats, loose: bool) -> Any:
        """Solve at `near`, and follow the cut from there to p."""
        near = self.domain.clipped(near)
        result = solver.solve(near, loose)
        if isinstance(result, Failure):
            return result
        if loose and (residue := self.model.residue(near)).any():
            amounts = result.x if self.model.price else result.duals()
            result = result._replace(error=result.error + np.abs(residue) @ np.abs(amounts))
        if not (step := p - near).any():
            return result
        return result._replace(
            value=result.value + float(result.slope @ step),
            error=result.error + np.abs(result.slope) @ np.abs(step),
        )

    def _distance(self, p: Floats, band: Floats) -> Distance | Outside | None:
        """A checked plane if p is beyond the band; None if the solver cannot tell."""
        allowance, normal, model = np.zeros_like(p), None, self.model
        empty = Failure.UNBOUNDED if model.price else Failure.INFEASIBLE
        for _ in range(SCALES):
            for solver in self._distance_solvers:
                result = solver.solve(np.concatenate([p, allowance]))
                # The plane allows for the rounding of p's terms, which alone can make such a proof.
                if result is empty and solver.plane and solver.plane.offset < 0:
                    return Outside(np.zeros_like(p), -1.0)
                if isinstance(result, Solved):
                    break
            if isinstance(result, Failure):
                return None
            distance = read_distance(model, result, allowance)
            if distance.excess <= band.min() / 4:
                break
            if distance.depth > (margin := np.abs(distance.normal) @ band):
                rough = distance.ray if model.price else distance.ray[self._form.bounds.kept]
                plane = self._form.plane(self.domain.clipped(p), rough)
                if plane is not None and plane.normal @ p > plane.offset:
                    return plane
                if distance.depth > CLEAR * margin:  # No member, though nothing proves it.
                    return distance._replace(excess=np.inf)
            # The band of a large entry covers this face, but must not hide one on small entries.
            allowance = np.maximum(allowance, np.minimum(band, 2 * distance.excess))
            normal = distance.normal if normal is None else normal
        return distance if normal is None else distance._replace(normal=normal)

    def _solve_at_boundary(
        self, p: Floats, band: Floats, distance: Distance | None, first: Solved | Failure
    ) -> Solved:
        """The best of the first attempt, the nearest member, and points a little further in."""
        member, inward = p, np.zeros_like(p)
        if distance is not None:
            member = p + np.clip(distance.shift, -CLEAR * band, CLEAR * band)
            if (largest := np.abs(distance.normal).max()) > FLAT / len(p):
                inward -= distance.normal / largest
        inward[member <= self.domain.lower + band] = 1.0
        inward[member >= self.domain.upper - band] = -1.0
        best = first if isinstance(first, Solved) else None
        failures: set[Failure] = set()
        for solver in filter(None, [self.solver, self._reserve]):
            for nudge in NUDGES if inward.any() else NUDGES[:1]:
                result = self._solve_near(solver, p, member + nudge * band * inward, loose=True)
                if isinstance(result, Failure):
                    failures.add(result)
                elif best is None or result.rank() < best.rank():
                    best = result
                if Failure.LIMIT in failures or (best is not None and best.accurate):
                    break
            if Failure.LIMIT in failures or (best is not None and best.accurate):
                break
        # Along a ray that costs nothing, a solution may drift far out, and its slope with it.
        sharp = best is not None and best.error <= SHARP * abs(best.value)
        if not (sharp or self.model.integer.any() or Failure.LIMIT in failures):
            relaxed = self._solve_relaxed(p, band)
            # Its error is that at its own solution, which the relaxation makes small.
            if relaxed and (
                best is None or (relaxed.rank() < best.rank() and relaxed.agrees(best))
            ):
                best = relaxed
        if best is None:
            raise self._error(failures)
        return best

    def _solve_relaxed(self, p: Floats, band: Floats) -> Solved | None:
        """On a domain with no interior, no floating-point p may be a member."""
        for width in WIDTHS:
            if isinstance(result := self._relaxed.solve(np.r_[p, width * band]), Solved):
                return read_relaxed(self.model, result, width * band)
        return None

    def _error(self, failures: set[Failure]) -> OracleError:
        name = self.choice.name(self.model)
        if self.model.price and Failure.INFEASIBLE in failures:
            return OracleError(
                "the subproblem is infeasible, whatever the price. Check its constraints."
            )
        if Failure.NO_INTEGER_POINT in failures:
            return OracleError(
                f"{name} finds no integer point in the subproblem. Check its constraints."
            )
        if not self.model.price and Failure.UNBOUNDED in failures:
            return OracleError(
                "the subproblem is unbounded, here and wherever else it is feasible. Check the "
                "sense of its objective, and look for a missing constraint or sign."
            )
        return (OracleError if Failure.LIMIT in failures else Unsolved)(
            f"{name} could not solve the subproblem. It may be badly scaled, have an optimum that "
            "is not attained, or have met a limit set in its options. Give the Parameter this "
            "value and solve the subproblem with verbose=True."
        )


def clearly_separates(normals: Floats, offsets: Any, points: Floats, bands: Floats) -> Any:
    """For one plane and point, or for rows of them."""
    depths = (normals * points).sum(axis=-1) - offsets
    return depths > CLEAR * (np.abs(normals) * bands).sum(axis=-1)


def _normalized(plane: Outside) -> Outside:
    length = np.abs(plane.normal).sum() or -plane.offset
    return Outside(plane.normal / length, float(plane.offset / length))
