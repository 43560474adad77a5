"""Lower bounds by weak duality. They hold however inexact the multipliers are.

The multipliers combine the cuts and the constraints into one affine function that lies below the
objective on the feasible set. The bound is its least value over the variables' bounds.
"""

from dataclasses import dataclass

import numpy as np

from cvxdecomp.arrays import Bools, Floats, segment_sums
from cvxdecomp.program import Program
from cvxdecomp.solvers.central.model import Iterate, Model
from cvxdecomp.solvers.central.region import Region, unboxed

# A slope this small, relative to the terms that it is the sum of, is zero to solver precision.
CANCELLED = 1e-9
# The same, if the master had no region: its having a minimum is then evidence in itself.
CANCELLED_FREELY = 1e-6


@dataclass(frozen=True)
class Certificate:
    everywhere: float  # -inf if a slope points along a direction that nothing bounds.
    regional: float  # Within the region.
    slopes: Floats  # Those that make the difference between the two.


def certify(program: Program, region: Region, model: Model, iterate: Iterate) -> Certificate:
    """The better of the certificates from all multipliers, and from the significant ones."""
    plain = _certify(program, region, model, iterate, iterate.cuts, iterate.walls, iterate.rows)
    if plain.everywhere > -np.inf:
        return plain
    # An interior point gives some weight to every cut, and with it a slope to a flat optimum.
    cuts = np.where(iterate.cuts > 1e-7, iterate.cuts, 0.0)
    heights = model.walls @ iterate.step
    walls = np.where(model.wall_slack - heights < 1e-5 * (1 + np.abs(heights)), iterate.walls, 0.0)
    pure = _certify(program, region, model, iterate, cuts, walls, iterate.rows)
    return Certificate(pure.everywhere, max(plain.regional, pure.regional), plain.slopes)


def _certify(
    program: Program,
    region: Region,
    model: Model,
    iterate: Iterate,
    cuts: Floats,
    walls: Floats,
    rows: Floats,
) -> Certificate:
    cuts = np.maximum(cuts, 1e-300)
    cuts /= model.per_cut(segment_sums(cuts, model.cut_starts))
    step, x = iterate.step, model.centre + iterate.step
    curved = program.quadratic @ step
    slopes = model.gradient + curved
    at_step = model.value + (model.gradient + curved / 2) @ step
    loose = unboxed(program)
    terms = np.abs(program.linear) + abs(program.quadratic) @ np.abs(x) if loose.any() else 0 * x
    for matrix, slack, weights in (
        (model.cuts, model.cut_slack, cuts),
        (model.walls, model.wall_slack, np.maximum(walls, 0)),
        (program.rows, model.row_slack, rows),
    ):
        if len(weights):
            slopes += matrix.T @ weights
            at_step += weights @ (matrix @ step - slack)
            if loose.any():
                terms += abs(matrix).T @ np.abs(weights)
    cancelled = CANCELLED
    if np.isinf(model.upper - model.lower)[region.columns].any():
        cancelled = CANCELLED_FREELY
        # A cone's multipliers are accurate relative to the largest, and not each to itself.
        largest = max(np.abs(rows).max(initial=0.0), np.abs(model.gradient).max())
        terms += 1e-3 * largest * abs(program.rows).sum(axis=0)

    # Columns that no oracle reads are solved for exactly, as CVXPY would solve for them.
    settled = loose & (~region.columns | (np.abs(slopes) <= cancelled * terms))
    everywhere = _drops(slopes, x, program.lower, program.upper, settled)
    regional = _drops(slopes, x, *region.bounds(), settled)
    return Certificate(
        float(at_step - everywhere.sum()),
        float(at_step - regional.sum()),
        np.where(everywhere > regional, slopes, 0.0),
    )


def _drops(slopes: Floats, x: Floats, lower: Floats, upper: Floats, settled: Bools) -> Floats:
    """How far each coordinate can lower the affine function from x."""
    room = np.where(slopes > 0, x - lower, upper - x)
    room = np.where(settled, np.minimum(room, 1 + np.abs(x)), room)
    return np.abs(slopes) * np.where(slopes == 0, 0.0, room)
