"""Random models in random units, each judged against its twin at unit scale.

    python -m benchmarks verdicts --count 10000 --first 0 --workers 2
    python -m benchmarks verdicts --count 1 --first SEED --verbose

A seed fixes the kind, unless --kind is given, and with the kind it fixes the model. The exit status
is 1 if a model is wrong or crashes, or if more than 0.1% are unsolved.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

from benchmarks import tables
from benchmarks.verdicts.judge import GRADES, trial
from benchmarks.verdicts.models import KINDS

UNSOLVED = 1e-3


def main(argv=None):
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks verdicts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--kind", choices=list(KINDS))
    parser.add_argument("--method", choices=["central", "reference"], default="central")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for each solve")
    parser.add_argument("--verbose", action="store_true", help="show each model and its rounds")
    given = parser.parse_args(argv)
    options = {"method": given.method, "time_limit": given.time_limit, "verbose": given.verbose}
    run = partial(trial, kind=given.kind, **options)

    counts, calls, seconds = Counter(), Counter(), Counter()
    with ExitStack() as stack:
        each = (
            stack.enter_context(ProcessPoolExecutor(given.workers)).map
            if given.workers > 1
            else map
        )
        for report in each(run, range(given.first, given.first + given.count)):
            counts.update([(report.kind, report.grade), ("all", report.grade)])
            calls.update({report.kind: report.calls, "all": report.calls})
            seconds.update({report.kind: report.seconds, "all": report.seconds})
            if report.grade != "right" or given.verbose:
                print(report, flush=True)
    tables.header("Kind", *map(str.capitalize, GRADES), "Calls", "CPU seconds")
    for kind in filter(seconds.__contains__, [*KINDS, "all"]):
        grades = (counts[kind, grade] for grade in GRADES)
        tables.row(kind, *grades, calls[kind], float(seconds[kind]))
    _, unsolved, wrong, crashed = (counts["all", grade] for grade in GRADES)
    return int(bool(wrong or crashed or unsolved > UNSOLVED * given.count))
