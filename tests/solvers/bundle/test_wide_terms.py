"""Terms in thousands of variables, and many terms on the same ones."""

import cvxpy as cp
import numpy as np
import pytest
from bundle_models import assert_solves
from pools import one_block

from cvxdecomp import oracle
from cvxdecomp.solvers.bundle.step.in_out import InOut
from cvxdecomp.solvers.bundle.terms import aggregation


def test_a_smooth_term_with_active_bounds_in_a_few_dozen_calls():
    rng, dim = np.random.default_rng(0), 3000
    weights, centre = np.geomspace(1, 10, dim), rng.normal(size=dim)
    bowl = oracle(lambda v: (weights @ (v - centre) ** 2, 2 * weights * (v - centre)))
    optimum = weights @ (np.clip(centre, -1, 1) - centre) ** 2
    problem = assert_solves(bowl(cp.Variable(dim, bounds=[-1, 1])), [], optimum)
    assert problem.solver_stats.oracle_calls < 60


def test_a_polyhedral_term_with_an_equality():
    rng, x = np.random.default_rng(0), cp.Variable(1500, bounds=[-1, 1])
    slopes, offsets = rng.normal(size=(12, 1500)), rng.normal(size=12)
    highest = oracle(
        lambda v: ((slopes @ v + offsets).max(), slopes[(slopes @ v + offsets).argmax()])
    )
    optimum = cp.Problem(cp.Minimize(cp.max(slopes @ x + offsets)), [cp.sum(x) == 3]).solve(
        cp.HIGHS
    )
    x.value = None
    assert_solves(highest(x), [cp.sum(x) == 3], optimum)


@pytest.mark.parametrize("components", [1, 4])
def test_joined_terms_keep_their_own_values_and_answers(monkeypatch, components):
    monkeypatch.setattr(aggregation, "STEP_PER_CALL", 1.0)
    monkeypatch.setattr(aggregation, "WIDE_COMPONENTS", components)
    rng, x = np.random.default_rng(0), cp.Variable(5, bounds=[-4, 4])
    centres, weights = rng.normal(size=(13, 5)), rng.uniform(0.5, 2, 13)
    terms = [oracle(lambda v, c=c: (np.abs(v - c).sum(), np.sign(v - c)))(x) for c in centres]
    optimum = sum(min(weights @ np.abs(column - c) for c in column) for column in centres.T)
    problem = assert_solves(
        sum(w * term for w, term in zip(weights, terms, strict=True)), [], optimum
    )
    assert [term.value for term in terms] == pytest.approx(np.abs(x.value - centres).sum(axis=1))
    calls = problem.solver_stats.oracle_calls
    assert (
        problem.solve() == pytest.approx(optimum, rel=2e-6)
        and problem.solver_stats.oracle_calls < calls / 2
    )


@pytest.mark.parametrize("power", [1, 2])
def test_only_a_curved_wide_term_gets_curvature(power):
    points = np.random.default_rng(0).normal(size=(12, 200))
    model = one_block(
        200, points, lambda v: ((abs(v) ** power).sum(), power * np.sign(v) * abs(v) ** (power - 1))
    )
    model.curvature.refit(model.at(points[-1]), np.ones(200))
    assert model.curvature.found == (power == 2)


def test_a_wide_term_beside_a_norm_is_proven():
    rng, x = np.random.default_rng(0), cp.Variable(200)
    weights, centre = np.geomspace(1, 10, 200), rng.normal(size=200)
    bowl = oracle(lambda v: (weights @ (v - centre) ** 2, 2 * weights * (v - centre)))
    best = np.sign(centre) * np.maximum(np.abs(centre) - 0.5 / weights, 0)
    optimum = weights @ (best - centre) ** 2 + np.abs(best).sum()
    assert_solves(bowl(x) + cp.norm1(x), [], optimum, max_calls=150)


def test_multipliers_of_very_different_sizes_take_few_calls():
    """Each column's box follows its size, but its slopes do not."""
    rng = np.random.default_rng(0)
    sizes = np.geomspace(1, 1000, 60)
    slopes = 1.0 * (rng.random((150, 60)) < 0.1)
    offsets = slopes @ (sizes * rng.uniform(0.1, 0.3, 60)) * rng.uniform(0.8, 1.2, 150)
    x = cp.Variable(60, bounds=[0 * sizes, sizes])
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.pos(slopes @ x - offsets)) - cp.sum(x))).solve(
        cp.HIGHS
    )
    x.value = None
    dual = oracle(
        lambda v: (np.maximum(slopes @ v - offsets, 0).sum(), (slopes @ v > offsets) @ slopes)
    )
    problem = assert_solves(dual(x) - cp.sum(x), [], optimum)
    assert problem.solver_stats.oracle_calls < 240


def test_in_out_nears_the_centre_while_errors_are_large_and_then_returns():
    rule, parts = InOut(), []
    for error in [1e4, 1e4, 0.0, 0.0, 0.0, 0.0, 0.0]:
        rule.promised = 1.0
        parts.append(rule.point(np.zeros(1), np.ones(1))[0])
        rule.learn(error)
    assert parts == pytest.approx([1, 0.1, 0.01, 0.03, 0.09, 0.27, 0.81])
    assert rule.part == 1 and rule.point(np.zeros(1), np.ones(1))[0] == 1
