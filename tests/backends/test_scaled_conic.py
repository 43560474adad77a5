"""The scaled solver proves what was planted, in any units and with idle limits of any size."""

import numpy as np
import pytest
import scipy.sparse as sp
from planted import KINDS, planted

from cvxdecomp.backends import clarabel
from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.feasibility import is_ray
from cvxdecomp.core.objective import Objective, Squares
from cvxdecomp.core.program import Cones


@pytest.mark.parametrize("outcome", ["optimal", "infeasible", "unbounded"])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_verdicts(kind, outcome):
    for seed in range(10):
        problem, _, _, value, unit, _ = planted(kind, seed, outcome)
        answer = solve_conic(problem, 1e-8 * unit)
        assert answer.verdict == outcome
        assert answer.lower <= value + 1e-12 * unit
        if outcome == "optimal":
            assert answer.upper == pytest.approx(value, abs=2e-8 * unit)
        elif outcome == "unbounded":
            assert answer.feasible and is_ray(problem, answer.ray)


def test_a_sparse_problem():
    problem, _, _, value, unit, _ = planted("second_order", 0, dim=200)
    answer = solve_conic(problem, 1e-6 * unit)
    assert value - 1e-6 * unit <= answer.lower <= value


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_ray_among_many_rows_and_far_bounds(seed):
    problem, _, _, _, unit, _ = planted("linear", seed, "unbounded", dim=100)
    answer = solve_conic(problem, 1e-6 * unit, attempts=1)
    assert answer.ray is not None and is_ray(problem, answer.ray)


def two_columns(cost, rows, limits):
    cones, free = [Cones(nonneg=len(limits))], np.full(2, np.inf)
    return ConicProgram(
        Objective(np.array(cost)), np.array(rows), np.array(limits), cones, -free, free
    )


@pytest.mark.parametrize("limit", [1e9, 1e20, 1e100])
def test_a_far_limit_that_binds_is_put_back(limit):
    answer = solve_conic(two_columns([-1.0, 0], [[1.0, 1], [0, -1]], [limit, -1.0]), 0.0, 1e-8)
    assert answer.verdict == "optimal" and answer.upper == pytest.approx(-limit)


def test_infeasibility_is_not_lost_far_along_a_ray():
    problem = two_columns([-1.0, -1], [[1.0, -1], [-1, 1], [1, 1]], [0, -1e-3, 1e20])
    assert solve_conic(problem, 1e-6, 1e-6).verdict == "infeasible"


def test_rows_that_only_rounding_joins_far_away_are_infeasible():
    rows = [[-1.0, 1.4423615815505701e-12], [8.1684886004004902e12, -11.781914136551455]]
    problem = two_columns([0.0, 0], rows, [-0.11670569301593227, 9.5330858627134216e11])
    nearest = Objective(np.zeros(2), 0.0, Squares.of(sp.csr_array(2 * np.eye(2))))
    assert solve_conic(problem.changed(objective=nearest), 1e-9, 1e-4).verdict == "infeasible"


@pytest.mark.parametrize("status", list(clarabel.Status))
def test_a_status_alone_proves_nothing(status, monkeypatch):
    def lie(self):
        x, slack, duals = (np.ones(size) for size in self._sizes)
        return clarabel.ConicSolution(status, False, status.value, x, slack, duals, 0.0, 0.0, 0.0)

    monkeypatch.setattr(clarabel.Clarabel, "solve", lie)
    problem, _, _, value, unit, _ = planted("linear", 1)
    answer = solve_conic(problem, 1e-8 * unit)
    assert answer.verdict == "unproven" and answer.lower <= value <= answer.upper


def test_a_deadline_in_the_past():
    assert solve_conic(planted("linear", 1).problem, 1e-8, deadline=0.0).verdict == "time_limit"


@pytest.mark.parametrize("kind", KINDS)
def test_lengths_that_are_far_too_long_excuse_no_violation(kind):
    for seed in range(4):
        problem, _, _, value, unit, lengths = planted(kind, seed)
        lengths[1:] *= 1e12
        answer = solve_conic(problem, 1e-6 * unit, lengths=lengths)
        assert answer.upper == pytest.approx(value, abs=2e-6 * unit)


def test_a_relative_gap_at_an_optimum_of_zero_uses_few_attempts():
    free, cones = np.full(3, np.inf), [Cones(second_order=(3,))]
    norm = ConicProgram(Objective(np.eye(3)[0]), -np.eye(3), np.zeros(3), cones, -free, free)
    answer = solve_conic(norm, 0.0, 1e-4)
    assert answer.upper == 0 and -1e-9 <= answer.lower <= 0 and answer.attempts <= 4
