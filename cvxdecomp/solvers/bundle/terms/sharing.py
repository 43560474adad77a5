"""The outer set of a function that several blocks apply: every answer cuts every one of them.

Scenarios share duals as in the stochastic decomposition of Higle and Sen (1991), and as in Mazzi,
Grothey, McKinnon and Sugishita (2021). Block t's cut from the answer of block s at p is

    value + shift[t] + (slope + turn[t]) @ (v - p),

where the shift and the turn come from the blocks' differences in data, through the duals. Both are
zero for a plain oracle.
"""

from typing import NamedTuple

import numpy as np

from cvxdecomp.core.answers import Answers, SharedFunction
from cvxdecomp.core.arrays import Floats, Ints, segment_hashes
from cvxdecomp.core.entries import EPSILON

TABLE_ENTRIES = 1 << 22  # Blocks times cuts, which keeps time and memory linear in the blocks,
CAPACITY = 64, 4096  # between these numbers of cuts.
PLAIN_CAPACITY = 256  # A plain oracle's blocks have arguments of their own, which costs more.
RECENT = 3  # Points at which the best cuts are remembered.
BY_SLOT = "points slopes turns values errors precision donors used repeats written"
NEW = 1e-12  # An answer is kept if it is above the known cuts by this part of their terms.


class Best(NamedTuple):
    """For each of some blocks, its highest cut: the slot, and the height or -inf."""

    slots: Ints
    heights: Floats


