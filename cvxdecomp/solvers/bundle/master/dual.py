"""The stabilized master in its multipliers alone, for a stack that only bounds constrain.

Let D > 0 be the Hessian's diagonal, and R hold the cuts, the gradient and the metric's factors F.
At the solution, d = clip(-R' y / D) with y = (l, 1, q), where l are the cuts' multipliers and
q = signs * (F d). Once it is known which columns are free, only the Gram matrix of R on those
matters: q follows from l, and l solves a small quadratic program on the blocks' simplices. The free
columns are found by a primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).

The width is touched a few times in a solve, where path following touches it in every step. But the
active sets may cycle, and path following then takes over.
"""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.arrays import TINY, Bools, Floats
from cvxdecomp.solvers.bundle.master import simplices
from cvxdecomp.solvers.bundle.master.hessian import Hessian
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Cuts, Iterate, MasterProblem

SPARE = 1.5, 40  # The cuts that are tried first: so many for each active one, and so many more.
MOST_SETS = 5
SETTLED = 0.02  # A step will do if clipping it changes the objective by this part of the decrease.
CHUNK = 2048  # Columns that are multiplied at once, to stay in the cache.
FEW_CHANGES = 0.05  # Of the columns: the Gram matrix is updated, and not computed again.


def suits(hessian: Hessian, start: Iterate) -> bool:
    """Whether every column is curved, and the active cuts are fewer than the columns."""
    few = len(start.cuts) and np.count_nonzero(start.cuts > simplices.KEPT) < len(start.step)
    return bool(few and hessian.diagonal.all() and not hessian.sparse.nnz)


def solve(
    problem: MasterProblem, hessian: Hessian, start: Iterate, accuracy: Accuracy
) -> Iterate | None:
    """On the cuts that are nearly active at the start, and then on any that the step violates."""
    cuts, weights = problem.cuts, start.cuts
    active = cuts.shares(weights + TINY) > simplices.KEPT
    if (likely := int(SPARE[0] * active.sum()) + SPARE[1]) >= len(active):
        return _solve_on(cuts, problem, hessian, start, accuracy)
    depths = cuts.depths(start.step)
    chosen = active | (depths <= np.partition(depths, likely)[likely]) | (cuts.slack == 0)
    for _ in range(MOST_SETS):
        own, first = cuts.among(chosen), replace(start, cuts=weights[chosen])
        if (found := _solve_on(own, problem, hessian, first, accuracy)) is None:
            return None
        weights, depths = np.zeros(len(chosen)), cuts.depths(found.step)
        weights[chosen] = found.cuts
        missed = np.minimum.reduceat(depths[chosen], own.starts[:-1])
        decrease = -problem.gradient @ found.step - own.heights(found.step).sum()
        if missed.sum() <= max(SETTLED * decrease, accuracy.absolute):
            return replace(found, cuts=weights)
        chosen |= depths < missed.repeat(cuts.counts)
    return None


def _solve_on(
    cuts: Cuts, problem: MasterProblem, hessian: Hessian, start: Iterate, accuracy: Accuracy
) -> Iterate | None:
    diagonal, count = hessian.diagonal, len(cuts.slack)
    shares = cuts.shares(start.cuts + TINY)
    # Measured from each block's highest cut, the rows near a smooth minimum keep their digits.
    highest = cuts.largest(-cuts.slack)
    stack, lengths = cuts.stack.matrix, diagonal**-0.5
    base, rows = stack[highest], np.empty((count + 1 + len(hessian.signs), len(diagonal)))
    np.subtract(stack, base if len(base) == 1 else base.repeat(cuts.counts, 0), out=rows[:count])
    rows[count] = problem.gradient + base.sum(axis=0)
    rows[: count + 1] *= lengths
    np.multiply(hessian.factors.matrix, lengths, out=rows[count + 1 :])
    lower, upper = problem.lower / lengths, problem.upper / lengths  # The step is in `lengths` too.

    aim = -(shares @ rows[:count]) - rows[count]
    free, gram = np.zeros(len(aim), dtype=bool), np.zeros((len(rows),) * 2)
    for _ in range(MOST_SETS):
        step, before = np.minimum(np.maximum(aim, lower), upper), free
        free = step == aim
        gram = _updated(gram, rows, before, free)
        held = np.where(free, 0.0, step)
        given = gram, rows @ held, float(held @ held), cuts, hessian.signs, shares, accuracy
        y, least = _multipliers(*given)
        aim = -(y @ rows)
        step = np.minimum(np.maximum(aim, lower), upper)
        moved = rows @ step
        heights = np.maximum.reduceat(moved[:count] - cuts.slack, cuts.starts[:-1])
        value = (
            heights.sum()
            + moved[count]
            + (step @ step + hessian.signs @ moved[count + 1 :] ** 2) / 2
        )
        if abs(value - least) <= max(SETTLED * abs(least), 2 * accuracy.absolute):
            return Iterate(
                step * lengths, y[:count], start.feasibility, start.rows, (aim - step) / lengths
            )
        shares = y[:count]
    return None


def _updated(gram: Floats, rows: Floats, before: Bools, free: Bools) -> Floats:
    """The Gram matrix on the `free` columns. Subtracting many would lose its digits."""
    if np.array_equal(before, free):
        return gram
    if (before != free).mean() > FEW_CHANGES:
        if free.all():
            return rows @ rows.T
        gram, mask = 0 * gram, free.astype(float)
        for first in range(0, len(free), CHUNK):
            kept = rows[:, first : first + CHUNK] * mask[first : first + CHUNK]
            gram += kept @ kept.T
        return gram
    joining, leaving = rows[:, free & ~before], rows[:, before & ~free]
    return gram + joining @ joining.T - leaving @ leaving.T


def _multipliers(
    gram: Floats,
    held: Floats,
    squares: float,
    cuts: Cuts,
    signs: Floats,
    shares: Floats,
    accuracy: Accuracy,
) -> tuple[Floats, float]:
    """The y that maximizes held' y - y' gram y / 2 - slack' l - q' signs q / 2, and the optimum."""
    count = len(shares)
    own, factors = slice(count + 1), slice(count + 1, None)
    quadratic, linear, constant = gram[own, own], held[own], np.float64(squares / 2)
    if len(signs):
        middle = gram[factors, factors] + np.diag(signs)
        solved = np.linalg.solve(middle, np.column_stack([gram[factors, own], held[factors]]))
        quadratic = quadratic - gram[own, factors] @ solved[:, :-1]
        linear = linear - gram[own, factors] @ solved[:, -1]
        constant += float(held[factors] @ solved[:, -1]) / 2
    constant += linear[count] - quadratic[count, count] / 2
    cost = cuts.slack + quadratic[:count, count] - linear[:count]
    shares, value = simplices.minimize(
        quadratic[:count, :count], cost, constant, cuts.starts, shares, accuracy
    )
    y = np.append(shares, 1.0)
    return np.append(y, solved[:, -1] - solved[:, :-1] @ y) if len(signs) else y, -value
