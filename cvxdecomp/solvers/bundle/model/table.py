"""One group's answers, in a bounded number of slots a block."""

import numpy as np

from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import TINY, Bools, Floats, Ints, starts_of
from cvxdecomp.core.program import Blocks
from cvxdecomp.solvers.bundle.model.groups import Group

# What a slot holds. A `LOWER` cut comes with no value of its block: it is a declared floor, or
# was borrowed from another block.
EMPTY, GRAPH, OUTSIDE, LOWER = range(4)
FIELDS = "points", "slopes", "values", "errors", "precision", "kind", "cutting", "arrival", "idle"

SAME_SLOPE = 1e-12  # Slopes that agree to this part of each entry are duplicates.
ROUNDING_HANDICAP = 1e3  # A duplicate replaces its cut if it is higher by so many roundings.
DEEP = 1e-9  # A feasibility cut that clears its point by less, relative to it, only touches it.
MOST_ENTRIES = 1 << 25  # Slopes in one table, unless that leaves a block under `FEWEST_SLOTS`.
FEWEST_SLOTS = 8
DUPLICATE_STAY = 2  # A duplicate keeps its slot, as a known point, for so many answers.
IDLE_ENTRIES = 1 << 19  # Idle cuts may fill about so many entries,
PATIENCE = 4, 50  # but stay for at least and at most so many answers of their block.
LEANING = 1e-3, 0.03  # A cut with less of its block's largest multiplier is idle; more if borrowed.


