"""Calls under wide terms, poor scaling, missing bounds and a changed Parameter.

    python -m benchmarks robustness [federated] [rescaled] [unbounded] [resolve]
                                    [--data DIR] [--cases CASE ...]

federated: logistic regression at 10 sites on 500 free, shared variables, plus an l1 penalty.
rescaled: each variable is measured in its own unit, drawn log-uniformly from 1e-3 to 1e3.
unbounded: the box is removed, on the cases whose optimal value does not depend on it.
    Where x >= 0 is part of the problem, only the upper bounds go.
resolve: each entry of a Parameter moves by 1%, up or down, and the problem is solved again.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks import cases, runs, tables
from benchmarks.cases import generated
from benchmarks.cases.case import Case, Oracle
from benchmarks.runs import Model, Run

PARTS = "federated", "rescaled", "unbounded", "resolve"
PENALTY = 5.0
HELD_BY_BOX = "segmentation", "committees", "a1a"
UNHELD = [name for name in cases.NAMES if name not in HELD_BY_BOX]
NONNEGATIVE = "scp41", "4node", "stormg2", "ssn", "20term"  # Here x >= 0 is part of the problem.
Pair = tuple[Run, Run]  # A baseline, and the run to compare with it.


def without_box(case: Case) -> Case:
    return replace(case, lower=np.full(case.dim, -np.inf), upper=np.full(case.dim, np.inf))


def without_ceiling(case: Case) -> Case:
    return replace(without_box(case), lower=case.lower)


def rescaled(case: Case) -> Case:
    """The same problem in y, where x = unit * y."""
    unit = 10 ** np.random.default_rng(0).uniform(-3, 3, case.dim)

    def converted(f: Oracle, units: np.ndarray, v: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = f(units * v)
        return value, units * slope

    return replace(
        case,
        terms=[(support, partial(converted, f, unit[support])) for support, f in case.terms],
        lower=case.lower / unit,
        upper=case.upper / unit,
        cost=case.cost * unit,
        rows=None if case.rows is None else sp.csr_array(case.rows @ sp.diags_array(unit)),
    )


def federated(sites: int, dim: int) -> Run:
    model = Model(without_box(generated.logistic(sites, dim)), lambda x: PENALTY * cp.norm1(x))
    run = model.solve(time_limit=5 * runs.TIME_LIMIT)
    tables.header("Sites", "Shared variables", "Calls", "Sweeps", "Seconds", "Proven radius")
    radius = model.problem.solver_stats.radius
    tables.row(sites, dim, run.calls_or_fault, run.calls / sites, run.seconds, radius)
    return run


@cache
def _as_given(name: str, data: Path | None) -> Run:
    return runs.solve_named(name, data)


def altered(change: Callable[[Case], Case], name: str, data: Path | None) -> Pair:
    """The change keeps the optimal value, so the peers' value still checks the answer."""
    model, best = Model(change(cases.load(name, data))), runs.recorded()[name]["best_value"]
    run = model.solve(best)
    if not run.fault and model.problem.value < best - 2 * runs.TOLERANCE * max(1.0, abs(best)):
        run = replace(run, fault="the optimal value fell")
    return _as_given(name, data), run


def unbounded(name: str, data: Path | None) -> Pair:
    return altered(without_ceiling if name in NONNEGATIVE else without_box, name, data)


def resolved(name: str, data: Path | None) -> Pair:
    """A cold solve and a re-solve, after the change.

    The Parameter is the case's linear cost. A case that has none gets a pull towards a random
    point, and the Parameter is that point.
    """
    rng, case = np.random.default_rng(0), cases.load(name, data)
    is_cost = case.cost.any()
    parameter = cp.Parameter(case.dim, value=case.cost if is_cost else rng.normal(size=case.dim))

    def term(x: cp.Variable) -> Any:
        return parameter @ x if is_cost else cp.sum_squares(x - parameter)

    warm, cold = (
        Model(replace(cases.load(name, data), cost=np.zeros(case.dim)), term) for _ in range(2)
    )
    first = warm.solve()
    if first.fault:
        return first, first
    parameter.value = parameter.value * (1 + 0.01 * rng.choice([-1, 1], case.dim))
    baseline = cold.solve()
    return baseline, warm.solve(np.inf if baseline.fault else cold.problem.value)


def compare(
    titles: Sequence[str], measure: Callable[..., Pair], names: list[str], data: Path | None
) -> list[Run]:
    tables.header("Case", *titles, "Ratio")
    results, ratios = [], []
    for name in names:
        baseline, run = measure(name, data)
        results += [baseline, run]
        if baseline.fault or run.fault:
            tables.row(name, baseline.calls_or_fault, run.calls_or_fault, "")
        else:
            ratios.append(run.calls / baseline.calls)
            tables.row(name, baseline.calls, run.calls, ratios[-1])
    if ratios:
        tables.note(f"Median {median(ratios):.2f}, worst {max(ratios):.2f}.")
    return results


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--shared", type=int, default=500, help="the variables of `federated`")
    runs.add_case_arguments(parser)
    given = parser.parse_args(argv)
    parts = runs.chosen(parser, given.parts, PARTS)
    results = [federated(10, given.shared)] if "federated" in parts else []
    comparisons = {
        "rescaled": (("Calls as given", "Rescaled"), partial(altered, rescaled), cases.NAMES),
        "unbounded": (("Calls as given", "Without bounds"), unbounded, UNHELD),
        "resolve": (("Calls of a cold solve", "Of a re-solve"), resolved, cases.NAMES),
    }
    for part, (titles, measure, suited) in comparisons.items():
        if part in parts and (names := runs.chosen_cases(given, suited)):
            results += compare(titles, measure, names, given.data)
    return int(any(run.fault for run in results))


if __name__ == "__main__":
    raise SystemExit(main())
