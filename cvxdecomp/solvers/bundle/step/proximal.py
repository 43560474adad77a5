"""The proximal weight: raised by null steps and lowered by serious ones, after Kiwiel (1990)."""

import numpy as np

from cvxdecomp.core.arrays import TINY, Floats
from cvxdecomp.solvers.bundle.model.groups import flatten
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.step.evaluation import Evaluation
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.trial import TrialPoint

# Model errors are measured in predicted decreases.
WIDE = 16  # Cuts soon fill a block of fewer coordinates, so its errors need no caution,
WILD = 1.0, 3.0  # unless it reads most columns and they are this large, before and after a move.
EXACT, POOR = 1e-6, 1.5  # Below the first the cuts were right; above the second the step too long.
CAUTION = 0.4  # The part of the last model error that the proximal term would have predicted.
FIRST_SHORTENING = 10.0  # The most that a first weight shortens the step.
FIRST_RISE, MOST_RISE, MOST_FALL = 4.0, 2.0, 10.0  # In one round.
FELT = 0.05  # The least part of the decrease that the term charges after a poor step,
UNFELT = 0.01  # and a part that is as good as none.
LEVEL = 0.3  # A null step that promised more of the gap was hardly held back, as in a level method.
KINK = 1e-3  # New cuts that miss the centre by less of their error show a kink there.
FADING, NOTABLE = 0.7, 0.1  # Blocks less smooth may lose their matrix: such errors keep it felt.
EVEN_ROUNDS = 10.0  # The metric starts as if so many rounds had shown all columns alike,
MOST_TURN = 10.0  # and in one round a column counts as at most so many usual ones.
NO_STEP = 1e-200


class ProximalWeight:
    def __init__(self, model: BundleModel) -> None:
        self.feeds, self.wide = model.setup.groups.feeds, model.setup.blocks.sizes >= WIDE
        # One weight for all columns would hold a chain of blocks back in its flattest directions.
        self.broad = self.wide | (2 * model.setup.blocks.sizes >= self.feeds.sum())
        self.model, self.weight = model, 0.0
        self.turns = EVEN_ROUNDS * self.feeds  # Each column's part in the changes of slope so far.
        self.moved = False  # Until a first serious step, nothing says how long a step should be.

    def metric(self, region: Region) -> Floats:
        """Steps count relative to their boxes, and more in the columns whose slopes change more.

        That is the diagonal of AdaGrad (Duchi, Hazan and Singer, 2011), in any units.
        """
        return self.turns * (self.feeds.sum() / max(self.turns.sum(), TINY)) / _lengths(region) ** 2

    def learn(
        self,
        trial: TrialPoint,
        evaluation: Evaluation,
        origin: ModelAt,
        region: Region,
        serious: bool,
    ) -> None:
        if self.broad.any():
            self._note_turns(trial.prices * evaluation.called, origin, evaluation.at, region)
        squared = float(self.metric(region) @ (trial.at.x - origin.x) ** 2)
        if not squared > NO_STEP:
            return
        # After a null step, curvature that foresaw the error but let the step be is no excuse.
        errors = evaluation.model_errors if serious else evaluation.cut_errors
        error = float(errors[self.broad].sum())
        self.moved |= serious
        error = (
            error if error > WILD[self.moved] * trial.decrease else float(errors[self.wide].sum())
        )
        ratio, unit, weight = error / trial.decrease, trial.decrease / squared, self.weight
        fitted = 2 * CAUTION * ratio * unit
        if weight > unit and self.model.violations(self.model.pool.reread(origin)).any():
            self.weight = unit  # The feasibility cuts forced this step, and no weight shortens it.
        elif ratio < EXACT:
            self.weight = 0.0 if weight < UNFELT * unit else weight / MOST_FALL
        elif not serious and self._at_a_kink(trial, evaluation, origin):
            return  # A shorter step would be as wrong.
        elif not weight:
            self.weight = min(fitted, FIRST_SHORTENING * unit)
        elif serious:
            self.weight = weight * min(max(ratio, 1 / MOST_FALL), 1.0)
        elif not self.moved:
            self.weight = FIRST_RISE * weight
        elif ratio > POOR:
            self.weight = max(weight, min(fitted, max(MOST_RISE * weight, FELT * unit)))
        elif trial.decrease > LEVEL * trial.gap:
            self.weight = max(MOST_RISE * weight, FELT * unit)
        fading = self.wide & (self.model.curvature.smoothness < FADING)
        if evaluation.cut_errors[fading].sum() > NOTABLE * trial.decrease:
            self.weight = max(self.weight, FELT * unit)

    def hold_back(self, step: Floats, decrease: float, region: Region) -> None:
        """Make this step about the longest."""
        squared = float(self.metric(region) @ step**2)
        self.weight = max(self.weight, decrease / max(squared, NO_STEP))

    def _note_turns(self, prices: Floats, origin: ModelAt, there: ModelAt, region: Region) -> None:
        model, turns = self.model, []
        for table, old, new in zip(model.pool.tables, origin.readings, there.readings, strict=True):
            each = np.arange(len(old.active))
            turn = np.abs(table.slopes[each, new.active] - table.slopes[each, old.active])
            turns.append(prices[table.group.blocks, None] * turn)
        by_column = _lengths(region) * model.setup.groups.by_column(flatten(turns))
        if 0 < (total := by_column.sum()) < np.inf:
            self.turns += np.minimum(by_column / total * self.feeds.sum(), MOST_TURN)

    def _at_a_kink(self, trial: TrialPoint, evaluation: Evaluation, origin: ModelAt) -> bool:
        """Whether the new cuts have next to no linearization error at the centre."""
        called, there = evaluation.called, evaluation.at
        known = called & np.isfinite(origin.model) & np.isfinite(there.model)
        pairs = zip(origin.readings, there.readings, strict=True)
        heights = [own.heights[np.arange(len(new.active)), new.active] for own, new in pairs]
        misses = origin.model[known] - self.model.setup.groups.gather(heights)[known]
        rise = trial.prices @ (there.rise(trial.at.model) * called)
        return bool(trial.prices[known] @ np.maximum(misses, 0) < KINK * rise)


def _lengths(region: Region) -> Floats:
    """Free columns count alike, whatever the radius."""
    return np.where(region.columns, region.unit, region.extent)
