"""Scenarios that share cuts, against their extensive forms. A cut lent wrongly breaks a bracket."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_scenarios import RANDOM, RISKS, assert_proves, priced, two_stage

from cvxdecomp.solvers.bundle.terms import sharing

SEEDS = st.integers(0, 10**6)
DATA = st.sets(st.sampled_from(RANDOM), min_size=1).map(sorted)
FEW = st.sampled_from([2, 3, 7, 33])  # From 32 on, scenarios are sampled.


@settings(max_examples=10)
@given(SEEDS, FEW, DATA, st.booleans(), st.sampled_from(RISKS))
def test_linear_recourse(seed, count, random, complete, risk):
    assert_proves(*two_stage(seed, count, random, False, complete, risk)[:2])


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([2, 5]), DATA, st.booleans(), st.sampled_from(RISKS))
def test_conic_recourse(seed, count, random, complete, risk):
    assert_proves(*two_stage(seed, count, random, True, complete, risk)[:2])


@settings(max_examples=4)
@given(
    SEEDS,
    st.integers(101, 300),  # Beyond 100, they are joined.
    st.sampled_from([["limits"], ["technology"], ["limits", "technology"], ["limits", "costs"]]),
    st.booleans(),
    st.sampled_from(RISKS),
)
def test_many_scenarios(seed, count, random, complete, risk):
    assert_proves(*two_stage(seed, count, random, False, complete, risk)[:2])


@settings(max_examples=10)
@given(
    SEEDS,
    st.sampled_from([2, 7, 33, 130]),
    DATA,
    st.booleans(),
    st.booleans(),
    st.sampled_from(["free", "nonneg", "boxed"]),
    st.sampled_from([1, -1]),
)
def test_priced_scenarios(seed, count, random, conic, rays, prices, sign):
    assert_proves(*priced(seed, count, random, conic and count < 7, rays, prices, sign)[:2])


def scarce():
    return two_stage(5, 120, ["limits", "technology"], complete=False)[:2]


def test_on_workers():
    assert_proves(*scarce(), workers=2)


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_proves(*scarce(), executor=client)


@pytest.mark.parametrize("calls", [5, 60])
def test_from_a_checkpoint(calls, tmp_path):
    """Stored answers have no duals, so they hold for their own scenarios alone."""
    problem, optimum = scarce()
    problem.solve(max_calls=calls, checkpoint=tmp_path / "stopped")
    assert problem.status == "user_limit"
    assert problem.lower_bound - 1e-7 <= optimum <= problem.upper_bound + 1e-7
    assert_proves(*scarce(), checkpoint=tmp_path / "stopped")


@pytest.mark.parametrize("capacity", [4, 64], ids=["cuts get replaced", "all are kept"])
def test_the_remembered_best_cuts_are_the_best(monkeypatch, capacity):
    remembered, seen = sharing.SharedCuts.best, []

    def compared(self, members, points):
        seen.append(points.tobytes() in self._recent)
        found = remembered(self, members, points)
        if self.size:
            afresh = self._best_of(slice(self.size), members, points)
            assert found.heights == pytest.approx(afresh.heights, rel=1e-12, abs=1e-12)
        return found

    monkeypatch.setattr(sharing, "CAPACITY", (capacity, capacity))
    monkeypatch.setattr(sharing.SharedCuts, "best", compared)
    assert_proves(*two_stage(0, 120, ["limits", "technology"], False, True, RISKS[0])[:2])
    assert any(seen)
