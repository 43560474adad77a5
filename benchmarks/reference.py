"""Oracle calls of `method="reference"` against m log(m / eps), beside the default's.

The problem is the paper's chain (1.3) in the box [-2, 2], started at zero. Its m, the sum of the
support sizes, is twice the number of variables, and eps is the absolute gap to be proven.

    python -m benchmarks.reference [--sizes 2 6 12] [--eps 1e-3] [--seeds 3] [--published]
"""

import argparse
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdecomp import DecompProblem, oracle


class Cost(NamedTuple):
    calls: float
    rounds: float
    seconds: float


def chain(n: int) -> DecompProblem:
    x = cp.Variable(n, bounds=[-2, 2])
    square = oracle(lambda v: (v**2, 2 * v))
    link = oracle(lambda v: ((v[0] - v[1]) ** 2, 2 * (v - v[::-1])))
    links = [link(x[i : i + 2]) for i in range(n - 1)]
    return DecompProblem(sum([square(x[0] - 1), *links, square(x[-1])]))


def median_cost(n: int, eps: float, seeds: int, **options: Any) -> Cost:
    runs = []
    for seed in range(seeds):
        problem = chain(n)
        problem.solve(eps_abs=eps, eps_rel=0, seed=seed, **options)
        bracket = np.array([problem.lower_bound, problem.upper_bound]) - 1 / (n + 1)
        if problem.status != "optimal" or bracket[0] > 1e-10 or bracket[1] < -1e-10:
            raise RuntimeError(f"n={n}, eps={eps}, {options}: {problem.status}, off by {bracket}")
        stats = problem.solver_stats
        runs.append(Cost(stats.oracle_calls, stats.num_iters, stats.solve_time))
    return Cost(*map(statistics.median, zip(*runs, strict=True)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 6, 12, 20, 32])
    parser.add_argument("--eps", type=float, nargs="+", default=[1e-3, 1e-6])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--published", action="store_true", help="use the paper's constants")
    given = parser.parse_args(argv)

    print("| Variables | m | ε | Calls | Calls / (m ln(m/ε)) | Rounds | Seconds ", end="")
    print("| Default's calls | Default's seconds |\n" + "|---" * 9 + "|")
    for n in given.sizes:
        for eps in given.eps:
            m = 2 * n
            paper = median_cost(n, eps, given.seeds, method="reference", published=given.published)
            default = median_cost(n, eps, given.seeds)
            print(
                f"| {n} | {m} | {eps:.0e} | {paper.calls:,.0f} "
                f"| {paper.calls / (m * math.log(m / eps)):.2f} | {paper.rounds:,.0f} "
                f"| {paper.seconds:.1f} | {default.calls:,.0f} | {default.seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
