"""How far to move feasibility cuts in. A point on their boundary is seldom a member."""

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt

BUDGET = 0.3  # The part of the gap that the margins may cost,
HORIZON = 3  # or of so many predicted decreases if that is less.
FADING = 0.5, 0.1  # Of old violations: after another, and after none, so that a vertex is reached.
ATTEMPTS = 1, 0.1, 0.01  # Parts of the margins, for a feasible set that is thin or flat.


class Margins:
    """A block's margin follows its recent violation."""

    def __init__(self, model: BundleModel) -> None:
        self.model = model
        self.violations = np.zeros((2, len(model.setup.blocks)))
        self.widest = np.full_like(self.violations, np.inf)  # What the set may have room for.

    @property
    def needed(self) -> bool:
        return bool(self.violations.any())

    def note(self, at: ModelAt) -> None:
        if self.model.pool.refusals or self.model.setup.any_capped:
            latest = self.model.violations(at)
            fading = FADING[0] if latest.any() else FADING[1]
            self.violations = np.where(latest > 0, latest, fading * self.violations)

    def attempts(
        self, penalties: Floats, gap: float, expected: float, tolerance: float
    ) -> list[Floats]:
        """Narrower and narrower margins."""
        if not self.needed:
            return []
        margins = np.minimum(self.violations, self.widest)
        cost = float(np.vdot(penalties, margins)) / 2
        budget = BUDGET * max(min(gap, HORIZON * expected), tolerance)
        return [part * margins * (1.0 if cost <= budget else budget / cost) for part in ATTEMPTS]

    def failed(self, margins: Floats) -> None:
        self.widest = np.where(margins > 0, ATTEMPTS[1] * margins, self.widest)
