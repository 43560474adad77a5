"""Checks of points and of rays, each row against the size of its own terms."""

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.certificates import CANCELLED, is_cancelled
from cvxdecomp.core.conic import ConicProgram

FEASIBLE = 1e-9  # The share of its terms by which a row may be missed.

# These steer the repair of a ray. No proof depends on them.
_PASSES = 6
_NOISE = 1e-9, 1e-6, 1e-3  # Shares of the largest entry below which an entry may be noise.


def is_feasible(
    problem: ConicProgram, x: Floats, sizes: Floats | None = None, slack: Floats | None = None
) -> bool:
    """Whether x is within its bounds, and meets each row to `FEASIBLE` of the row's terms.

    `sizes` stand in for |x| in the terms, as far as the bound on x's side allows. They help a row
    whose terms all vanish at x. `slack` is `problem.slack(x)`, if the caller has it.
    """
    if not (np.isfinite(x) & (problem.lower <= x) & (x <= problem.upper)).all():
        return False
    if not len(problem.limits):
        return True
    if sizes is not None:
        room = np.maximum(np.where(x >= 0, problem.upper, 0), np.where(x <= 0, -problem.lower, 0))
        sizes = np.minimum(sizes, room)
    terms = problem.entries.magnitudes(x if sizes is None else sizes) + np.abs(problem.levels)
    with np.errstate(all="ignore"):
        slack = problem.slack(x) if slack is None else slack
        return not problem.product.violated(slack, FEASIBLE * terms).any()


def is_ray(problem: ConicProgram, direction: Floats) -> bool:
    """Whether the objective falls without end along this direction, from any feasible point.

    The slopes of the cost, the squares and the rows along it are zero by `is_cancelled`.
    """
    cost, squares = problem.objective.cost, problem.objective.squares
    if not np.isfinite(direction).all() or (_receding(problem, direction) != direction).any():
        return False
    slope = cost @ direction
    if slope > 0 or is_cancelled(slope, np.abs(cost) @ np.abs(direction)):
        return False
    if squares:
        terms = squares.weight_entries.magnitudes(squares.entries.magnitudes(direction))
        pull = squares.pull(squares.entries.exactly(direction, 0 * squares.offset))
        if not is_cancelled(pull / 2, terms).all():
            return False
    return not _blocking(problem, direction).any()


def ray(problem: ConicProgram, direction: Floats, lengths: Floats | float = 1.0) -> Floats | None:
    """A direction near this one that passes `is_ray`, if one is found."""
    with np.errstate(all="ignore"):
        direction = _receding(problem, direction)
        shares = np.abs(direction) / lengths
        if not 0 < shares.max() < np.inf:
            return None
        direction, shares = direction / shares.max(), shares / shares.max()
        tried = None
        for noise in _NOISE:
            kept = shares > noise
            if tried != kept.sum() and (found := _repaired(problem, direction * kept)) is not None:
                return found
            tried = kept.sum()
    return None


def _repaired(problem: ConicProgram, direction: Floats) -> Floats | None:
    """Level the squares, and the rows in the way, by the least relative change."""
    product, squares = problem.product, problem.objective.squares
    level = product.zero.copy()
    for _ in range(_PASSES):
        if is_ray(problem, direction):
            return direction
        blocking = _blocking(problem, direction)
        slack = -problem.entries.times(direction)
        faint = np.abs(slack) <= _NOISE[-1] * problem.entries.magnitudes(direction)
        level |= blocking & (product.linear | faint)
        rows = problem.entries.rows(level)
        if squares:
            rows = rows.above(squares.weight_entries.compose(squares.entries))
        step = direction * rows.scaled(direction).least_norm(-rows.times(direction))
        if not step.any():
            return None
        moved = _receding(problem, direction + step)
        direction = moved * (np.abs(moved) > _NOISE[1] * np.abs(direction))
    return None


def _blocking(problem: ConicProgram, direction: Floats) -> Bools:
    slack = problem.entries.exactly(-direction, np.zeros(len(problem.limits)))
    return problem.product.violated(slack, CANCELLED * problem.entries.magnitudes(direction))


def _receding(problem: ConicProgram, direction: Floats) -> Floats:
    """The direction without its steps towards finite bounds."""
    return np.where(np.isinf(np.where(direction > 0, problem.upper, problem.lower)), direction, 0.0)
