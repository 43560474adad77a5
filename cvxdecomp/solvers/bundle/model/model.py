"""The cuts and the curvature together, and the estimates that need both."""

import time

import numpy as np

from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import Floats, Ints, segment_entries, segment_sums
from cvxdecomp.errors import Overflow
from cvxdecomp.solvers.bundle.model.curvature import Curvature
from cvxdecomp.solvers.bundle.model.pool import CutPool, ModelAt
from cvxdecomp.solvers.bundle.model.table import LOWER
from cvxdecomp.solvers.bundle.model.upper import UpperModel
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.terms.components import Components

HUGE = 1e120  # A master squares slopes, so an answer beyond this has overflowed already.


class BundleModel:
    """Only `evaluate` and `borrow` add cuts; every other method is a query."""

    def __init__(self, setup: Setup, components: Components) -> None:
        self.setup, self.components, self.oracles = setup, components, components.oracles
        self.pool = CutPool(setup.blocks, setup.groups, components.scenarios)
        self.pool.load(_usable(components.known()))
        self.curvature = Curvature(self.pool)
        self.warm = self.pool.clock > 0
        self.sampling = bool(components.sampled.any())
        self.seconds_per_call = 0.0

    def evaluate(self, chosen: Ints, x: Floats, upper: UpperModel) -> None:
        """Call these blocks at x, and enter their answers in the pool and in `upper`."""
        began, calls = time.monotonic(), self.oracles.calls
        answers = self.components.ask(chosen, x)
        if made := self.oracles.calls - calls:
            self.seconds_per_call = (time.monotonic() - began) / made
        usable = _usable(answers)
        self.pool.add(usable)
        if usable is not answers:
            raise Overflow(f"An oracle returned a value or a slope beyond {HUGE:.0e}. Rescale it.")
        upper.record(answers)

    def borrow(self, at: ModelAt, negligible: float) -> ModelAt:
        """Add cuts that cost no call, where they raise the model here by their share of this."""
        if not self.components.functions:
            return at
        at, setup = self.pool.reread(at), self.setup
        for cuts in self.components.borrow(at.x):
            arguments = setup.blocks.arguments(at.x)[
                segment_entries(setup.blocks.starts, cuts.blocks)
            ]
            if cuts.outside[0]:
                violations = segment_sums(cuts.slopes * arguments, cuts.starts) - cuts.values
                lengths = np.sqrt(segment_sums(cuts.slopes**2, cuts.starts))
                useful = violations > 2 * np.maximum(at.excluded[cuts.blocks], 0) * lengths
            else:
                travel = segment_sums(cuts.slopes * (arguments - cuts.points), cuts.starts)
                rise = cuts.values + travel - 2 * cuts.errors - at.model[cuts.blocks]
                prices = np.where(setup.capped, setup.shares, setup.blocks.weight)[cuts.blocks]
                useful = prices > 0
                useful[useful] = (
                    rise[useful] * prices[useful] > negligible * setup.shares[cuts.blocks[useful]]
                )
            if useful.any():
                self.pool.add(_usable(cuts.select(np.flatnonzero(useful))), LOWER)
        return self.pool.reread(at)

    def at(self, x: Floats) -> ModelAt:
        return self.pool.read(x, self.setup.program.closed_form(x))

    def objective(self, at: ModelAt, values: Floats) -> float:
        """The objective with these values for the blocks, leaving out any that has none yet."""
        known = np.where(np.isfinite(values), values, 0.0)
        return at.closed_form + float(self.setup.blocks.weight @ known)

    def estimate(self, at: ModelAt) -> float:
        return self.objective(at, self.curvature.guess(at))

    def violations(self, at: ModelAt) -> Floats:
        """Two rows, in two units: each block's height above its cap, and its distance outside."""
        setup, violations = self.setup, np.zeros((2, len(at.model)))
        violations[1] = at.excluded
        if setup.any_capped:
            over = self.curvature.guess(at) + 2 * self.pool.errors
            over -= setup.with_caps_raised(at.x)[setup.blocks.epigraph]
            violations[0] = np.where(setup.capped, over, 0.0)
        return np.maximum(violations, 0.0)


def _usable(answers: Answers) -> Answers:
    slopes, values = answers.slopes, np.abs(answers.values)
    if max(slopes.max(initial=0.0), -slopes.min(initial=0.0), values.max(initial=0.0)) < HUGE:
        return answers
    steepest = np.maximum.reduceat(np.abs(slopes), answers.starts[:-1])
    return answers.select(np.flatnonzero(np.maximum(steepest, values) < HUGE))
