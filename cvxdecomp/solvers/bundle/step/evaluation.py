"""Incremental evaluation: which blocks to call at a point, and what their answers say.

Calling only some of the terms follows Emiel and Sagastizábal (2010), and giving up on a point after
a batch follows Blanchot, Clautiaux, Detienne, Froger and Ruiz (2023).
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.bundle.model import upper
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.model.upper import UpperModel
from cvxdecomp.solvers.bundle.step.sampling import Sampler
from cvxdecomp.solvers.bundle.step.trial import TrialPoint

# Parts of the predicted decrease.
NEGLIGIBLE = 0.03  # Errors that add up to this do not matter.
AWAKENING = 0.09  # A block that backs off is called once its error may have reached this.
ENOUGH = 0.1  # Sampling stops if the errors that it suggests are within this.
EARLY_NULL_STEP = 0.5  # An evaluation stops once its errors have undone this.

MOST_SAMPLED = 0.08  # Of the blocks that share cuts. Further calls tell more at the next point.
BOUND_NEWS = 10  # A rise at the cuts' minimizer counts as so many times less than at the point.
NEARLY_ALL = 0.9  # With this part of the blocks due, the rest are worth calling for a proven value.
BATCHES, WORKERS = 4, 8  # About so many batches, in multiples that keep parallel workers busy.
LONGEST_BACK_OFF = 1 << 20
UNTESTED = 10  # A back-off ends so many times further out than the cuts have been right.
ROUNDING = 1e-13  # A model error below this part of the value is none.
NO_DISTANCE = 1e-100


@dataclass(frozen=True)
class Evaluation:
    """Errors are priced, and those of the called blocks stand for due blocks that were not."""

    at: ModelAt  # With the new answers.
    upper: UpperModel
    called: Bools
    changed: Bools  # The blocks whose model changed by more than their share.
    informative: bool  # Whether that was by anything new.
    model_errors: Floats  # How much worse than expected each block was.
    cut_errors: Floats  # How much worse than its cuts alone.
    unseen_error: float = 0.0  # The part of the model errors that `at` does not show.

    @property
    def complete(self) -> bool:
        return bool((self.called | np.isfinite(self.upper.values)).all())


class IncrementalEvaluation:
    """Skips a block that is close to a known point, and backs off from one whose cuts are right.

    A back-off lasts 1, 3, 7, ... rounds. It ends early if the block moves much further than its
    cuts were tested, or if its last error, grown with the squared distance, would now matter.
    """

    def __init__(self, model: BundleModel) -> None:
        self.model, self.setup, self.sampler = model, model.setup, Sampler(model)
        count, pool, calls = len(self.setup.blocks), model.pool, model.components.sizes.sum()
        self.back_off = np.zeros(count, dtype=np.intp)
        latest = pool.groups.gather([table.arrival.max(axis=1) for table in pool.tables])
        self.waited = pool.clock - latest.astype(np.intp)  # Rounds since the last call.
        self.error_growth = np.zeros(count)  # The cuts' last error, over the squared distance.
        self.tested = np.zeros(count)  # The longest distance at which the cuts have held.
        in_batch = WORKERS * (1 + max(calls - 1, 0) // (BATCHES * WORKERS))
        self.batch = max(in_batch * count // max(calls, 1), 1)

    def evaluate(self, trial: TrialPoint, extent: Floats) -> Evaluation:
        """Call the due blocks in batches, until the trial point is seen to be a poor one."""
        model, pool, prices, calls = (
            self.model,
            self.model.pool,
            trial.prices,
            self.model.oracles.calls,
        )
        lowest = None if trial.lowest is None or len(prices) == 1 else pool.read(trial.lowest, 0.0)
        before = model.borrow(trial.at, NEGLIGIBLE * trial.scale)
        top = upper.answered(pool, before)
        due, distance = self._due(trial, before, top, extent)
        sampled = model.components.sampled & (not trial.thorough)
        smooth, recent = model.curvature.smooth, self.waited == 0
        # A quasi-Newton step needs every slope at one point.
        whole = trial.whole or 2 * smooth[recent].sum() > recent.sum()
        room = max(EARLY_NULL_STEP * trial.decrease, trial.tolerance)
        called, errors = np.zeros(len(prices), dtype=bool), np.zeros(len(prices))
        for batch in self._batches(due & ~sampled, whole):
            model.evaluate(batch, before.x, top)
            errors[batch], called[batch] = prices[batch] * top.above(trial.expected, batch), True
            # A point that may yet be the better one would make a centre of unknown value.
            poor = errors.sum() * (due & ~sampled).sum() > trial.decrease * called.sum()
            if not whole and poor and errors.sum() > room:
                break
        unreached = float((due & ~called & ~sampled).sum() / max(called.sum(), 1))
        if model.sampling and not unreached:
            room = math.inf if whole and not trial.whole else room - errors.sum()
            limits = room, ENOUGH * trial.decrease, NEGLIGIBLE * ENOUGH * trial.decrease
            most = 1.0 if trial.whole else MOST_SAMPLED
            called |= self.sampler.call(
                pool.reread(before), top, due & sampled, self.waited, prices, limits, most
            )

        after, unseen = pool.reread(before), max(unreached * float(errors.sum()), 0.0)
        rises, standing_for = (
            prices * after.rise(trial.at.model),
            np.where(sampled, 1.0, 1 + unreached),
        )
        if model.sampling:
            errors[sampled] = (prices * after.rise(trial.expected))[sampled]
        changed = self._raised(trial.at, after, prices, trial.scale)
        if pool.refusals or self.setup.any_capped:
            refused = np.isinf(top.values) & (called | (after.excluded > 0))
            overshoot = trial.distance_prices * np.maximum(after.excluded, 0)
            errors[refused] = rises[refused] = overshoot[refused]
            changed |= refused | model.violations(after).any(axis=0)
        if lowest:  # An answer that changes nothing here may still raise the lower bound.
            scale = BOUND_NEWS * max(trial.gap, trial.tolerance)
            changed |= self._raised(lowest, pool.reread(lowest), prices, scale)
        self._record(called, changed | smooth, before, after, distance)
        new = changed.any() and (model.oracles.calls > calls or before.clock > trial.at.clock)
        return Evaluation(
            after,
            top,
            called,
            changed,
            bool(new),
            standing_for * errors,
            standing_for * rises,
            unseen,
        )

    def complete(
        self, before: ModelAt, top: UpperModel, gap: float, extent: Floats, room: float
    ) -> Evaluation:
        """Call every block with no upper model here, unless samples raise the model by `room`."""
        model, setup, due = self.model, self.setup, np.isinf(top.values)
        distance = self._remoteness(before, extent)[0]
        called, sampled = np.zeros(len(due), dtype=bool), model.components.sampled
        if model.sampling:
            prices = np.where(setup.capped, setup.shares, setup.blocks.weight)
            limits = (
                room,
                -math.inf,
                NEGLIGIBLE * setup.tolerance(model.objective(before, before.model)),
            )
            called = self.sampler.call(before, top, due & sampled, self.waited, prices, limits)
        uncut = np.isinf(model.pool.reread(before).model) if model.sampling else due
        given_up = (due & sampled & ~called).any() and np.isfinite(before.model).all()
        if (rest := due & ~called & (uncut | ~sampled & (not given_up))).any():
            model.evaluate(np.flatnonzero(rest), before.x, top)
        after, prices = model.pool.reread(before), np.where(setup.capped, 1.0, setup.blocks.weight)
        changed = self._raised(before, after, prices, gap) | (after.excluded > 0)
        self._record(called | rest, changed, before, after, distance)
        news = not np.array_equal(after.model, before.model)
        return Evaluation(after, top, called | rest, changed, news, 0 * prices, 0 * prices)

    def _remoteness(self, at: ModelAt, extent: Floats) -> tuple[Floats, Floats]:
        """A lone block is always called, so it needs none."""
        return (
            upper.remoteness(self.model.pool, at, extent)
            if len(at.model) > 1
            else (np.ones(len(at.model)),) * 2
        )

    def _due(
        self, trial: TrialPoint, at: ModelAt, top: UpperModel, extent: Floats
    ) -> tuple[Bools, Floats]:
        """The blocks to call, and every block's distance from its nearest known point."""
        unanswered, (distance, slope) = np.isinf(top.values), self._remoteness(at, extent)
        if at is not trial.at:  # Borrowed cuts may already have undone the step.
            refused = (at.excluded > np.maximum(trial.at.excluded, 0)).any()
            undone = trial.prices @ at.rise(trial.at.model) > EARLY_NULL_STEP * trial.scale
            if refused or (undone and not trial.thorough):
                return np.zeros(len(distance), dtype=bool), distance
        if trial.thorough or len(distance) == 1:
            return unanswered, distance
        due = unanswered & self._in_doubt(trial, distance * slope)
        due &= self._awake(trial, due, distance)
        return unanswered if due.sum() >= NEARLY_ALL * unanswered.sum() else due, distance

    def _in_doubt(self, trial: TrialPoint, doubt: Floats) -> Bools:
        """The inner set's test. Membership has no degrees, so a constraint is always in doubt."""
        weight, shares = self.setup.blocks.weight, self.setup.shares
        restricted = (weight == 0) | np.isfinite(trial.at.excluded)
        return restricted | (doubt * weight > NEGLIGIBLE * trial.decrease * shares)

    def _awake(self, trial: TrialPoint, due: Bools, distance: Floats) -> Bools:
        awake = (self.waited >= self.back_off) | (distance > UNTESTED * self.tested)
        allowance = AWAKENING * trial.scale * self.setup.shares
        awake |= trial.prices * self.error_growth * distance**2 > allowance
        return awake if (awake & due).any() else due

    def _batches(self, due: Bools, whole: bool) -> list[Ints]:
        """Those that have waited longest come first."""
        chosen = np.flatnonzero(due)
        if whole or len(chosen) < 2 * self.batch:
            return [chosen] if len(chosen) else []
        chosen = chosen[np.argsort(-self.waited[chosen], kind="stable")]
        parts = np.split(chosen, self.batch * np.arange(1, len(chosen) // self.batch))
        return [np.sort(part) for part in parts]

    def _raised(self, before: ModelAt, after: ModelAt, prices: Floats, scale: float) -> Bools:
        first = np.isinf(before.model) & np.isfinite(after.model)
        return first | (prices * after.rise(before.model) > NEGLIGIBLE * scale * self.setup.shares)

    def _record(
        self, called: Bools, changed: Bools, before: ModelAt, after: ModelAt, distance: Floats
    ) -> None:
        self.waited = np.where(called, 0, self.waited + 1)
        if len(called) == 1:
            return
        rated = called & np.isfinite(before.model) & (distance > NO_DISTANCE)
        error = after.rise(before.model)[rated]
        error *= error > ROUNDING * np.abs(after.model[rated])
        self.error_growth[rated] = error / distance[rated] ** 2
        self.tested[rated] = np.where(changed, 0, np.maximum(self.tested, distance))[rated]
        longer = np.minimum(2 * self.back_off + 1, LONGEST_BACK_OFF)
        self.back_off = np.where(called, np.where(changed, 0, longer), self.back_off)
