"""Subproblems on a solver of the user's choice. Its word is taken only for a MIP's dual bound."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.form import ConicForm
from cvxdecomp.atoms.subproblems.model import Failure, Solved, Subproblem
from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.backends.cvxpy_solvers import Claim, CvxpySolver
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.certificates import Proof, lower_bound
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.feasibility import FEASIBLE, is_feasible
from cvxdecomp.core.objective import Objective, Squares

USELESS = 0.5  # A gap that is this share of the objective's terms means that the duals are wrong.
NEARLY = 1e-3  # The relative accuracy of the distance from a loose point to a feasible one.


class ExternalSolver:
    """A feasible point gives the value, and weak duality the error, however loose the solver."""

    plane: Outside | None = None

    def __init__(self, model: Subproblem, solver: CvxpySolver) -> None:
        self.form, self.solver = ConicForm(model), solver
        self.integer = model.integer

    def solve(self, p: Floats, loose: bool = False) -> Solved | Failure:
        program = self.form.program(p, loose)
        claim = self.solver.solve(program, self.integer)
        if claim.x is None:
            infeasible = claim.infeasible and self.integer.any()
            return Failure.NO_INTEGER_POINT if infeasible else Failure.UNKNOWN
        if (x := self._feasible(program, claim.x)) is None:
            return Failure.UNKNOWN
        terms = float(program.objective.slope_terms(x) @ np.abs(x))
        proof = self._proof(program, x, claim, FEASIBLE * terms)
        if proof is None or not np.isfinite(proof.bound):
            return Failure.UNKNOWN
        solved = self.form.solved(p, program, x, proof, proof.bound)
        accurate = bool(self.integer.any()) or solved.error <= USELESS * (1 + terms)
        return self.form.with_rounding(p, solved._replace(accurate=accurate))

    def _proof(self, program: ConicProgram, x: Floats, claim: Claim, wanted: float) -> Proof | None:
        if self.integer.any():
            nothing, unpriced = np.zeros(program.dim), np.zeros(len(program.limits))
            return Proof(claim.bound, unpriced, nothing, nothing, unpriced)
        if claim.multipliers is None:
            return None
        return lower_bound(program, x, claim.multipliers, tolerance=wanted)

    def _feasible(self, program: ConicProgram, x: Floats) -> Floats | None:
        """x, or the nearest feasible point that has the same integers."""
        x = program.clip(np.where(self.integer, np.round(x), x))
        if is_feasible(program, x):
            return x
        nearest = program.changed(
            objective=Objective(np.zeros(len(x)), 0.0, replace(self._distance, offset=-x)),
            lower=np.where(self.integer, x, program.lower),
            upper=np.where(self.integer, x, program.upper),
        )
        answer = solve_conic(nearest, (FEASIBLE * np.abs(x).max()) ** 2, NEARLY, origin=x)
        return answer.x if answer.feasible else None

    @cached_property
    def _distance(self) -> Squares:
        identity = sp.eye_array(len(self.integer), format="csr")
        return Squares(identity, np.zeros(len(self.integer)), identity)
