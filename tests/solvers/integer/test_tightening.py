"""A big-M is cut down to what the bounds allow, and no integer point is lost or gained."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxdecomp import DecompProblem
from cvxdecomp.core.entries import Entries
from cvxdecomp.solvers.integer.model import Box
from cvxdecomp.solvers.integer.tightening import tightened


@settings(max_examples=50, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_rows_keep_their_integer_points(seed):
    rng, integer = np.random.default_rng(seed), np.array([True, True, False])
    matrix = rng.integers(-3, 4, (4, 3)) * 10.0 ** (integer * rng.integers(0, 4, (4, 3)))
    box = Box(rng.integers(-2, 1, 3) * 1.0, rng.integers(1, 3, 3) * 1.0)
    limits = matrix @ rng.integers(box.lower, box.upper + 1) + 0.25
    rows, sides = tightened(Entries.of(matrix), limits, np.ones(4, dtype=bool), box, integer)
    for x in map(np.array, product(*map(np.arange, box.lower, box.upper + 1))):
        assert np.array_equal(rows.times(x) <= sides, matrix @ x <= limits)


@pytest.mark.parametrize("big", [1e6, 1e7, 1e12])
@pytest.mark.parametrize("seed", range(4))
def test_a_big_m_beside_a_capacity(seed, big):
    """Lines with a fixed charge meet a demand, and the rest is bought in small lots."""
    rng = np.random.default_rng(seed)
    charges, costs, capacities = (
        rng.integers(0, 12, 3),
        rng.integers(0, 5, 3),
        rng.integers(1, 8, 3),
    )
    plans = product(*(range(capacity + 1) for capacity in capacities))
    optimum = min(
        charges @ (x > 0) + costs @ x + 6 * max(12 - x.sum(), 0) for x in map(np.array, plans)
    )
    on, x, lots = (
        cp.Variable(3, boolean=True),
        cp.Variable(3, nonneg=True),
        cp.Variable(integer=True),
    )
    rules = [x <= big * on, x <= capacities, lots >= 0, cp.sum(x) + lots / 1000 >= 12]
    problem = DecompProblem(charges @ on + costs @ x + 6 * lots / 1000, rules)
    assert problem.solve() == pytest.approx(optimum, rel=2e-6)
    assert problem.status == "optimal"
