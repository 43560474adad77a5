"""The stabilized master in a few columns that only bounds constrain, as least distance problems.

Suppose that in each block one cut, the pivot, is highest at the solution. The epigraph variables
then drop out, and with the Hessian as L L' what remains is the point of a polyhedron nearest to the
Newton step, in the variable L' d. If a block's other cuts take multipliers that add up to more than
one, the guess was wrong, and the strongest of them becomes the pivot.
"""

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.solvers.bundle.master.factor import inverse_root
from cvxdecomp.solvers.bundle.master.hessian import Hessian
from cvxdecomp.solvers.bundle.master.least_distance import least_distance
from cvxdecomp.solvers.bundle.master.problem import Accuracy, Iterate, MasterProblem

WIDEST, MOST_ACTIVE = 128, 48  # Beyond these, a matrix factorization beats a row at a time.
ACTIVE = 1e-3  # The least multiplier of a cut that counts as active.
FEW_ROWS = 100  # With more, only those that were active or get violated take part.
RIDGE = 0.01  # A flat direction is charged this part of the accuracy for crossing its extent.
MOST_PIVOTS = 12
LENIENCY = 10  # On the relative accuracy, before path following takes over.


def suits(problem: MasterProblem, start: Iterate) -> bool:
    curved = problem.proximal is not None or problem.metrics
    small = len(start.step) <= WIDEST and np.count_nonzero(start.cuts > ACTIVE) <= MOST_ACTIVE
    return bool(curved and small and len(start.cuts))


def solve(
    problem: MasterProblem, hessian: Hessian, start: Iterate, accuracy: Accuracy, extent: Floats
) -> Iterate | None:
    cuts, count, width = problem.cuts, len(start.cuts), len(extent)
    matrix, slopes, gradient = hessian.dense(), cuts.stack.matrix, problem.gradient
    np.einsum("ii->i", matrix)[:] += RIDGE * accuracy.goal(accuracy.expected) / width / extent**2
    root, identity = inverse_root(matrix).T, np.eye(width)  # d = root @ y
    normals = np.concatenate([slopes, identity, -identity])
    limits = np.concatenate([cuts.slack, problem.upper, -problem.lower])
    taking = np.concatenate([start.cuts - ACTIVE, start.bounds, -start.bounds]) > 0
    taking = (taking | (len(limits) <= FEW_ROWS)) & np.isfinite(limits)
    pivots = cuts.largest(-cuts.slack)
    for _ in range(MOST_PIVOTS):
        each = pivots.repeat(cuts.counts)
        normals[:count], limits[:count] = slopes - slopes[each], cuts.slack - cuts.slack[each]
        newton = -root @ ((gradient + slopes[pivots].sum(axis=0)) @ root)
        step, weights = _project(newton, root, normals, limits, taking)
        shares = weights[:count]
        if (left := 1 - cuts.sums(shares)).min() >= -accuracy.relative:
            break
        pivots = np.where(left < 0, cuts.largest(shares), pivots)
    else:
        return None
    shares[pivots] = np.maximum(left, 0)
    step = np.minimum(np.maximum(step, problem.lower), problem.upper)
    bounds = weights[count : count + width] - weights[count + width :]

    # The duality gap, since a Newton step from far away leaves few digits.
    slack = limits - normals @ step
    slack[:count] -= np.minimum.reduceat(slack[:count], cuts.starts[:-1]).repeat(cuts.counts)
    residual = (matrix @ step + gradient + shares @ slopes + bounds) @ root
    gap = weights[weights > 0] @ slack[weights > 0] + residual @ residual / 2
    decrease = -float(gradient @ step + cuts.heights(step).sum())
    solved = gap <= accuracy.goal(LENIENCY * decrease)
    return Iterate(step, shares, start.feasibility, start.rows, bounds) if solved else None


def _project(
    point: Floats, root: Floats, normals: Floats, limits: Floats, taking: Bools
) -> tuple[Floats, Floats]:
    """The nearest d with normals @ d <= limits, and its multipliers. Adds to `taking`."""
    step, excess, weights = point, normals @ point - limits, np.zeros(len(limits))
    violated = excess > 0
    while violated.any():
        taking |= violated
        move, weights[taking] = least_distance(-normals[taking] @ root, excess[taking])
        step = point + root @ move
        violated = (normals @ step > limits) & ~taking
    return step, weights
