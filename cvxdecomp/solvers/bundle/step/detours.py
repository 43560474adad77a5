"""Two masters for special trial points: one beyond the region, and one deep inside the cuts."""

from dataclasses import replace

import numpy as np

from cvxdecomp.solvers.bundle.master.problem import Accuracy, Failure, MasterProblem
from cvxdecomp.solvers.bundle.master.solver import MasterSolution, MasterSolver
from cvxdecomp.solvers.bundle.model.groups import flatten
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.step.region import Region

ROUGH = 1e-3  # These masters' accuracy, as a part of the decrease.
FIRST_WEIGHT = 1e-2  # Over the decrease: a lone column then promises a hundred times too much.
WEIGHT_CUTS, MOST_SOLVES = (1e-6, 0.3), 8  # The most and the least that the weight falls each time.
CENTRAL_GAP = 1.5  # The duality gap of the central point, in gaps.
NO_POINT_YET = 1e3  # With no feasible point, the objective counts so many times less.


def beyond(
    model: BundleModel,
    masters: MasterSolver,
    region: Region,
    problem: MasterProblem,
    start: MasterSolution,
    wanted: float,
) -> MasterSolution:
    """The nearest point, in the region or not, at which the cuts promise this decrease.

    If the objective is no better there, convexity rules out the whole ray. Columns count by their
    steepest slopes, so one whose slope nothing cancels takes the step, however faint that is.
    Boxed columns count too, or they would drift along the cuts and hide that gain in their errors.
    `problem` has the hard bounds, and `start` is the region's minimizer.
    """
    program, tables = model.setup.program, model.pool.tables
    steepest = flatten(
        [start.prices[table.group.blocks, None] * table.steepest for table in tables]
    )
    slopes = model.setup.groups.by_column(steepest) + np.abs(problem.gradient)
    if len(forces := start.iterate.feasibility):
        of_domains = problem.outside & program.blocks.valued[problem.feasibility.blocks]
        slopes += problem.feasibility.rows.magnitudes.combination(forces * of_domains)
    counted = region.columns | model.setup.groups.feeds
    metric = np.where(slopes > 0, slopes, wanted / region.extent) ** 2 * counted
    accuracy = Accuracy(ROUGH, ROUGH * wanted, wanted, faint=True)
    solution, weight = start, FIRST_WEIGHT / wanted
    for _ in range(MOST_SOLVES):
        lengths = np.sqrt(wanted / weight / np.where(metric > 0, metric, np.inf))
        held, extent = (
            replace(problem, proximal=weight * metric),
            np.maximum(region.extent, lengths),
        )
        found = masters.solve(held, solution, accuracy, extent, insist=False)
        if isinstance(found, Failure):
            break
        solution = found
        if (promised := -problem.change(program, found.iterate.step)) > wanted:
            # From any further out, a failure would leave room for a better point on the way.
            return replace(found, x=problem.centre + wanted / promised * found.iterate.step)
        gained = weight * float(metric @ found.iterate.step**2)
        weight *= float(np.clip(gained / (2 * wanted), *WEIGHT_CUTS))
    return min(solution, start, key=lambda each: problem.change(program, each.x - problem.centre))


def central(
    masters: MasterSolver, region: Region, problem: MasterProblem, gap: float | None
) -> MasterSolution | None:
    """The central path's point near the present gap, as in Dong et al. (2022).

    A cut that only touches the point it refuses makes progress from deep inside alone. `gap` is
    None while no point is known to be feasible.
    """
    if gap is None:
        gap = NO_POINT_YET * max(float(problem.steepness() @ region.extent), 1.0)
    barrier = CENTRAL_GAP * gap / (len(problem.feasibility.slack) + 2 * len(region.extent))
    accuracy = Accuracy(0.0, 10 * ROUGH * barrier, gap)
    found = masters.solve_conic(replace(problem, barrier=barrier), accuracy, region.extent)
    return None if isinstance(found, Failure) else found
