"""Calling blocks that share their cuts. A sample of them tells about the rest."""

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.model.upper import UpperModel

SAMPLE, LEAST_SAMPLE = 0.01, 4  # A first sample has this part of the calls, and at least so many.
GROWTH = 0.5  # Each later one has this part of those before it.


class Sampler:
    def __init__(self, model: BundleModel) -> None:
        self.model, components = model, model.components
        sizes = components.sizes[components.sampled]
        self.order = np.flatnonzero(components.sampled)
        if len(sizes):
            self.order = np.random.default_rng(model.setup.settings.seed).permutation(self.order)
            self.size = int(np.ceil(max(SAMPLE * sizes.sum(), LEAST_SAMPLE) / sizes.mean()))

    def call(
        self,
        at: ModelAt,
        top: UpperModel,
        due: Bools,
        waited: Ints,
        prices: Floats,
        limits: tuple[float, float, float],
        most: float = 1.0,
    ) -> Bools:
        """Call growing samples of the due blocks, longest uncalled first. Gives those called.

        `limits` are three amounts of the objective. It stops once the model has risen by the first,
        or once a sample suggests that the uncalled blocks' errors add up to less than the second.
        Cuts are borrowed unless they raise the model by less than the third. It also stops
        after the part `most` of the blocks.
        """
        (room, enough, negligible), before = limits, at
        called, waiting = np.zeros(len(due), dtype=bool), self.order[due[self.order]]
        waiting = waiting[np.argsort(-waited[waiting], kind="stable")]
        while len(waiting):
            size = max(self.size, int(GROWTH * called.sum()))
            batch, waiting = np.sort(waiting[:size]), waiting[size:]
            self.model.evaluate(batch, at.x, top)
            errors = prices[batch] * top.above(at.model, batch)
            called[batch], at = True, self.model.borrow(at, negligible)
            refused = np.isinf(top.values[batch]).any()
            if (
                refused
                or called.sum() >= most * len(self.order)
                or prices @ at.rise(before.model) > room
                or errors.mean() * len(waiting) < enough
            ):
                break
        return called
