"""Sums of blocks that the master treats as one, so that its size does not follow their number.

Partial aggregation of cuts is from Trukhanov, Ntaimo and Schaefer (2010). Only weighted blocks with
the very same argument are joined. Their component is their weighted mean, at their total weight.
"""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import (
    Floats,
    Ints,
    segment_entries,
    segment_hashes,
    segment_sums,
    starts_of,
)
from cvxdecomp.core.entries import EPSILON, sums
from cvxdecomp.core.program import Blocks

# A Newton step on k cuts in c columns costs min(k, c)^2 max(k, c), and a component keeps about
# `CUTS` cuts. Blocks on one argument stay apart while that costs at most so much for each call;
STEP_PER_CALL, CUTS = 2.5e6, 8
WIDE_COMPONENTS = 3  # beyond it, they make so many components, since each adds a cut a round.
SHARING_COMPONENTS = 32  # Borrowed cuts make up for joining, so blocks that share need no more.


class Aggregation:
    def __init__(self, blocks: Blocks, sharing: Ints, rng: np.random.Generator) -> None:
        """`sharing` numbers the sets of blocks that borrow each other's cuts; -1 for none."""
        self.given = self.blocks = blocks
        leader = _leaders(blocks, sharing, rng)
        self.leaders, self.label = np.unique(
            leader, return_inverse=True
        )  # A component for each block.
        self.joins = len(self.leaders) < len(blocks)
        self.members = np.argsort(self.label, kind="stable")
        self.starts = starts_of(np.bincount(self.label))  # Of each component's members.
        self.counts = np.diff(self.starts)
        if not self.joins:
            return
        weight = sums(self.label, blocks.weight, 0)
        alone = self.counts[self.label] == 1
        self.share = np.divide(
            blocks.weight, weight[self.label], out=np.ones(len(blocks)), where=~alone
        )
        entries = segment_entries(blocks.starts, self.leaders)
        self.blocks = Blocks(
            matrix=blocks.matrix[entries],
            offset=blocks.offset[entries],
            starts=starts_of(blocks.sizes[self.leaders]),
            weight=weight,
            epigraph=blocks.epigraph[self.leaders],
            floor=sums(self.label, self.share * blocks.floor, 0),
            lipschitz=np.where(self.counts == 1, blocks.lipschitz[self.leaders], np.inf),
        )

    def members_of(self, components: Ints) -> Ints:
        """In increasing order."""
        if not self.joins:
            return components
        return np.sort(self.members[segment_entries(self.starts, components)])

    def joined(self, answers: Answers, groups: Ints | None = None) -> Answers:
        """One answer for each group of answers: a component's members, all at one point.

        The groups are the components unless given. A group with members outside their domains gets
        the deepest of their feasibility cuts.
        """
        if not self.joins:
            return answers
        labels = self.label[answers.blocks]
        _, first, group = np.unique(labels if groups is None else groups, True, True)
        share, count = self.share[answers.blocks], len(first)
        if answers.outside.any():
            products = segment_sums(answers.slopes * answers.points, answers.starts)
            lengths = np.sqrt(segment_sums(answers.slopes**2, answers.starts))
            depth = (products - answers.values) / np.where(lengths > 0, lengths, EPSILON)
            order = np.lexsort((np.where(answers.outside, depth, -np.inf), group))
            first = order[np.cumsum(np.bincount(group)) - 1]
            share = np.where(
                answers.outside[first][group], np.arange(len(group)) == first[group], share
            )
        leading, sizes = answers.select(first), np.diff(answers.starts)
        targets = segment_entries(leading.starts, group)
        values = sums(group, share * answers.values, count)
        summed = (self.counts[labels] > 1) * (
            self.counts[labels] + 3
        ) * EPSILON / 2 + answers.precision / 2
        errors = share * (
            answers.errors + summed * (self.counts[labels] > 1) * np.abs(answers.values)
        )
        precision = np.zeros(count)
        np.maximum.at(precision, group, answers.precision)
        return replace(
            leading,
            blocks=labels[first],
            slopes=sums(targets, answers.slopes * share.repeat(sizes), len(leading.slopes)),
            values=values,
            errors=sums(group, errors, count),
            precision=precision,
        )

    def complete(self, answers: Answers) -> Answers:
        """The components' answers among any of the blocks', oldest first."""
        if not (self.joins and len(answers)):
            return answers
        questions = segment_hashes(answers.points.view(np.uint64), answers.starts)
        labels = self.label[answers.blocks]
        _, distinct = np.unique(
            [questions, answers.blocks.astype(np.uint64)], axis=1, return_index=True
        )
        distinct.sort()
        keys = questions[distinct] + labels[distinct].astype(np.uint64)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        whole = np.bincount(group) == self.counts[labels[distinct[first]]]
        whole |= np.bincount(group, answers.outside[distinct]) > 0
        kept = whole[group]
        return (
            self.joined(answers.select(distinct[kept]), first[group[kept]])
            if kept.any()
            else Answers.join([])
        )

    def spread(self, values: Floats, answered: Answers) -> Floats:
        """Each block's value, given its component's. Unanswered members split what is left."""
        if not self.joins:
            return values
        known, each = np.zeros(len(self.label), dtype=bool), np.zeros(len(self.label))
        known[answered.blocks], each[answered.blocks] = True, answered.values
        left = values - np.bincount(self.label, self.share * each)
        shares = np.bincount(self.label, self.share * ~known)
        return np.where(known, each, (left / np.where(shares > 0, shares, 1.0))[self.label])


def _leaders(blocks: Blocks, sharing: Ints, rng: np.random.Generator) -> Ints:
    """For each block, the first block of its component."""
    leader, sizes = np.arange(len(blocks)), blocks.sizes
    candidates = (blocks.weight > 0) & ((sharing >= 0) | (CUTS * sizes**2.0 > STEP_PER_CALL / 4))
    if candidates.sum() < 2:
        return leader
    matrix = blocks.matrix
    entries = matrix.data.view(np.uint64) + matrix.indices.astype(np.uint64)
    rows = segment_hashes(entries, matrix.indptr) + blocks.offset.view(np.uint64)
    keys = segment_hashes(rows, blocks.starts) + (sharing + 1).astype(np.uint64)
    chosen = np.flatnonzero(candidates)
    _, same, counts = np.unique(keys[chosen], return_inverse=True, return_counts=True)
    order = chosen[np.argsort(same, kind="stable")]
    ends = np.cumsum(counts)
    for end, count in zip(ends[counts > 1], counts[counts > 1], strict=True):
        members = order[end - count : end]
        width, cuts = float(sizes[members[0]]), float(CUTS * count)
        parts = SHARING_COMPONENTS if sharing[members[0]] >= 0 else count
        if min(cuts, width) ** 2 * max(cuts, width) > STEP_PER_CALL * count:
            parts = WIDE_COMPONENTS
        if parts < count:
            # At random, so that any few components are a fair sample.
            for part in np.array_split(rng.permutation(members), parts):
                leader[part] = part.min()
    return leader
