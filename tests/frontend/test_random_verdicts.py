"""A sample of `python -m benchmarks verdicts`, and checks that its judge can tell."""

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.verdicts.judge import trial
from benchmarks.verdicts.models import KINDS
from cvxdecomp import DecompProblem


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_method_is_right_in_any_units(kind):
    reports = [trial(seed, kind) for seed in range(list(KINDS).index(kind), 28, len(KINDS))]
    assert [str(report) for report in reports if report.grade != "right"] == []


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(2253, "flat_domain", id="costs below the LP solver's tolerance"),
        pytest.param(2349, "flat_domain", id="huge multipliers on opposite cuts"),
        pytest.param(2505, "flat_domain", id="a domain with no interior"),
        pytest.param(20313, "flat_domain", id="a faint free column beside steep boxed ones"),
        pytest.param(
            31611, "differences", id="a faint slope along a steep valley, far from the start"
        ),
        pytest.param(
            42126, "qp_recourse", id="a point a hair outside a quadratic subproblem's domain"
        ),
        pytest.param(42261, "flat_domain", id="a point a hair off a flat domain"),
        pytest.param(58919, "infeasible", id="two tiny balls that nearly meet"),
        pytest.param(63284, "dual", id="an optimum that a long step beyond the region passes"),
        pytest.param(
            68651, "infeasible", id="a row and a cut that meet only by rounding, far away"
        ),
    ],
)
def test_a_hard_model_is_right(seed, kind):
    assert trial(seed, kind).grade == "right"


def shift_the_point(problem):
    for variable in problem.variables():
        variable.save_value(1.5 * variable.value)


def close_the_first_round(problem):
    problem.history[0] = problem.history[0]._replace(lower_bound=np.inf, upper_bound=np.inf)


FAULTS = [
    (lambda problem: setattr(problem, "status", "infeasible"), "wrong"),
    (lambda problem: setattr(problem, "value", 1.01 * problem.value), "wrong"),
    (shift_the_point, "wrong"),
    (close_the_first_round, "wrong"),
    (lambda problem: setattr(problem, "status", "optimal_inaccurate"), "unsolved"),
    (lambda problem: 1 / 0, "crashed"),
]


@pytest.mark.parametrize(("spoil", "grade"), FAULTS)
def test_the_judge_notices(spoil, grade, monkeypatch, capsys):
    def spoiled(problem, solve=DecompProblem.solve, **options):
        solve(problem, **options)
        spoil(problem)

    monkeypatch.setattr(DecompProblem, "solve", spoiled)
    assert main(["verdicts", "--count", "1", "--first", "3", "--kind", "closed_form"]) == 1
    assert f") {grade}: " in capsys.readouterr().out
