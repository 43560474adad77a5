"""Deciding which earlier answers a solve may build on, and confirming its result."""

import warnings

import numpy as np

from cvxdecomp.answers import Answers
from cvxdecomp.arrays import Bools, Floats, Ints, segment_sums
from cvxdecomp.errors import ConvexityError
from cvxdecomp.oracles.checkpoint import Checkpoint
from cvxdecomp.oracles.convexity import Contradiction
from cvxdecomp.oracles.door import Door
from cvxdecomp.oracles.ledger import Ledger
from cvxdecomp.oracles.roster import show

TERMS_CHECKED_PER_CALLBACK = 3


class ChangedCallbackError(ConvexityError):
    """A callback no longer gives the answers that were stored for it."""


def resume(door: Door, checkpoint: Checkpoint | None, warm_start: bool) -> bool:
    """Leave only trusted answers in the ledger. Says whether the checkpoint supplied any."""
    ledger = door.ledger
    if not warm_start:
        ledger.clear()
    if ledger.disputed:  # The mend for one callback may well have changed the others.
        ledger.unverified = np.arange(len(ledger))
    loaded = False
    if checkpoint and warm_start:
        loaded = _load(ledger, checkpoint)
    void = _settle_disputes(door) if warm_start else list(range(len(ledger.terms)))
    try:
        change = _spot_check(door)
    except BaseException:
        if loaded:
            _forget_unverified(ledger)
        raise
    if change:
        error = _changed(door, change, checkpoint)
        _forget_unverified(ledger)
        if checkpoint:
            raise error
    if checkpoint:
        stored = checkpoint.stored
        counts = ~np.isin(ledger.roster.term_of[stored.blocks], void)
        saved = _keys(ledger, stored)[counts]
        missing = np.flatnonzero(~np.isin(_keys(ledger, ledger.answers()), saved))
        checkpoint.begin(void, ledger.store.select(missing))
        door.checkpoint = checkpoint
    return loaded


def confirm(door: Door, points: Floats) -> None:
    """Before `optimal`: no answer may contradict those at the solution's flat arguments.

    Any of those that an earlier process gave is asked for again.
    """
    ledger = door.ledger
    if not len(ledger):
        return
    blocks, starts, points = np.arange(len(ledger.roster)), ledger.roster.starts, points + 0.0
    latest = np.full(len(blocks), -1)
    latest[ledger.answers().blocks] = np.arange(len(ledger))
    found = ledger.find(blocks, starts, points, ledger.keys(blocks, starts, points))
    decisive = latest if found is None else np.where(found >= 0, found, latest)
    decisive = decisive[decisive >= 0]
    if change := _repeat(door, decisive[np.isin(decisive, ledger.unverified)]):
        door.dispute(change)
        raise _changed(door, change, door.checkpoint)
    if contradiction := door.referee.confront(decisive):
        raise door.dispute(contradiction)


def _keys(ledger: Ledger, answers: Answers) -> np.ndarray:
    """A hash of each question together with its value."""
    if not len(answers):
        return np.zeros(0, dtype=np.uint64)
    keys = ledger.keys(answers.blocks, answers.starts, answers.points)
    return keys ^ answers.values.view(np.uint64)


def _load(ledger: Ledger, checkpoint: Checkpoint) -> bool:
    """Add the stored answers that the ledger lacks, as unverified."""
    stored, first = checkpoint.stored, len(ledger)
    if first:
        known = np.isin(_keys(ledger, stored), _keys(ledger, ledger.answers()))
        stored = stored.select(np.flatnonzero(~known))
    ledger.add(stored)
    ledger.unverified = np.concatenate([ledger.unverified, np.arange(first, len(ledger))])
    ledger.disputed |= checkpoint.disputed
    return len(ledger) > first


def _settle_disputes(door: Door) -> list[int]:
    """Void the callbacks whose answers still contradict each other under today's tolerances."""
    ledger, void = door.ledger, []
    while ledger.disputed:
        terms = ledger.roster.sharing_callbacks([min(ledger.disputed)])
        if door.referee.audit(terms):
            name = ledger.terms[terms[0]].callback.name
            warnings.warn(
                f"The earlier answers of oracle '{name}' contradict each other, so this solve "
                "does not use them.",
                stacklevel=6,
            )
            ledger.void(terms)
            void += terms
        ledger.disputed -= set(terms)
    return void


