"""A block's lower and upper models, and its curvature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pools import one_block

from cvxdecomp.solvers.bundle.model import upper
from cvxdecomp.solvers.bundle.model.metric import bfgs


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 3))
def test_the_function_lies_between_its_two_models(seed, dim):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-3, 3, (dim + 2, dim))
    model = one_block(dim, points, lambda v: (np.exp(v).sum(), np.exp(v)))
    inside = rng.dirichlet(np.ones(len(points))) @ points
    for x, bounded in (inside, True), (np.full(dim, 3.5), False):
        at = model.at(x)
        top = upper.interpolated(model.pool, model.setup.blocks, at, np.array([1e9])).values[0]
        assert at.model[0] <= np.exp(x).sum() <= top and np.isfinite(top) == bounded


def test_a_guess_takes_in_the_cuts_that_came_after_its_reading():
    points = np.random.default_rng(0).uniform(-3, 3, (12, 2))
    model, later = (one_block(2, part, lambda v: (v @ v, 2 * v)) for part in np.split(points, [5]))
    model.curvature.refit(model.at(points[4]), np.ones(2))
    at = model.at(np.ones(2))
    model.pool.load(later.pool.cuts())
    assert model.curvature.guess(at) == pytest.approx([2])


def fitted(function):
    points = np.array([[1, 2], [-1, 0.5], [2, -1], [-2, 1.5], [0.5, 0.3], [-0.2, -2]])
    model = one_block(2, points, function)
    model.curvature.refit(model.at(points[-1]), np.ones(2))
    (metric,) = model.curvature.metrics
    return metric.dense()[0] if metric else np.zeros((2, 2))


@pytest.mark.parametrize(
    ("function", "hessian"),
    [
        (lambda v: (v @ v, 2 * v), [[2, 0], [0, 2]]),
        (lambda v: ((v[0] - v[1]) ** 2, 2 * (v - v[::-1])), [[2, -2], [-2, 2]]),
        (lambda v: (np.abs(v).sum(), np.sign(v)), [[0, 0], [0, 0]]),
    ],
    ids=["round", "flat in one direction", "polyhedral"],
)
def test_the_curvature_is_the_hessian_of_the_pieces(function, hessian):
    assert fitted(function) == pytest.approx(np.array(hessian), abs=1e-8)


def test_a_steep_kink_is_not_taken_for_curvature():
    matrix = fitted(lambda v: (v @ v + 50 * abs(v[0]), 2 * v + [50 * np.sign(v[0]), 0]))
    assert 0.1 < np.linalg.eigvalsh(matrix).max() <= 5


@pytest.mark.parametrize("projector", [None, np.eye(6)[None]], ids=["low rank", "root"])
def test_the_compact_form_equals_the_updates_one_by_one(projector):
    rng = np.random.default_rng(0)
    root, steps = rng.normal(size=(6, 6)), rng.normal(size=(4, 6))
    changes = steps @ root @ root.T
    matrix = np.eye(6) * (steps[-1] @ changes[-1]) / (steps[-1] @ steps[-1])
    if projector is None:
        matrix = np.eye(6) * np.linalg.norm(changes[-1]) / np.linalg.norm(steps[-1])
    for s, y in zip(steps, changes, strict=True):
        matrix += np.outer(y, y) / (s @ y) - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s)
    assert bfgs(np.vstack([steps, changes])[None], projector).dense()[0] == pytest.approx(
        matrix, abs=1e-9
    )
