"""Builds master problems from the cut pool."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.bundle.master.flats import find_flats
from cvxdecomp.solvers.bundle.master.problem import Cuts, MasterProblem
from cvxdecomp.solvers.bundle.master.rows import Rows, Slab
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.model.table import OUTSIDE
from cvxdecomp.solvers.bundle.setup import Setup

Part = tuple[Bools, Floats, Floats]  # A group's chosen slots, and every slot's slopes and slack.


def assemble(model: BundleModel, at: ModelAt, lower: Floats, upper: Floats) -> MasterProblem:
    """The cutting-plane master around a point."""
    setup, x = model.setup, at.x
    program, blocks = setup.program, setup.blocks
    objective, constraints = {}, {}
    for number in setup.structure.order:
        table, reading = model.pool.tables[number], at.readings[number]
        weighted = blocks.weight[table.group.blocks, None] > 0
        objective[number] = (
            reading.graph & weighted,
            table.slopes,
            reading.model[:, None] - reading.heights,
        )
        if setup.any_capped or model.pool.refusals:
            epigraph = blocks.epigraph[table.group.blocks, None]
            capped = reading.graph & (epigraph >= 0)
            chosen = capped | (table.cutting & (table.kind == OUTSIDE))
            constraints[number] = chosen, table.slopes, capped * x[epigraph] - reading.heights
    if setup.any_capped:  # An epigraph column with no cut yet would seem to fall for ever.
        uncut, lower = blocks.epigraph[setup.capped & np.isinf(at.model)], lower.copy()
        lower[uncut] = np.maximum(lower[uncut], x[uncut] - 1 - np.abs(x[uncut]))
    feasibility = _cuts(setup, constraints, weighted=False)
    outside = np.zeros(len(feasibility.slack), dtype=bool)
    if constraints:
        kinds = [model.pool.tables[number].kind[part[0]] for number, part in constraints.items()]
        outside = np.concatenate(kinds) == OUTSIDE
        if setup.any_capped:
            feasibility = _with_epigraph_columns(setup, feasibility, np.flatnonzero(~outside))
    return MasterProblem(
        x,
        at.clock,
        model.objective(at, at.model),
        program.objective.gradient(x),
        _cuts(setup, objective, weighted=True),
        feasibility,
        setup.row_entries.exactly(-x, program.limits) if len(program.limits) else program.limits,
        lower - x,
        upper - x,
        outside,
        find_flats(feasibility.rows, feasibility.slack, x) if model.pool.refusals else None,
    )


def with_curvature(
    model: BundleModel,
    problem: MasterProblem,
    at: ModelAt,
    prices: Floats,
    by_slot: list[Floats] | None = None,
) -> MasterProblem:
    """Add each block's curvature around the centre, and transport its cuts to match."""
    curvature, metrics, parts = model.curvature, {}, {}
    for number, chosen in problem.cuts.chosen.items():
        table, reading = model.pool.tables[number], at.readings[number]
        slopes, heights, top = table.slopes, reading.heights, reading.model
        if metric := curvature.metrics[number]:
            places = curvature.places[number]
            multiples = curvature.multiples(number, by_slot[number] if by_slot else None)
            metrics[number] = places, metric.scaled(prices[table.group.blocks[places]] * multiples)
            turns, rises = curvature.transported(number, reading)
            if np.array_equal(places, np.arange(len(slopes))):
                slopes = np.add(turns, slopes, out=turns)
            else:
                slopes = slopes.copy()
                slopes[places] += turns
            heights = heights.copy()
            heights[places] += rises
            top = np.where(reading.graph, heights, -np.inf).max(axis=1)
        parts[number] = chosen, slopes, top[:, None] - heights
    return replace(problem, cuts=_cuts(model.setup, parts, weighted=True), metrics=metrics)


def _cuts(setup: Setup, parts: dict[int, Part], weighted: bool) -> Cuts:
    structure, stacked, slabs, local = setup.structure, [], [], {}
    slacks, owners = [np.zeros(0)], [np.zeros(0, dtype=np.intp)]
    for number, (chosen, slopes, slack) in parts.items():
        places = np.nonzero(chosen)[0]
        owners.append(setup.groups.all[number].blocks[places])
        part = structure.local.get(number)
        rows, slack = (part.slopes(slopes) if part else slopes)[chosen], slack[chosen]
        if weighted:
            weight = setup.blocks.weight[owners[-1]]
            rows *= weight[:, None]
            slack *= weight
        slacks.append(slack)
        if part:
            local[number] = rows
            slabs.append(Slab(structure.in_x(part.rows(rows, places, structure.unknowns))))
        else:
            stacked.append(structure.stacked[number].rows(rows, places))
    stack, slots = structure.stack(stacked), {number: part[0] for number, part in parts.items()}
    every = Rows([stack, *slabs], structure.dim)
    return Cuts(every, np.concatenate(slacks), np.concatenate(owners), slots, stack, local)


def _with_epigraph_columns(setup: Setup, cuts: Cuts, rows: Ints) -> Cuts:
    """Subtract its block's epigraph column from each of these rows."""
    entries = np.ones(len(rows)), (rows, setup.blocks.epigraph[cuts.blocks[rows]])
    caps = sp.csr_array(entries, (len(cuts.slack), setup.program.dim))
    stack, height = cuts.stack, cuts.stack.matrix.shape[0]
    if height:
        stack = stack._replace(matrix=stack.matrix - caps[:height][:, stack.columns])
    first = int(height > 0)
    slabs = [
        Slab(slab.matrix - caps[span])
        for slab, span in zip(cuts.rows.slabs[first:], cuts.rows.spans[first:], strict=True)
    ]
    return replace(cuts, rows=Rows([stack, *slabs], setup.program.dim), stack=stack)
