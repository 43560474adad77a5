"""The curvature that each block's answers show. It shapes the step, and never the bound.

A block has one matrix, and each cut has its piece's share of it: none for a flat piece. The master
weighs the shares by the cuts' multipliers, as the bundle-Newton method of Lukšan and Vlček (1998)
weighs each piece's Hessian.
"""

import numpy as np

from cvxdecomp.core.arrays import TINY, Bools, Floats, Ints
from cvxdecomp.solvers.bundle.model.groups import widened
from cvxdecomp.solvers.bundle.model.metric import Metric, joined
from cvxdecomp.solvers.bundle.model.pool import CutPool, ModelAt, Reading
from cvxdecomp.solvers.bundle.model.secant import LATEST, fit, samples
from cvxdecomp.solvers.bundle.model.table import GRAPH, OUTSIDE, CutTable, agree

LEAST_ANSWERS = 3  # Any two answers fit some quadratic.
NARROW = 32  # Up to this width a block has a full matrix, fitted to as many answers as it can use.
MEMORY = 8, 16  # The least and the most answers that a wide block's fit uses,
MEMORY_ENTRIES = 1 << 19  # and between them, as many as have so many entries.
UNEXPLORED = 4  # A block with so many coordinates for each of those answers
FORGETTING, TRUSTED = 0.1, 0.5  # keeps its matrix only while most of its fits are smooth.
DOZING = 4  # One that is far from that is fitted only every so many rounds.
SAMPLED, RECURRING = 128, 0.5  # Coordinates, and the part of their changes, that show a polyhedron.
CHUNK = 1 << 17  # Array entries fitted at once, to stay in the cache.
NEWEST = 0.02  # The multiplier that the newest cut is given before any master has seen it.
FULLY_BENT = 0.5  # Of its block's largest share.
HALFWAY, NEARLY = 0.5, 0.01  # The most and the least of its way that a transported cut stops short,
MISS = 5  # and between them, so many times the part by which it would miss the function.
OVERSHOOT = 0.4  # A cut that meets the function before this part of its way is not that curved.


