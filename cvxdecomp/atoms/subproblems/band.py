"""How near to its domain a point must be to count as a member.

An outer solver converges onto the boundary, and meets it only to its own precision. That is
relative to an entry's size, or for an entry near zero to the size that it usually has.
"""

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.form import ConicForm
from cvxdecomp.atoms.subproblems.model import Subproblem
from cvxdecomp.backends.scaling import typical_lengths
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.objective import Objective
from cvxdecomp.core.program import Cones

BAND = 4e-9
SMALLEST = 1e-4  # The usual size of an argument, if the subproblem's data suggest none.


def band(points: Floats, usual: Floats | float) -> Floats:
    """For one point, or for rows of them. A usual size may come from a limit that is slack."""
    sizes = np.abs(points)
    return BAND * (sizes + np.minimum(usual, sizes.max(axis=-1, keepdims=True, initial=1.0)))


def usual_sizes(model: Subproblem) -> Floats:
    """Of the parameter's entries: those at which they rival the limits, or the costs."""
    if model.price:  # The costs balance the forces of the rows and of the squares.
        squares = model.quadratic.at(np.ones(model.size), model.dim)
        blocks, limits = [model.rows.T, squares, model.cost_map], model.cost
        cones = [Cones(zero=model.dim)]
        lower = np.full(len(model.limits) + model.dim + model.size, -np.inf)
        upper = -lower
    else:
        form, free = ConicForm(model), np.full(model.size, np.inf)
        blocks, limits, cones = (
            [form.base.rows, -form.limit_map],
            form.base.limits,
            list(form.base.cones),
        )
        lower, upper = np.r_[form.bounds.lower, -free], np.r_[form.bounds.upper, free]
    if not (model.cost if model.price else model.limits).any():
        return np.full(model.size, SMALLEST)
    nothing = np.zeros(len(lower))
    joint = ConicProgram(Objective(nothing), sp.hstack(blocks, "csr"), limits, cones, lower, upper)
    with np.errstate(all="ignore"):
        lengths = typical_lengths(joint, joint.clip(nothing))[-model.size :]
    # A price is money over goods, and so may be far smaller than either.
    return lengths if model.price else np.maximum(lengths, SMALLEST)
