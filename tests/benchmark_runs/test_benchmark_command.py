"""The benchmark command runs without data, and its checks notice a wrong answer."""

import pytest

from benchmarks import cases, runs
from benchmarks.__main__ import main


def table_rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]


def test_public_cases_are_skipped_without_data(capsys):
    assert main(["peers", "--cases", "maxquad", "tr48"]) == 0
    printed = capsys.readouterr().out
    titles, row = table_rows(printed)
    assert row[:3] == ["maxquad", "1", "10"] and len(row) == len(titles)
    assert "`--data DIR`: tr48" in printed and "0 of 1 wrong" in printed


@pytest.mark.parametrize(
    ("command", "tables"),
    [("scaling --sizes 12", 4), ("robustness --shared 10 --cases maxquad", 4)],
)
def test_small_runs_end_with_checked_answers(capsys, command, tables):
    assert main(command.split()) == 0
    assert len(table_rows(capsys.readouterr().out)) == 2 * tables


def test_a_bound_above_a_known_value_is_a_fault():
    case = cases.load("maxquad")
    assert "lower bound above" in runs.Model(case).solve(best_known=case.published - 0.01).fault