class SharedCuts:
    """Either a function's cuts or its feasibility cuts. Blocks count from 0 within the function."""

    def __init__(self, function: SharedFunction, width: int, outside: bool) -> None:
        self.outside, self.family, self.count = outside, function.family, len(function.blocks)
        self.data, self.varying = np.zeros((self.count, 0)), np.zeros(0, dtype=np.intp)
        most = PLAIN_CAPACITY
        if family := self.family:
            self.varying = np.flatnonzero(np.ptp(family.offsets, axis=0))
            given = np.hstack([family.offsets[:, self.varying], family.entries])
            self.data = given - given[0]  # How each scenario differs from the first.
            self.classes = family.domain_class if outside else family.value_class
            most = CAPACITY[1]
        self.capacity = int(np.clip(TABLE_ENTRIES // self.count, CAPACITY[0], most))
        self.size = self.clock = 0
        self.points, self.slopes = np.zeros((0, width)), np.zeros((0, width))
        self.shifts = np.zeros((self.count if family else 1, 0))
        self.turns = np.zeros((0, len(family.rows) if family else 0))  # The duals of own entries.
        self.values, self.errors, self.precision = np.zeros(0), np.zeros(0), np.zeros(0)
        self.donors, self.used, self.repeats, self.written = np.zeros((4, 0), dtype=np.intp)
        self._recent: dict[bytes, tuple[int, Best | None]] = {}  # By point: when, and what.

    def best(self, members: Ints, points: Floats) -> Best:
        """`points` has a row for each of these blocks, or one for all."""
        if not self.size:
            return Best(np.zeros(len(members), dtype=np.intp), np.full(len(members), -np.inf))
        if len(members) < self.count or len(points) > 1:
            return self._best_of(slice(self.size), members, points)
        # The centre and the trial point are asked about again after every sample.
        key, changes = points.tobytes(), int(self.written.max())
        then, best = self._recent.pop(key, (0, None))
        if best is None or (self.written[best.slots] > then).any():
            best = self._best_of(slice(self.size), members, points)
        elif len(new := np.flatnonzero(self.written > then)):
            slots, heights = self._best_of(new, members, points)
            higher = heights > best.heights
            best = Best(np.where(higher, new[slots], best.slots), np.maximum(heights, best.heights))
        self._recent = dict([*self._recent.items(), (key, (changes, best))][-RECENT:])
        return best

    def _best_of(self, live: Ints | slice, members: Ints, points: Floats) -> Best:
        """Slots count within `live`."""
        offsets, slopes = points[0] - self.points[live], self.slopes[live]
        base = self.values[live] - self.errors[live] + np.einsum("kd,kd->k", slopes, offsets)
        shifts = self.shifts[:, live]
        heights = base + (shifts[members] if self.family and len(members) < self.count else shifts)
        if len(points) > 1:
            heights = heights + (points - points[0]) @ slopes.T
        if self.family and len(columns := self.family.columns):
            entries, turns = self.data[:, len(self.varying) :], self.turns[live]
            own, theirs, moved = (
                entries[members],
                entries[self.donors[live]],
                (points - points[0])[:, columns],
            )
            pulls = turns * offsets[:, columns]
            heights += own @ pulls.T - np.einsum("kj,kj->k", theirs, pulls)
            if len(points) > 1:
                heights += (own * moved) @ turns.T - moved @ (theirs * turns).T
        slots = heights.argmax(axis=1)
        top = heights[np.arange(len(slots)), slots]
        return Best(*(np.broadcast_to(each, len(members)) for each in (slots, top)))

    def lend(self, members: Ints, slots: Ints, points: Floats | None) -> Answers:
        """These cuts for these blocks: moved to `points`, or else at their donors' own points."""
        self.used[slots] = self.clock = self.clock + 1
        values, slopes, at = self.values[slots], self.slopes[slots], self.points[slots]
        errors, precision, width = self.errors[slots], self.precision[slots], self.points.shape[1]
        if self.family:
            values = values + self.shifts[members, slots]
            entries = self.data[:, len(self.varying) :]
            if entries.shape[1]:
                turns = self.turns[slots] * (entries[members] - entries[self.donors[slots]])
                np.add.at(slopes.T, self.family.columns, turns.T)
        size = np.abs(self.values[slots])
        if points is not None:
            travel = slopes * (points - at)
            values, at = values + travel.sum(axis=1), np.broadcast_to(points, at.shape)
            size += np.abs(travel).sum(axis=1)
            errors = errors + (precision / 2 + (width + 4) * EPSILON / 2) * (size + np.abs(values))
        if self.outside:  # From how far outside the point is, to the plane's offset.
            values = np.einsum("nd,nd->n", slopes, at) - values
        starts, outside = width * np.arange(len(members) + 1), np.full(len(members), self.outside)
        return Answers(
            members, starts, at.ravel(), slopes.ravel(), values, outside, errors, precision
        )

    def add(self, members: Ints, answers: Answers, duals: Floats | None) -> tuple[Best, Floats]:
        """Keep those answers that the known cuts miss. Gives those cuts, and the answers' excess.

        `duals` has a row for each answer of a family.
        """
        points, slopes = (
            flat.reshape(len(members), -1) for flat in (answers.points, answers.slopes)
        )
        products = np.einsum("nd,nd->n", slopes, points)
        values = products - answers.values if self.outside else answers.values
        known = self.best(members, points[:1] if (points == points[0]).all() else points)
        sizes = np.abs(values) + np.einsum("nd,nd->n", np.abs(slopes), np.abs(points))
        excess = values - known.heights
        tight = excess <= NEW * sizes + 2 * answers.errors
        if tight.any():
            tight &= excess <= NEW * sizes + 2 * answers.errors + self.errors[known.slots]
            np.add.at(self.repeats, known.slots[tight], 1)
        new = np.flatnonzero(~tight & (duals is None or np.isfinite(duals).all(axis=1)))
        if len(new):
            # Answers with one slope and one class lie on one piece, and the first stands for all.
            facets = (
                slopes[new]
                if duals is None
                else np.column_stack([duals[new], self.classes[members[new]]])
            )
            facets = (
                np.ascontiguousarray(facets + 0.0, dtype=np.float32)
                .view(np.uint32)
                .astype(np.uint64)
            )
            keys = segment_hashes(facets.ravel(), facets.shape[1] * np.arange(len(new) + 1))
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            most = np.argsort(-counts, kind="stable")[: self.capacity // 2]
            new, slots = new[first[most]], self._vacancies(len(most))
            self.points[slots], self.slopes[slots], self.values[slots] = (
                points[new],
                slopes[new],
                values[new],
            )
            self.errors[slots], self.precision[slots] = answers.errors[new], answers.precision[new]
            self.donors[slots], self.used[slots], self.repeats[slots] = (
                members[new],
                self.clock,
                counts[most] - 1,
            )
            self.written[slots] = self.written.max() + 1
            if duals is not None:
                self._shift(slots, duals[new])
        return known, excess / (
            sizes + np.abs(np.where(np.isfinite(known.heights), known.heights, 0.0)) + EPSILON
        )

    def _shift(self, slots: Ints, duals: Floats) -> None:
        assert self.family is not None
        donors, self.turns[slots] = self.donors[slots], duals[:, self.family.rows]
        pulls = np.hstack(
            [duals[:, self.varying], self.turns[slots] * self.points[slots][:, self.family.columns]]
        )
        shifts, sizes = self.data @ pulls.T, np.abs(self.data) @ np.abs(pulls).T
        own = donors, np.arange(len(slots))
        shifts -= shifts[own] + (pulls.shape[1] + 4) * EPSILON * (sizes + sizes[own])
        self.shifts[:, slots] = np.where(
            self.classes[:, None] == self.classes[donors], shifts, -np.inf
        )

    def _vacancies(self, count: int) -> Ints:
        """New slots, and then those that have gone unused for longest."""
        fresh = min(count, self.capacity - self.size)
        stale = np.argsort(self.used[: self.size], kind="stable")[: count - fresh]
        if self.size + fresh > len(self.values):
            extra = min(2 * (self.size + fresh), self.capacity) - len(self.values)
            for name in BY_SLOT.split():
                table = getattr(self, name)
                setattr(
                    self,
                    name,
                    np.concatenate([table, np.zeros((extra, *table.shape[1:]), table.dtype)]),
                )
            self.shifts = np.pad(self.shifts, ((0, 0), (0, extra)))
        self.size += fresh
        return np.concatenate([np.arange(self.size - fresh, self.size), stale])
