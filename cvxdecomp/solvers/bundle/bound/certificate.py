"""Lower bounds by weak duality. They hold however inexact the multipliers are.

The multipliers combine the cuts, the constraints and a tangent to the squares into one affine
function that lies below the objective on the feasible set: the aggregate cut. The bound is its
least value over the variables' bounds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxdecomp.core import certificates
from cvxdecomp.core.arrays import TINY, Floats
from cvxdecomp.core.entries import EPSILON, total
from cvxdecomp.solvers.bundle.master.conic import conic_program
from cvxdecomp.solvers.bundle.master.problem import Iterate, MasterProblem
from cvxdecomp.solvers.bundle.model.model import BundleModel
from cvxdecomp.solvers.bundle.model.pool import ModelAt
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.step.region import Region

FAINT_CUT, SLACK_CUT = 1e-7, 1e-5  # A cut's share, and a feasibility cut's relative slack, if idle.
RESIDUAL = 1e-5  # A slope below this part of its terms is the master's error.
OVERSHOOT = 2  # A rough master's minimizer is within so many of its steps.
POLISHED = 0.01  # The part of the tolerance that slopes may still cost after a polish.


class Certificate(NamedTuple):
    everywhere: float  # -inf if a slope points along a direction that nothing bounds.
    regional: float  # Within the region.
    iterate: Iterate  # The multipliers behind the regional bound.
    residuals: Floats  # The slopes that the master has only nearly cancelled; zero elsewhere.


def estimate(setup: Setup, region: Region, problem: MasterProblem, iterate: Iterate) -> float:
    """The regional bound but for rounding and for the columns that nothing bounds. No proof."""
    program, cuts, step = setup.program, problem.cuts, iterate.step
    shares = cuts.shares(iterate.cuts + TINY)
    value, slopes = (
        problem.value - shares @ cuts.slack,
        problem.gradient + cuts.rows.combination(shares),
    )
    if program.quadratic.nnz:
        turn = program.quadratic @ step
        value, slopes = value - turn @ step / 2, slopes + turn
    if len(iterate.feasibility):
        value -= iterate.feasibility @ problem.feasibility.slack
        slopes += problem.feasibility.rows.combination(iterate.feasibility)
    if len(iterate.rows):
        value -= iterate.rows @ problem.row_slack
        slopes += iterate.rows @ program.rows
    room = np.where(slopes > 0, step - problem.lower, problem.upper - step)
    return float(value + slopes @ step - np.abs(slopes) @ np.minimum(room, region.extent))


def certify(
    model: BundleModel, at: ModelAt, region: Region, problem: MasterProblem, iterate: Iterate
) -> Certificate:
    """The best of the certificates from the iterate, its polished form and its larger weights."""
    lagrangian = _Lagrangian(model, at, region, problem)
    found = [lagrangian.certificate(iterate)]
    if iterate.polished is not None and np.isfinite(iterate.polished.cuts.sum()):
        found.append(lagrangian.certificate(iterate := iterate.polished))
    if found[-1].regional == -math.inf and len(iterate.rows):
        found.append(lagrangian.certificate(iterate := lagrangian.balanced(found[-1])))
    if found[-1].everywhere < found[-1].regional:
        # An interior point gives some weight to every cut, and with it a slope to a flat optimum.
        heights = problem.feasibility.rows.times(iterate.step)
        touched = problem.feasibility.slack - heights < SLACK_CUT * (1 + np.abs(heights))
        cuts, feasibility = iterate.cuts * (iterate.cuts > FAINT_CUT), iterate.feasibility * touched
        found.append(lagrangian.certificate(replace(iterate, cuts=cuts, feasibility=feasibility)))
    best = max(found, key=lambda each: each.regional)
    return best._replace(everywhere=max(each.everywhere for each in found))


def certify_thoroughly(
    model: BundleModel, at: ModelAt, region: Region, problem: MasterProblem, iterate: Iterate
) -> float:
    """The bound within the problem's own bounds, after a slower polish that also moves in cones.

    The iterate solves this very problem, and no stabilized form of it.
    """
    setup, cuts = model.setup, problem.cuts
    bound = iterate.proven
    if bound is None:
        heights = cuts.heights(iterate.step)
        bound = certificates.lower_bound(
            conic_program(setup, problem),
            np.append(problem.centre + iterate.step, heights),
            np.concatenate([cuts.shares(iterate.cuts + TINY), iterate.feasibility, iterate.rows]),
            tolerance=POLISHED * setup.tolerance(problem.value),
            lengths=np.append(region.scale, np.ones(len(heights))),
        ).bound
    lagrangian = _Lagrangian(model, at, region, problem)
    parts = np.append(lagrangian.values, [bound, -lagrangian.argument_rounding(iterate)])
    return total(parts) - EPSILON * np.abs(parts).sum() if math.isfinite(bound) else -math.inf


class _Lagrangian:
    """The parts of the aggregate cut that do not depend on the multipliers."""

    def __init__(
        self, model: BundleModel, at: ModelAt, region: Region, problem: MasterProblem
    ) -> None:
        self.model, self.at, self.region, self.problem = model, at, region, problem
        self.program = program = model.setup.program
        self.values = program.blocks.weight * np.where(np.isfinite(at.model), at.model, 0.0)
        self.affine = program.objective.affine(at.x)
        self.rows = model.setup.row_entries

    def certificate(self, iterate: Iterate) -> Certificate:
        program, problem, x = self.program, self.problem, self.at.x
        squares, cones = program.objective.squares, program.cones
        slopes, terms = program.objective.cost.copy(), np.abs(program.objective.cost)
        held = np.zeros(len(x))
        parts = [self.values, np.array([self.affine, -self.argument_rounding(iterate)])]
        shares = problem.cuts.shares(np.maximum(iterate.cuts, TINY))
        for cuts, weights, sizes in (
            (problem.cuts, shares, terms),
            (problem.feasibility, np.maximum(iterate.feasibility, 0), held),
        ):
            if len(weights):
                slopes += cuts.rows.combination(weights)
                sizes += cuts.rows.magnitudes.combination(weights)
                parts.append(-weights * cuts.slack)
        if len(weights := iterate.rows.copy()):
            signed = slice(cones.zero, cones.zero + cones.nonneg)
            weights[signed] = np.maximum(weights[signed], 0)
            slopes += self.rows.T.times(weights)
            held += self.rows.T.magnitudes(weights)
            parts.append(-weights * problem.row_slack)
        if squares:  # y' W y >= 2 w' W y - w' W w, for any w.
            y = squares.arguments(x)
            w = squares.entries.exactly(iterate.step, y)
            pull = squares.pull(w)
            slopes += squares.entries.T.times(pull)
            terms += squares.entries.T.magnitudes(pull)
            parts += [pull * y, -pull * w / 2]
        terms = certificates.counted_terms(terms, held, self.region.scale)
        every = np.concatenate(parts)
        # A part has been rounded at most four times, by half an epsilon each.
        value = total(every) - 2 * EPSILON * float(np.abs(every).sum())
        bounds, away = [], OVERSHOOT * np.abs(iterate.step)
        for lower, upper in (program.lower, program.upper), self.region.bounds:
            with np.errstate(invalid="ignore", over="ignore"):
                drops = certificates.drops(slopes, terms, x, lower, upper, away)
                bound = value - float(
                    drops.sum() + (4 + math.log2(len(x))) * EPSILON * np.abs(drops).sum()
                )
            bounds.append(bound if math.isfinite(bound) else -math.inf)
        residuals = slopes * (np.abs(slopes) < RESIDUAL * terms)
        return Certificate(bounds[0], max(bounds), iterate, residuals)

    def balanced(self, found: Certificate) -> Iterate:
        """Cancel the residuals of the columns that no region holds, such as a norm's epigraph.

        Only closed-form rows have these columns, so their multipliers alone change, relatively.
        """
        loose = self.region.unboxed & ~self.region.columns & (found.residuals != 0)
        weights = found.iterate.rows
        effects = self.rows.T.rows(loose).scaled(np.abs(weights))
        change = np.abs(weights) * effects.least_norm(-found.residuals[loose])
        return replace(found.iterate, rows=weights + change)

    def argument_rounding(self, iterate: Iterate) -> float:
        """What the cuts' heights may be off by, since they were read at rounded arguments."""
        setup, problem, lost = self.model.setup, self.problem, 0.0
        if setup.groups.exact:
            return lost
        errors = setup.groups.argument_errors(self.at.x)
        shares = (
            problem.cuts.shares(np.maximum(iterate.cuts, TINY))
            * setup.blocks.weight[problem.cuts.blocks]
        )
        for cuts, weights in (
            (problem.cuts, shares),
            (problem.feasibility, np.abs(iterate.feasibility)),
        ):
            tables = self.model.pool.tables
            each = [
                np.einsum("nkd,nd->nk", np.abs(tables[n].slopes), errors[n])[own]
                for n, own in cuts.chosen.items()
            ]
            lost += float(weights @ np.concatenate([np.zeros(0), *each]))
        return lost
