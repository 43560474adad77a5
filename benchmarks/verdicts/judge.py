"""Solve one random model, and grade the answer against the truth at unit scale."""

import itertools
import time
import traceback
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.verdicts.models import KINDS
from benchmarks.verdicts.statement import REACH, InUnits, Twin
from cvxdecomp import DecompProblem

GRADES = "right", "unsolved", "wrong", "crashed"

# At unit scale, and relative to an optimum beyond 1.
TRUTH_ERROR = 2e-7  # Clarabel is asked for 1e-9.
REACHABLE = 1e-7  # The least absolute gap that is asked for.
VIOLATION = 1e-5  # A shift of 1000 makes 1e-9 of a row's terms about this much.
DRIFT = 1e-4  # Between the reported value and the twin's at a point that may violate that much.


class Report(NamedTuple):
    seed: int
    kind: str
    units: str
    grade: str
    what: str
    calls: int
    seconds: float

    def __str__(self):
        return f"{self.seed} {self.kind} ({self.units}) {self.grade}: {self.what}"


class Truth(NamedTuple):
    twin: Twin
    cost: cp.Expression
    optimum: float
    entropy: list[int]  # Of the generator that builds the model.


def trial(seed, kind=None, **options):
    """`options` go to `solve`."""
    began, kind = time.process_time(), kind or list(KINDS)[seed % len(KINDS)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        truth = _truth(seed, kind)
        rng = np.random.default_rng([seed, 1])
        stated = InUnits(rng)
        cost, _ = _build(kind, stated, truth.entropy)
        sign = rng.choice([1, -1])
        limits = [int(rng.integers(1, 25)), None] if rng.random() < 0.2 else [None]
        if options.get("method") == "reference":
            options["radius"] = max(quantity.extent for quantity in stated.quantities)
        options["eps_abs"] = max(1e-6, REACHABLE * stated.cost)
        caught.clear()
        calls = 0
        try:
            problem = DecompProblem(
                cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), stated.rules
            )
            if options.get("verbose"):
                print(problem, f"The optimum is {sign * truth.optimum * stated.cost}.", sep="\n")
            for limit in limits:
                problem.solve(max_calls=limit, **options)
                calls += problem.solver_stats.oracle_calls
                said = "".join(f" {warning.message}" for warning in caught[-1:])
                grade, what = _grade(problem, sign, stated, truth, options["eps_abs"])
                if grade == "wrong":
                    break
            what += said if grade == "unsolved" else ""
        except Exception as error:
            if options.get("verbose"):
                traceback.print_exc()
            grade, what = "crashed", f"{type(error).__name__}: {error}".splitlines()[0]
    units = f"{stated}, resumed" if len(limits) > 1 else str(stated)
    return Report(seed, kind, units, grade, what, calls, time.process_time() - began)


def _build(kind, statement, entropy):
    built = KINDS[kind](statement, np.random.default_rng(entropy))
    return built if isinstance(built, tuple) else (built, None)


def _truth(seed, kind):
    """The first model of this seed whose optimum is built in, or found to full accuracy."""
    for draw in itertools.count():
        twin, entropy = Twin(), [seed, 0, draw]
        cost, optimum = _build(kind, twin, entropy)
        if optimum is None:
            optimum = _minimum(cost, twin.rules + twin.inner)
            if optimum is None or max(abs(x.leaf.value).max() for x in twin.quantities) > REACH / 2:
                continue
        return Truth(twin, cost, optimum, entropy)


def _minimum(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    try:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    except cp.SolverError:
        return None
    return problem.value if problem.status == cp.OPTIMAL else None


def _grade(problem, sign, stated, truth, eps_abs):
    optimum, status = truth.optimum, problem.status
    size = max(1.0, abs(optimum)) if np.isfinite(optimum) else 1.0
    error, value = TRUTH_ERROR * size, sign * problem.value / stated.cost
    # A point that is feasible to a tolerance may be a little better than the optimum.
    gap = max(eps_abs / stated.cost, 1e-6 * size)
    # A bound within a radius must hold once that takes in a minimizer, wherever the start was.
    enough = 2 * max(x.extent for x in stated.quantities) if np.isfinite(optimum) else np.inf
    for row in problem.history:
        lower, upper = (sign * np.array([row.lower_bound, row.upper_bound]) / stated.cost)[::sign]
        if not (
            upper >= optimum - error - gap and (lower <= optimum + error or row.radius < enough)
        ):
            bracket = f"[{lower:.9g}, {upper:.9g}] with radius {row.radius:.0e}"
            return "wrong", f"{status}, and round {row.round} has {bracket} for {optimum:.9g}"
    expected = {np.inf: "infeasible", -np.inf: "unbounded"}.get(optimum, "optimal")
    if status in ("optimal", "infeasible", "unbounded") and status != expected:
        return "wrong", f"{status} in place of {expected}"
    if status == "optimal" and value > optimum + error + gap:
        return "wrong", f"optimal at {value:.9g} for {optimum:.9g}"
    if np.isfinite(value) and np.isfinite(optimum) and (fault := _fault(stated, truth, value)):
        return "wrong", f"{status}, but {fault}"
    calls = f"{status} after {problem.solver_stats.oracle_calls} calls."
    return "right" if status == expected else "unsolved", calls


def _fault(stated, truth, value):
    """What is wrong with the returned point, at unit scale."""
    twin, points = truth.twin, [(x.leaf.value - x.shift) / x.scale for x in stated.quantities]
    pairs = [(x.leaf, point) for x, point in zip(twin.quantities, points, strict=True)]
    allowed = VIOLATION * max(1.0, *(np.abs(point).max() for point in points))
    for leaf, point in pairs:
        leaf.save_value(leaf.project(point))
        if np.abs(leaf.value - point).max() > allowed:
            return "the point is out of bounds"
    for rule in twin.rules:
        if (violation := _violation(rule)) > allowed:
            return f"the point misses a constraint by {violation:.1e}"
    # A steep subproblem gains more than the drift from the room that a violated row needs.
    for room in allowed / 10, allowed / 1000, allowed:
        if len(truth.cost.variables()) > len(pairs):
            near = [cp.abs(leaf - point) <= room for leaf, point in pairs]
            problem = cp.Problem(cp.Minimize(truth.cost), twin.inner + near)
            actual = problem.solve(cp.CLARABEL)
            if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE):
                return None
        else:
            actual = truth.cost.value
        if abs(actual - value) <= DRIFT * max(1.0, abs(value)):
            return None
    return f"the point's value is {actual:.9g} and not {value:.9g}"


def _violation(rule):
    if isinstance(rule, cp.PowCone3D):  # CVXPY would solve a problem to measure this one.
        x, y, z, share = (part.value for part in (*rule.args, rule.alpha))
        return np.max(abs(z) - np.maximum(x, 0) ** share * np.maximum(y, 0) ** (1 - share))
    return np.max(rule.violation())
