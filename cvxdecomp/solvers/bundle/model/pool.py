"""The cut pool, and the lower (cutting-plane) model that it gives each block at a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import TINY, Bools, Floats, Ints
from cvxdecomp.core.entries import EPSILON
from cvxdecomp.core.program import Blocks
from cvxdecomp.solvers.bundle.model.groups import Groups
from cvxdecomp.solvers.bundle.model.table import GRAPH, OUTSIDE, CutTable


@dataclass(frozen=True)
class Reading:
    """One table, seen from one point."""

    arguments: Floats
    heights: Floats  # (blocks, slots): each cut at the argument, lowered by its possible error.
    here: Bools  # (blocks, slots): the slots whose point is the argument.
    graph: Bools  # (blocks, slots): the cuts below the function.
    active: Ints  # The highest of those.
    model: Floats  # Its height, or -inf.
    excluded: Floats  # How far the argument is beyond the feasibility cuts, or -inf.


@dataclass(frozen=True)
class ModelAt:
    """The pool as it was at `clock`, seen from `x`. The arrays have one entry a block."""

    x: Floats
    clock: int
    closed_form: float
    readings: list[Reading]
    model: Floats
    excluded: Floats

    def rise(self, base: Floats) -> Floats:
        """How far each block's model is above these heights; zero where there was none."""
        return np.maximum(self.model - np.where(base > -np.inf, base, np.inf), 0.0)


class CutPool:
    def __init__(self, blocks: Blocks, groups: Groups, borrowing: Bools) -> None:
        self.groups = groups
        self.tables = [
            CutTable(group, blocks, bool(borrowing[group.blocks].all())) for group in groups.all
        ]
        self.clock = 0  # Counts the additions.
        self.refusals = False  # Whether any answer was `Outside`.
        self.errors = np.zeros(len(blocks))  # Of each block's last answer.

    def add(self, answers: Answers, inside: int = GRAPH) -> None:
        """Store answers about distinct blocks. `inside` is the kind of those not outside."""
        self.clock += 1
        self.refusals |= bool(answers.outside.any())
        if inside == GRAPH:
            self.errors[answers.blocks] = np.where(answers.outside, 0.0, answers.errors)
        groups = self.groups.group_of[answers.blocks]
        for number, table in enumerate(self.tables):
            if len(chosen := np.flatnonzero(groups == number)):
                part = answers if len(chosen) == len(answers) else answers.select(chosen)
                table.add(self.groups.place[part.blocks], part, self.clock, inside)

    def load(self, answers: Answers) -> None:
        """Store any answers, oldest first: every block's first, then every block's second..."""
        order = np.argsort(answers.blocks, kind="stable")
        blocks = answers.blocks[order]
        ranks = np.arange(len(order)) - np.searchsorted(blocks, blocks)
        by_rank = order[np.argsort(ranks, kind="stable")]
        for layer in np.split(by_rank, np.cumsum(np.bincount(ranks)))[:-1]:
            self.add(answers.select(layer))
            for table in self.tables:  # No master has judged these cuts yet.
                table.idle[table.cutting] = np.minimum(
                    table.idle[table.cutting], table.patience - 1
                )

    def credit(self, multipliers: list[Floats]) -> None:
        """Note the slots that a master has leaned on."""
        for table, weights in zip(self.tables, multipliers, strict=True):
            if self.refusals:
                apart = weights * table.of_domain[:, : weights.shape[1]]
                leaning = _relative(apart) + _relative(weights - apart)
            else:
                leaning = _relative(weights)
            idle = table.idle[:, : weights.shape[1]]
            # A fraction, so that a full table gives up the weakest of its active cuts.
            np.minimum(idle, 1 - leaning, out=idle, where=leaning > table.leaning)

    def credit_active(self, at: ModelAt) -> None:
        """Keep the answers at this point, and the cuts that give the model its value there."""
        for table, reading in zip(self.tables, at.readings, strict=True):
            table.idle[reading.here] = 0
            table.idle[np.arange(len(reading.active)), reading.active] = 0

    def cuts(self) -> Answers:
        return Answers.join([table.answers(table.cutting) for table in self.tables])

    def touching(self) -> Bools:
        """The blocks whose feasibility cuts have all passed through the points they refused."""
        if not self.refusals:
            return np.zeros(len(self.errors), dtype=bool)
        parts = [~table.deep & (table.kind == OUTSIDE).any(axis=1) for table in self.tables]
        return self.groups.gather(parts)

    def read(self, x: Floats, closed_form: float) -> ModelAt:
        readings = []
        for table, arguments in zip(self.tables, self.groups.arguments(x), strict=True):
            heights, here = _heights(table, np.s_[:, :], arguments[:, None])
            readings.append(self._reading(table, arguments, heights, here))
        return self._model_at(x, closed_form, readings)

    def reread(self, at: ModelAt) -> ModelAt:
        """The same point with the cuts that have come since."""
        if at.clock == self.clock:
            return at
        readings = []
        for table, old in zip(self.tables, at.readings, strict=True):
            heights, here = np.zeros(table.kind.shape), np.zeros(table.kind.shape, dtype=bool)
            kept = np.s_[:, : old.heights.shape[1]]
            heights[kept], here[kept] = old.heights, old.here
            new = np.nonzero(table.arrival > at.clock)
            heights[new], here[new] = _heights(table, new, old.arguments[new[0]])
            readings.append(self._reading(table, old.arguments, heights, here))
        return self._model_at(at.x, at.closed_form, readings)

    def _model_at(self, x: Floats, closed_form: float, readings: list[Reading]) -> ModelAt:
        model = self.groups.gather([reading.model for reading in readings])
        excluded = self.groups.gather([reading.excluded for reading in readings])
        return ModelAt(x, self.clock, closed_form, readings, model, excluded)

    def _reading(self, table: CutTable, arguments: Floats, heights: Floats, here: Bools) -> Reading:
        graph, excluded = table.cutting.copy(), np.full(len(heights), -np.inf)
        if self.refusals:
            outside = table.kind == OUTSIDE
            graph &= ~outside
            excluded = np.where(outside & table.cutting, heights, -np.inf).max(axis=1)
            refused = (outside & here).any(axis=1)
            excluded[refused] = np.maximum(excluded[refused], TINY)  # The cut may only touch it.
        below = np.where(graph, heights, -np.inf)
        active = below.argmax(axis=1)
        model = below[np.arange(len(active)), active]
        return Reading(arguments, heights, here, graph, active, model, excluded)


def _relative(weights: Floats) -> Floats:
    return weights / (weights.max(axis=1, keepdims=True) + TINY)


def _heights(table: CutTable, slots: Any, arguments: Floats) -> tuple[Floats, Bools]:
    """These slots' cuts at the arguments, and whether the slots' points are the arguments."""
    products = arguments - table.points[slots]
    here = ~products.any(axis=-1)
    products *= table.slopes[slots]
    travel = np.einsum("...d->...", products)
    spread = np.einsum("...d->...", np.abs(products, out=products))
    # The callback rounded its reply once; the sum above rounds once for each coordinate, and each
    # of its terms, and the height, twice more.
    values, ours = table.values[slots], (products.shape[-1] + 3) * EPSILON / 2
    rounding = (table.precision[slots] / 2 + EPSILON) * (np.abs(values) + spread) + ours * spread
    return values + travel - table.errors[slots] - rounding, here
