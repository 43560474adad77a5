"""The program as the method sees it: blocks may be joined, and may answer for each other."""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.answers import Answers, Oracles
from cvxdecomp.core.arrays import Floats, Ints, segment_entries
from cvxdecomp.core.program import Program
from cvxdecomp.solvers.bundle.terms.aggregation import Aggregation
from cvxdecomp.solvers.bundle.terms.function import Function
from cvxdecomp.solvers.bundle.terms.inner_set import Corners

MANY = 32  # So many blocks on one function are a population, of which a sample tells.


class Components:
    """The blocks of `program` are the components. Each has one or more of the given blocks."""

    def __init__(self, given: Program, oracles: Oracles, seed: int) -> None:
        self.given, self.oracles, blocks = given, oracles, given.blocks
        shared = oracles.shared_functions()
        self.functions = [Function(each, blocks.sizes[each.blocks[0]], oracles) for each in shared]
        self.function_of = np.full(len(blocks), -1)
        sampled, scenarios = np.zeros((2, len(blocks)), dtype=bool)
        for number, function in enumerate(self.functions):
            self.function_of[function.blocks] = number
            family = function.family
            classes = (
                family.value_class if family else np.zeros(len(function.blocks), dtype=np.intp)
            )
            sampled[function.blocks] = np.bincount(classes)[classes] >= MANY
            scenarios[function.blocks] = family is not None
        sampled &= blocks.valued
        self.aggregation = Aggregation(
            blocks, np.where(sampled & scenarios, self.function_of, -1), np.random.default_rng(seed)
        )
        self.program = (
            replace(given, blocks=self.aggregation.blocks) if self.aggregation.joins else given
        )
        self.sampled = sampled[
            self.aggregation.leaders
        ]  # The components that stand for each other.
        self.scenarios = (sampled & scenarios)[self.aggregation.leaders]  # Those with a family.
        self.sizes = self.aggregation.counts  # The calls that each takes.
        if self.functions:
            self._learn(oracles.known())

    def known(self) -> Answers:
        """Every answer so far, oldest first."""
        return self.aggregation.complete(self.oracles.known())

    def ask(self, chosen: Ints, x: Floats) -> Answers:
        """Answer for these distinct, increasing components at x."""
        members, arguments = self.aggregation.members_of(chosen), self.program.blocks.arguments(x)
        if not self.functions:
            return self.aggregation.joined(self._call(members, arguments))
        pieces = self._pieces(members, arguments)
        waiting = np.concatenate(
            [members[:0], *(np.delete(blocks, ends) for _, _, blocks, _, _, ends in pieces)]
        )
        parts = [first := self._call(np.setdiff1d(members, waiting, assume_unique=True), arguments)]
        for function, slot, blocks, points, coordinates, ends in pieces:
            places = np.searchsorted(first.blocks, blocks[ends])
            inside, rest = ~first.outside[places], np.delete(np.arange(len(blocks)), ends)
            answered = Corners(
                coordinates[ends[inside]], (first.values + first.errors)[places[inside]]
            )
            if len(rest):
                parts.append(
                    function.infer(slot, answered, blocks[rest], points[rest], coordinates[rest])
                )
        if len(waiting):
            inferred = np.concatenate([part.blocks for part in parts[1:]])
            parts.append(self._call(np.setdiff1d(waiting, inferred), arguments))
            every = Answers.join(parts)
            first = every.select(np.argsort(every.blocks))
        return self.aggregation.joined(first)

    def borrow(self, x: Floats) -> list[Answers]:
        """Cuts at x that cost no call, each list entry for distinct components."""
        if not self.functions:
            return []
        aggregation, arguments = self.aggregation, self.program.blocks.arguments(x)
        every, lent = np.arange(len(aggregation.label)), []
        for function, blocks, points in self._by_function(every, arguments):
            for part in function.lend(blocks, points):
                labels = aggregation.label[part.blocks]
                if aggregation.joins and not part.outside[0]:  # A sum needs a cut of every member.
                    whole = np.bincount(labels)[labels] == aggregation.counts[labels]
                    whole &= function.family is not None or aggregation.counts[labels] == 1
                    part = part if whole.all() else part.select(np.flatnonzero(whole))
                if len(part):
                    lent.append(aggregation.joined(part))
        return lent

    def values(self, x: Floats, values: Floats) -> Floats:
        """The given blocks' values at x, from the components'."""
        if not self.aggregation.joins:
            return values
        every = np.arange(len(self.given.blocks))
        return self.aggregation.spread(
            values, self.oracles.find(every, self.given.blocks.arguments(x))
        )

    def _pieces(
        self, members: Ints, arguments: Floats
    ) -> list[tuple[Function, int, Ints, Floats, Floats, Ints]]:
        found = []
        for function, blocks, points in self._by_function(members, arguments):
            points = np.broadcast_to(points, (len(blocks), function.width))
            for slot, places, coordinates in function.pieces(blocks, points):
                ends = function.corners(slot, coordinates)
                found.append((function, slot, blocks[places], points[places], coordinates, ends))
        return found

    def _by_function(self, members: Ints, arguments: Floats) -> list[tuple[Function, Ints, Floats]]:
        """Each function's blocks among these, with a row for each one's point, or one for all."""
        found, starts = [], self.program.blocks.starts
        for function, places in self._split(members):
            labels, each = np.unique(self.aggregation.label[members[places]], return_inverse=True)
            points = arguments[starts[labels, None] + np.arange(function.width)]
            found.append(
                (
                    function,
                    members[places],
                    points[:1] if (points == points[0]).all() else points[each],
                )
            )
        return found

    def _split(self, blocks: Ints) -> list[tuple[Function, Ints]]:
        numbers = self.function_of[blocks]
        order = np.argsort(numbers, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        return [
            (self.functions[numbers[part[0]]], part)
            for part in parts
            if len(part) and numbers[part[0]] >= 0
        ]

    def _call(self, members: Ints, arguments: Floats) -> Answers:
        if self.aggregation.joins or len(members) < len(self.sizes):
            arguments = arguments[
                segment_entries(self.program.blocks.starts, self.aggregation.label[members])
            ]
        answers = self.oracles.ask(members, arguments)
        self._learn(answers)
        return answers

    def _learn(self, answers: Answers) -> None:
        for function, places in self._split(answers.blocks) if self.functions else ():
            function.learn(answers, places)
