"""A conic problem restated for Clarabel, whose tolerances suppose that everything is about 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxdecomp.backends.clarabel import ConicProblem
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.entries import Entries, largest, sums
from cvxdecomp.core.feasibility import FEASIBLE
from cvxdecomp.core.program import Cones

FAR = 1e6  # A limit this many lengths away is left out.
NOISE = 1e-7  # A share of its length below which a coordinate of Clarabel's answer means nothing.
_SWEEPS = 6  # How many rows away a known size is passed on.
_PLAUSIBLE = 1e8, 1e15  # Slack limits suggest lengths in this order. Larger ones mean "no limit".


class Frame(NamedTuple):
    """x = origin + lengths * (Clarabel's x)."""

    origin: Floats
    lengths: Floats


class Scaled:
    """The problem in a frame, without its fixed columns and its far limits and bounds."""

    def __init__(self, problem: ConicProgram, frame: Frame, weight: float = 1.0) -> None:
        """The objective's steepest slope becomes `weight`."""
        product, squares = problem.product, problem.objective.squares
        self._origin = origin = problem.clip(frame.origin)
        self._moving = moving = problem.lower < problem.upper
        self._lengths = lengths = np.minimum(frame.lengths, problem.upper - problem.lower)
        entries, slack = problem.entries.scaled(lengths), problem.slack(origin)
        spans = largest(entries.row, np.abs(entries.value), product.size)
        kept = ~product.nonneg | (slack <= FAR * spans)
        if not spans.all():  # Scaled up, the rounding in a row that cannot move would refute it.
            terms = problem.entries.magnitudes(origin) + np.abs(problem.levels)
            kept &= (spans > 0) | ~product.linear | (np.abs(slack) > FEASIBLE * terms)
        at, cones = 0, []
        for group in problem.cones:
            zero, nonneg = kept[at : at + group.zero], kept[at + group.zero :][: group.nonneg]
            cones.append(replace(group, zero=int(zero.sum()), nonneg=int(nonneg.sum())))
            # A second-order cone of size 1 keeps its place.
            kept[at + group.zero + group.nonneg : (at := at + group.size)] = True
        self._map = product.balanced(np.maximum(spans, np.abs(slack)))
        if len(product.pairs):
            self._map = product.unrotation.products(self._map)
        self._map = self._map.rows(kept)

        room = np.array([problem.upper - origin, origin - problem.lower])
        sides, near = (moving & (room <= FAR * lengths)).nonzero()
        room = room[sides, near] / lengths[near]
        size = np.maximum(room, 1.0)
        bounds = Entries(
            np.arange(len(near)), near, (1 - 2 * sides) / size, (len(near), problem.dim)
        )

        cost = problem.objective.gradient(origin) * lengths
        hessian = Entries(near[:0], near[:0], cost[:0], (problem.dim, problem.dim))
        if squares:
            hessian = squares.hessian.scaled(lengths).T.scaled(lengths)
        curvature = np.abs(hessian.value).max(initial=0.0)
        self.unit = (max(np.abs(cost).max(initial=0.0), curvature / FAR) or 1.0) / weight
        if product.polyhedral:
            rows = entries.rows(kept).T.scaled(self._map.value).T.above(bounds)
        else:
            rows = self._map.products(entries).above(bounds)
        if not moving.all():
            rows, hessian = rows.T.rows(moving).T, hessian.rows(moving).T.rows(moving).T
        self.problem = ConicProblem(
            hessian._replace(value=hessian.value / self.unit),
            cost[moving] / self.unit,
            rows,
            np.concatenate([self._map.times(slack), room / size]),
            [*cones, Cones(nonneg=len(near))],
        )

    def direction(self, x: Floats) -> Floats:
        step = np.zeros(len(self._origin))
        step[self._moving] = x
        return step * self._lengths

    def point(self, x: Floats) -> Floats:
        return self._origin + self.direction(x)

    def multipliers(self, duals: Floats) -> Floats:
        """Those of the rotated rows."""
        return self.unit * self._map.T.times(duals)


def end_of(problem: ConicProgram, frame: Frame, direction: Floats) -> Floats:
    """Where a direction that is no ray meets a limit that was left out, or turns upwards."""
    squares = problem.objective.squares
    direction = direction / (np.abs(direction) / frame.lengths).max()
    direction[np.abs(direction) < NOISE * frame.lengths] = 0.0
    rates = problem.entries.times(direction) * problem.product.nonneg
    ends = np.where(direction > 0, problem.upper, problem.lower)
    steps = [problem.slack(frame.origin) / rates, (ends - frame.origin) / direction]
    if squares:
        slope = problem.objective.gradient(frame.origin) @ direction
        steps.append(np.array([-slope / (direction @ squares.hessian.times(direction))]))
    every = np.concatenate(steps)
    step = every[every > FAR].min(initial=np.inf)
    return frame.origin + direction * (step if step < np.inf else FAR)


@np.errstate(all="ignore")
def typical_lengths(problem: ConicProgram, origin: Floats, known: Floats | None = None) -> Floats:
    """A guess at how far each column will move from the origin, where `known` is zero.

    Sizes spread from the data through the rows that tie the columns together, so that they change
    with the units. What forces a move comes first, since a slack limit may be idle.
    """
    product, objective, squares = problem.product, problem.objective, problem.objective.squares
    entries, slack = problem.entries, problem.levels - problem.entries.times(origin)
    forcing = np.where(product.zero, True, slack < 0)
    forcing[product.tails] = True
    if squares:
        entries = entries.above(squares.entries)
        slack = np.concatenate([slack, squares.entries.times(origin) + squares.offset])
        forcing = np.concatenate([forcing, np.ones(len(squares.offset), dtype=bool)])
    row, column, value, (count, dim) = entries
    value, sizes = np.abs(value), np.abs(slack)
    sizes[sizes <= FEASIBLE * entries.magnitudes(origin)] = 0.0  # Rounding suggests nothing.
    constant = np.bincount(row, minlength=count) == 0
    lengths = np.zeros(dim) if known is None else known.copy()

    inferences: list[Callable[[Floats], None]] = [lambda sizes: None]
    if not product.polyhedral:
        inferences += [product.complete, partial(product.guess, constant=constant[: product.size])]

    def spread(seeds: Floats) -> bool:
        for _ in range(_SWEEPS):
            if lengths.all():
                break
            rows = np.maximum(seeds, largest(row, value * lengths[column], count))
            # The surer source first: in a tower of cones, the next sweep may make a guess needless.
            for infer in inferences:
                infer(rows[: product.size])
                if (told := (rows[row] > 0) & (lengths[column] == 0)).any():
                    break
            if not told.any():
                break
            votes = np.bincount(column[told], minlength=dim)
            logs = sums(column[told], np.log(rows[row[told]] / value[told]), dim)
            lengths[votes > 0] = np.exp(logs[votes > 0] / votes[votes > 0])
        return bool(lengths.all())

    def offer(guesses: Floats) -> None:
        taken = (lengths == 0) & np.isfinite(guesses)
        lengths[taken] = guesses[taken]

    if spread(sizes * (forcing | constant)):
        return lengths
    offer(np.abs(origin))
    if squares:
        offer(np.abs(objective.cost) / squares.hessian.diagonal())
    rooms = np.array([origin - problem.lower, problem.upper - origin])
    room = np.where(rooms > 0, rooms, np.inf).min(axis=0)
    for most in _PLAUSIBLE:
        if spread(sizes * (forcing | constant | (sizes < most))):
            return lengths
        offer(np.where(room < most, room, 0.0))
    spread(sizes * constant)
    offer((np.abs(objective.cost * lengths).max() or 1.0) / np.abs(objective.cost))
    spread(sizes * constant)
    offer(np.ones(dim))
    return lengths
