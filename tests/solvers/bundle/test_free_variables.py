"""No bounds, radius or Lipschitz constant is needed, whatever the scale."""

import cvxpy as cp
import numpy as np
import pytest
from bundle_models import absolute, assert_brackets, assert_solves, squares

from cvxdecomp import DecompProblem, oracle

SCALED = {
    "far minimizer": (lambda x: absolute(x[0] - 1e6), 0),
    "very far minimizer": (lambda x: absolute(x[0] - 1e12), 0),
    "large constant": (lambda x: absolute(x[0]) - 1e6, -1e6),
    "faint slope": (lambda x: 1e-9 * absolute(x[0] - 1e6), 0),
    "unequal weights": (lambda x: 1e6 * absolute(x[0] - 1) + 1e-6 * absolute(x[1] - 1), 0),
    "faint slope along a kink": (lambda x: absolute(x[0] - x[1]) + 1e-7 * absolute(x[0] - 1e4), 0),
    "line of minimizers": (lambda x: absolute(x[0] - x[1] - 1) + squares(x[1] + x[2] - 5), 0),
    "large values": (lambda x: absolute(x[0] - 1e6) + 400 * cp.square(x[0] - 1e6), 0),
    "far with a cone": (lambda x: 20 * squares(x - 6e3) + cp.norm(x - 6e3), 0),
}


@pytest.mark.parametrize("name", SCALED)
def test_the_scale_does_not_matter(name):
    build, optimum = SCALED[name]
    assert_solves(build(cp.Variable(3)), [], optimum)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("slope", [1e-8, 1e-9, 1e-10])
def test_a_slope_too_faint_to_follow_is_not_taken_for_zero(slope):
    x = cp.Variable(2)
    problem = DecompProblem(absolute(x[0] - x[1]) + slope * absolute(x[0] - 0.1 / slope))
    problem.solve()
    assert problem.status != "optimal" or problem.value <= 1e-6
    assert_brackets(problem, 0)


def valley(dim, wall, slope, far=1e7):
    """Its floor falls from the start to zero, and one callback hides it."""
    rng = np.random.default_rng(dim)
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]

    def function(v):
        along, *across = axes @ (v - far * axes[0])
        height, steepness = wall(np.array(across))
        return slope * abs(along) + height, np.r_[slope * np.sign(along), steepness] @ axes

    return oracle(function)(cp.Variable(dim))


WALLS = {"round": lambda u: (10 * u @ u, 20 * u), "kinked": lambda u: (abs(u).sum(), np.sign(u))}


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("dim", [2, 8])
@pytest.mark.parametrize("slope", [1e-5, 1e-2])
def test_a_valley_inside_a_callback_is_followed_to_its_end(wall, dim, slope):
    assert_solves(valley(dim, WALLS[wall], slope), [], 0)


def test_a_faint_slope_along_steep_ties_is_not_taken_for_a_level_ray():
    x = cp.Variable(5, value=np.zeros(5))
    ties = cp.norm1(x[:-1] - cp.multiply(np.array([0.5, 0.5, 1, -1]), x[1:]))
    assert_solves(1e-3 * absolute(x[0] - 6e6) + 1e6 * ties + 6e7, [], 6e7)


def test_a_wide_valley_is_not_closed_in_a_first_region_too_small_to_matter():
    problem = DecompProblem(valley(60, WALLS["round"], 1e-2))
    problem.solve(max_calls=60)
    assert problem.status == "user_limit" and problem.value < 0.99e5


def test_a_slope_that_counts_as_zero_is_charged_as_far_as_the_minimizer():
    def function(v):
        apart, along = v[0] - 2 * v[1], v[0] - 1e7
        slope = 10 * np.sign(apart) * np.array([1, -2]) + [1e-5 * np.sign(along), 0]
        return 1e-5 * abs(along) + 10 * abs(apart), slope

    problem = assert_solves(oracle(function)(cp.Variable(2)), [], 0)
    assert max(row.lower_bound for row in problem.history) <= 0


