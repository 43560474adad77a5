"""Declaring value functions, and solving problems that hold them."""

import pickle
import subprocess
import sys

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, ParameterError

from cvxdecomp import DecompProblem, OracleError, value_function


def shortfall(demand):
    """Twice the unmet demand, as a function of the stock."""
    bought, stock = cp.Variable(2, nonneg=True), cp.Parameter(2, name="stock")
    return cp.Problem(cp.Minimize(2 * cp.sum(bought)), [bought + stock >= demand]), stock


def refusals():
    y, p = cp.Variable(2), cp.Parameter(2)
    z, scale = cp.Variable(2, integer=True), cp.Parameter(nonneg=True)
    low = cp.Minimize
    return {
        "the constraint .* is not jointly convex": (low(cp.sum(y)), [p @ y >= 1], p),
        "in the constraints too": (low(p @ y), [y >= p], p),
        "objective is not affine in it": (low(p @ y + cp.sum_squares(p)), [y >= 0], p),
        "not jointly convex in it and the variables": (low(cp.abs(p @ y - 1)), [y >= 0], p),
        "Move terms that hold only": (low(p @ y - cp.sum_squares(p)), [y >= 0], p),
        "constraint of a problem with integer variables": (low(cp.sum(z)), [z >= p], p),
        "not known to be convex or concave": (low(cp.sum(y)), [y >= cp.sqrt(scale)], scale),
        "needs it to be constant": (low(cp.sum(cp.huber(y - 1, scale))), [y <= 0], scale),
        "declare its sign": (low(p[0] * cp.norm(y)), [], p),
    }


@pytest.mark.parametrize("reason", refusals())
def test_a_value_of_unknown_curvature_is_refused_with_the_reason(reason):
    objective, constraints, parameter = refusals()[reason]
    with pytest.raises(DCPError, match=reason):
        value_function(cp.Problem(objective, constraints), parameter)


def test_other_bad_declarations():
    problem, stock = shortfall(np.ones(2))
    z, count = cp.Variable(2, integer=True), cp.Parameter(integer=True)
    with pytest.raises(ValueError, match="does not appear"):
        value_function(problem, cp.Parameter(2))
    with pytest.raises(TypeError, match="needs a cvxpy.Parameter"):
        value_function(problem, cp.Variable(2))
    with pytest.raises(ValueError, match="stock is given twice"):
        value_function(problem, [stock, stock])
    with pytest.raises(TypeError, match="needs a cvxpy.Problem"):
        value_function(problem.objective, stock)
    with pytest.raises(ValueError, match=r"shape, \(2,\), but was given \(3,\)"):
        value_function(problem, stock)(cp.Variable(3))
    with pytest.raises(ValueError, match="does not accept the option speed"):
        value_function(problem, stock, speed=3)
    with pytest.raises(ValueError, match="must be linear"):
        value_function(cp.Problem(cp.Minimize(stock @ z + cp.norm(z))), stock)
    with pytest.raises(ValueError, match="cannot hold oracles"):
        value_function(cp.Problem(cp.Minimize(value_function(problem, stock)(z + stock))), stock)
    with pytest.raises(ValueError, match="declared integer"):
        value_function(cp.Problem(cp.Minimize(count * z[0])), count)


@pytest.mark.parametrize("extra", [cp.abs, cp.square])
def test_a_subproblem_with_no_finite_value_is_reported_by_name(extra):
    y, p = cp.Variable(2), cp.Parameter()
    unbounded = cp.Problem(cp.Minimize(y[0] + extra(y[1])), [y <= p])
    with pytest.raises(OracleError, match="'plant'.* is unbounded"):
        DecompProblem(value_function(unbounded, p, name="plant")(cp.Variable())).solve()
    infeasible = cp.Problem(cp.Maximize(p * y[0]), [extra(y[1]) <= -1, y[0] == 0])
    with pytest.raises(OracleError, match="'plant'.* is infeasible, whatever the price"):
        DecompProblem(value_function(infeasible, p, name="plant")(cp.Variable())).solve()


def test_several_linking_parameters_take_one_argument_each():
    y, table, relief = (
        cp.Variable((2, 2)),
        cp.Parameter((2, 2), PSD=True),
        cp.Parameter(nonneg=True),
    )
    x, r, weights = cp.Variable((2, 2), PSD=True), cp.Variable(nonneg=True), 1 + np.eye(2)

    def model(matrix, scalar):
        return cp.sum(cp.multiply(weights, y)), [y >= 4 - matrix - scalar, y >= 0]

    cost, rules = model(table, relief)
    atom = value_function(cp.Problem(cp.Minimize(cost), rules), [relief, table])
    cost, rules = model(x, r)
    outer = cp.sum_squares(x) + cp.square(r)
    expected = cp.Problem(cp.Minimize(outer + cost), rules).solve(solver=cp.CLARABEL)
    assert DecompProblem(outer + atom(r, x)).solve() == pytest.approx(expected, rel=1e-5)
    assert atom(0.0, np.diag([1.0, -1.0])).value == atom(-1.0, np.eye(2)).value == np.inf
    with pytest.raises(ValueError, match=r"shapes, \(\) and \(2, 2\), but was given"):
        atom(x, r)


