"""A trial point that overflows is stepped back from, and gives no cut."""

import math

import cvxpy as cp
import numpy as np
import pytest
from bundle_models import assert_solves

from cvxdecomp import DecompProblem, OracleError, oracle, value_function


@oracle
def with_numpy(v):
    with np.errstate(over="ignore"):
        return np.exp(v) - 2 * v, np.exp(v) - 2


@oracle
def with_math(v):
    return math.exp(v) - 2 * v, math.exp(v) - 2


@pytest.mark.parametrize("function", [with_numpy, with_math], ids=["inf", "OverflowError"])
def test_a_box_that_reaches_beyond_floating_point(function):
    x = cp.Variable(bounds=[-5000, 5000], value=0.0)
    assert_solves(function(x), [], 2 - 2 * math.log(2))


def test_a_barrier_that_is_infinite_outside_its_domain():
    barrier = oracle(lambda v: (-np.log(v).sum(), -1 / v) if v.min() > 0 else (np.inf, 0 * v))
    x, costs = cp.Variable(3, value=np.ones(3)), np.array([1, 30, 0.1])
    assert_solves(barrier(x) + costs @ x, [], 3 + np.log(costs).sum())


def test_many_steps_back_on_the_way_to_a_distant_minimum():
    rng = np.random.default_rng(0)
    best, x = 1e7 * 10 ** rng.uniform(-4, 0, 12), cp.Variable(12)
    x.value = np.full(12, best.mean())
    inverse = oracle(lambda v: (1e11 / v, -1e11 / v**2) if v > 0 else (np.inf, 0.0))
    objective = sum(inverse(entry) for entry in x) + 1e11 / best**2 @ x
    assert_solves(objective, [], (2e11 / best).sum())


@pytest.mark.parametrize("scenarios", [False, True])
def test_a_subproblem_that_cannot_be_solved_at_a_bound(scenarios):
    y, p, more = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(value=0.0)
    queues = cp.Problem(cp.Minimize(1e-3 * cp.sum(cp.inv_pos(y))), [cp.sum(y) == p + more])
    delay = value_function(queues, p, scenarios={more: np.zeros(1)} if scenarios else None)
    x = cp.Variable(nonneg=True)
    assert_solves(cp.sum(delay(x)) + 1e3 * x, [], 4)


def test_the_first_step_is_short():
    seen = []

    def loss(b):
        seen.append(abs(90 * float(b)))
        return math.exp(90 * b) - 200 * b, 90 * math.exp(90 * b) - 200

    assert_solves(oracle(loss)(cp.Variable()), [], 20 / 9 * (1 - math.log(20 / 9)))
    assert seen[1] < 2


def test_the_error_stays_at_the_start():
    with pytest.raises(OracleError, match="returned inf"):
        DecompProblem(with_numpy(cp.Variable(value=1000.0))).solve()


def test_the_error_stays_if_the_minimum_is_at_the_edge():
    cliff = oracle(lambda v: (-v if v <= 0.3 else np.inf, -1.0))
    problem = DecompProblem(cliff(cp.Variable(bounds=[-1, 1])))
    with pytest.raises(OracleError, match="returned inf"):
        problem.solve()
    assert problem.lower_bound <= -0.3 <= problem.upper_bound < -0.29
    assert problem.solver_stats.oracle_calls < 500
