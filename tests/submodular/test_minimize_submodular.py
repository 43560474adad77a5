"""`minimize_submodular`, against brute force and max-flow."""

import itertools
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import maxflow
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxdecomp import ConvexityError, OracleError, minimize_submodular


def random_terms(seed, size, widest=6):
    rng = np.random.default_rng(seed)

    def term():
        support = rng.permutation(size)[: rng.integers(0, widest + 1)]
        weights, costs = rng.uniform(size=len(support)), rng.normal(-0.3, 0.6, size=len(support))
        bend, shift = rng.choice([np.sqrt, np.tanh, lambda t: min(t, 1.0)]), rng.normal()
        return support, lambda mask: shift + 2 * bend(weights @ mask) + costs @ mask

    return [term() for _ in range(size)]


def total(terms, members):
    return sum(function(members[support]) for support, function in terms)


def brute_force(terms, size):
    return min(total(terms, np.array(m)) for m in itertools.product([False, True], repeat=size))


def logged(terms):
    log = []

    def wrap(number, function):
        return lambda mask: log.append((number, mask.tobytes())) or function(mask)

    return [(support, wrap(n, function)) for n, (support, function) in enumerate(terms)], log


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([3, 6, 9]))
def test_random_sums_agree_with_brute_force(seed, size, widest):
    terms = random_terms(seed, size, widest)
    watched, log = logged(terms)
    result, best = minimize_submodular(watched, size), brute_force(terms, size)
    assert result.status == "optimal"
    assert result.value == pytest.approx(total(terms, result.members), abs=1e-12)
    assert result.value - 1e-6 * max(1, abs(best)) <= result.lower_bound <= best + 1e-9
    assert result.evaluations == len(log) == len(set(log))


def test_an_image_agrees_with_max_flow():
    rng = np.random.default_rng(0)
    costs, pixels = rng.normal(size=(15, 15)), np.arange(225).reshape(15, 15)
    graph = maxflow.Graph[float]()
    nodes = graph.add_grid_nodes(costs.shape)
    graph.add_grid_edges(nodes, 0.4, np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]), symmetric=True)
    graph.add_grid_tedges(nodes, np.maximum(costs, 0), np.maximum(-costs, 0))

    def cut(mask):
        return 0.4 * (mask[0] != mask[1])

    terms = [([i], lambda mask, c=c: c * mask[0]) for i, c in enumerate(costs.ravel())]
    for grid in (pixels, pixels.T):
        terms += [(pair, cut) for pair in zip(grid[1:].ravel(), grid[:-1].ravel(), strict=True)]
    result = minimize_submodular(terms, 225)
    assert result.value == pytest.approx(graph.maxflow() + np.minimum(costs, 0).sum(), rel=1e-6)
    assert result.evaluations == 2 * 225 + 4


@pytest.mark.parametrize(("sign", "member"), [(1, False), (-1, True)])
def test_the_empty_and_the_full_set_can_win(sign, member):
    terms = [(range(5), lambda mask: 7 + np.sqrt(mask.sum()) + sign * mask.sum())]
    result = minimize_submodular(terms, 6)
    assert result.members.tolist() == [member] * 5 + [False]
    assert result.value == pytest.approx(7 + member * (np.sqrt(5) - 5))


def test_no_terms():
    result = minimize_submodular([], 2)
    assert (result.value, result.status, result.evaluations) == (0, "optimal", 0)
    assert not result.members.any()


@pytest.mark.parametrize(
    "limit", [{"max_calls": 0}, {"max_calls": 7}, {"callback": lambda _: True}]
)
def test_a_limit_gives_a_set_and_a_valid_bound(limit):
    terms = random_terms(3, 9)
    watched, log = logged(terms)
    result = minimize_submodular(watched, 9, **limit)
    assert result.status == "user_limit"
    assert result.value == pytest.approx(total(terms, result.members))
    assert result.lower_bound <= brute_force(terms, 9)
    assert result.evaluations == len(log)


