"""Minimizes x' quadratic x / 2 + cost' x - constant, where each segment of x sums to one.

Most entries that were positive in the last master still are. So one factorization on those gives
the minimum without x >= 0, and the few entries that fall below zero are a least distance problem.
"""

import math

import numpy as np
from scipy.linalg import LinAlgError

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.bundle.master.factor import inverse_root
from cvxdecomp.solvers.bundle.master.least_distance import least_distance
from cvxdecomp.solvers.bundle.master.problem import Accuracy

FEW = 40  # Up to so many entries, a working set saves nothing.
KEPT = 1e-4  # An entry starts in the working set if it has this part of its segment's largest.
JOINING, MOST_PASSES = 30, 20
RIDGE = 0.01  # The pull to the last x, which makes the matrix definite, as a part of the accuracy.


def minimize(
    quadratic: Floats, cost: Floats, constant: float, starts: Ints, x: Floats, accuracy: Accuracy
) -> tuple[Floats, float]:
    """On a working set, which changes until the other entries have nothing to gain."""
    heads, counts = starts[:-1], np.diff(starts)
    members = np.repeat(np.eye(len(heads)), counts, axis=0)
    goal = accuracy.goal(accuracy.expected)
    working, ridge = x > KEPT * np.maximum.reduceat(x, heads).repeat(counts), math.inf
    for _ in range(MOST_PASSES):
        slope = quadratic @ x + cost
        value = float((slope + cost) @ x / 2 - constant)
        goal = min(goal, accuracy.goal(value))
        gains = np.where(working, 0.0, np.add.reduceat(x * slope, heads).repeat(counts) - slope)
        if max(ridge, np.maximum.reduceat(gains, heads).sum()) <= goal:
            return x, value
        # Most of the entries that have little to gain would only be held at zero.
        joining = gains > np.partition(gains, -JOINING)[-JOINING].clip(0) if len(x) > FEW else True
        working = working & (x > 0) | joining
        x = _on(working, quadratic, cost, members, x, ridge := RIDGE * goal)
        x /= np.add.reduceat(x, heads).repeat(counts)
        if not np.isfinite(x).all():
            raise LinAlgError("the dual matrix has lost its digits")
    return x, float((quadratic @ x / 2 + cost) @ x - constant)


def _on(
    working: Bools, quadratic: Floats, cost: Floats, members: Floats, x: Floats, ridge: float
) -> Floats:
    """With the matrix as L L', this is the point y = L' x nearest to -L^-1 cost."""
    own = np.flatnonzero(working)
    matrix = quadratic.take(own, 0).take(own, 1)
    np.einsum("ii->i", matrix)[:] += ridge
    inverse = inverse_root(matrix)
    sums = inverse @ members[own]
    lift = np.linalg.solve(sums.T @ sums, sums.T)
    y = inverse @ (ridge * x[own] - cost[own])
    y += (1 - y @ sums) @ lift
    first = found = y @ inverse
    held = np.zeros(len(own), dtype=bool)
    while (below := (found < 0) & ~held).any():
        held |= below | (len(own) <= FEW)
        normals = inverse[:, held]
        normals -= sums @ (lift @ normals)
        move, multipliers = least_distance(normals.T, -first[held])
        found = first + move @ inverse
        found[np.flatnonzero(held)[multipliers > 0]] = 0.0
    x = np.zeros(len(x))
    x[own] = np.maximum(found, 0)
    return x
