"""From `Terms` to a `Subproblem`, and to the domain that is known without solving it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.domain import Domain
from cvxdecomp.atoms.subproblems.model import Quadratic, Subproblem, Variation
from cvxdecomp.atoms.subproblems.statement import Statement
from cvxdecomp.atoms.subproblems.stuffing import Stuffed, unreadable
from cvxdecomp.atoms.subproblems.terms import NONE, Terms
from cvxdecomp.core.arrays import Bools, Floats, Ints, starts_of

NO_LIMIT, NO_SIZE = 1e20, 1e15  # The least such limit, and the least size that it lets x reach.


class Assembled(NamedTuple):
    model: Subproblem
    domain: Domain
    variation: Variation
    data: Ints  # The columns of the table that `variation` reads.
    rows: Bools  # Which of CVXPY's rows and columns the model has.
    columns: Bools


def without_huge_limits(assembled: Assembled) -> Assembled:
    """Under a price, a limit that stands for none would make a cliff of the domain's edge.

    Such rows become 0 <= 1, so that the others keep their places.
    """
    model, cones = assembled.model, assembled.model.cones
    largest = abs(model.rows).max(axis=1).toarray() if model.rows.nnz else 0.0
    huge = (model.limits >= NO_LIMIT) & (model.limits >= NO_SIZE * largest)
    huge[: cones.zero] = huge[cones.zero + cones.nonneg :] = False
    huge[assembled.variation.slacks.row] = False
    if not (model.price and huge.any()):
        return assembled
    rows = sp.csr_array(sp.diags_array(1.0 * ~huge) @ model.rows)
    rows.eliminate_zeros()
    return assembled._replace(
        model=replace(model, rows=rows, limits=np.where(huge, 1.0, model.limits))
    )


def check_terms(statement: Statement, stuffed: Stuffed) -> None:
    """Refuse a linking Parameter in the wrong place, and data that are not numbers."""
    slacks, objective, quadratic = stuffed[:3]
    in_slacks, in_objective = slacks.link != NONE, objective.link != NONE
    moves_cost = (in_objective & (objective.column != NONE)).any() or (quadratic.link != NONE).any()
    if (in_slacks & (slacks.column != NONE)).any() or (
        in_slacks.any() if statement.price else moves_cost
    ):
        raise unreadable(statement)
    coefficients = (
        slacks.weight[in_slacks | (slacks.column != NONE)],
        objective.weight,
        quadratic.weight,
    )
    if not all(np.isfinite(weights).all() for weights in coefficients):
        raise ValueError(f"{statement.name}: the subproblem's data hold NaN or infinity.")
    used = np.setdiff1d(np.concatenate([terms.datum for terms in stuffed[:3]]), NONE)
    if not (finite := np.isfinite(stuffed.table[:, used]).all(axis=1)).all():
        raise ValueError(
            f"{statement.name}: the data of scenario {finite.argmin()} hold NaN or infinity. For "
            "a limit that only some scenarios have, give the others a large number."
        )


def assemble(stuffed: Stuffed, price: bool, declared: Domain) -> Assembled:
    """Drop infinite limits, and move the linear rows that hold only p to the domain.

    Left in, such a row would deny the subproblem an interior whenever it is tight.
    """
    slacks, height, size = stuffed.slacks, stuffed.height, len(declared.lower)
    right = slacks.where((slacks.column == NONE) & (slacks.datum == NONE))
    fixed, moving = right.where(right.link == NONE), right.where(right.link != NONE)
    limits = _total(fixed, fixed.row, height)
    limit_map = moving.matrix(moving.row, moving.link, (height, size))

    position, cones = np.arange(height), stuffed.cones
    equality = position < cones.zero
    inequality = ~equality & (position < cones.zero + cones.nonneg)
    only_p = np.isin(position, moving.row) & ~np.isin(position, slacks.row[slacks.column != NONE])
    idle = inequality & (limits == np.inf) | stuffed.spare_rows
    moved = (equality | inequality) & only_p & ~idle
    kept, columns = ~(moved | idle), ~stuffed.spare_columns
    if not np.isfinite(limits[~idle]).all():
        raise ValueError("a constraint of the subproblem holds NaN or an impossible infinity")
    normals = sp.vstack([-limit_map[moved], limit_map[moved & equality]])
    domain = declared.within(sp.csr_array(normals), np.r_[limits[moved], -limits[moved & equality]])

    new_row, new_column = np.cumsum(kept) - 1, np.append(np.cumsum(columns) - 1, NONE)
    slacks, objective, quadratic = (
        terms._replace(column=new_column[terms.column])
        for terms in (slacks.where(kept[slacks.row]), stuffed.objective, stuffed.quadratic)
    )
    parts = (
        slacks._replace(row=new_row[slacks.row]),
        objective,
        quadratic._replace(row=new_column[quadratic.row]),
    )
    slacks, objective, quadratic = (terms.where(terms.datum == NONE) for terms in parts)
    left, dim = slacks.where(slacks.column != NONE), int(columns.sum())
    fixed, priced = objective.where(objective.link == NONE), objective.where(objective.link != NONE)
    cost = _total(fixed, fixed.column % (dim + 1), dim + 1)
    added = priced.where(priced.column == NONE)
    factor = np.where(quadratic.link == NONE, size, quadratic.link)
    model = Subproblem(
        price=price,
        quadratic=Quadratic(quadratic.row, quadratic.column, factor, quadratic.weight),
        cost=cost[:dim],
        cost_map=_cost_map(priced.where(priced.column != NONE), dim, size),
        constant=float(cost[dim]),
        constant_map=_total(added, added.link, size),
        rows=-left.matrix(left.row, left.column, (int(kept.sum()), dim)),
        limits=limits[kept],
        limit_map=limit_map[kept],
        cones=replace(
            cones, zero=int((kept & equality).sum()), nonneg=int((kept & inequality).sum())
        ),
        integer=stuffed.integer[columns],
    )
    random = [terms.where(terms.datum != NONE) for terms in parts]
    data = np.unique(np.concatenate([terms.datum for terms in random]))
    slacks, objective, quadratic = (
        t._replace(datum=np.searchsorted(data, t.datum)) for t in random
    )
    typical = np.abs(stuffed.table[:, data]).max(axis=0)
    return Assembled(
        model, domain, Variation(slacks, objective, quadratic, typical), data, kept, columns
    )


def _total(terms: Terms, places: Ints, count: int) -> Floats:
    total = np.zeros(count)
    total[places] = -0.0  # Digests tell the two zeros apart, and adding to this one keeps either.
    np.add.at(total, places, terms.weight)
    return total


def _cost_map(terms: Terms, dim: int, size: int) -> sp.csr_array:
    """Each row keeps the order of its terms, on which the digests in checkpoints depend."""
    terms = terms.where(np.argsort(terms.column, stable=True))
    starts = starts_of(np.bincount(terms.column, minlength=dim))
    return sp.csr_array((terms.weight, terms.link, starts), (dim, size))
