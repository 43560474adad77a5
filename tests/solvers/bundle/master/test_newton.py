"""The Newton path, on either side of the stack, against Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from bundle_models import absolute
from hypothesis import given, settings
from hypothesis import strategies as st
from pools import model_with_answers, narrow_terms, random_master, scattered_terms, wide_terms

from cvxdecomp import DecompProblem
from cvxdecomp.solvers.bundle.bound.certificate import certify
from cvxdecomp.solvers.bundle.master import dual, primal
from cvxdecomp.solvers.bundle.master.assembly import assemble, with_curvature
from cvxdecomp.solvers.bundle.master.hessian import hessian
from cvxdecomp.solvers.bundle.master.problem import Accuracy
from cvxdecomp.solvers.bundle.master.solver import MasterSolver

SHAPES = [(6, narrow_terms), (40, narrow_terms), (200, narrow_terms), (150, wide_terms)]


def both_solutions(model, region, problem):
    masters = MasterSolver(model.setup)
    accuracy = Accuracy(0.0, 1e-7, expected=10.0 * len(region.extent), certifying=True)
    ours = masters.solve(problem, None, accuracy, region.extent, insist=False)
    return ours.iterate, masters.solve_conic(problem, accuracy, region.extent).iterate


def assert_same_minimum(seed, dim, terms):
    model, at, region, problem = random_master(seed, dim, terms)
    ours, theirs = both_solutions(model, region, problem)
    found, optimum = (
        problem.value + problem.change(model.setup.program, it.step) for it in (ours, theirs)
    )
    assert found == pytest.approx(optimum, abs=1e-5, rel=1e-9)
    bound = certify(model, at, region, problem, ours).everywhere
    assert optimum - 1e-5 - 1e-9 * abs(optimum) <= bound <= optimum + 1e-7 + 1e-9 * abs(optimum)
    return model


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from(SHAPES))
def test_the_cutting_plane_master(seed, shape):
    assert_same_minimum(seed, *shape)


@pytest.mark.parametrize("seed", [0, 4])
def test_a_stack_of_sparse_cuts(seed):
    assert not assert_same_minimum(seed, 3100, scattered_terms).setup.structure.dense


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(SHAPES))
def test_the_stabilized_master(seed, shape):
    model, at, region, problem = random_master(seed, *shape)
    model.curvature.refit(at, region.extent)
    assert model.curvature.found
    problem = with_curvature(model, problem, at, np.ones(len(model.setup.blocks)))
    ours, theirs = both_solutions(
        model, region, replace(problem, proximal=1.0 * model.setup.groups.feeds)
    )
    read = model.setup.groups.feeds
    assert ours.step[read] == pytest.approx(theirs.step[read], abs=2e-3)


@pytest.mark.parametrize("answers", [5, 60], ids=["all cuts", "a working set"])
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0.3, 30.0]))
def test_the_active_set_methods_agree_with_the_path(answers, seed, weight):
    rng, x = np.random.default_rng(seed), cp.Variable(80, bounds=[-0.02, 0.4])
    stated = DecompProblem(absolute(x) + absolute(x - 1) + rng.normal(size=80) @ x)
    points = rng.uniform(-1, 1, (answers, 80))
    model = model_with_answers(stated, points, lambda v: (v @ v, 2 * v))
    program, at, extent = model.setup.program, model.at(np.zeros(80)), np.ones(80)
    model.curvature.refit(at, extent)
    problem = assemble(model, at, program.lower, program.upper)
    problem = replace(with_curvature(model, problem, at, np.ones(2)), proximal=np.full(80, weight))
    quadratic = hessian(model.setup.structure, program.quadratic, problem)
    accuracy, masters = Accuracy(1e-9, 1e-9, 10.0), MasterSolver(model.setup)
    exact = masters.solve(problem, None, accuracy._replace(faint=True), extent).iterate
    first = 1.0 * np.isin(np.arange(len(exact.cuts)), problem.cuts.starts)
    given = problem, quadratic, replace(exact, cuts=first, step=0 * exact.step), accuracy

    def value(step):
        assert (problem.lower - 1e-12 <= step).all() and (step <= problem.upper + 1e-12).all()
        return problem.change(program, step) + step @ quadratic.times(step) / 2

    least = value(exact.step)
    assert least < 0
    assert value(dual.solve(*given).step) == pytest.approx(least, rel=4 * dual.SETTLED)
    assert value(primal.solve(*given, extent).step) == pytest.approx(least, rel=1e-6)
