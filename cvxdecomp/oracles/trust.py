"""Deciding which earlier answers a solve may build on, and confirming its result."""

import warnings

import numpy as np

from cvxdecomp.answers import Answers
from cvxdecomp.arrays import Floats, Ints, segment_sums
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
    loaded = _load(ledger, checkpoint) if checkpoint and warm_start else False
    if ledger.disputed:  # The mend for one callback may well have changed the others.
        ledger.doubted, ledger.unverified = True, np.arange(len(ledger))
    void = _settle_disputes(door) if warm_start else list(range(len(ledger.terms)))
    try:
        if ledger.doubted:
            void += _void_changed(door)
        elif loaded and (change := _spot_check(door)):
            raise _changed(door, change, checkpoint)
    except BaseException:
        if loaded:
            ledger.keep(np.setdiff1d(np.arange(len(ledger)), ledger.unverified))
        raise
    if checkpoint:
        stored = checkpoint.stored
        saved = _keys(ledger, stored)[~np.isin(ledger.roster.term_of[stored.blocks], void)]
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


def _spot_check(door: Door) -> Contradiction | None:
    """Repeat a sample of the unverified questions, and look for proof of a changed callback."""
    ledger = door.ledger
    unverified, (members, planes) = ledger.unverified, _telling_answers(ledger)
    if change := _repeat(door, members) or _repeat(door, planes):
        return change
    # Another reply near a boundary proves no change, but neither does it vouch for the old planes.
    repeats = np.arange(len(ledger) - len(planes), len(ledger))
    if terms := _terms_that_differ(ledger, planes, repeats):
        old = ledger.store.select(unverified)
        doubtful = old.outside & np.isin(ledger.roster.term_of[old.blocks], terms)
        ledger.keep(np.setdiff1d(np.arange(len(ledger)), unverified[doubtful]))
    return None


def _void_changed(door: Door) -> list[int]:
    """After a dispute, any difference voids a callback: its old slopes may have been wrong too."""
    ledger, void = door.ledger, []
    for numbers in _telling_answers(ledger):
        if len(numbers):
            void += _terms_that_differ(ledger, numbers, door.ask_again(numbers))
    if void:
        ledger.void(void)
    ledger.doubted = False
    return void


def _telling_answers(ledger: Ledger) -> tuple[Ints, Ints]:
    """Unverified answers that a change would likely alter: inside the domain, and outside it."""
    store, numbers = ledger.store, ledger.unverified
    inside, outside = numbers[~store.outside[numbers]], numbers[store.outside[numbers]]
    # Near a minimum, values and slopes are often zero whatever the callback's data.
    largest_first = inside[np.argsort(-np.abs(store.values[inside]), kind="stable")]
    # The latest planes are the likeliest to hold the solution in place.
    return _sample(ledger, largest_first), _sample(ledger, outside[::-1])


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


def _terms_that_differ(ledger: Ledger, numbers: Ints, repeats: Ints) -> list[int]:
    """The terms of each callback that did not repeat its answer. Inexact slopes may differ."""
    old, new = ledger.store.select(numbers), ledger.store.select(repeats)
    turn = segment_sums(np.abs(old.slopes - new.slopes), old.starts)
    drift = np.abs(old.values - new.values) + np.where((old.errors > 0) & ~old.outside, 0.0, turn)
    size = segment_sums(np.abs(old.slopes), old.starts) + np.abs(old.values)
    room = old.errors + new.errors + (1e-9 + 4 * old.precision) * size
    differs = (old.outside != new.outside) | (drift > room)
    return ledger.roster.sharing_callbacks(ledger.roster.term_of[old.blocks[differs]].tolist())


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