def test_enclosing_cuts_prove_a_bound_everywhere():
    problem = assert_solves(absolute(cp.Variable(4) - 50), [], 0)
    assert problem.solver_stats.radius == np.inf


def test_an_infimum_that_is_not_attained_is_proven_within_a_radius():
    problem = assert_solves(oracle(lambda v: (np.exp(-v), -np.exp(-v)))(cp.Variable()), [], 0)
    assert problem.solver_stats.radius > 100


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_closed_form_infimum_that_is_not_attained_stays_in_the_bracket():
    x = cp.Variable(2)
    problem = DecompProblem(absolute(x[0]) + cp.inv_pos(x[1]))
    problem.solve()
    assert all(row.lower_bound <= 0 <= row.upper_bound for row in problem.history)
    assert problem.value == pytest.approx(abs(x.value[0]) + 1 / x.value[1])


def test_a_limit_reports_no_bound_from_the_solvers_own_region():
    problem = DecompProblem(absolute(cp.Variable() - 1e6))
    problem.solve(max_calls=3)
    assert (problem.status, problem.lower_bound) == ("user_limit", -np.inf)
    assert problem.upper_bound < 1e6


rising = oracle(lambda v: (v, 1.0))
UNBOUNDED = {
    "through the oracle": lambda x: absolute(x[0]) / 2 - x[0] + squares(x[1]),
    "with a cone": lambda x: absolute(x[0]) / 2 - x[0] + cp.norm(x) / 10,
    "beside the oracle": lambda x: absolute(x[0]) - x[1],
    "in mixed units": lambda x: rising(-x[0]) + cp.norm(cp.hstack([x[0] - 1e11 * x[1], 1])) * 2,
    "along steep squares": lambda x: 1e-4 * rising(-x[0]) + 100 * cp.square(x[0] - x[1]),
    "under a maximum in millions": lambda x: cp.maximum(1e12 * rising(x[0]), 1e12 * rising(x[1])),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    problem = DecompProblem(UNBOUNDED[name](cp.Variable(2)))
    assert problem.solve() == -np.inf and problem.status == "unbounded"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_slope_that_ends_beyond_where_rounding_stalls_is_not_unbounded():
    x, hinge = cp.Variable(5), oracle(lambda v: (max(9e13 - v, 0), -1.0 * (v < 9e13)))
    problem = DecompProblem(1e-4 * hinge(x[0]) + 1e4 * cp.sum_squares(cp.diff(x)))
    problem.solve(eps_rel=1e-9)
    assert problem.status != "unbounded"
    assert_brackets(problem, 0)


def test_a_ray_does_not_hide_infeasibility():
    x = cp.Variable(2)
    problem = DecompProblem(-x[1], [absolute(x[0]) <= -1])
    problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize("weight", [1, 1e-7])
def test_a_radius_that_holds_the_answer_back(weight):
    problem = DecompProblem(weight * absolute(cp.Variable() - 1e4))
    with pytest.warns(UserWarning, match="pressed against"):
        problem.solve(radius=1)
    assert problem.status == "optimal_inaccurate" and problem.solver_stats.radius == 1


def test_redundant_equalities_and_no_interior():
    x = cp.Variable(3)
    flat = [x[0] + x[1] <= 1, x[0] + x[1] >= 1, cp.sum(x) == 2, 2 * cp.sum(x) == 4]
    assert_solves(squares(x - 3), flat, 2 * 2.5**2 + 4)


def test_a_callback_is_never_called_on_its_bound():
    x, cost = cp.Variable(12), np.random.default_rng(0).normal(size=12) * 3
    entropy = oracle(lambda v: ((v * np.log(v)).sum(), np.log(v) + 1))
    objective = sum(entropy(x[i : i + 3]) for i in range(0, 12, 3)) + cost @ x
    assert_solves(objective, [x >= 0, cp.sum(x) == 1], -np.log(np.exp(-cost).sum()))