def test_the_users_objects_are_left_alone():
    problem, stock = shortfall(np.ones(2))
    stock.value = np.array([0.5, 0.25])
    problem.solve()
    assert value_function(problem, stock)(np.zeros(2)).value == pytest.approx(4)
    assert stock.value.tolist() == [0.5, 0.25]
    assert problem.variables()[0].value == pytest.approx([0.5, 0.75])
    assert problem.value == pytest.approx(2.5)


def test_another_parameter_may_change_between_solves():
    demand, x = cp.Parameter(2, name="demand"), cp.Variable(2, nonneg=True)
    term = value_function(*shortfall(demand))(x)
    problem = DecompProblem(cp.sum(x) + term, [x <= 2])
    with pytest.raises((ParameterError, OracleError), match="demand has no value"):
        problem.solve()
    for wanted, expected in (([1, 3], 5), ([0.5, 1], 1.5)):
        demand.value = np.array(wanted, dtype=float)
        assert problem.solve() == pytest.approx(expected, abs=1e-5)
    demand.value[0] = 10.5
    assert term.value == pytest.approx(20, abs=1e-3)


def test_a_parameter_inside_an_atom_may_change():
    y, p, threshold = cp.Variable(), cp.Parameter(), cp.Parameter(nonneg=True)
    atom = value_function(cp.Problem(cp.Minimize(cp.huber(y, threshold)), [y >= p]), p)
    for threshold.value, expected in ((1.0, 5), (2.0, 8)):
        assert atom(3.0).value == pytest.approx(expected)


def test_a_copy_in_another_process_has_the_same_version_and_values():
    demand = cp.Parameter(2, value=[1.0, 3.0])
    problem, stock = shortfall(demand)
    stock.value = np.zeros(2)
    problem.solve()
    atom = value_function(problem, stock)
    assert pickle.loads(pickle.dumps(atom))(np.ones(2)).value == atom(np.ones(2)).value == 4
    script = """if True:
        import pickle, sys
        atom, demand = pickle.load(sys.stdin.buffer)
        demand.value = [2.0, 3.0]
        print(atom([1.0, 1.0]).value, atom.callback.version())
    """
    shipped, before = cloudpickle.dumps((atom, demand)), atom.callback.version()
    output = subprocess.check_output([sys.executable, "-c", script], input=shipped)
    demand.value = [2.0, 3.0]
    assert output.decode().split() == ["6.0", atom.callback.version()]
    assert atom.callback.version() != before


@pytest.mark.parametrize("options", [{}, {"workers": 2}], ids=["serial", "workers"])
@pytest.mark.parametrize("curved", [False, True])
def test_benders_with_infeasible_scenarios_matches_the_extensive_form(curved, options):
    rng = np.random.default_rng(0)
    build, ship = rng.uniform(1, 2, size=3), rng.uniform(0.5, 3, size=(3, 4))
    x, capacity = cp.Variable(3), cp.Parameter(3, nonneg=True)

    def scenario(limit, demand):
        flow = cp.Variable((3, 4), nonneg=True)
        cost = cp.sum(cp.multiply(ship, flow)) + (0.1 * cp.sum_squares(flow) if curved else 0)
        limits = [cp.sum(flow, axis=1) <= limit, cp.sum(flow, axis=0) == demand]
        return cp.Problem(cp.Minimize(cost / 4), limits)

    demands = rng.uniform(1, 5, size=(4, 4))
    expected = sum((scenario(x, d) for d in demands), cp.Problem(cp.Minimize(build @ x))).solve()
    x.value = None
    terms = [value_function(scenario(capacity, d), capacity)(x) for d in demands]
    problem = DecompProblem(build @ x + sum(terms))
    assert problem.solve(**options) == pytest.approx(expected, rel=2e-6)
    assert problem.status == "optimal"
    assert problem.lower_bound - 1e-6 <= expected <= problem.upper_bound + 1e-6


def test_an_optimum_on_a_curved_boundary():
    y, p, x = cp.Variable(3), cp.Parameter(2), cp.Variable(2)
    inner = cp.Problem(cp.Minimize(cp.square(y[2])), [cp.norm(y) <= 1, y[:2] == p])
    problem = DecompProblem(value_function(inner, p)(x) + 3 * x[0] + 4 * x[1])
    assert problem.solve() == pytest.approx(-5, abs=1e-5)
    assert problem.status == "optimal"


def test_a_master_that_misses_the_domain_is_infeasible():
    y, p, x = cp.Variable(), cp.Parameter(), cp.Variable()
    for limits in ([y <= 1], [y <= 1, y >= 2]):
        atom = value_function(cp.Problem(cp.Minimize(y), [y >= p, *limits]), p)
        problem = DecompProblem(atom(x), [x >= 2])
        problem.solve()
        assert problem.status == "infeasible"