class Curvature:
    def __init__(self, pool: CutPool) -> None:
        self.pool, self.clock, self.fits = pool, 0, 0
        self.curved = np.zeros(len(pool.errors), dtype=bool)  # The blocks that have a matrix.
        self.smooth = np.zeros(len(pool.errors), dtype=bool)
        self.smoothness = np.ones(len(pool.errors))  # A moving average of `smooth` over the fits.
        self.found = self.any_smooth = False
        # By group: the places of its curved blocks, their matrices, and every slot's share.
        self.places: list[Ints] = [np.zeros(0, dtype=np.intp)] * len(pool.tables)
        self.metrics: list[Metric | None] = [None] * len(pool.tables)
        self.shares = [np.zeros(table.kind.shape) for table in pool.tables]

    def refit(self, at: ModelAt, extent: Floats) -> None:
        """Refit the blocks that have new answers: their function, or else their set's boundary."""
        if self.clock == self.pool.clock:
            return
        for number, table in enumerate(self.pool.tables):
            members = table.group.blocks
            is_set = ~table.valued
            arrival = table.arrival * (table.kind == np.where(is_set, OUTSIDE, GRAPH)[:, None])
            fresh = arrival.max(axis=1) > self.clock
            if self.fits % DOZING:
                fresh &= self.smoothness[members] > TRUSTED / 2
            if not len(places := np.flatnonzero(fresh)):
                continue
            was_smooth = self.smooth[members]
            self.curved[members[places]] = self.smooth[members[places]] = False
            self.shares[number] = widened(self.shares[number], table.kind.shape)
            self.shares[number][places] = 0.0
            old, kept = self.metrics[number], np.flatnonzero(~fresh[self.places[number]])
            parts = [(self.places[number][kept], old.select(kept))] if old and len(kept) else []
            if len(places := places[_may_curve(table, places, arrival[places], is_set[places])]):
                slots, present = _window(table, at.readings[number], places, arrival[places])
                own = was_smooth[places]
                if not own.all():
                    own = own | ~_discrete(table, places, slots, present)
                parts += self._fits(number, places[own], slots[own], present[own], extent)
            self.places[number], self.metrics[number] = joined(parts)
            self.curved[members[self.places[number]]] = True
        self.clock, self.fits = self.pool.clock, self.fits + 1
        self.found, self.any_smooth = bool(self.curved.any()), bool(self.smooth.any())

    def guess(self, at: ModelAt, kinked: bool = False) -> Floats:
        """An estimate of each block's value: its cuts, bent if it is smooth or if `kinked`."""
        if not (self.any_smooth or kinked):
            return at.model
        at = self.pool.reread(at)  # Its slots must be the tables'.
        guesses = at.model
        for number, metric in enumerate(self.metrics):
            if metric is None:
                continue
            reading, places = at.readings[number], self.places[number]
            members = self.pool.tables[number].group.blocks[places]
            chosen = np.flatnonzero(
                (self.smooth[members] | kinked) & ~reading.here[places].any(axis=1)
            )
            if len(chosen):
                own = metric if len(chosen) == len(places) else metric.select(chosen)
                rises, guesses = self._rises(own, number, reading, places[chosen]), guesses.copy()
                guesses[members[chosen]] = self._level(number, reading, places[chosen], rises)
        return guesses

    def multiples(self, number: int, multipliers: Floats | None) -> Floats:
        """Each curved block's multiple of its matrix in the Hessian of the Lagrangian."""
        table, places = self.pool.tables[number], self.places[number]
        arrival = table.arrival[places]
        weights = NEWEST * (arrival == arrival.max(axis=1, keepdims=True))
        if multipliers is not None:
            known = widened(multipliers[places], arrival.shape) * ~table.of_domain[places]
            weights += known / (known.sum(axis=1, keepdims=True) + TINY)
        return (weights * self._shares(number, places)).sum(axis=1) / weights.sum(axis=1)

    def transported(self, number: int, reading: Reading) -> tuple[Floats, Floats]:
        """The change of slope and of height when curvature carries a block's cuts to a point.

        A cut goes halfway, or nearly all the way if that lands it on the function. It stays below,
        so that a fresh answer outranks it and a stale one makes no false kink.
        """
        table, metric, places = self.pool.tables[number], self.metrics[number], self.places[number]
        assert metric is not None
        offsets, shares = _offsets(table, reading, places), self._shares(number, places)
        coordinates = metric.coordinates(offsets)
        rises = shares * metric.squares(offsets, coordinates) / 2
        smooth = self.smooth[table.group.blocks[places]]
        level = np.where(smooth, self._level(number, reading, places, rises), reading.model[places])
        room = np.where(reading.graph[places], level[:, None] - reading.heights[places], 0.0)
        landing = np.minimum(room, 2 * rises) / np.maximum(rises, TINY)
        short = np.minimum(np.maximum(MISS * np.abs(landing - 1), NEARLY), HALFWAY)
        parts = (1 - short) * np.minimum(landing, 1) * (landing > OVERSHOOT)
        way = (parts * shares)[..., None]
        offsets *= way
        return metric.times(offsets, way * coordinates), parts * rises

    def _fits(
        self, number: int, places: Ints, slots: Ints, present: Bools, extent: Floats
    ) -> list[tuple[Ints, Metric]]:
        table, lengths, parts = (
            self.pool.tables[number],
            self.pool.groups.lengths(extent)[number],
            [],
        )
        chunk = 1 + CHUNK // (slots.shape[1] * max(slots.shape[1], table.group.width))
        for first in range(0, len(places), chunk):
            own, chosen = places[first : first + chunk], slots[first : first + chunk]
            given = samples(table, own, chosen, present[first : first + chunk], lengths[own])
            if (found := fit(given, table.group.width <= NARROW)) is None:
                continue
            self.smooth[table.group.blocks[own]] = found.smooth
            if table.group.width > UNEXPLORED * _memory(table):
                found.shares[~self._trusted(table.group.blocks[own])] = 0.0
            self.shares[number][own[:, None], chosen] = found.shares
            metric = found.metric.in_units(lengths[own])
            bent = np.flatnonzero(metric.factors.any(axis=(1, 2)) & found.shares.any(axis=1))
            if len(bent):
                parts.append((own[bent], metric if len(bent) == len(own) else metric.select(bent)))
        return parts

    def _trusted(self, blocks: Ints) -> Bools:
        """Kinks in many directions pass for curvature, and a few pairs cannot tell them apart."""
        self.smoothness[blocks] += FORGETTING * (self.smooth[blocks] - self.smoothness[blocks])
        trusted: Bools = self.smoothness[blocks] > TRUSTED
        self.smooth[blocks] &= trusted
        return trusted

    def _shares(self, number: int, places: Ints) -> Floats:
        return widened(
            self.shares[number][places], (len(places), self.pool.tables[number].kind.shape[1])
        )

    def _rises(self, metric: Metric, number: int, reading: Reading, places: Ints) -> Floats:
        offsets = _offsets(self.pool.tables[number], reading, places)
        squares = metric.squares(offsets, metric.coordinates(offsets))
        return self._shares(number, places) * squares / 2

    def _level(self, number: int, reading: Reading, places: Ints, rises: Floats) -> Floats:
        """The lowest of the fully bent cuts, since the nearest answer's is the most reliable.

        A wide block's matrix is mostly a guess, so if it is smooth only that answer counts.
        """
        shares, model = self._shares(number, places), reading.model[places]
        bent = reading.graph[places] & (shares >= FULLY_BENT * shares.max(axis=1, keepdims=True))
        if (group := self.pool.tables[number].group).width > NARROW:
            nearest = np.where(bent, rises, np.inf).min(axis=1, keepdims=True)
            bent &= (rises <= nearest) | ~self.smooth[group.blocks[places], None]
        lowest = np.where(bent, reading.heights[places] + rises, np.inf).min(axis=1)
        return np.where(np.isfinite(lowest), np.maximum(lowest, model), model)


