"""cvxdecomp's default settings beside the best peer, which is chosen afresh for each case.

    python -m benchmarks peers [--data DIR] [--cases CASE ...] [--calls-only] [--record]

The peers are multi-cut Kelley, a level bundle method and, on smooth cases, L-BFGS-B, each from two
starts and each to a proven gap of 1e-6. Their calls come from peers.json. The fastest recorded
peer runs again, so that both times come from one machine. A ratio below 1 is a win.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

from benchmarks import cases, runs, tables
from benchmarks.peer_methods import labels, run_peer

PEER_SECONDS = 30
TIME_FLOOR = 0.25  # Shorter runs count as this long: nobody waits for them.


def record(name: str, data: Path | None) -> None:
    """Run every peer on a case, and rewrite its line of the record."""
    outcomes = {
        label: run_peer(cases.load(name, data), label, PEER_SECONDS)
        for label in labels(cases.load(name, data))
    }
    solved = {label: outcome for label, outcome in outcomes.items() if outcome.solved}
    if not solved:
        raise SystemExit(f"No peer solved {name} in {PEER_SECONDS} s, so its record is unchanged.")
    entry = {
        "best_value": min(float(outcome.upper) for outcome in solved.values()),
        "fastest": min(solved, key=lambda label: solved[label].seconds),
        "calls": {label: outcome.calls for label, outcome in solved.items()},
    }
    entries = sorted((runs.recorded() | {name: entry}).items())
    lines = ",\n".join(f' "{case}": {json.dumps(value)}' for case, value in entries)
    runs.RECORD.write_text(f"{{\n{lines}\n}}\n")


def compare(name: str, data: Path | None, timed: bool) -> dict[str, float] | None:
    """Print a case's row. Returns its ratios, or None if the answer is wrong or unproven."""
    case, peers = cases.load(name, data), runs.recorded()[name]
    shape = name, len(case.terms), case.effective_dim
    run = runs.solve_named(name, data)
    if run.fault:
        tables.row(*shape, run.calls_or_fault)
        return None
    thriftiest = min(peers["calls"], key=peers["calls"].get)
    ratios = {"calls": run.calls / peers["calls"][thriftiest]}
    row = [run.calls, f"{peers['calls'][thriftiest]:,} {_method(thriftiest)}", ratios["calls"]]
    row.append(run.seconds)
    if timed:
        # Twice the recording's limit, so that a slower machine does not cut the peer short.
        fastest = run_peer(case, peers["fastest"], 2 * PEER_SECONDS)
        ratios["time"] = max(run.seconds, TIME_FLOOR) / max(fastest.seconds, TIME_FLOOR)
        unfinished = "" if fastest.solved else "> "
        row += [f"{unfinished}{fastest.seconds:.2f} {_method(peers['fastest'])}", ratios["time"]]
    tables.row(*shape, *row)
    return ratios


def _method(label: str) -> str:
    return {"kelley": "Kelley", "level": "level", "lbfgs": "L-BFGS-B"}[label.partition("/")[0]]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    runs.add_case_arguments(parser)
    parser.add_argument("--calls-only", action="store_true", help="do not run the fastest peer")
    parser.add_argument("--record", action="store_true", help="first retake peers.json (slow)")
    given = parser.parse_args(argv)
    names = runs.chosen_cases(given)
    for name in names if given.record else ():
        record(name, given.data)

    timings = () if given.calls_only else ("Fastest peer", "Ratio")
    tables.header("Case", "Terms", "m", "Calls", "Best peer", "Ratio", "Seconds", *timings)
    results = [compare(name, given.data, not given.calls_only) for name in names]
    right = [ratios for ratios in results if ratios]
    summary = [f"{len(results) - len(right)} of {len(results)} wrong or unproven."]
    for measure in right[0] if right else ():
        column = [ratios[measure] for ratios in right]
        mean, worst = geometric_mean(column), max(column)
        summary.append(f"Ratio of {measure}: geometric mean {mean:.2f}, worst {worst:.2f}.")
    if timings:
        summary.append(f"In a ratio, a time under {TIME_FLOOR} s counts as {TIME_FLOOR} s.")
    tables.note(" ".join(summary))
    return int(len(right) < len(results))


if __name__ == "__main__":
    raise SystemExit(main())
