"""The questions of one `ask`, and their replies as they arrive."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from cvxdecomp.core.answers import Answers, ScenarioReplies
from cvxdecomp.core.arrays import Floats, Ints, segment_entries, starts_of
from cvxdecomp.errors import ConvexityError, OracleError, Overflow, Unsolved
from cvxdecomp.oracles.block_table import BlockTable, show, split
from cvxdecomp.oracles.checks.replies import DOUBLE, BadReply, read_reply
from cvxdecomp.oracles.checks.soundness import as_convex, faults_of, kind_of

# One call: the place of a question in the batch, or the places of the rows of a batched call.
Job = int | Ints

# Scenarios go in calls of about this long, so that limits act and answers are saved between them.
PIECE_SECONDS = 0.05
PIECE_ROWS = 512  # Keeps a call's arrays small.


class RowError(OracleError):
    """A batched callback failed on one of its rows."""

    def __init__(self, message: str, row: int = 0, unsolved: bool = False) -> None:
        super().__init__(message)
        self.row, self.unsolved = row, unsolved


class Batch:
    """Questions, and room for their replies in the user's sign."""

    def __init__(self, table: BlockTable, blocks: Ints, starts: Ints, points: Floats) -> None:
        self.table = table
        self.blocks, self.starts, self.points = blocks, starts, points
        count = len(blocks)
        self.slopes = np.zeros(len(points))
        self.values, self.errors, self.seconds = np.zeros(count), np.zeros(count), np.zeros(count)
        self.precision = self.errors + DOUBLE
        self.outside, self.replied = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        self.calls = np.zeros(count, dtype=np.intp)  # More than one after a worker's death.
        self._duals: list[tuple[Ints, Floats]] = []

    def __len__(self) -> int:
        return len(self.blocks)

    def jobs(self, places: Ints | None = None) -> Sequence[Job]:
        """The calls that answer these increasing places, or all of them."""
        shares = self.shares(places)
        return (
            [job for share in shares for job in self.pieces(share)]
            if self.table.any_batched
            else shares
        )

    def pieces(self, share: Job) -> Iterator[Job]:
        """One term's share in calls. Each is sized by the time that the last one took."""
        block = self.block_of(share)
        if isinstance(share, int) or not self.table.term(block).callback.family:
            yield share
            return
        size = 0
        while len(share):
            seconds = self.table.row_seconds[self.table.term_of[block]]
            size = int(PIECE_SECONDS / seconds) if seconds else 2 * size
            size = min(max(size, 1), PIECE_ROWS)
            yield share[:size]
            share = share[size:]

    def shares(self, places: Ints | None = None) -> Sequence[Job]:
        """These places, with those of each batched term together."""
        if not self.table.any_batched:
            return range(len(self)) if places is None else places.tolist()
        places = np.arange(len(self)) if places is None else places
        blocks = self.blocks[places]
        firsts = np.flatnonzero(np.diff(self.table.term_of[blocks], prepend=-1)).tolist()
        return [
            places[first:end] if self.table.batched[blocks[first]] else int(places[first])
            for first, end in zip(firsts, [*firsts[1:], len(places)], strict=False)
        ]

    def block_of(self, job: Job) -> int:
        """The block of a call, or of its first row."""
        return int(self.blocks[job if isinstance(job, int) else job[0]])

    def arguments(self, job: Job) -> list[Any]:
        """What the callback is given: copies, which it may change."""
        block = self.block_of(job)
        arrays: list[Any] = split(self._points(job), self.table.term(block).shapes)
        if not isinstance(job, int):
            rows, data = self._rows(job), self.table.term(block).callback.data
            arrays += [rows, data(rows)] if data else [rows]
        return arrays

    def record(self, job: Job, reply: Any) -> None:
        """Store a reply of any accepted form."""
        rows = None if isinstance(job, int) else len(job)
        try:
            read = read_reply(reply, self.table.term(self.block_of(job)), rows)
        except BadReply as fault:
            raise self.error(job, str(fault)) from None
        self.values[job] = read.value
        self.slopes[self._entries(job)] = read.slope if rows is None else read.slope.ravel()
        self.outside[job] = read.outside
        self.errors[job] = read.error
        self.precision[job] = read.precision
        self.replied[job] = True
        if isinstance(reply, ScenarioReplies) and not isinstance(job, int):
            signs = np.where(reply.outside, 1.0, self.table.sign[self.blocks[job]])
            self._duals.append((job, signs[:, None] * reply.duals))
            self.table.row_seconds[self.table.term_of[self.block_of(job)]] = self.seconds[job[0]]

    def with_duals(self, answers: Answers) -> Answers:
        """The whole batch's answers, with the duals that came with them."""
        if not self._duals:
            return answers
        sizes = np.zeros(len(self), dtype=np.intp)
        for job, duals in self._duals:
            sizes[job] = duals.shape[1]
        starts = starts_of(sizes)
        flat = np.empty(starts[-1])
        for job, duals in self._duals:
            flat[starts[job, None] + np.arange(duals.shape[1])] = duals
        return answers.with_duals(flat, sizes)

    def error(self, job: Job, fault: str, kind: type[OracleError] = OracleError) -> OracleError:
        """An error that names the term and the point. `fault` completes "Oracle 'f' ..."."""
        block = self.block_of(job)
        term = self.table.term(block)
        if isinstance(job, int):
            who, point = self.table.describe(block), self.table.shaped(block, self._points(job))
        else:
            arrays = split(self._points(job), term.shapes)
            kind_of_row = "scenarios" if term.callback.family else "rows"
            who = f"'{term.callback.name}' ({kind_of_row} {show(self._rows(job))})"
            point = arrays[0] if len(arrays) == 1 else tuple(arrays)
        message = f"Oracle {who} {fault.rstrip('.')}.\nIt was called at {show(point)}."
        return kind(message, term.callback.name, point)

    def failure(self, job: Job, cause: BaseException) -> OracleError:
        """The error for a callback that raised. One of this package's own keeps its class."""
        if isinstance(cause, RowError) and not isinstance(job, int):
            job = int(job[self._rows(job) == cause.row][0])
        if isinstance(cause, ConvexityError):
            error = self.error(job, f"failed: {cause}", ConvexityError)
            vars(error)["other_point"] = cause.other_point
        elif isinstance(cause, Unsolved) or (isinstance(cause, RowError) and cause.unsolved):
            error = self.error(job, f"failed: {cause}", Unsolved)
        elif isinstance(cause, OracleError):
            error = self.error(job, f"failed: {cause}")
        else:
            kind = (
                Overflow if isinstance(cause, OverflowError | FloatingPointError) else OracleError
            )
            error = self.error(job, f"raised {type(cause).__name__}: {cause}", kind)
        error.__cause__ = cause
        return error

    def checked(self, places: Ints | None = None) -> tuple[Answers, OracleError | None]:
        """The sound replies at these places, or at all, and an error for the first unsound one.

        Unsound replies are struck off `replied`.
        """
        answers = Answers(
            self.blocks,
            self.starts,
            self.points,
            self.slopes,
            self.values,
            self.outside,
            self.errors,
            self.precision,
        )
        if places is not None:
            answers = answers.select(places)
        answers = as_convex(answers, self.table)
        faults = faults_of(answers, self.table)
        if not faults:
            return answers, None
        unsound = np.logical_or.reduce([mask for mask, _ in faults])
        places = np.arange(len(self)) if places is None else places
        self.replied[places[unsound]] = False
        mask, fault = faults[0]
        place = int(places[mask.argmax()])
        slope = self.slopes[self._entries(place)]
        details = fault.format(
            value=self.values[place],
            slope=show(self.table.shaped(self.block_of(place), slope)),
            norm=np.linalg.norm(slope),
            product=np.nan_to_num(slope) @ self._points(place) if self.outside[place] else 0.0,
            lipschitz=self.table.lipschitz[self.block_of(place)],
        )
        error = self.error(place, details, kind_of(answers, faults, unsound))
        return answers.select(np.flatnonzero(~unsound)), error

    def sound_answers(self) -> Answers:
        """Of the replies that have arrived."""
        return self.checked(np.flatnonzero(self.replied))[0]

    def _rows(self, job: Ints) -> Ints:
        return self.blocks[job] - self.table.first_block[self.table.term_of[self.block_of(job)]]

    def _points(self, job: Job) -> Floats:
        flat = self.points[self._entries(job)]
        return flat if isinstance(job, int) else flat.reshape(len(job), -1)

    def _entries(self, job: Job) -> Any:
        if isinstance(job, int):
            return slice(self.starts[job], self.starts[job + 1])
        if job[-1] - job[0] == len(job) - 1:
            return slice(self.starts[job[0]], self.starts[job[-1] + 1])
        return segment_entries(self.starts, job)


class Watcher(Protocol):
    """Who looks on while a batch is answered."""

    due: float  # When `attend` should next run, on the clock of `time.monotonic`.
    spare_calls: float  # How many calls may be made beyond one for each question.

    def attend(self, batch: Batch, places: Ints) -> None:
        """Take in the replies that have arrived at these places. Raises if one is unsound."""

    def check_limits(self) -> None:
        """Raise if no more calls may start."""
