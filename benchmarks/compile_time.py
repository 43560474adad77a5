"""CPU time to build and to compile models of several shapes, each at two sizes ten times apart.

python -m benchmarks.compile_time [--repeats N] [MODEL ...]
"""

import argparse
import gc
import time
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdecomp import DecompProblem, oracle

Built = tuple[Any, list[cp.Constraint]]


def never_called(*args: Any) -> None:
    raise AssertionError("Compiling must make no call.")


f, rows = oracle(never_called), oracle(never_called, batched=True)


def supports(n: int) -> Built:
    """One oracle for each term, with a linear cost, a box and sparse rows."""
    x, rng = cp.Variable(n + 4), np.random.default_rng(0)
    matrix = sp.random_array((n // 10, n + 4), density=5 / n, rng=rng)
    terms = sum(oracle(never_called)(x, support=np.arange(i, i + 5)) for i in range(n))
    box = [x >= np.full(n + 4, -1.0), x <= np.ones(n + 4)]
    return rng.normal(size=n + 4) @ x + terms, [*box, matrix @ x <= 1]


def slices(n: int) -> Built:
    x = cp.Variable(n + 1)
    return sum(f(x[i : i + 2]) for i in range(n)) + cp.sum_squares(x - 1), []


def batched(n: int) -> Built:
    x = cp.Variable(n + 1, bounds=[-1, 1])
    return cp.sum(rows(x, support=np.arange(n)[:, None] + [0, 1])), []


def mapped(n: int) -> Built:
    x, rng = cp.Variable(n + 2), np.random.default_rng(0)
    data = zip(rng.normal(size=(n, 2, 3)), rng.normal(size=(n, 2)), strict=True)
    return sum(f(A @ x[i : i + 3] + b) for i, (A, b) in enumerate(data)), []


def discounted(n: int, discount: Any = 0.999) -> Built:
    x, total = cp.Variable(n), 0
    for i in range(n):
        total = discount * total + f(x, support=[i])
    return total, []


def discounted_by_parameter(n: int) -> Built:
    return discounted(n, cp.Parameter(nonneg=True, value=0.999))


def closed_form(n: int) -> Built:
    """Small closed-form terms and constraints, written one at a time."""
    x, atoms = cp.Variable(n + 1), (cp.abs, cp.square, cp.exp)
    terms = [atoms[i % 3](x[i] - x[i + 1]) for i in range(n)]
    return sum(terms, f(x)), [x[i] + x[i + 1] >= 1 for i in range(n)]


MODELS: dict[Callable[[int], Built], int] = {
    supports: 2_000,
    slices: 1_000,
    batched: 10_000,
    mapped: 1_000,
    discounted: 1_000,
    discounted_by_parameter: 1_000,
    closed_form: 500,
}


def measure(model: Callable[[int], Built], size: int) -> tuple[float, float]:
    """Seconds to build the expressions, and to compile them."""
    gc.collect()
    began = time.process_time()
    objective, constraints = model(size)
    built = time.process_time()
    DecompProblem(objective, constraints)._compile()
    return built - began, time.process_time() - built


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="report the least of this many runs")
    parser.add_argument("models", nargs="*", default=[model.__name__ for model in MODELS])
    arguments = parser.parse_args(argv)
    print(f"{'model':24} {'terms':>7} {'build s':>8} {'compile s':>10}")
    for model, small in MODELS.items():
        for size in (small, 10 * small) if model.__name__ in arguments.models else ():
            runs = [measure(model, size) for _ in range(arguments.repeats)]
            building, compiling = np.min(runs, axis=0)
            print(f"{model.__name__:24} {size:7} {building:8.3f} {compiling:10.3f}", flush=True)


if __name__ == "__main__":
    main()