def _memory(table: CutTable) -> int:
    width = table.group.width
    wide = min(max(MEMORY_ENTRIES // width, MEMORY[0]), MEMORY[1])
    return 2 * width + 4 if width <= NARROW else wide


def _may_curve(table: CutTable, places: Ints, arrival: Ints, is_set: Bools) -> Bools:
    """Not if a slope has lately recurred, nor if a set's cuts only touch."""
    lately = np.sort(arrival, axis=1)[:, -_memory(table) :]
    oldest = np.where(lately > 0, lately, lately[:, -1:]).min(axis=1)
    flat = (table.repeated[places, is_set.astype(int)] > oldest) | (is_set & ~table.deep[places])
    return ~flat & ((lately > 0).sum(axis=1) >= LEAST_ANSWERS)


def _discrete(table: CutTable, places: Ints, slots: Ints, present: Bools) -> Bools:
    """The wide blocks whose slopes mostly change to entries that they have had before.

    A polyhedron with very many faces looks curved from afar, and no whole slope of it recurs.
    """
    if table.group.width <= NARROW:
        return np.zeros(len(places), dtype=bool)
    slopes = table.slopes[places[:, None], slots, :: -(-table.group.width // SAMPLED)]
    earlier = np.tri(slots.shape[1], k=-1, dtype=bool) & present[:, None]
    same = agree(slopes[:, None], slopes[:, -LATEST:, None]) & earlier[:, -LATEST:, :, None]
    before = np.arange(slots.shape[1])[-LATEST:] - 1
    changed = ~same[:, np.arange(len(before)), before] & present[:, -LATEST:, None]
    return (changed & same.any(axis=2)).sum(axis=(1, 2)) > RECURRING * changed.sum(axis=(1, 2))


def _window(table: CutTable, reading: Reading, places: Ints, arrival: Ints) -> tuple[Ints, Bools]:
    """The slots of the least idle answers, the most telling last, and which of them hold one.

    Narrow blocks see far-off pieces at every other step, so their nearest answers tell most. A wide
    block's pairs must follow its path, as in L-BFGS.
    """
    count = min(_memory(table), (arrival > 0).sum(axis=1).max())
    slots = np.argsort(np.where(arrival > 0, -table.idle[places], -np.inf), axis=1)[:, -count:]
    rows = np.arange(len(places))[:, None]
    telling: Floats = arrival[rows, slots].astype(float)
    present = telling > 0
    if table.group.width <= NARROW:
        gaps = np.abs(table.points[places[:, None], slots] - reading.arguments[places, None])
        telling = -np.einsum("nkd,nd->nk", gaps, table.steepest[places])
    order = np.argsort(np.where(present, telling, -np.inf), axis=1, kind="stable")
    return slots[rows, order], present[rows, order]


def _offsets(table: CutTable, reading: Reading, places: Ints) -> Floats:
    if len(places) == len(table.points) == 1:
        return reading.arguments[:, None] - table.points
    offsets = table.points[places]
    return np.subtract(reading.arguments[places, None], offsets, out=offsets)