def test_the_lagrangian_dual_of_an_lp_with_rays():
    rng = np.random.default_rng(1)
    matrix, cost = rng.uniform(size=(4, 7)), rng.uniform(1, 2, size=7)
    y, price, dual = cp.Variable(7, nonneg=True), cp.Parameter(4), cp.Variable(4, nonneg=True)
    expected = cp.Problem(cp.Minimize(cost @ y), [matrix @ y >= 1]).solve()
    relaxed = cp.Problem(cp.Minimize(cost @ y + price @ (1 - matrix @ y)))
    problem = DecompProblem(cp.Maximize(value_function(relaxed, price)(dual)))
    assert problem.solve() == pytest.approx(expected, rel=2e-6)
    assert problem.status == "optimal"


def test_the_lagrangian_dual_of_a_quadratic_constraint():
    y, price, dual = cp.Variable(2), cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
    relaxed = cp.Problem(cp.Minimize(3 * y[0] + 4 * y[1] + price * (cp.sum_squares(y) - 1)))
    problem = DecompProblem(cp.Maximize(value_function(relaxed, price)(dual)))
    assert problem.solve() == pytest.approx(-5, abs=1e-5)
    assert problem.status == "optimal"


def test_a_dual_with_knapsacks_matches_the_lp_over_all_packings():
    rng = np.random.default_rng(2)
    profits, sizes = rng.integers(1, 20, size=(2, 3, 6))
    packings = (np.arange(64)[:, None] >> np.arange(6)) % 2
    mix, fits = cp.Variable((3, 64), nonneg=True), sizes @ packings.T <= 20
    limits = [mix <= fits, cp.sum(mix, axis=1) == 1, cp.sum(mix @ packings, axis=0) <= 1]
    expected = cp.Problem(cp.Maximize(cp.vdot(profits @ packings.T, mix)), limits).solve()

    y, price, dual = cp.Variable(6, boolean=True), cp.Parameter(6), cp.Variable(6, nonneg=True)
    knapsacks = [
        value_function(cp.Problem(cp.Maximize((profit - price) @ y), [size @ y <= 20]), price)
        for profit, size in zip(profits, sizes, strict=True)
    ]
    problem = DecompProblem(cp.sum(dual) + sum(knapsack(dual) for knapsack in knapsacks))
    assert problem.solve() == pytest.approx(expected, rel=2e-6)
    assert problem.status == "optimal"


def uncopyable_objectives():
    """Nodes that CVXPY's `tree_copy` fails on, with a floor p on y and the value that results."""
    y, z, s, p = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    yield p, y + cp.transforms.indicator([y >= p, y >= 0]), [], cp.pos
    yield p, cp.suppfunc(z, [z <= 3, z >= 0])(y), [y >= p], lambda x: 3 * cp.pos(x)
    yield p, cp.perspective(cp.square(y), s), [y >= p, s <= 2], lambda x: cp.pos(x) ** 2 / 2


@pytest.mark.parametrize("p, objective, constraints, value", list(uncopyable_objectives()))
def test_indicators_support_functions_and_perspectives(p, objective, constraints, value):
    x = cp.Variable()
    atom = value_function(cp.Problem(cp.Minimize(objective), constraints), p)
    expected = cp.Problem(cp.Minimize(value(x) + cp.square(x - 2))).solve(solver=cp.CLARABEL)
    assert DecompProblem(atom(x) + cp.square(x - 2)).solve() == pytest.approx(expected, abs=1e-5)


def test_a_parameter_that_cvxpy_cannot_see_is_refused():
    y, s, p = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(y - p), s)), [y >= p, s <= 2])
    with pytest.raises(ValueError, match=r"inside cp\.perspective"):
        value_function(problem, p)


def test_a_variable_is_recovered_by_its_name_unless_another_shares_it():
    y, stock = cp.Variable(2, name="y"), cp.Parameter(2)
    twins = sum(cp.Variable(name="twin", nonneg=True) for _ in range(2))
    x = cp.Variable(2, bounds=[1, 2])
    term = value_function(cp.Problem(cp.Minimize(cp.sum(y) + twins), [y >= stock]), stock)(x)
    problem = DecompProblem(term)
    problem.solve()
    plan = problem.recover(term)
    assert plan.names == ["y", "twin"]
    assert np.array_equal(plan["y"], plan[y])
    with pytest.raises(ValueError, match="2 variables are named 'twin'"):
        plan["twin"]


def test_a_variable_of_both_the_subproblem_and_the_outer_model_gives_a_warning():
    x, rented = cp.Variable(bounds=[0, 1]), cp.Variable(name="rented", bounds=[0, 1])
    y, stock = cp.Variable(nonneg=True), cp.Parameter()
    cost = value_function(cp.Problem(cp.Minimize(y), [y + stock + rented >= 3]), stock)
    with pytest.warns(UserWarning, match="rented is in both") as caught:
        DecompProblem(2 * x + 2 * rented + cost(x)).solve()
    assert caught[0].filename == __file__
