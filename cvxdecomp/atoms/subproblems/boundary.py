"""Two more subproblems, for a parameter near the edge of a value function's domain.

Where a right-hand side makes the subproblem infeasible, or a price makes it unbounded, the first
gives the deepest cut and the nearest member. Its parameter is (p, allowance), and it finds the
least t for which some member lies within t + allowance of p in every entry. The second has the same
parameter, and solves the subproblem at the member within the allowance that suits it best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.model import Quadratic, Solved, Subproblem
from cvxdecomp.core.arrays import Floats


class Distance(NamedTuple):
    excess: float  # A lower bound on t.
    normal: Floats
    depth: float  # The domain lies in normal @ (v - p) <= -depth.
    shift: Floats  # From p to a member.
    ray: Floats  # Behind the normal, and unchecked: a direction, or multipliers of the rows.


def distance_model(model: Subproblem) -> Subproblem:
    return _steepest_ray(model) if model.price else _nearest_feasible(model)


def read_distance(model: Subproblem, solved: Solved, allowance: Floats) -> Distance:
    size, sign = model.size, -1.0 if model.price else 1.0
    excess = sign * solved.value - solved.error
    normal, relief = np.split(sign * solved.slope, 2)
    duals = solved.duals()
    if model.price:
        first = len(duals) - len(model.limits) + model.cones.zero - 2 * size - 1
        shift = np.subtract(*duals[first : first + 2 * size].reshape(2, size))
        ray = solved.x[: model.dim]
    else:
        shift = solved.x[model.dim : model.dim + size]
        ray = _of_own_rows(model, duals)
    return Distance(excess, normal, excess - float(relief @ allowance), shift, ray)


def relaxed_model(model: Subproblem) -> Subproblem:
    size, quadratic = model.size, model.quadratic
    relaxed = _charged(model) if model.price else _nearest_feasible(model, free=False)
    factor = np.where(quadratic.factor < size, quadratic.factor, 2 * size)
    return replace(
        relaxed,
        quadratic=quadratic._replace(factor=factor),
        cost=np.r_[model.cost, np.zeros(relaxed.dim - model.dim)],
        constant=model.constant,
        constant_map=np.r_[model.constant_map, np.zeros(size)],
    )


def read_relaxed(model: Subproblem, solved: Solved, allowance: Floats) -> Solved:
    """The cut at p. The allowance has moved the value by its slope times itself."""
    slope, relief = np.split(solved.slope, 2)
    moved = float(relief @ allowance)
    return solved._replace(
        value=solved.value - moved,
        slope=slope,
        error=solved.error + abs(moved),
        x=solved.x[: model.dim],
        duals=lambda: _of_own_rows(model, solved.duals()),
    )


def _of_own_rows(model: Subproblem, duals: Floats) -> Floats:
    return np.delete(duals, model.cones.zero + np.arange(2 * model.size + 1))


def _nearest_feasible(model: Subproblem, free: bool = True) -> Subproblem:
    """Minimize t over (x, shift, t), with x feasible at p + shift and |shift| <= t + allowance.

    t is at least zero if it is `free`, and else at most zero.
    """
    size, identity = model.size, sp.eye_array(model.size)
    both = sp.vstack([identity, -identity, sp.csr_array((1, size))])
    on_t = np.r_[-np.ones(2 * size), -1.0 if free else 1.0][:, None]
    box = sp.hstack([sp.csr_array((2 * size + 1, model.dim)), both, on_t])
    rows = sp.hstack([model.rows, -model.limit_map, sp.csr_array((len(model.limits), 1))])
    dim = model.dim + size + 1
    return _assemble(
        model,
        cost=np.r_[np.zeros(dim - 1), 1.0],
        cost_map=sp.csr_array((dim, 2 * size)),
        rows=sp.vstack([rows, box]),
        limits=np.r_[model.limits, np.zeros(2 * size + 1)],
        limit_map=sp.block_diag([model.limit_map, abs(both)]),
    )


def _steepest_ray(model: Subproblem) -> Subproblem:
    """Minimize the charged cost of a ray, with sum(w) <= 1: the dual form of the distance."""
    # A ray holds for every price only if no part of the quadratic bends along it.
    flat = model.quadratic.flattening(model.size, model.dim)
    rays = replace(
        model,
        rows=sp.csr_array(sp.vstack([flat, model.rows])),
        limits=np.zeros(flat.shape[0] + len(model.limits)),
        cones=replace(model.cones, zero=model.cones.zero + flat.shape[0]),
    )
    return _charged(rays, budget=1.0)


def _charged(model: Subproblem, budget: float = 0.0) -> Subproblem:
    """Add allowance' w to the cost, with |cost_map' x| <= w and budget * sum(w) <= 1."""
    size, identity = model.size, sp.eye_array(model.size)
    rows = sp.block_array(
        [
            [model.rows, None],
            [model.cost_map.T, -identity],
            [-model.cost_map.T, -identity],
            [None, sp.csr_array(np.full((1, size), budget))],
        ]
    )
    return _assemble(
        model,
        cost=np.r_[model.cost, np.zeros(size)],
        cost_map=sp.block_diag([model.cost_map, identity]),
        rows=rows,
        limits=np.r_[model.limits, np.zeros(2 * size), 1.0],
        limit_map=sp.csr_array((rows.shape[0], 2 * size)),
    )


def _assemble(
    model: Subproblem,
    cost: Floats,
    cost_map: sp.sparray,
    rows: sp.sparray,
    limits: Floats,
    limit_map: sp.sparray,
) -> Subproblem:
    """Move the last 2 size + 1 rows, which are inequalities, to just after the equalities."""
    added, zero, height = 2 * model.size + 1, model.cones.zero, len(limits)
    order = np.r_[:zero, height - added : height, zero : height - added]
    return Subproblem(
        price=model.price,
        quadratic=Quadratic.zero(),
        cost=cost,
        cost_map=sp.csr_array(cost_map),
        constant=0.0,
        constant_map=np.zeros(2 * model.size),
        rows=sp.csr_array(rows)[order],
        limits=limits[order],
        limit_map=sp.csr_array(limit_map)[order],
        cones=replace(model.cones, nonneg=model.cones.nonneg + added),
        integer=np.zeros(len(cost), dtype=bool),
    )
