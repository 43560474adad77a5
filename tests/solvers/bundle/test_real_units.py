"""Verdicts in dollars and cubic metres are those of the same model at unit scale."""

import math

import cvxpy as cp
import numpy as np
import pytest
from bundle_models import absolute, assert_brackets, assert_solves, length, squares

from cvxdecomp import DecompProblem, Outside, oracle, value_function


@pytest.mark.parametrize("unit", [1e-4, 1, 1e10])
def test_a_feasibility_cut_in_a_wide_box(unit):
    stored, release = cp.Parameter(2), cp.Variable(2, nonneg=True)
    rules = [release <= stored, cp.sum(release) >= 10 * unit]
    later = value_function(
        cp.Problem(cp.Minimize(np.array([1, 2]) / unit @ release), rules), stored
    )
    x = cp.Variable(2, bounds=[0, 30 * unit])
    assert_solves(later(x) + cp.sum(x) / unit, [], 20)


@pytest.mark.parametrize("seed", range(3))
def test_the_currency_does_not_change_the_calls_beside_a_domain(seed):
    def calls(dollar):
        rng = np.random.default_rng(seed)
        stored, release = cp.Parameter(3), cp.Variable(3, nonneg=True)
        rules = [release <= stored, rng.uniform(0.5, 1.5, (2, 3)) @ release >= 4]
        cost = dollar * cp.sum_squares(release - rng.uniform(0, 3, 3))
        later = value_function(cp.Problem(cp.Minimize(cost), rules), stored)
        x = cp.Variable(3, bounds=[0, 8])
        problem = DecompProblem(later(x) + dollar * rng.uniform(1, 3, 3) @ x)
        problem.solve(eps_abs=0)
        assert problem.status == "optimal"
        return problem.solver_stats.oracle_calls

    assert np.ptp([calls(dollar) for dollar in (1e-9, 1, 1e9)]) <= 3


@pytest.mark.parametrize("seed", range(2))
def test_the_worst_case_of_recourse_in_dollars_on_a_flat_domain(seed):
    rng, unit, dollar = np.random.default_rng(seed), 1e4, 1e4
    own, first, costs = rng.normal(size=(5, 4)), rng.normal(size=(5, 5)), rng.uniform(0.2, 2, 4)
    needs = rng.random((6, 4)) @ own.T + first @ rng.random(5)
    z, ys = cp.Variable(5, bounds=[0, 2]), cp.Variable((6, 4), nonneg=True)
    rules = [own @ y + first @ z == need for y, need in zip(ys, needs, strict=True)]
    optimum = cp.Problem(cp.Minimize(cp.sum(z) + cp.max(ys @ costs)), rules).solve(cp.HIGHS)
    y, link, need = cp.Variable(4, nonneg=True), cp.Parameter(5), cp.Parameter(5)
    second = cp.Problem(cp.Minimize(dollar * costs @ y), [own @ y + first @ link == need])
    x = cp.Variable(5, bounds=[0, 2 * unit])
    later = value_function(second, link, scenarios={need: unit * needs})(x)
    problem = DecompProblem(dollar * cp.sum(x) + cp.max(later))
    problem.solve(eps_rel=1e-7)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(unit * dollar * optimum, rel=1e-6)


@pytest.mark.parametrize("nested", [False, True], ids=["closed form", "subproblem"])
@pytest.mark.parametrize("power", [-1, 3])
@pytest.mark.parametrize("unit", [1e5, 1e10])
def test_powers_of_raw_quantities(unit, power, nested):
    """The total is best split evenly."""
    x, y, share = cp.Variable(3, nonneg=True), cp.Variable(3), cp.Parameter(3)
    cost = cp.sum(cp.power(y if nested else x, power)) / unit**power
    if nested:
        cost = value_function(cp.Problem(cp.Minimize(cost), [y == share]), share)(x)
    problem = DecompProblem(cost, [cp.sum(x) == 21 * unit])
    assert problem.solve() == pytest.approx(3 * 7.0**power, rel=2e-6, abs=1e-6)
    assert problem.status == "optimal"


