"""The direction in which the search has run off, if the closed-form part lets it go on for ever."""

import numpy as np

from cvxdecomp.backends.rays import steepest_ray
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.feasibility import ray
from cvxdecomp.core.objective import Objective
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.step.region import Region


def outward_ray(setup: Setup, region: Region, x: Floats) -> Floats | None:
    """A ray of the constraints along which the squares are level, near the way from the start to x.

    Its largest entry among the region's columns is one.
    """
    way = x - region.origin
    travelled, squares = way * region.columns, setup.program.objective.squares
    if not (distance := np.abs(travelled).max()):
        return None
    outward = setup.closed_form.changed(objective=Objective(-travelled, 0.0, squares))
    # Columns may be in any units, but one that hardly moved may also be noise.
    own = np.maximum(np.abs(way), region.scale)
    alike = np.where(region.columns, distance, own)
    found = ray(outward, way, alike)
    if found is None:
        found = ray(outward, way, own)
    if found is None:
        found = steepest_ray(outward, own, setup.settings.deadline)
    if found is None or not found @ travelled > distance**2 / 2:
        return None
    return found / np.abs(found[region.columns]).max()
