"""Replies do not depend on the units, nor on limits that are slack."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from unit_twins import KINDS, check_twin

from cvxdecomp import Inexact, Outside, value_function
from cvxdecomp.atoms.subproblems import linear
from cvxdecomp.atoms.subproblems.scaled import ScaledHighs
from cvxdecomp.backends.highs import Status


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length, worth", [(1e-4, 1e-4), (1e10, 1e9)])
def test_the_extremes_match_the_twin(kind, length, worth):
    assert check_twin(kind, 83, length, worth, limit=1e20) >= 1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.sampled_from(KINDS),
    st.integers(0, 10**6),
    st.integers(-4, 10),
    st.integers(-4, 9),
    st.sampled_from([None, 1e9, 1e20, 1e100]),
)
def test_mixed_units_match_the_twin(kind, seed, length, worth, limit):
    check_twin(kind, seed, 10.0**length, 10.0**worth, min(length + 4, 8), limit)


@pytest.mark.parametrize("curvature", [0, 1])
def test_the_error_covers_prices_that_cancel(curvature):
    """Every node of a ring is priced, so a shift of all prices changes nothing."""
    y, p, supply = cp.Variable(3, bounds=[0, 1e3]), cp.Parameter(3), np.array([0.1, 0.7, -0.8])
    cost = cp.sum(y) + p @ (y - y[[1, 2, 0]] - supply)
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(y) if curvature else cost))
    function = value_function(problem, p).callback.function
    near, far = (function(shift + np.array([0.0, 3, -2])) for shift in (0, 1e13))
    assert abs(far.value - near.value) <= far.error + near.error


def test_a_slack_row_keeps_no_price_from_another_scenario():
    y, p, demand = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter(2)
    sales = cp.Problem(cp.Maximize(5e-5 * cp.sum(y)), [y <= p, y <= demand])
    table = 1e8 * np.array([[6.0, 7], [8, 0], [2, 5]])
    callback = value_function(sales, p, scenarios={demand: table}).callback
    rows = np.arange(3)
    for point in [1e6, 1e6], [1e8, 1e-7]:
        replies = callback.function(np.tile(point, (3, 1)), rows, callback.data(rows))
        assert replies.slopes[point < table] == pytest.approx(5e-5)


def test_a_loosely_feasible_estimate_does_not_overrule_a_proof():
    def path(level, worth):
        y, p = cp.Variable(2), cp.Parameter(2, value=level + np.array([179.476, 2.958]))
        cost = cp.sum(cp.huber(y - level - np.array([5, 3]))) + cp.sum_squares(cp.diff(y))
        rules = [cp.abs(cp.diff(y)) <= 2, y <= p]
        return cp.Problem(cp.Minimize(worth * cost), rules), p

    problem, p = path(1e6, 1e9)
    reply = value_function(problem, p).callback.function(p.value)
    assert reply.value == pytest.approx(1e9 * path(0, 1)[0].solve(cp.CLARABEL), rel=1e-5)


def test_a_free_route_beside_a_huge_penalty_is_not_taken_for_noise():
    """The solver's units are those in which the free route was last unused."""
    y, p = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(2e-9 * y[0]), [cp.sum(y) >= 5e6, y[1] <= p])
    form = value_function(problem, p).callback.function.evaluator().solver.form
    instance = form.instances(np.array([[4e6]]), np.zeros((1, 0)))
    x, prices, units = np.array([[5e6, 0]]), np.array([[-2e-9, 0]]), np.array([1e5, 1e5, 1e5, 1e-8])
    assert form.judged(instance, x, prices, units, 1.0, 2e-9)[2].any()


def test_a_huge_price_excuses_no_broken_row():
    g, p = cp.Variable(5), cp.Parameter(5)
    rules = [g >= 0, g <= 6, cp.abs(cp.diff(g)) <= 2]
    function = value_function(cp.Problem(cp.Minimize(cp.sum_squares(g) - p @ g), rules), p)
    reply = function.callback.function(
        np.array([1e12, 9.99998882e11, -1e12, -25536962, -105469189])
    )
    assert np.abs(np.diff(reply.subgradient)).max() <= 2 + 1e-6


@pytest.mark.parametrize("limit", [1e20, 1e100])
def test_under_a_price_a_huge_limit_is_none(limit):
    y, p = cp.Variable(nonneg=True), cp.Parameter()
    function = value_function(cp.Problem(cp.Minimize(y - p * y), [y <= limit]), p).callback.function
    plane = function(2.0)
    assert plane.offset / plane.normal == pytest.approx(1)
    assert function(0.5).value == 0


