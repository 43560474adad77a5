"""One checked call outside a solve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxdecomp.answers import Outside, Term
from cvxdecomp.oracles.batch import Batch
from cvxdecomp.oracles.roster import Roster, split


def evaluate(term: Term, arguments: Sequence[Any]) -> tuple[Any, list[Any]] | Outside:
    """The value and one gradient an argument, in the user's sign, or `Outside`.

    A batched term gives arrays with an entry a row. A row outside the domain has an infinite
    value and NaN gradients. A member of a set has zero for both.
    """
    roster = Roster([term])
    rows = [np.asarray(argument, dtype=float).reshape(term.count, -1) for argument in arguments]
    batch = Batch(roster, np.arange(term.count), roster.starts, np.hstack(rows).ravel())
    for job in batch.jobs():
        try:
            reply = term.callback.function(*batch.arguments(job))
        except Exception as cause:
            raise batch.failure(job, cause) from cause
        batch.record(job, reply)
    _, error = batch.checked()
    if error:
        raise error
    if term.callback.batched:
        slopes = batch.slopes.reshape(term.count, -1)
        slopes[batch.outside] = np.nan
        values = np.where(batch.outside, roster.sign * np.inf, batch.values)
        return values, split(slopes, term.shapes)
    if batch.outside[0]:
        return Outside(roster.shaped(0, batch.slopes), float(batch.values[0]))
    return float(batch.values[0]), split(batch.slopes, term.shapes)