def test_workers_and_threads_give_the_serial_result():
    terms = random_terms(3, 9)
    serial = minimize_submodular(terms, 9)
    with ThreadPoolExecutor(3) as threads:
        results = [minimize_submodular(terms, 9, executor=threads)]
    results.append(minimize_submodular(terms, 9, workers=2))
    for result in results:
        assert (result.value, result.evaluations) == (serial.value, serial.evaluations)


def test_a_dead_worker_is_replaced_and_its_evaluation_counted(tmp_path):
    def dies_once(mask):
        if mask.all() and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return np.sqrt(mask.sum()) - 0.6 * mask.sum()

    result = minimize_submodular([(range(5), dies_once)], 5, workers=1)
    assert (tmp_path / "died").exists() and result.status == "optimal"
    assert result.value == pytest.approx(np.sqrt(5) - 3)
    assert result.evaluations > minimize_submodular([(range(5), dies_once)], 5).evaluations


def test_a_function_that_keeps_killing_its_worker_is_named():
    with pytest.raises(OracleError, match="term 1 killed its worker"):
        minimize_submodular([([0], sum), (range(5), lambda mask: os._exit(1))], 5, workers=1)


@pytest.mark.parametrize("size", [2, 5])
def test_the_time_limit_ends_an_evaluation_that_hangs(size, monkeypatch):
    monkeypatch.setattr("cvxdecomp.submodular.prefetch.SILENT_SECONDS", 0.1)
    release = threading.Event()

    def hangs(mask):
        if mask.all():
            release.wait(30)
        return -float(mask.sum())

    with ThreadPoolExecutor(2) as pool:
        result = minimize_submodular([(range(size), hangs)], size, executor=pool, time_limit=0.5)
        release.set()
    assert result.status == "user_limit"
    assert result.lower_bound <= -size and result.value >= -result.members.sum()


def test_a_checkpoint_saves_evaluations(tmp_path):
    rng = np.random.default_rng(0)
    weights = np.triu(rng.uniform(size=(30, 30)) * (rng.uniform(size=(30, 30)) < 0.15), 1)
    costs = rng.normal(size=30)
    terms = [(range(30), lambda mask: mask @ (weights + weights.T) @ ~mask + costs @ mask)]
    first, second = (minimize_submodular(terms, 30, checkpoint=tmp_path / "run") for _ in range(2))
    assert second.status == "optimal"
    assert second.value == pytest.approx(first.value, rel=2e-6)
    assert second.evaluations < first.evaluations


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_supermodular_term_is_named(size):
    terms = [([0], lambda mask: 0.0), (range(size), lambda mask: (mask.sum() - size / 2) ** 2)]
    with pytest.raises(ConvexityError, match=r"term 1 is not submodular. Adding element \d to"):
        minimize_submodular(terms, size)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_table_is_caught_however_quick_the_solve(seed):
    table = np.random.default_rng(seed).normal(size=(2,) * 5)
    with pytest.raises(ConvexityError, match="not submodular"):
        minimize_submodular([(range(5), lambda mask: table[tuple(mask.astype(int))])], 5)


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("threads", [False, True])
def test_an_exception_names_the_term_and_the_set(size, threads):
    terms = [([0], lambda mask: 0.0), (range(size), lambda mask: 1 / int(mask.sum()))]
    pattern = r"term 1 raised ZeroDivisionError at the set \{\}"
    with ThreadPoolExecutor(2) as pool, pytest.raises(OracleError, match=pattern) as caught:
        minimize_submodular(terms, size, executor=pool if threads else None)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (([0, 3], sum), "term 1 has an element outside 0 to 2"),
        (([-1], sum), "term 1 has an element outside"),
        (([1, 1], sum), "term 1 repeats an element"),
        (([0.5], sum), "term 1 must be a flat list of integers"),
        (([True, False, True], sum), "np.flatnonzero"),
        ((sum, [0]), "Term 1 must be a pair"),
    ],
)
def test_a_bad_term_is_refused_before_any_evaluation(term, message):
    watched, log = logged([([0], sum)])
    with pytest.raises((TypeError, ValueError), match=message):
        minimize_submodular([*watched, term], 3)
    assert not log
