"""The shortest vector in a polyhedron, by nonnegative least squares (Lawson and Hanson, 1974)."""

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import nnls

from cvxdecomp.core.arrays import TINY, Floats


def least_distance(rows: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The shortest y with rows @ y >= limits, and the multipliers u, for which y = u @ rows."""
    lengths = np.sqrt(np.einsum("kd,kd->k", rows, rows)) + TINY
    unit = float((limits / lengths).max(initial=0.0))
    if not unit > 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    matrix, target = np.empty((rows.shape[1] + 1, len(rows))), np.zeros(rows.shape[1] + 1)
    np.divide(rows.T, lengths, out=matrix[:-1])
    matrix[-1], target[-1] = limits / lengths / unit, 1.0
    try:
        weights, residual = nnls(matrix, target, maxiter=10 * len(rows))
    except (RuntimeError, ValueError) as error:
        raise LinAlgError(str(error)) from error
    if not residual > 0:
        raise LinAlgError("the polyhedron seems empty")
    multipliers = weights * (unit / residual**2) / lengths
    return multipliers @ rows, multipliers
