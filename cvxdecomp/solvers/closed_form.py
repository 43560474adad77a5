"""Solvers for the two kinds of program that need no oracle call."""

import math
import time
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxdecomp.answers import Oracles
from cvxdecomp.clarabel_cones import clarabel_cones
from cvxdecomp.program import Program
from cvxdecomp.solution import (
    INACCURATE,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    USER_LIMIT,
    Duals,
    Settings,
    Standing,
    Step,
)


class Refuted:
    """For a program whose bounds or constant rows contradict each other."""

    def __init__(self, program: Program, oracles: Oracles, settings: Settings) -> None:
        self.standing = Standing(lower=math.inf)

    def step(self) -> Step:
        return Step("presolve", INFEASIBLE)

    def finish(self) -> Standing:
        return self.standing


class ClosedForm:
    """For a program with no blocks: Clarabel's answer, with its dual value as the lower bound."""

    def __init__(self, program: Program, oracles: Oracles, settings: Settings) -> None:
        self._program = program
        self._settings = settings
        self._above = np.flatnonzero(np.isfinite(program.upper) & (program.lower < program.upper))
        self._below = np.flatnonzero(np.isfinite(program.lower) & (program.lower < program.upper))
        self._fixed = np.flatnonzero(program.lower == program.upper)
        self.standing = Standing()

    def step(self) -> Step:
        # Clarabel's own default comes last, for a problem that it cannot solve more closely.
        for precision in 1e-10, 1e-8:
            result = self._solve(precision)
            status = str(result.status)
            if status == "PrimalInfeasible":
                self.standing = Standing(lower=math.inf)
                return Step("conic", INFEASIBLE)
            if status == "DualInfeasible":
                return self._unbounded_if_feasible()
            if status == "MaxTime":
                return Step("conic", USER_LIMIT)
            if status in ("Solved", "AlmostSolved"):
                self.standing = self._standing(result, proven=status == "Solved")
            if status == "Solved":
                break
        lower, upper = self.standing.lower, self.standing.upper
        if upper - lower <= self._settings.tolerance(upper):
            return Step("conic", OPTIMAL)
        reason = f"Clarabel ended with status {status} and a gap of {upper - lower:.1e}."
        return Step("conic", INACCURATE, f"{reason} Rescale the problem, or loosen the tolerances.")

    def finish(self) -> Standing:
        return self.standing

    def _unbounded_if_feasible(self) -> Step:
        if str(self._solve(1e-8, with_objective=False).status).endswith("PrimalInfeasible"):
            self.standing = Standing(lower=math.inf)
            return Step("conic", INFEASIBLE)
        self.standing = Standing(upper=-math.inf)
        return Step("conic", UNBOUNDED)

    def _solve(self, precision: float, with_objective: bool = True) -> Any:
        program, above, below, fixed = self._program, self._above, self._below, self._fixed
        identity = sp.eye_array(program.dim, format="csr")
        rows = sp.vstack([program.rows, identity[fixed], identity[above], -identity[below]])
        limits = program.limits, program.upper[fixed], program.upper[above], -program.lower[below]
        bounds = [
            clarabel.ZeroConeT(len(fixed)),
            clarabel.NonnegativeConeT(len(above) + len(below)),
        ]
        options = clarabel.DefaultSettings()
        options.verbose = False
        options.tol_gap_abs = options.tol_feas = precision
        # Clarabel's relative gap leaves out the constant, which may cancel most of the objective.
        options.tol_gap_rel = max(precision / max(1.0, abs(program.constant)), 1e-15)
        options.time_limit = max(self._settings.deadline - time.monotonic(), 0.0)
        return clarabel.DefaultSolver(
            sp.csc_array(sp.triu(program.quadratic * float(with_objective))),
            program.linear * with_objective,
            sp.csc_array(rows),
            np.concatenate(limits),
            clarabel_cones(program.cones) + bounds,
            options,
        ).solve()

    def _standing(self, result: Any, proven: bool) -> Standing:
        program = self._program
        point = np.clip(result.x, program.lower, program.upper)
        upper = program.closed_form(point)
        lower = min(result.obj_val_dual + program.constant, upper) if proven else -math.inf
        ends = np.cumsum([len(program.limits), len(self._fixed), len(self._above)])
        rows, fixed, above, below = np.split(np.array(result.z), ends)
        bounds = np.zeros(program.dim)
        bounds[self._fixed] = fixed
        bounds[self._above] += above
        bounds[self._below] -= below
        return Standing(lower, upper, point=point, values=np.zeros(0), duals=Duals(rows, bounds))
