"""Random changes to the stabilized master's slope. They are seeded, and never enter a bound."""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.solvers.bundle.master.problem import MasterProblem
from cvxdecomp.solvers.bundle.model.groups import flatten
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.step.proximal import WIDE
from cvxdecomp.solvers.bundle.step.region import Region
from cvxdecomp.solvers.bundle.step.trial import TrialPoint

PULL = 0.1  # The part of the gap that the pull would charge for crossing the whole region.
SPREAD = 0.1  # Of the random point, as a part of each column's extent.
FOUND = 1e-3  # The point is found once the predicted decrease is this part of the tolerance,
LAGS = 0.25  # and the bound lags if the gap keeps this part of its size.
COST = 0.25  # The part of the tolerance that a step to one side costs.


class Tilts:
    def __init__(self, model: BundleModel) -> None:
        self.model, self.rng = model, np.random.default_rng(model.setup.settings.seed)
        sizes = model.setup.blocks.sizes
        self.narrow = bool(len(sizes) and sizes.max() < WIDE)
        self._queue: list[Floats] = []  # The tilts of the next rounds.

    def pulled(
        self, problem: MasterProblem, region: Region, gap: float, spread: float = SPREAD
    ) -> MasterProblem:
        """A faint pull to a random point moves the columns about which the cuts know nothing.

        Without it, a change travels along a chain of blocks at one link a round. A lone block has
        no such chain, and is pulled to the centre.
        """
        feeds, extent = self.model.setup.groups.feeds, region.extent
        proximal = PULL * gap / max(feeds.sum(), 1) * feeds / extent**2
        spread *= len(self.model.setup.blocks) > 1
        slope = proximal * spread * extent * self.rng.normal(size=len(extent))
        return replace(problem.tilted(slope), proximal=proximal)

    def tilted(self, problem: MasterProblem) -> MasterProblem:
        return problem.tilted(self._queue[-1]) if self._queue else problem

    def learn(self, trial: TrialPoint, shrinkage: float) -> None:
        """Once the point is found and only the bound lags, step to one side and then the other.

        Cuts on both sides of a narrow block's minimum prove what slopes near zero cannot, if
        rounding keeps them from vanishing.
        """
        if self._queue:
            self._queue.pop()
        elif self.narrow and trial.decrease < FOUND * trial.tolerance and shrinkage > LAGS:
            slope = self._random_slope(trial.prices, COST * trial.tolerance)
            self._queue = [-slope, slope]

    def _random_slope(self, prices: Floats, cost: float) -> Floats:
        """One that pushes the curved blocks off their minimum at about this cost."""
        groups, curvature = self.model.setup.groups, self.model.curvature
        pulls = [np.zeros(group.real.shape) for group in groups.all]
        for group, pull, places, metric in zip(
            groups.all, pulls, curvature.places, curvature.metrics, strict=True
        ):
            if metric:
                root = metric.scaled(prices[group.blocks[places]]).factors
                pull[places] = np.einsum(
                    "nk,nkd->nd", self.rng.choice([-1.0, 1.0], root.shape[:2]), root
                )
        return flatten(pulls) @ groups.matrix * np.sqrt(2 * cost / groups.matrix.shape[0])
