"""What a skilled user would write instead: multi-cut Kelley, a level bundle method, L-BFGS-B."""

import time
from dataclasses import dataclass

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, minimize

from benchmarks.cases import Case

TOLERANCE = 1e-6
LEVEL = 0.3


@dataclass
class Outcome:
    calls: int
    seconds: float
    lower: float
    upper: float
    solved: bool


class CutModel:
    """The LP over (x, one epigraph variable a term), kept warm in HiGHS."""

    def __init__(self, case: Case) -> None:
        self.case = case
        free = np.full(len(case.terms), np.inf)
        self.cost = np.r_[case.cost, np.ones(len(free))]
        self.lp = highspy.Highs()
        self.lp.setOptionValue("output_flag", False)
        # The default, 1e-7 a row, adds up over hundreds of terms and stalls the lower bound.
        self.lp.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self.lp.addVars(len(self.cost), np.r_[case.lower, -free], np.r_[case.upper, free])
        self.lp.changeColsCost(len(self.cost), np.arange(len(self.cost)), self.cost)
        self.select_x = sp.eye_array(case.dim, len(self.cost), format="csr")
        self.rows, self.limits = [self.select_x, -self.select_x], [case.upper, -case.lower]
        self.cuts: set[tuple[int, bytes]] = set()
        if case.rows is not None:
            for sign, limit in ((1, case.row_upper), (-1, -case.row_lower)):
                finite = np.flatnonzero(np.isfinite(limit))
                self.add(sign * case.rows[finite] @ self.select_x, limit[finite])

    def add(self, rows: sp.csr_array, limits: np.ndarray) -> None:
        self.rows.append(rows)
        self.limits.append(limits)
        free = np.full(len(limits), -np.inf)
        self.lp.addRows(
            len(limits), free, limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def query(self, x: np.ndarray) -> float:
        """Call every term at x, keep the new cuts and return the objective."""
        total, data, indices, starts, limits = self.case.cost @ x, [], [], [0], []
        for i, (support, f) in enumerate(self.case.terms):
            value, slope = f(x[support])
            total += value
            if (key := (i, slope.tobytes())) not in self.cuts:
                self.cuts.add(key)
                data += [*slope, -1.0]
                indices += [*support, self.case.dim + i]
                starts.append(len(data))
                limits.append(slope @ x[support] - value)
        if limits:
            shape = len(limits), len(self.cost)
            self.add(sp.csr_array((data, indices, starts), shape=shape), np.array(limits))
        return float(total)

    def minimize(self) -> tuple[float, np.ndarray]:
        self.lp.run()
        return self.lp.getObjectiveValue(), np.array(
            self.lp.getSolution().col_value[: self.case.dim]
        )

    def project(self, x: np.ndarray, level: float | None) -> np.ndarray | None:
        """The nearest feasible point to x where the model is at most `level`; None on failure."""
        rows, limits = list(self.rows), list(self.limits)
        if level is not None:
            rows.append(sp.csr_array(self.cost[None]))
            limits.append(np.array([level]))
        a, b = sp.vstack(rows, format="csc"), np.concatenate(limits)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        p, q = (self.select_x.T @ self.select_x).tocsc(), -self.select_x.T @ x
        solver = clarabel.DefaultSolver(p, q, a, b, [clarabel.NonnegativeConeT(len(b))], settings)
        solution = solver.solve()
        point = np.clip(solution.x[: len(x)], self.case.lower, self.case.upper)
        converged = str(solution.status) in ("Solved", "AlmostSolved")
        return point if converged and self.case.violation(point) <= 1e-9 else None


def cutting_planes(case: Case, start: np.ndarray, seconds: float, level: bool) -> Outcome:
    began, model = time.perf_counter(), CutModel(case)
    x = start if case.rows is None else model.project(start, None)
    if x is None:
        raise RuntimeError("no feasible start was found")
    best, upper, calls = x, np.inf, 0
    while True:
        value = model.query(x)
        calls += len(case.terms)
        if value < upper:
            best, upper = x, value
        lower, x = model.minimize()
        solved = upper - lower <= TOLERANCE * max(1.0, abs(upper))
        elapsed = time.perf_counter() - began
        if solved or elapsed > seconds:
            return Outcome(calls, elapsed, lower, upper, solved)
        if level:
            projected = model.project(best, lower + LEVEL * (upper - lower))
            x = x if projected is None else projected


def kelley(case: Case, start: np.ndarray, seconds: float) -> Outcome:
    return cutting_planes(case, start, seconds, level=False)


def level_bundle(case: Case, start: np.ndarray, seconds: float) -> Outcome:
    return cutting_planes(case, start, seconds, level=True)


def lbfgs(case: Case, start: np.ndarray, seconds: float) -> Outcome:
    """For smooth cases; the lower bound is the gradient's cut, minimized over the box."""
    began, outcome = time.perf_counter(), Outcome(0, 0.0, -np.inf, np.inf, False)

    def total(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = case.cost @ x, case.cost.copy()
        for support, f in case.terms:
            term, slope = f(x[support])
            value += term
            gradient[support] += slope
        drop = np.minimum(gradient * (case.lower - x), gradient * (case.upper - x)).sum()
        outcome.calls += len(case.terms)
        outcome.lower, outcome.upper = max(outcome.lower, value + drop), min(outcome.upper, value)
        return value, gradient

    def stop(intermediate_result: OptimizeResult) -> None:
        outcome.seconds = time.perf_counter() - began
        gap = outcome.upper - outcome.lower
        outcome.solved = bool(gap <= TOLERANCE * max(1, abs(outcome.upper)))
        if outcome.solved or outcome.seconds > seconds:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    bounds = np.c_[case.lower, case.upper]
    minimize(
        total, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=options
    )
    return outcome


METHODS = {"kelley": kelley, "level": level_bundle, "lbfgs": lbfgs}


def labels(case: Case) -> list[str]:
    """Every method that suits the case, from both starts."""
    usable = [method for method in METHODS if method != "lbfgs" or case.smooth]
    return [f"{method}/{start}" for method in usable for start in ("centre", "random")]


def run_peer(case: Case, label: str, seconds: float) -> Outcome:
    """Start at the box's centre, or at a random point near it: symmetry can trap a peer."""
    method, start = label.split("/")
    shift = np.random.default_rng(0).uniform(-0.1, 0.1, case.dim) if start == "random" else 0.0
    return METHODS[method](case, case.lower + (0.5 + shift) * (case.upper - case.lower), seconds)