def _forget_unverified(ledger: Ledger) -> None:
    ledger.keep(np.setdiff1d(np.arange(len(ledger)), ledger.unverified))


def _spot_check(door: Door) -> Contradiction | None:
    """Repeat, for a sample of blocks, the unverified answers most likely to show a change."""
    ledger = door.ledger
    if not len(ledger.unverified):
        return None
    store, numbers = ledger.store, ledger.unverified
    inside, outside = numbers[~store.outside[numbers]], numbers[store.outside[numbers]]
    # Near a minimum, values and slopes are often zero whatever the callback's data.
    largest_first = inside[np.argsort(-np.abs(store.values[inside]), kind="stable")]
    if change := _repeat(door, _sample(ledger, largest_first)):
        return change
    planes = _sample(ledger, outside)
    if change := _repeat(door, planes):
        return change
    repeats = np.arange(len(ledger) - len(planes), len(ledger))
    moved = ~_same_planes(ledger.store.select(planes), ledger.store.select(repeats))
    if moved.any():  # Another plane proves no change, but neither does it vouch for the old ones.
        terms = ledger.roster.term_of[ledger.store.blocks[planes[moved]]]
        owners = ledger.roster.term_of[ledger.store.blocks[outside]]
        doubtful = outside[np.isin(owners, ledger.roster.sharing_callbacks(terms.tolist()))]
        ledger.keep(np.setdiff1d(np.arange(len(ledger)), doubtful))
    return None


def _sample(ledger: Ledger, candidates: Ints) -> Ints:
    """The first candidate of every batched row, and of a few terms of each other callback."""
    roster = ledger.roster
    blocks, firsts = np.unique(ledger.store.blocks[candidates], return_index=True)
    chosen = roster.batched[blocks]
    by_callback: dict[object, list[int]] = {}
    for place in np.flatnonzero(~chosen).tolist():
        by_callback.setdefault(roster.term(blocks[place]).callback, []).append(place)
    for places in by_callback.values():
        chosen[places[:: -(-len(places) // TERMS_CHECKED_PER_CALLBACK)]] = True
    return candidates[firsts[chosen]]


def _repeat(door: Door, numbers: Ints) -> Contradiction | None:
    """Ask these questions again, and compare the new answers with all others of their blocks."""
    if not len(numbers):
        return None
    ledger = door.ledger
    repeats = door.ask_again(numbers)
    if change := door.referee.compare(numbers, repeats) or door.referee.confront(repeats):
        return change
    ledger.unverified = np.setdiff1d(ledger.unverified, numbers)
    return None


def _same_planes(old: Answers, new: Answers) -> Bools:
    drift = segment_sums(np.abs(old.slopes - new.slopes), old.starts) + abs(old.values - new.values)
    size = segment_sums(np.abs(old.slopes), old.starts) + np.abs(old.values)
    return new.outside & (drift <= (1e-9 + 4 * old.precision) * size)


def _changed(door: Door, change: Contradiction, checkpoint: Checkpoint | None) -> ConvexityError:
    ledger = door.ledger
    pair = ledger.store.select(np.array(sorted(change[:2])))
    block = int(pair.blocks[0])
    points = [ledger.roster.shaped(block, point) for point in np.split(pair.points, 2)]
    before, now = (
        f"{'Outside' if outside else f'{ledger.roster.sign[block] * value + 0:.9g}'} at {show(at)}"
        for outside, value, at in zip(pair.outside, pair.values, points, strict=True)
    )
    source = f"the checkpoint {checkpoint.path}" if checkpoint else "an earlier solve"
    return ChangedCallbackError(
        f"Oracle {ledger.roster.describe(block)} has changed: its answers contradict those in "
        f"{source}.\n  Then it returned {before}.\n  Now it returns {now}.\n"
        "Restore the callback and its data, or start afresh with another checkpoint path or "
        "warm_start=False.",
        ledger.roster.term(block).callback.name,
        *points,
    )
