"""For any oracle, `recover` gives real answers whose combination certifies, and makes no call."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_scenarios import exact, priced

from cvxdecomp import DecompProblem, Outside, convex_set, oracle
from cvxdecomp.frontend.recovery import master
from cvxdecomp.solvers.bundle.terms import aggregation


def logged(callback, log, **declared):
    def function(v):
        log.append((v.tobytes(), reply := callback(v)))
        return reply

    return oracle(function, **declared)


def transport(seed, sources, sinks, log):
    """Each source may serve any sinks, up to a number. Every sink must be served once."""
    costs, room = np.random.default_rng(seed).random((sources, sinks)), 2 * sinks // sources

    def source(cost):
        def serve(price):
            chosen = np.zeros(sinks)
            chosen[np.argsort(cost - price)[:room]] = 1
            chosen *= cost < price
            return (cost - price) @ chosen, -chosen

        return logged(serve, log, concave=True)

    prices, flows = cp.Variable(sinks), cp.Variable(costs.shape, bounds=[0, 1])
    rules = [cp.sum(flows, axis=0) == 1, cp.sum(flows, axis=1) <= room]
    optimum = exact(cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, flows))), rules))
    total = sum(source(cost)(prices) for cost in costs) + cp.sum(prices)
    return DecompProblem(cp.Maximize(total)), costs, optimum


def assert_serves(problem, costs, optimum, log):
    calls, plans = len(log), [problem.recover(term) for term in problem.terms]
    flows = -np.array([plan.subgradient for plan in plans])
    assert flows.sum(axis=0) == pytest.approx(1, abs=1e-6)
    assert (costs * flows).sum() == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    answers = {(point, reply[1].tobytes()) for point, reply in log}
    for plan, flow in zip(plans, flows, strict=True):
        pairs = zip(plan.points, plan.slopes, strict=True)
        assert all((point.tobytes(), slope.tobytes()) in answers for point, slope in pairs)
        assert plan.weights.min() > 0 and plan.weights.sum() == pytest.approx(1)
        assert plan.weights @ plan.slopes == pytest.approx(-flow)
    assert len(log) == calls


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(6, 30))
def test_a_users_own_solutions_combine_to_the_plan(seed, sources, sinks):
    problem, *rest = transport(seed, sources, sinks, log := [])
    problem.solve()
    assert_serves(problem, *rest, log)


def test_many_wide_terms_that_the_master_joins(monkeypatch):
    monkeypatch.setattr(aggregation, "STEP_PER_CALL", 100)  # So that 30 coordinates count as wide,
    monkeypatch.setattr(aggregation, "WIDE_COMPONENTS", 3)  # and twelve terms become three.
    monkeypatch.setattr(master, "FIRST_ENTRIES", 0)  # Recovery has to look for its cuts.
    problem, *rest = transport(0, 12, 30, log := [])
    problem.solve()
    assert_serves(problem, *rest, log)


@pytest.mark.parametrize("curved", [False, True])
def test_terms_of_one_oracle_show_each_others_answers(curved):
    def jump(v):
        step = v[1] - v[0]
        return abs(step) + curved * step**2, (np.sign(step) + curved * 2 * step) * np.array([-1, 1])

    f, x = logged(jump, log := []), cp.Variable(40)
    target = np.random.default_rng(0).normal(size=40)
    problem = DecompProblem(sum(f(x[i : i + 2]) for i in range(39)) + cp.sum_squares(x - target))
    problem.solve()
    calls, pull = len(log), np.zeros(40)
    for i, term in enumerate(problem.terms):
        plan = problem.recover(term)
        pull[i : i + 2] += plan.subgradient
        assert all(point.tobytes() in dict(log) for point in plan.points)
    assert 2 * (target - x.value) == pytest.approx(pull, abs=3e-2) and len(log) == calls


def test_a_plain_oracle_beside_scenarios_is_not_called():
    pair, log = priced(3, 40, ["costs"]), []
    fee = logged(lambda v: (v @ v / 20, v / 10), log)(pair.x)
    problem = DecompProblem(cp.Maximize(pair.problem.objective.expr - fee))
    problem.solve()
    calls, ys = len(log), problem.recover(pair.term)[pair.y]
    made = np.einsum("s,sij,sj->i", pair.odds, pair.data["technology"], ys)
    short = pair.data["demand"] - made - problem.recover(fee).subgradient
    assert short.max() < 1e-5 and short @ pair.x.value > -1e-4 and len(log) == calls


def test_constraints_sets_and_domains():
    def fenced(v):
        return Outside(np.array([0.0, 2.0]), 2.0) if v[1] > 1 else (v[0], np.array([1.0, 0.0]))

    wall = convex_set(lambda v: None if v <= 3 else Outside(2.0, 6.0))
    size = oracle(lambda u, v: (abs(u) + abs(v), (np.sign(u), np.sign(v))))
    x = cp.Variable(4, bounds=[-9, 9])
    terms = 2 * oracle(fenced)(x[:2]), size(x[0], x[3]), size(x[2], x[3] - 1)
    member = wall.contains(x[2])
    objective = terms[0] - 3 * x[1] - 5 * x[2]
    problem = DecompProblem(objective, [terms[1] <= 4, terms[2] <= 50, member])
    assert problem.solve() == pytest.approx(-26, abs=1e-4)
    first, binding, slack, held = map(problem.recover, [*problem.terms[:3], member])
    assert first.subgradient == pytest.approx([1, 1.5], abs=1e-6)
    assert first.outside[0][:, 1].min() > 1 and first.outside[1].sum() == pytest.approx(0.75)
    assert binding.subgradient == pytest.approx((-1, 0), abs=1e-6)
    assert slack.subgradient == (1, -1) and slack.weights.tolist() == [1]
    assert held.subgradient == pytest.approx(5, abs=1e-6) and not len(held.weights)
    with pytest.raises(TypeError, match="is no value_function"):
        first[x]


def test_a_batched_oracle_has_a_row_for_each_term_and_a_floor_takes_a_share():
    f = oracle(lambda V, rows: (np.abs(V[:, 0]), np.where(V < 0, -1.0, 1.0)), batched=True)
    hinge = oracle(lambda v: (max(v, 0.0), 1.0 * (v >= 0)), nonneg=True)
    x = cp.Variable(3, bounds=[-1, 2])
    problem = DecompProblem(cp.sum(f(x[:2, None])) + hinge(x[2]) - np.array([0.5, 3, 0.25]) @ x)
    problem.solve()
    rows, floored = map(problem.recover, problem.terms)
    assert rows.subgradient == pytest.approx(np.array([[0.5], [1]]), abs=1e-6)
    assert sorted(rows.weights[0]) == pytest.approx([0.25, 0.75]) and len(rows.points[1]) == 1
    assert floored.subgradient == pytest.approx(0.25) and floored.weights.sum() < 1 + 1e-9


def test_a_stopped_solve_gives_the_best_combination_so_far():
    problem, costs, _ = transport(0, 4, 12, log := [])
    problem.solve(max_calls=12)
    plans = [problem.recover(term) for term in problem.terms]
    assert [plan.weights.sum() for plan in plans] == pytest.approx([1] * 4) and len(log) <= 12
