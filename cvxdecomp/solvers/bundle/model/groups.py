"""Blocks of similar size, padded to one width so that NumPy can treat them together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.entries import EPSILON, Entries
from cvxdecomp.core.program import Program


@dataclass(frozen=True)
class Group:
    blocks: Ints
    real: Bools  # (blocks, width): False on the padding.
    span: slice  # Of the padded arguments.

    @property
    def width(self) -> int:
        return self.real.shape[1]


class Groups:
    """Maps x to the padded arguments, one group after another."""

    def __init__(self, program: Program) -> None:
        blocks = program.blocks
        self.group_of = np.zeros(len(blocks), dtype=np.intp)
        self.place = np.zeros(len(blocks), dtype=np.intp)  # A block's index within its group.
        self.all: list[Group] = []
        size_class = np.ceil(np.log2(np.maximum(blocks.sizes, 2)))
        total = len(blocks.offset)
        entries, used = [np.zeros(0, dtype=np.intp)], 0
        for number, chosen in enumerate(np.unique(size_class)):
            members = np.flatnonzero(size_class == chosen)
            coordinates = np.arange(blocks.sizes[members].max())
            real = coordinates < blocks.sizes[members, None]
            entries.append(
                np.where(real, blocks.starts[members, None] + coordinates, total).ravel()
            )
            self.all.append(Group(members, real, slice(used, used + real.size)))
            self.group_of[members], self.place[members] = number, np.arange(len(members))
            used += real.size

        order, given = np.concatenate(entries), blocks.matrix
        starts = np.append(given.indptr, given.nnz)  # One empty row, for the padding.
        self.matrix = sp.csr_array((given.data, given.indices, starts), (total + 1, program.dim))
        self.matrix = self.matrix[order]
        self.matrix.eliminate_zeros()
        self.magnitudes = abs(self.matrix)
        self._transposed = self.magnitudes.T
        self._lengths: tuple[Floats | None, list[Floats]] = None, []  # For the last extent.
        self.offset = np.append(blocks.offset, 0.0)[order]
        self.feeds = np.zeros(program.dim, dtype=bool)  # The columns that some oracle reads.
        self.feeds[self.matrix.indices] = True
        single = np.diff(self.matrix.indptr).max(initial=0) <= 1 and not self.offset.any()
        self.exact = bool(single and (self.magnitudes.data == 1).all())  # No argument is rounded.

    def split(self, padded: Floats) -> list[Floats]:
        return [padded[group.span].reshape(group.real.shape) for group in self.all]

    def gather(self, per_group: Sequence[np.ndarray]) -> np.ndarray:
        """One array in block order, from one for each group."""
        if len(per_group) == 1:
            return per_group[0]
        gathered = np.zeros(len(self.place), dtype=per_group[0].dtype if per_group else float)
        for group, part in zip(self.all, per_group, strict=True):
            gathered[group.blocks] = part
        return gathered

    def arguments(self, x: Floats) -> list[Floats]:
        return self.split(self.matrix @ x + self.offset)

    def argument_errors(self, x: Floats) -> list[Floats]:
        """A bound on the rounding in `arguments`."""
        exact = Entries.of(self.matrix).exactly(x, self.offset)
        return self.split(
            np.abs(self.matrix @ x + self.offset - exact) + EPSILON / 2 * np.abs(exact)
        )

    def by_column(self, sizes: Floats) -> Floats:
        """The sizes of slopes in the columns, from their sizes in the padded arguments."""
        return self._transposed @ sizes

    def lengths(self, extent: Floats) -> list[Floats]:
        """A positive length for each coordinate of each block, from one for each column."""
        if self._lengths[0] is not extent:
            lengths = self.magnitudes @ extent
            self._lengths = extent, self.split(np.where(lengths > 0, lengths, 1.0))
        return self._lengths[1]


def flatten(tables: Sequence[np.ndarray]) -> Floats:
    if len(tables) == 1:
        return tables[0].ravel()
    return np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])


def widened(by_slot: Floats, shape: tuple[int, ...]) -> Floats:
    """With zeros for the slots that a table has gained since."""
    if by_slot.shape == shape:
        return by_slot
    table = np.zeros(shape)
    table[:, : by_slot.shape[1]] = by_slot
    return table
