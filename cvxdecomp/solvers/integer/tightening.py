"""Coefficient tightening (Savelsbergh, 1994): a big-M becomes what the bounds let its row reach.

HiGHS does this too, but divides by the row's small entries on the way, and that can cut off points.
"""

import numpy as np

from cvxdecomp.core.arrays import Bools, Floats
from cvxdecomp.core.entries import EPSILON, Entries, sums
from cvxdecomp.solvers.integer.model import Box


def tightened(
    rows: Entries, limits: Floats, chosen: Bools, box: Box, integer: Bools
) -> tuple[Entries, Floats]:
    """Inequalities with the same integer points in the box, loosened by their rounding.

    One step of an integer column need relieve a row by no more than the row can be exceeded.
    """
    row, column, value, (count, _) = rows
    ends = np.where(value > 0, box.upper[column], box.lower[column])
    tops = value * np.where(value != 0, ends, 0.0)
    terms = sums(row, np.abs(tops), count) + np.abs(limits)
    rounding = EPSILON * (np.bincount(row, minlength=count) + 2) * terms
    excess = np.maximum(sums(row, tops, count) - limits + rounding, 0.0)[row]
    big = chosen[row] & integer[column] & (np.abs(value) > 2 * excess)
    if not big.any():
        return rows, limits
    lesser = np.where(big, np.sign(value) * np.minimum(excess, np.abs(value)), value)
    limits = limits + sums(row[big], (lesser - value)[big] * ends[big], count)
    changed = np.bincount(row[big], minlength=count) > 0
    rows = rows._replace(value=lesser)
    return rows.where(lesser != 0), limits + np.where(changed, rounding, 0.0)
