"""The box that keeps the search finite where the model leaves a variable free."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.program import Program

WIDEST_BOX = 1e8  # Bounds further apart than this say nothing about where the answer is,
WIDEST_AMONG_PEERS = 1e4  # unless they are within this factor of the model's usual width.
FIRST_RADII = 1e-3, 1e4  # The least and the most, relative to the start's size.
TELLING = 10  # The first region lets the slopes gain so many tolerances.
LARGEST_RADIUS = 1e120  # Its square, times a slope, must not overflow.
CROWDED = 0.4  # A centre beyond this part of the radius makes the region grow,
GROWTH, FAST_GROWTH, LONG_CHASE = 10, 100, 4  # and faster after so many rounds in a row.


def unboxed(program: Program) -> Bools:
    width = program.upper - program.lower
    sensible = width < WIDEST_BOX
    if sensible.all() or not sensible.any():
        return ~sensible
    return ~(width < max(WIDEST_BOX, WIDEST_AMONG_PEERS * np.median(width[sensible])))


def first_guess(program: Program, start: Floats) -> Floats:
    """The user's values, or else the middle of the box, or the origin moved inside the bounds."""
    boxed = ~unboxed(program)
    guess = np.zeros(program.dim)
    guess[boxed] = (program.lower[boxed] + program.upper[boxed]) / 2
    guess[~boxed] = np.clip(0.0, program.lower[~boxed] + 1, program.upper[~boxed] - 1)
    return np.clip(np.where(np.isnan(start), guess, start), program.lower, program.upper)


@dataclass(frozen=True)
class Region:
    program: Program
    origin: Floats
    limit: float | None  # The user's radius, which is never exceeded.
    unboxed: Bools
    columns: Bools  # Those that the region confines.
    unit: float  # The start's size in those columns, and at least one.
    radius: float
    scale: Floats  # Each column's typical size: its box, or the largest that a centre has had.
    streak: int = 0  # Rounds in a row that ended with growth.

    @staticmethod
    def around(program: Program, feeds: Bools, origin: Floats, limit: float | None) -> "Region":
        loose, width = unboxed(program), program.upper - program.lower
        columns = loose & (feeds | program.declared if limit else feeds)
        unit = float(np.abs(origin[columns]).max(initial=1.0))
        scale = np.where(loose | (width == 0), np.maximum(np.abs(origin), 1.0), width)
        return Region(program, origin, limit, loose, columns, unit, limit or unit, scale)

    @cached_property
    def confines(self) -> bool:
        return bool(self.columns.any())

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        half = np.where(self.columns, self.radius, np.inf)
        return (
            np.maximum(self.program.lower, self.origin - half),
            np.minimum(self.program.upper, self.origin + half),
        )

    @property
    def hard_bounds(self) -> tuple[Floats, Floats]:
        """Those that the user set."""
        return self.bounds if self.limit else (self.program.lower, self.program.upper)

    @cached_property
    def extent(self) -> Floats:
        """A positive length for each column, in which to measure steps."""
        width = self.bounds[1] - self.bounds[0]
        return np.where(self.columns & (width > 0), width, self.scale)

    def gauge(self, x: Floats) -> float:
        """How far out x is: 1 on the boundary."""
        if not self.confines:
            return 0.0
        return float(np.abs(x - self.origin)[self.columns].max() / self.radius)

    def is_crowded_by(self, x: Floats) -> bool:
        return not self.limit and self.radius < LARGEST_RADIUS and self.gauge(x) > CROWDED

    def fitted(self, value: float, slopes: Floats, tolerance: float) -> "Region":
        """For the first step: no further than the slopes would take to use up the value.

        But far enough for them to matter, or the gap would close with nothing learned.
        """
        steepness = float(np.abs(slopes[self.columns]).sum())
        if self.limit or not steepness:
            return self
        most = min(abs(value) / steepness or self.radius, self.radius)
        radius = max(most, TELLING * tolerance / steepness) / self.unit
        return replace(self, radius=self.unit * min(max(radius, FIRST_RADII[0]), FIRST_RADII[1]))

    def widened(self, factor: float = 0.0) -> "Region":
        if self.limit or self.radius > LARGEST_RADIUS:
            return self
        return replace(self, radius=self.radius * max(GROWTH * factor, FAST_GROWTH))

    def following(self, x: Floats) -> "Region":
        """The region that has x well inside."""
        if not self.unboxed.any():
            return self
        scale = np.where(self.unboxed, np.maximum(self.scale, np.abs(x)), self.scale)
        if not self.is_crowded_by(x):
            return replace(self, scale=scale, streak=0)
        factor = max(self.gauge(x), 1.0) * (GROWTH if self.streak < LONG_CHASE else FAST_GROWTH)
        return replace(self, radius=self.radius * factor, scale=scale, streak=self.streak + 1)
