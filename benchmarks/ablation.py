"""What each mechanism of the default method saves: the calls without it, over the calls with it.

    python -m benchmarks ablation [--data DIR] [--cases CASE ...]

A run is stopped at five times the calls, or after a minute, and then counts as it stands.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import runs, tables
from cvxdecomp.solvers.bundle.model import curvature, upper
from cvxdecomp.solvers.bundle.step import evaluation, in_out, proximal, stabilization, tilts, trial

MOST = 5


def _every_block(self: evaluation.IncrementalEvaluation, *_: Any) -> np.ndarray:
    return np.ones(len(self.back_off), dtype=bool)


def _answers_only(bundle: Any, blocks: Any, probe: Any, slack: Any) -> upper.UpperModel:
    return upper.answered(bundle, probe)


WITHOUT: dict[str, list[tuple[Any, str, Any]]] = {
    "Back-off": [(evaluation.IncrementalEvaluation, "_awake", _every_block)],
    "Early null steps": [(evaluation, "EARLY_NULL_STEP", math.inf)],
    "Inner sets": [
        (evaluation.IncrementalEvaluation, "_in_doubt", _every_block),
        (trial, "ROUNDING_BUDGET", 0.0),
        (upper, "interpolated", _answers_only),
    ],
    "Corrections": [(stabilization, "CORRECTIONS", 0)],
    "Random pull": [(tilts, "SPREAD", 0.0)],
    "Curvature": [(curvature, "LEAST_ANSWERS", math.inf)],
    "Proximal term": [(proximal, "CAUTION", 0.0)],
    "Its diagonal": [(proximal, "MOST_TURN", 0.0)],
    "In-out": [(in_out, "AIMED_ERROR", math.inf)],
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    runs.add_case_arguments(parser)
    given = parser.parse_args(argv)
    names = runs.chosen_cases(given)
    tables.header("Case", *WITHOUT)
    ratios: dict[str, list[float]] = {title: [] for title in WITHOUT}
    faults = 0
    for name in names:
        full, cells = runs.solve_named(name, given.data), []
        faults += bool(full.fault)
        for title, changes in WITHOUT.items():
            with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
                for change in changes:
                    stack.enter_context(patch.object(*change))
                run = runs.solve_named(name, given.data, max_calls=MOST * full.calls, time_limit=60)
            ratios[title].append(run.calls / full.calls)
            cells.append(f"{'>' * bool(run.fault)}{ratios[title][-1]:.2f}")
        tables.row(name, *cells)
    if names:
        tables.row("Geometric mean", *map(geometric_mean, ratios.values()))
    return int(faults > 0)
