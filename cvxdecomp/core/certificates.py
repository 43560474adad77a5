"""Lower bounds and proofs of infeasibility by weak duality, from multipliers of any quality.

For z in the dual cone and any w, the Lagrangian

    cost' x + constant + (2 w' W y - w' W w) + z' (rows @ x - limits),   y = matrix @ x + offset,

is affine in x, and lies below the objective at every feasible point. The bound is its least value
over the variables' bounds. With no objective, a positive bound shows that no point is feasible.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.entries import EPSILON, Entries, largest, total
from cvxdecomp.core.objective import Objective

CANCELLED = 1e-12
LEVERAGE = 1e6  # How far the constraints' forces may exceed the objective's, and still count.

# These steer the polish. No proof depends on them.
_PASSES = 8
_NOISE = 1e-6  # A share of its terms, or of its last value, below which a number should be zero.
_ROUNDED = 1e-14
_DISTANT = 1e3  # A bound this many lengths away is not what holds a column.


def is_cancelled(slopes: Floats, terms: Floats) -> Bools:
    """The one rule for when a slope is zero. `terms` sums the magnitudes of the slopes in it.

    A proof that uses it is exact for costs and coefficients changed by a relative `CANCELLED`.
    """
    return np.abs(slopes) <= CANCELLED * terms


def counted_terms(objective: Floats, constraints: Floats, lengths: Floats) -> Floats:
    """The terms of the Lagrangian's slopes, from the magnitudes of its two parts.

    Opposite rows cancel whatever their multipliers, and huge ones would make any slope look zero.
    """
    most, force = LEVERAGE * float(objective @ lengths), float(constraints @ lengths)
    return objective + constraints * (most / force if 0 < most < force else 1.0)


def drops(
    slopes: Floats, terms: Floats, x: Floats, lower: Floats, upper: Floats, away: Floats | float = 0
) -> Floats:
    """How far each column can lower an affine function from its value at x, within the bounds.

    Changing the data to cancel a slope also moves the value at a minimizer, by the slope times
    that point. It may be so far `away` from x.
    """
    room = np.where(slopes > 0, x - lower, upper - x)
    size = np.abs(x) + away
    return np.abs(slopes) * np.where(is_cancelled(slopes, terms), np.minimum(room, size), room)


class Proof(NamedTuple):
    bound: float  # -inf if a slope points along a direction that nothing bounds.
    multipliers: Floats  # Of the rows, in the dual cones.
    slopes: Floats  # Of the Lagrangian. Their negatives are the multipliers of the bounds.
    terms: Floats  # For `is_cancelled`.
    rotated: Floats  # The multipliers of `entries`. Rotating back would lose the small ones.


def lower_bound(
    problem: ConicProgram,
    x: Floats,
    multipliers: Floats,
    *,
    tolerance: float = 0.0,
    lengths: Floats | None = None,
    rotated: bool = False,
    slack: Floats | None = None,
) -> Proof:
    """The best bound from these multipliers and from their polished forms.

    x is any finite point, best a near minimizer. The polish stops once the slopes that remain cost
    no more than `tolerance`. It tells near bounds from distant ones by the columns' typical
    `lengths`. `rotated` says that the multipliers are those of `problem.entries`. `slack` is
    `problem.slack(x)`, if x is within its bounds and the caller has it.
    """
    with np.errstate(all="ignore"):
        lagrangian = _Lagrangian(problem, x, lengths, slack)
        best = lagrangian.best(multipliers, rotated, tolerance, math.inf)
        return lagrangian.proof(lagrangian.tightened(best, tolerance))


def refutation(
    problem: ConicProgram,
    multipliers: Floats,
    *,
    lengths: Floats | None = None,
    rotated: bool = False,
) -> Proof | None:
    """A Farkas certificate made from these multipliers, if they give one.

    Its bound is positive, and stays so if the limits and bounds change by a relative `CANCELLED`.
    Every feasible point would have multipliers' (rows @ x - limits) <= 0.
    """
    nothing = np.zeros(problem.dim)
    with np.errstate(all="ignore"):
        lagrangian = _Lagrangian(problem.changed(objective=Objective(nothing)), nothing, lengths)
        size = np.abs(multipliers).max(initial=0.0)
        best = lagrangian.best(multipliers / size, rotated, 0.0, 0.0)
        corner = np.where(best.slopes > 0, problem.lower, problem.upper)
        corner[is_cancelled(best.slopes, best.terms)] = 0.0
        data = np.abs(best.z) @ np.abs(problem.levels) + np.abs(best.slopes) @ np.abs(corner)
    return lagrangian.proof(best) if best.bound > CANCELLED * data else None


class _Trial(NamedTuple):
    bound: float
    z: Floats
    w: Floats
    slopes: Floats
    terms: Floats
    drops: Floats


class _Lagrangian:
    """The Lagrangian of one problem around one point, as its multipliers vary."""

    def __init__(
        self, problem: ConicProgram, x: Floats, lengths: Floats | None, slack: Floats | None = None
    ) -> None:
        self._problem, self._squares = problem, problem.objective.squares
        self._x = x = problem.clip(x)
        self._lengths = np.maximum(np.abs(x), 1.0 if lengths is None else lengths)
        self._below, self._above = x - problem.lower, problem.upper - x
        self._slack = problem.slack(x) if slack is None else slack
        self._affine = problem.objective.affine(x)
        self._y = self._squares.arguments(x) if self._squares else np.zeros(0)
        rows = problem.entries.above(self._squares.entries) if self._squares else problem.entries
        self._columns = rows.T

    def proof(self, trial: _Trial) -> Proof:
        multipliers = self._problem.product.rotation.times(trial.z)
        return Proof(trial.bound, multipliers, trial.slopes, trial.terms, trial.z)

    def best(self, z: Floats, rotated: bool, tolerance: float, enough: float) -> _Trial:
        product = self._problem.product
        first = self._trial(z if rotated else product.unrotation.times(z), self._y)
        if first.drops.sum() <= tolerance or first.bound > enough:
            return first
        # An interior point gives some weight to every row, and with it a slope to a flat optimum.
        idle = self._idle(first.z)
        best = first
        for start in [self._trial(first.z * ~idle, first.w), first] if idle.any() else [first]:
            trial, done = self._polished(start, tolerance)
            best = max(best, trial, key=lambda each: each.bound)
            # Dropping a row that mattered leaves the slopes cancelled, but the value lower.
            lost = (first.bound if start is first else self._at_x(first)) - trial.bound
            if best.bound > enough or (done and lost <= tolerance + self._held(first)):
                break
        return best

    def tightened(self, trial: _Trial, tolerance: float) -> _Trial:
        """If x is a minimizer, even a near bound holds no column that is clear of it."""
        if trial.drops.sum() <= tolerance:
            return trial
        room = np.where(trial.slopes > 0, self._below, self._above)
        clear = (room > self._lengths / _DISTANT) & ~self._astray(trial)
        if trial.drops[clear].sum() <= tolerance:
            return trial
        return self._polished(trial, tolerance, clear)[0]

    def _trial(self, z: Floats, w: Floats) -> _Trial:
        problem, squares = self._problem, self._squares
        z, cost = problem.product.into_dual(z), problem.objective.cost
        pull = size = w
        if squares:
            pull = squares.pull(w)
            # The second is |pull| at its largest for this w' W w, so that the part of w that W
            # annihilates, however large, loosens nothing.
            size = np.sqrt(2 * squares.diagonal * abs(w @ pull))
            size = np.minimum(2 * squares.weight_entries.magnitudes(w), size)
        slopes = self._columns.exactly(np.concatenate([z, pull]), cost)
        own = np.abs(cost) + squares.entries.T.magnitudes(size) if squares else np.abs(cost)
        held = self._columns.magnitudes(np.concatenate([z, np.zeros_like(size)]))
        terms = counted_terms(own, held, self._lengths)
        lost = drops(slopes, terms, self._x, problem.lower, problem.upper)
        parts = np.concatenate([[self._affine], pull * (self._y - w / 2), -z * self._slack, -lost])
        # A part has been rounded at most four times, by half an epsilon each, and y once.
        bound = total(parts) - EPSILON * float(2 * np.abs(parts).sum() + abs(pull) @ abs(self._y))
        return _Trial(bound if math.isfinite(bound) else -math.inf, z, w, slopes, terms, lost)

    def _at_x(self, trial: _Trial) -> float:
        squares = self._squares.pull(trial.w) @ (self._y - trial.w / 2) if self._squares else 0.0
        return float(self._affine + squares - trial.z @ self._slack)

    def _held(self, trial: _Trial) -> float:
        """The drops that no polish removes."""
        return float(trial.drops[~self._astray(trial)].sum())

    def _idle(self, z: Floats) -> Bools:
        """The rows whose multiplier is fainter than their slack, each against its natural size."""
        problem, product = self._problem, self._problem.product
        spans = problem.entries.magnitudes(self._lengths)
        forces = product.most(np.abs(z) * spans)
        most = max(forces.max(initial=0.0), (np.abs(problem.objective.cost) * self._lengths).max())
        slack = product.most(np.abs(self._slack) / np.where(spans > 0, spans, np.inf))
        return (z != 0) & ~product.zero & (forces < _NOISE * most * np.minimum(slack, 1.0))

    def _astray(self, trial: _Trial) -> Bools:
        """The columns whose slope is no multiplier of a bound, and should therefore vanish."""
        below, above = self._below, self._above
        distant = np.where(trial.slopes > 0, below, above) > _DISTANT * self._lengths
        small = np.abs(trial.slopes) <= _NOISE * trial.terms
        return distant | (small & (np.minimum(below, above) > _NOISE * self._lengths))

    def _polished(
        self, trial: _Trial, tolerance: float, loose: Bools | bool = False
    ) -> tuple[_Trial, bool]:
        """Cancel the stray slopes by the least relative change. Says whether that succeeded."""
        best = trial
        for count in range(_PASSES):
            loose = loose | self._astray(trial)
            cancelled = count and is_cancelled(trial.slopes, trial.terms)[loose].all()
            if cancelled or trial.drops[loose].sum() <= tolerance:
                return best, True
            trial = self._trial(*self._corrected(trial, loose))
            best = max(trial, best, key=lambda each: each.bound)
        return best, False

    def _corrected(self, trial: _Trial, loose: Bools) -> tuple[Floats, Floats]:
        product, squares, count = self._problem.product, self._squares, len(trial.z)
        # A multiplier with no sign to keep may move until it rivals the terms of some column.
        column, row, value, (_, size) = self._columns
        ratios = np.where(trial.terms[column] > 0, np.abs(value) / trial.terms[column], 0.0)
        free = largest(row, ratios, size)
        free = np.where(free > 0, 1 / free, 0.0)
        moves = product.dual_moves(trial.z, free[:count])
        every = Entries(*moves[:3], (count, size))
        if squares:
            steps = np.where(squares.diagonal > 0, free[count:] / squares.diagonal, 0.0)
            i, j, weight, _ = squares.weight_entries.scaled(steps)
            every = every.above(Entries(i, j + count, weight, (size - count, size)))
        effects = every.T.compose(self._columns.rows(loose).T).T
        change = effects.least_norm(-trial.slopes[loose])
        z = _stepped(trial.z, moves.times(change))
        # Within a cone, an entry that should be zero is left with the rounding of its neighbours.
        z[np.abs(z) <= _ROUNDED * moves.magnitudes(np.ones(count))] = 0.0
        return z, _stepped(trial.w, steps * change[count:] / 2) if squares else trial.w


def _stepped(values: Floats, step: Floats) -> Floats:
    """values + step, with an exact zero where the step all but cancels the value."""
    moved = values + step
    return np.where(np.abs(moved) <= _NOISE * np.abs(values), 0.0, moved)