def test_a_square_that_would_cancel_if_expanded():
    x = cp.Variable(2, bounds=[0, 5e6])
    assert_solves(absolute(x[0] - 1e6) + 100 * cp.square(x[0] - 0.3 * x[1]), [], 0)


def test_a_square_across_a_long_slope_is_no_reason_to_stop():
    x, y = cp.Variable(), cp.Variable()
    assert_solves(0.01 * absolute(x - 2e7) + cp.square(x - y), [], 0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_faint_slope_beside_many_smooth_variables_is_not_taken_for_a_minimum():
    x = cp.Variable(40)
    both = oracle(
        lambda v: (v[1:] @ v[1:] + 1e-9 * abs(v[0]), np.r_[1e-9 * np.sign(v[0]), 2 * v[1:]])
    )
    problem = DecompProblem(both(x - np.r_[1e9, np.ones(39)]))
    problem.solve(max_calls=60)
    assert problem.lower_bound <= 0 and (problem.status != "optimal" or problem.value < 1e-3)


def test_a_curved_constraint_does_not_hide_a_variable_in_larger_units():
    x, units = cp.Variable(2), np.array([1e9, 1.0])
    assert_solves(cp.sum(x / units), [length(x / units) <= 1], -math.sqrt(2))


@pytest.mark.parametrize("limit", [1e9, 1e20, 1e100])
def test_a_slack_limit_changes_nothing(limit):
    x = cp.Variable(3)
    assert_solves(absolute(x - 2) + cp.norm1(x) / 2, [x <= limit, cp.sum(x) >= -limit], 3)


def test_a_limit_is_not_taken_for_no_limit():
    x = cp.Variable()
    assert_solves(absolute(x) / 2 - x, [x <= 1e16], -5e15)


UNBOUNDED = {
    "along a square": lambda x: (oracle(lambda v: (v, 1.0))(x[0]) + cp.square(x[0] - x[1]), []),
    "at a small cost": lambda x: (1e-4 * x[0] + 1e-6 * x[1], [absolute(x[0] - 1) <= 1]),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_model_never_shows_a_bound(name):
    problem = DecompProblem(*UNBOUNDED[name](cp.Variable(2)))
    problem.solve()
    assert problem.status == "unbounded"
    assert all(row.lower_bound == -math.inf for row in problem.history)


def test_an_epigraph_with_no_cut_yet_is_no_ray():
    cost = oracle(lambda v: Outside(-1.0, -5.0) if v < 5 else (2 * v, 2.0))
    x = cp.Variable(nonneg=True)
    assert_solves(x + cp.max(cp.hstack([cost(x), cost(x + 1)])), [], 17)


def test_two_balls_that_just_miss():
    x, way = cp.Variable(3), np.array([-2, 2, 1]) / 3
    problem = DecompProblem(cp.sum(x), [squares(x) <= 1, squares(x - 2.001 * way) <= 1])
    problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_a_dual_that_is_finite_only_on_a_plane(seed):
    rng = np.random.default_rng(seed)
    share, level = cp.Variable((4, 8), bounds=[0, 1]), cp.Variable()
    wealth = rng.integers(0, 9, 4) + cp.sum(cp.multiply(rng.integers(1, 20, (4, 8)), share), axis=1)
    rules = [cp.sum(share) <= 6, cp.sum(share, axis=0) <= 1]
    optimum = cp.Problem(cp.Maximize(level), [*rules, level <= wealth]).solve(solver=cp.HIGHS)
    price = cp.Parameter(4, nonneg=True)
    relaxed = cp.Problem(cp.Maximize(level + price @ (wealth - level)), rules)
    problem = DecompProblem(value_function(relaxed, price)(cp.Variable(4, nonneg=True)))
    assert problem.solve() == pytest.approx(optimum, rel=2e-6) and problem.status == "optimal"
    assert_brackets(problem, optimum, slack=1e-7)


def test_a_fixed_variable_lends_no_slack_to_its_row():
    x, closed = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 0])
    x.value, closed.value = 0.7, 0.0
    assert_solves(absolute(x - 0.7), [x <= 1e11 * closed], 0.7)
