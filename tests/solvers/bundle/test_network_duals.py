"""Duals of network flows: all prices can shift together, and some can rise without effect."""

import cvxpy as cp
import numpy as np
import pytest

from cvxdecomp import DecompProblem, oracle, value_function


def network(rng):
    """A ring with chords, its costs and capacities, and supplies that a flow within them meets."""
    nodes = int(rng.integers(3, 7))
    chords = [rng.choice(nodes, 2, replace=False) for _ in range(nodes + 2)]
    tails, heads = np.array([*((i, (i + 1) % nodes) for i in range(nodes)), *chords]).T
    incidence = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    costs, capacities = rng.integers(1, 6, len(tails)), rng.integers(1, 8, len(tails))
    return incidence, costs, capacities, incidence @ (capacities * rng.integers(0, 2, len(tails)))


@pytest.mark.parametrize(("goods", "money"), [(1e6, 1), (1e8, 1e-1), (1e3, 1e9)])
@pytest.mark.parametrize("limit", [None, 1e100], ids=["callback", "subproblem"])
@pytest.mark.parametrize("seed", range(4))
def test_the_dual_reaches_the_cost_of_the_flow(seed, limit, goods, money):
    incidence, costs, capacities, supplies = network(np.random.default_rng(seed))
    flow, price = cp.Variable(len(costs), nonneg=True), cp.Parameter(len(supplies))
    rules = [incidence @ flow == supplies, flow <= (1e3 if limit else capacities)]
    optimum = money * cp.Problem(cp.Minimize(costs @ flow), rules).solve(cp.HIGHS)
    costs, capacities, supplies = costs * money / goods, capacities * goods, supplies * goods

    def relaxed(u):
        flow = np.where(costs + u @ incidence < 0, capacities, 0)
        return costs @ flow + u @ (incidence @ flow - supplies), incidence @ flow - supplies

    charged = cp.Minimize(costs @ flow + price @ (incidence @ flow - supplies))
    dual = oracle(relaxed, concave=True)
    if limit:
        dual = value_function(cp.Problem(charged, [flow <= limit]), price)
    problem = DecompProblem(cp.Maximize(dual(cp.Variable(len(supplies)))))
    problem.solve()
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=2e-6, abs=2e-6)
