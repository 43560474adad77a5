"""On a domain with no interior, costs or limits must cancel, and rounding leaves a residue."""

import cvxpy as cp
import numpy as np
import pytest

from cvxdecomp import Outside, value_function


def near_plane(rng, shares, unit):
    """Points with shares @ (point / unit) == 1, up to a solver's precision."""
    for miss in 0.0, 1e-15, -1e-13, 1e-11:
        point = rng.normal(size=len(shares))
        yield unit * (point + shares * (1 + miss - shares @ point) / (shares @ shares))


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_free_variables_confine_the_prices_to_a_plane(seed, curved):
    rng = np.random.default_rng(seed)
    unit, size, cost = 10 ** rng.uniform(-3, 8, 3)
    shares, use, worth = rng.uniform(0.5, 2, 3), rng.normal(size=(3, 4)), rng.normal(size=4)
    price, level = cp.Parameter(3), cp.Variable()
    y = cp.Variable(4, bounds=[0, size]) / size
    gain = (worth - use.T @ price / unit) @ y + (1 - shares @ price / unit) * level / size
    if curved:
        gain -= cp.sum_squares(y) / 2
    function = value_function(cp.Problem(cp.Maximize(cost * gain), [cp.sum(y) <= 1e9]), price)
    for point in near_plane(rng, shares, unit):
        margins = worth - use.T @ point / unit
        best = np.clip(margins, 0, 1) if curved else margins > 0
        expected = margins @ best - curved * (best @ best) / 2
        assert function(point).value / cost == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_equal_rows_confine_the_limits_to_a_plane(seed, curved):
    rng = np.random.default_rng(seed)
    unit, size, cost = 10 ** rng.uniform(-3, 8, 3)
    shares, link = rng.uniform(0.5, 2, 3), cp.Parameter(3)
    y = cp.Variable(3) / size
    rules = [y[0] - y[1] == shares @ link / unit - 1, y[0] == y[1], y[2] >= link[0] / unit, y >= 0]
    paid = cp.sum_squares(y) if curved else cp.sum(y)
    function = value_function(cp.Problem(cp.Minimize(cost * paid), rules), link)
    for point in near_plane(rng, shares, unit):
        expected = max(point[0] / unit, 0) ** (1 + curved)
        assert function(point).value / cost == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("extra", [cp.sum, cp.sum_squares, cp.norm])
@pytest.mark.parametrize("miss", [1e-13, -1e-10])
def test_a_solution_far_smaller_than_the_limits_that_cancel(extra, miss):
    y, link, rates = cp.Variable(1, nonneg=True), cp.Parameter(2), np.array([[2.0], [4.0]])
    rules = [rates @ y + link == np.array([9.0, 13])]
    function = value_function(cp.Problem(cp.Minimize(cp.sum(y) + extra(y)), rules), link)
    point = np.array([9.0, 13]) - rates @ [2e-6] + [0, miss]
    assert function(point).value == pytest.approx(2e-6 + extra(np.array([2e-6])).value, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_free_variable_that_costs_nothing_does_not_drift_into_the_slope(seed):
    rng, y, price = np.random.default_rng(seed), cp.Variable(3), cp.Parameter(3)
    shares = rng.uniform(0.5, 2, 3)
    cost = cp.square(y[0]) + price[0] * y[0] + y[1] + (1 - shares @ price) * y[2]
    function = value_function(cp.Problem(cp.Minimize(cost), [y[1] >= 0]), price)
    for point in near_plane(rng, shares, 1.0):
        reply = function.callback.function(point)
        assert abs(reply.value + point[0] ** 2 / 4) <= reply.error + 1e-12 < 1e-7


def test_the_rounding_of_shifted_prices_does_not_empty_the_domain():
    """The ring costs nothing in all, so the prices that balance its arcs are members."""
    y, price, costs = cp.Variable(3, nonneg=True), cp.Parameter(3), np.array([1e-6, 2e-6, -3e-6])
    ring = cp.Problem(cp.Minimize(costs @ y + price @ (y - y[[2, 0, 1]])))
    function = value_function(ring, price).callback.function
    for shift in np.random.default_rng(0).uniform(-2, 2, 30):
        reply = function(shift + np.append(0, np.cumsum(costs[:2])))
        assert not isinstance(reply, Outside) and abs(reply.value) < 1e-9


@pytest.mark.parametrize("price", [False, True])
def test_the_relaxed_subproblem_gives_the_value_and_the_slope_of_a_member(price):
    y, p = cp.Variable(2), cp.Parameter(2)
    if price:  # Finite where p[0] == p[1], and there -p[0] ** 2 / 4.
        problem = cp.Problem(cp.Minimize(p @ y + cp.square(cp.sum(y))))
    else:  # There 2 * p[0] ** 2.
        problem = cp.Problem(cp.Minimize(cp.sum_squares(y)), [y == p, y[0] == y[1]])
    evaluator = value_function(problem, p).callback.function.evaluator()
    solved = evaluator._solve_relaxed(np.array([3.0, 3 + 1e-9]), np.full(2, 1e-8))
    value, slope = (-2.25, -1.5) if price else (18, 12)
    assert abs(solved.value - value) <= solved.error + 1e-8 < 1e-5
    assert solved.slope.sum() == pytest.approx(slope, abs=1e-5)
