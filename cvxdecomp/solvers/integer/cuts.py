"""The oracles' cuts that the master keeps, and the lower model that they give."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import Bools, Floats, Ints, segment_entries, segment_hashes, segment_sums
from cvxdecomp.core.entries import EPSILON, largest
from cvxdecomp.core.program import Blocks

IGNORED_BITS = 12  # Slopes that differ in only so many last bits are duplicates.


class CutRows(NamedTuple):
    """heights + slopes @ (x - origin) is at most the owner's value; or zero, if `outside`."""

    slopes: sp.csr_array
    heights: Floats
    owners: Ints
    outside: Bools

    def with_values(self, columns: Ints, width: int) -> sp.csr_array:
        """The slopes, with -1 in the column of each owner's value."""
        inside, (count, _), slopes = np.flatnonzero(~self.outside), self.slopes.shape, self.slopes
        own = np.ones(len(inside)), (inside, columns[self.owners[inside]])
        widened = sp.csr_array((slopes.data, slopes.indices, slopes.indptr), (count, width))
        return widened - sp.csr_array(own, (count, width))


class Cuts:
    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self._answers = blocks, Answers.join([])

    def add(self, answers: Answers, x: Floats) -> None:
        """Of parallel cuts, the one that is highest at x stays."""
        valued = self.blocks.valued[answers.blocks]
        useful = answers.select(np.flatnonzero(answers.outside | valued))
        every = Answers.join([self._answers, useful])
        words = (every.slopes + 0.0).view(np.uint64) >> np.uint64(IGNORED_BITS)
        kinds = (2 * every.blocks + every.outside).astype(np.uint64)
        keys = segment_hashes(words, every.starts) + kinds
        order = np.argsort(-heights(self.blocks, every, x), kind="stable")
        self._answers = every.select(np.sort(order[np.unique(keys[order], return_index=True)[1]]))

    def model(self, x: Floats) -> Floats:
        """A lower bound on each component's value at x."""
        cuts, floor = self._answers, self.blocks.floor
        own = np.where(cuts.outside, -np.inf, heights(self.blocks, cuts, x))
        return np.maximum(floor, largest(cuts.blocks, own, len(floor), -np.inf))

    def refuse(self, x: Floats) -> bool:
        """Whether x is beyond a feasibility cut."""
        cuts = self._answers.select(np.flatnonzero(self._answers.outside))
        return bool((heights(self.blocks, cuts, x) > 0).any())

    def rows(self, origin: Floats) -> CutRows:
        cuts, blocks = self._answers, self.blocks
        entries = segment_entries(blocks.starts, cuts.blocks)
        slopes = sp.csr_array((cuts.slopes, entries, cuts.starts), (len(cuts), len(blocks.offset)))
        slopes = sp.csr_array(slopes @ blocks.matrix)
        return CutRows(slopes, heights(blocks, cuts, origin), cuts.blocks, cuts.outside)


def heights(blocks: Blocks, cuts: Answers, x: Floats) -> Floats:
    """Each cut at x, lowered by its error. A feasibility cut's height is its violation."""
    arguments = blocks.arguments(x)[segment_entries(blocks.starts, cuts.blocks)]
    sizes = np.diff(cuts.starts)
    products = cuts.slopes * (arguments - cuts.points * ~cuts.outside.repeat(sizes))
    values = np.where(cuts.outside, -cuts.values, cuts.values)
    spread = segment_sums(np.abs(products), cuts.starts)
    rounding = (cuts.precision / 2 + EPSILON) * (np.abs(values) + spread) + sizes * EPSILON * spread
    return values + segment_sums(products, cuts.starts) - cuts.errors - rounding
