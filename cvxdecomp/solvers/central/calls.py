"""Which blocks to call at a target, and what their answers say about the model."""

from dataclasses import dataclass

import numpy as np

from cvxdecomp.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.central import inner
from cvxdecomp.solvers.central.bundle import Probe
from cvxdecomp.solvers.central.knobs import K
from cvxdecomp.solvers.central.search import Search


@dataclass(frozen=True)
class Target:
    x: Floats
    promise: float  # The decrease that the model expects there.
    gap: float
    prices: Floats  # What a unit of each block's value or violation costs.
    lowest: Floats  # The model's minimizer.
    thorough: bool  # Call every block that has no answer here.
    whole: bool  # Do not give up on the point halfway.


@dataclass(frozen=True)
class Sweep:
    probe: Probe  # At the target, with the new answers.
    ceiling: inner.Ceiling
    called: Bools
    refused: Bools  # The target is outside these blocks' domains.
    surprises: Floats  # How much worse than expected each called block was, priced.
    unseen_surprise: float  # The same for the due blocks that were not reached, by proportion.
    news: bool  # Some answer changed the model by more than its share.


class Calls:
    """A block whose answers bring no news rests for 1, 3, 7, ... rounds."""

    def __init__(self, search: Search) -> None:
        self.search = search
        count = len(search.blocks)
        self.rest = np.zeros(count, dtype=np.intp)
        self.idle = np.zeros(count, dtype=np.intp)  # Rounds since the last call.
        self.bend = np.zeros(count)  # The last error of the cuts, over the squared distance.
        self.tested = np.zeros(count)  # The longest distance at which the cuts have held since news.
        # About a quarter of the blocks, in multiples of 16 so that parallel workers stay busy.
        self.batch = K.minb * -(-count // K.batch)

    def sweep(self, target: Target, tolerance: float) -> Sweep:
        """Call the due blocks in batches, until the target is seen to be a poor point."""
        search, bundle, prices = self.search, self.search.bundle, target.prices
        before, lowest_before = bundle.probe(target.x), bundle.probe(target.lowest).model
        top = inner.answered(bundle, before)
        distance, slope = search.remoteness(before)
        batches = self._batches(target, before, np.isinf(top.values), distance, slope, tolerance)
        expected = search.curvature.guess(before, everywhere=True)
        smooth = bundle.gather(search.curvature.smooth).astype(bool)
        called, surprises = np.zeros(len(prices), dtype=bool), np.zeros(len(prices))
        for batch in batches:
            top.record(search.ask(batch, target.x))
            called[batch] = True
            rated = batch[np.isfinite(top.values[batch]) & np.isfinite(expected[batch])]
            surprises[rated] = prices[rated] * (top.values - top.errors - expected)[rated]
            # A quasi-Newton step needs every slope at one point.
            may_stop = not target.whole and smooth.mean() < 0.5 and K.stop
            if may_stop and surprises.sum() > max(K.stop * target.promise, tolerance):
                break

        after = bundle.probe(target.x)
        refused = called & np.isinf(top.values)
        overshoot = np.maximum(after.excluded, 0)
        surprises[refused] = ((prices - search.blocks.weight) * overshoot)[refused]
        news = refused | self._raised(before.model, after.model, prices, K.share * max(target.promise, tolerance))
        lowest = bundle.probe(target.lowest).model
        news |= self._raised(lowest_before, lowest, prices, 10 * K.share * max(target.gap, tolerance))
        news |= search.violations(after) > 0
        self.record(called, news | (smooth & bool(K.sn)), before, after, distance)
        unseen = sum(map(len, batches)) / max(called.sum(), 1) - 1
        unseen_surprise = max(unseen * float(surprises.sum()), 0.0)
        return Sweep(after, top, called, refused, surprises, unseen_surprise, bool(news.any()))

    def record(self, called: Bools, news: Bools, before: Probe, after: Probe, distance: Floats) -> None:
        rated = called & np.isfinite(before.model) & np.isfinite(distance) & (distance > 0)
        error = after.model[rated] - before.model[rated]
        error *= error > 1e-13 * np.abs(after.model[rated])
        self.bend[rated] = error / np.maximum(distance[rated] ** 2, 1e-300)
        self.tested[rated] = np.where(news, 0, np.maximum(self.tested, distance))[rated]
        longer = np.minimum(K.grow * self.rest + K.rest, 1 << 20)
        self.rest = np.where(called, np.where(news, 0, longer), self.rest)
        self.idle = np.where(called, 0, self.idle + 1)

    def record_verification(self, before: Probe, after: Probe, called: Bools, distance: Floats, slack: float) -> None:
        prices = np.where(self.search.capped, 1.0, self.search.blocks.weight)
        raised = self._raised(before.model, after.model, prices, K.share * slack)
        self.record(called, raised | (after.excluded >= 0), before, after, distance)

    def _raised(self, before: Floats, after: Floats, prices: Floats, allowance: float) -> Bools:
        with np.errstate(invalid="ignore"):
            rise = prices * (after - before)
        return (rise > allowance * self.search.shares) | (np.isinf(before) & np.isfinite(after))

    def _batches(self, target: Target, probe: Probe, unanswered: Bools, distance: Floats, slope: Floats, tolerance: float) -> list[Ints]:
        """The blocks that are in doubt and not resting, those that have waited longest first."""
        search, due = self.search, unanswered
        if not target.thorough and K.select:
            restricted = (search.blocks.weight == 0) | np.isfinite(probe.excluded)
            distance = np.minimum(distance, 1e100)
            doubt = distance * slope * search.blocks.weight
            due = due & (restricted | (doubt > K.share * target.promise * search.shares) | (not K.inner))
            foreseen = target.prices * self.bend * distance**2
            awake = (self.idle >= self.rest // K.slow) | (distance > K.far * self.tested)
            awake = due & (awake | (foreseen > K.wake * max(target.promise, tolerance) * search.shares))
            due = awake if awake.any() else due
        chosen = np.flatnonzero(due)
        chosen = chosen[np.argsort(-self.idle[chosen], kind="stable")]
        cuts = self.batch * np.arange(1, len(chosen) // max(self.batch, 1))
        return [np.sort(part) for part in np.split(chosen, cuts) if len(part)]