@pytest.mark.parametrize("hair", [1e-7, 1e-2])
def test_a_limit_that_nearly_vanishes_does_not_shrink_the_solution(hair):
    """Shortfalls cost 100 and supplies 1, so all is supplied."""
    y, p, demand = cp.Variable(2, nonneg=True), cp.Parameter(2), np.array([1e6, 2e6])
    cost = cp.sum(y) + 100 * cp.sum(cp.neg(y + p - demand))
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(y) <= 3e6])
    reply = value_function(problem, p).callback.function(np.array([1e6 - hair, 0.0]))
    assert abs(reply.value - (2e6 + hair)) <= reply.error <= 1


@pytest.mark.parametrize("extra", [cp.abs, cp.square])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e10])
def test_the_band_scales_with_the_argument(unit, extra):
    y, p = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(extra(y / unit))), [y <= p, cp.sum(y) >= unit])
    function = value_function(problem, p).callback.function
    for point in [1.0, -1e-10], [0.5, 0.5 - 1e-10]:
        assert isinstance(function(unit * np.array(point)), Inexact)
    for point in [1.0, -3e-7], [0.5, 0.5 - 3e-7]:
        assert isinstance(function(unit * np.array(point)), Outside)


def test_one_warm_model_follows_scenarios_of_very_different_sizes():
    y, p, demand, cost = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(), cp.Parameter()
    rules = [cp.sum(y) >= demand + p, 3 * y[0] <= demand, y <= 1e20]
    problem = cp.Problem(cp.Minimize(cost * (y[0] + 4 * y[1])), rules)
    demands, costs = 10.0 ** np.array([[0, 10, -11, 3, 16, -4], [0, -12, 9, 21, 0, -4]])
    atom = value_function(problem, p, scenarios={demand: demands, cost: costs})
    assert atom(0.0).value == pytest.approx(3 * demands * costs, rel=1e-9, abs=0)


@pytest.mark.parametrize("limit", [1e9, 1e19])
def test_a_huge_limit_that_binds_is_found(limit):
    y, p = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(p * y[0] - y[1]), [y[0] - y[1] <= limit, y[1] >= 1, y[1] <= 2])
    assert value_function(problem, p)(0.5).value == pytest.approx(limit / 2)


@pytest.mark.parametrize("entry", [1e-12, 1e16])
def test_entries_that_highs_would_drop_or_refuse(entry):
    y, p = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(entry * cp.sum(y)), [entry * cp.sum(y) >= p])
    assert value_function(problem, p)(1.5).value == pytest.approx(1.5)


@pytest.mark.parametrize("claim", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_false_claim_of_highs_is_not_passed_on(claim, monkeypatch):
    run = ScaledHighs.run

    def lie(self, instances, loose):
        return run(self, instances, loose)._replace(statuses=[claim])

    monkeypatch.setattr(ScaledHighs, "run", lie)
    y, p = cp.Variable(2, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(y[0] + 2 * y[1]), [cp.sum(y) >= p, y <= 1])
    assert value_function(problem, p)(1.5).value == pytest.approx(2)


def test_a_knapsack_follows_prices_of_any_size():
    z, p = cp.Variable(3, boolean=True), cp.Parameter(3)
    function = value_function(
        cp.Problem(cp.Maximize(p @ z), [[2, 3, 4] @ z <= 6]), p
    ).callback.function
    for unit in 1.0, 1e-11, 1e13, 1e-4:
        reply = function(unit * np.array([4.0, 5, 6]))
        assert reply.value == pytest.approx(10 * unit, abs=0) and reply.error <= 1e-7 * unit


def test_an_integer_ray_cuts_off_a_price():
    z, p = cp.Variable(2, integer=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize((3 - p) * z[0]), [z >= 0, z[0] >= 2 * z[1]])
    normal, offset = value_function(problem, p).callback.function(np.array(4.0))
    assert (normal, offset) == pytest.approx((1, 3))


def test_units_from_a_call_near_zero_hide_no_cost(monkeypatch):
    def stale_once(form, *given):
        monkeypatch.undo()
        units = linear.fitted_units(form, *given)
        units.sides[-1] = 2.0**-50
        return units

    monkeypatch.setattr(linear, "fitted_units", stale_once)
    stock, sold = cp.Parameter(), cp.Variable(2, nonneg=True)
    sales = cp.Problem(cp.Minimize(-sold[0] - 2 * sold[1]), [cp.sum(sold) <= stock, sold[0] >= 1])
    assert value_function(sales, stock)(3.0).value == pytest.approx(-5)