class CutTable:
    """Every slot is the affine function `values + slopes @ (v - points)`.

    It lies below the block's function or, for an `OUTSIDE` slot, is at most zero on its domain.
    """

    def __init__(self, group: Group, blocks: Blocks, borrowing: bool) -> None:
        """Blocks that are `borrowing` can get a dropped cut back with no call."""
        count, width = group.real.shape
        self.group, self.valued = group, blocks.valued[group.blocks]
        floor = blocks.floor[group.blocks]
        # A vertex of the model has at most width + 1 active cuts.
        self.capacity = min(3 * width + 6, max(MOST_ENTRIES // group.real.size, FEWEST_SLOTS))
        self.patience = int(np.clip(IDLE_ENTRIES // group.real.size, *PATIENCE))
        self.patience = PATIENCE[0] if borrowing else self.patience
        self.leaning = LEANING[borrowing]
        self.points, self.slopes = np.zeros((count, 1, width)), np.zeros((count, 1, width))
        self.floored = np.isfinite(floor)  # The floor keeps the first slot.
        self.cutting = self.floored[:, None].copy()  # False for a duplicate of another slot's cut.
        self.kind = np.where(self.cutting, LOWER, EMPTY).astype(np.int8)
        self.values = np.where(self.cutting, floor[:, None], 0.0)
        self.errors, self.precision = np.zeros((count, 1)), np.zeros((count, 1))
        self.arrival = np.zeros((count, 1), dtype=np.int32)  # On the pool's clock.
        self.idle = np.zeros((count, 1), dtype=np.float32)  # Answers since a master leaned on it.
        self.steepest = np.zeros((count, width))  # The largest slope ever seen, by coordinate.
        self.deep = np.zeros(count, dtype=bool)  # Its `Outside` cuts say how far out a point is.
        self.repeated = np.zeros((count, 2), dtype=np.int32)  # When a slope, or normal, recurred.

    @property
    def of_domain(self) -> Bools:
        """The slots that bound where a function is finite. Their multipliers price a distance."""
        return (self.kind == OUTSIDE) & self.valued[:, None]

    def add(self, places: Ints, answers: Answers, clock: int, inside: int) -> None:
        """Store one answer for each of these distinct blocks: as `inside`, unless it is outside."""
        real = self.group.real[places]
        if len(answers.points) == real.size:
            points, slopes = answers.points.reshape(real.shape), answers.slopes.reshape(real.shape)
        else:
            points, slopes = np.zeros(real.shape), np.zeros(real.shape)
            points[real], slopes[real] = answers.points, answers.slopes
        values, errors, outside = answers.values, answers.errors, answers.outside
        if outside.any():
            products = slopes * points
            length = np.where(outside, np.linalg.norm(slopes, axis=1), 1.0)
            length[length == 0] = 1.0
            size = np.abs(products).sum(axis=1) + np.abs(values)
            errors = (errors + outside * real.shape[1] * answers.precision * size) / length
            values = np.where(outside, products.sum(axis=1) - values, values) / length
            slopes = slopes / length[:, None]
            self.deep[places] |= outside & (values > DEEP * size / length)
        kind = np.where(outside, OUTSIDE, inside)

        heights = values - errors - ROUNDING_HANDICAP * answers.precision * np.abs(values)
        magnitudes = np.abs(slopes)
        magnitudes[outside & self.valued[places]] = 0.0  # A domain's normal is in other units.
        self.steepest[places] = np.maximum(self.steepest[places], magnitudes)
        cutting = self._retire_duplicates(places, points, slopes, heights, outside, clock)
        self.idle[places] += 1
        slots = places, self._vacancies(places)
        new = points, slopes, values, errors, answers.precision, kind, cutting, clock, 0
        for field, content in zip(FIELDS, new, strict=True):
            getattr(self, field)[slots] = content

    def answers(self, chosen: Bools) -> Answers:
        """The chosen slots, as the answers that would give them."""
        places, outside = np.nonzero(chosen)[0], self.kind[chosen] == OUTSIDE
        points, slopes, real = self.points[chosen], self.slopes[chosen], self.group.real[places]
        values = np.where(
            outside, (slopes * points).sum(axis=1) - self.values[chosen], self.values[chosen]
        )
        rest = values, outside, self.errors[chosen], self.precision[chosen]
        return Answers(
            self.group.blocks[places],
            starts_of(real.sum(axis=1)),
            points[real],
            slopes[real],
            *rest,
        )

    def _retire_duplicates(
        self,
        places: Ints,
        points: Floats,
        slopes: Floats,
        heights: Floats,
        outside: Bools,
        now: int,
    ) -> Bools:
        """Which new cuts are to be used. Of two parallel ones, only the higher is."""
        cutting = np.ones(len(places), dtype=bool)
        # A few coordinates rule out nearly every pair, and only the rest are compared whole.
        few = slice(None, None, -(-slopes.shape[1] // 32))
        alike = agree(self.slopes[places, :, few], slopes[:, None, few]).all(axis=2)
        alike &= self.cutting[places]
        if not alike.any():
            return cutting
        new, slot = np.nonzero(alike & ((self.kind[places] == OUTSIDE) == outside[:, None]))
        if few.step > 1:
            same = agree(self.slopes[places[new], slot], slopes[new]).all(axis=1)
            new, slot = new[same], slot[same]
        old = places[new], slot
        offsets = points[new] - self.points[old]
        travel = np.einsum("nd,nd->n", self.slopes[old], offsets)
        rounding = self.precision[old] * (np.abs(self.values[old]) + np.abs(travel))
        higher = heights[new] > self.values[old] - self.errors[old] + travel - rounding
        self.cutting[old], cutting[new] = ~higher, higher
        self.idle[old] = 0
        elsewhere = new[offsets.any(axis=1)]
        self.repeated[places[elsewhere], outside[elsewhere].astype(int)] = now
        return cutting

    def _vacancies(self, places: Ints) -> Ints:
        """An empty slot, else one that has long been idle, else a new one, else the most idle."""
        idle, kind = self.idle[places], self.kind[places]
        expendable = np.where(kind == EMPTY, np.inf, idle + ~self.cutting[places] * self.patience)
        expendable[:, 0] = np.where(self.floored[places], -1, expendable[:, 0])
        slots = kind.shape[1]
        wanting = expendable.max(axis=1) <= self.patience + DUPLICATE_STAY
        if slots == self.capacity or not wanting.any():
            return expendable.argmax(axis=1)
        extra = min(max(2, slots // 4), self.capacity - slots)
        for field in FIELDS:
            table = getattr(self, field)
            blank = np.zeros((len(table), extra, *table.shape[2:]), table.dtype)
            setattr(self, field, np.concatenate([table, blank], axis=1))
        return np.full(len(places), slots)


def agree(old: Floats, new: Floats) -> Bools:
    return np.abs(old - new) <= SAME_SLOPE * np.abs(new) + TINY
