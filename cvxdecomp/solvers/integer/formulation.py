"""The outer model as a mixed-integer LP in which HiGHS's absolute tolerances mean something.

The columns are steps from an origin: of x, of the weighted components' values, and of the
parabolas. An integer step is not scaled, another step of x is measured in a length of its column,
and whatever the objective adds up is measured in one `unit`.
"""

import numpy as np
import scipy.sparse as sp

from cvxdecomp.backends.highs import LinearProblem
from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.core.entries import Entries, largest, sums
from cvxdecomp.solvers.integer.exclusion import excluding
from cvxdecomp.solvers.integer.model import Box, OuterModel
from cvxdecomp.solvers.integer.tightening import tightened

FEASIBILITY = 1e-8  # HiGHS's tolerance, on each row and on each integer.
SLIPPAGE = 0.01  # The part of the gap's tolerance that all those rows together may give away.
STEEPEST = 1e6  # A row's largest entry, in units. Beyond it, `FEASIBILITY` would be rounding.
COSTLIEST = 1e9  # Likewise for a cost.
LIFT = 1e3  # How far above 1 a row's largest entry may go, to keep its smallest in sight.
FAINT = 10 * FEASIBILITY  # Beside its row's largest, such an entry drowns in HiGHS's tolerances.
NEGLIGIBLE = 1e-9  # So does this many units, in a cut.
MOVE = 10.0  # Lengths, beyond the way to zero, over which a faint entry is allowed for.
FAR = 1e9  # A bound or a limit that is so many lengths away is left out.
SWEEPS = 4  # How many rows away an effect on the objective is passed on.
WIDE = 1e6  # Over so many whole steps, a slope that HiGHS takes for zero would add up.


class Formulation:
    """The objective is `offset + unit * cost' columns`."""

    def __init__(
        self,
        model: OuterModel,
        origin: Floats,
        box: Box,
        tolerance: float,
        feasible: bool,
        rounding: bool,
    ) -> None:
        """`feasible` says that the origin is the best point, whose value gave the tolerance.

        With `rounding`, a wide integer column whose steps hardly matter is continuous here.
        """
        self._model, self._origin, self._box, dim = model, origin, box, len(origin)
        self._base = np.nan_to_num(model.cuts.model(origin), neginf=0.0)
        self._tangents, self.offset = model.tangents.rows(origin), model.value(origin, self._base)
        squares = np.arange(len(self._tangents.start)) < model.tangents.squares
        weights = model.program.blocks.weight[model.weighted]
        cost = np.concatenate([model.program.objective.cost, weights, squares])
        rows, limits = self._rows(len(cost))

        summed = dim + np.flatnonzero(cost[dim:])  # The terms that the objective adds up,
        term, held = np.full(len(limits), -1), sp.coo_array(rows[:, summed])
        term[held.row] = summed[held.col]  # and the one that each row holds up.
        prices = np.where(term >= 0, cost[term], 0.0)
        entries = Entries.of(rows[:, :dim])
        row, column, value, _ = entries.where(term[entries.row] >= 0)
        slopes = np.abs(value) * prices[row]

        counts = np.bincount(column, minlength=dim)
        usual = np.exp(sums(column, np.log(slopes), dim) / np.maximum(counts, 1)) * (counts > 0)
        effects = np.abs(cost[:dim]) + usual  # Of a step of 1, on the objective.
        rounded = model.integer & (model.lengths > WIDE) & (effects < tolerance) & rounding
        self.rounds, integer = bool(rounded.any()), model.integer & ~rounded
        budget = SLIPPAGE * tolerance / FEASIBILITY
        indirect = ~model.integer & (effects == 0)
        effects = _passed_on(
            effects, entries.where((term[entries.row] < 0) & ~model.integer[entries.column])
        )
        excess = np.maximum(model.lengths * effects / budget, 1.0) if feasible else 1.0
        lengths = np.where(integer, 1.0, model.lengths / excess)

        steepness = np.maximum(largest(row, slopes * lengths[column], len(term)), -limits * prices)
        mildest = _mildest(term, steepness)
        self.unit = unit = max(
            budget / (1 + len(summed)),
            steepness[mildest].max(initial=0.0) / STEEPEST,
            np.abs(cost[:dim] * lengths).max() / COSTLIEST,
        )
        # A cut that is too steep is averaged with the mildest, which leaves a valid cut.
        share = np.minimum(STEEPEST * unit / np.maximum(steepness, unit), 1.0)
        blend = sp.csr_array((1 - share, mildest, np.arange(len(term) + 1)), (len(term),) * 2)
        blend += sp.diags_array(share)

        sizes = model.tangents.sizes(origin, lengths)
        self._scale = scale = np.concatenate([lengths, unit / cost[summed], sizes])
        steps = self._bounds()
        kinds = np.append(integer, np.zeros(len(cost) - dim, dtype=bool))
        moves = np.where(integer, np.inf, MOVE * np.where(indirect, excess, 1.0))
        moves += np.abs(origin) / lengths
        moves = np.append(moves, np.full(len(cost) - dim, MOVE))
        equalities = int(model.closed_form.product.zero.sum())
        constraints = (term < 0) & (np.arange(len(term)) >= equalities)
        blended = Entries.of(blend @ rows).scaled(scale), blend @ limits
        scaled, sides = _equilibrated(
            *tightened(*blended, constraints, steps, kinds),
            equalities,
            np.where(term >= 0, scale[term], 0.0),
            Box(np.maximum(steps.lower, -moves), np.minimum(steps.upper, moves)),
            kinds,
        )
        lower, upper = map(np.append, sides, steps)
        chosen = np.flatnonzero(model.integer)
        self.problem = excluding(
            LinearProblem(cost * scale / unit, scaled, lower, upper, kinds),
            chosen,
            [] if self.rounds else [z - origin[chosen] for z in model.excluded],
        )

    def point(self, columns: Floats) -> Floats:
        dim = len(self._origin)
        x = self._origin + columns[:dim] * self._scale[:dim]
        return np.clip(np.where(self._model.integer, np.round(x), x), *self._box) + 0.0

    def start(self) -> Floats:
        """The origin's own columns, without those of any exclusions."""
        steps = self._model.tangents.parabolas(self._origin) - self._tangents.start
        return np.append(np.zeros(len(self._scale) - len(steps)), steps) / self._scale

    def _rows(self, width: int) -> tuple[sp.csr_array, Floats]:
        """rows @ steps <= limits, in the program's units. The equalities come first."""
        model, origin, tangents = self._model, self._origin, self._tangents
        cuts, closed, base = model.cuts.rows(origin), model.closed_form, self._base.copy()
        base[model.capped] = origin[model.columns[model.capped]]
        equal = closed.entries.rows(closed.product.zero)
        gap = sp.csr_array((len(tangents.slack), len(model.weighted)))
        rows = (
            equal._replace(shape=(equal.shape[0], width)).csc(),
            cuts.with_values(model.columns, width),
            sp.hstack([tangents.steps, gap, tangents.own]),
        )
        limits = (
            closed.slack(origin)[closed.product.zero],
            np.where(cuts.outside, 0.0, base[cuts.owners]) - cuts.heights,
            tangents.slack,
        )
        return sp.vstack(rows, format="csr"), np.concatenate(limits)

    def _bounds(self) -> Box:
        model, origin, floor = self._model, self._origin, self._model.program.blocks.floor
        least, most = self._box.lower.copy(), self._box.upper
        np.maximum.at(least, model.columns[model.capped], floor[model.capped])
        floors = np.append((floor - self._base)[model.weighted], -self._tangents.start)
        lower = np.append(least - origin, floors) / self._scale
        upper = np.append(most - origin, np.full(len(floors), np.inf)) / self._scale
        return Box(np.where(lower < -FAR, -np.inf, lower), np.where(upper > FAR, np.inf, upper))


def _passed_on(effects: Floats, rows: Entries) -> Floats:
    """A column with no effect of its own takes the least that repairs one of its rows.

    Its length then follows its neighbours', and a big-M shows in one row, not spread over several.
    """
    (count, dim), size = rows.shape, np.abs(rows.value)
    for _ in range(SWEEPS):
        known = effects[rows.column] > 0
        prices = -largest(rows.row[known], -(effects[rows.column] / size)[known], count, -np.inf)
        least = -largest(rows.column, -prices[rows.row] * size, dim, -np.inf)
        effects = np.where((effects == 0) & np.isfinite(least), least, effects)
    return effects


def _mildest(term: Ints, steepness: Floats) -> Ints:
    """For each row, the least steep row of its term; or itself, if it has no term."""
    mildest, order = np.arange(len(term)), np.flatnonzero(term >= 0)
    order = order[np.lexsort((steepness[order], term[order]))]
    mildest[order] = order[np.searchsorted(term[order], term[order])]
    return mildest


def _equilibrated(
    rows: Entries,
    limits: Floats,
    equalities: int,
    given: Floats,
    reach: Box,
    integer: Bools,
) -> tuple[sp.csr_array, tuple[Floats, Floats]]:
    """The rows and their sides, divided by `given` or else by a size of their own.

    A faint entry, like the x of x <= 1e9 y, leads HiGHS to cut off feasible points. So it is left
    out, and its row is loosened by what it adds within its column's `reach`.
    """
    count, size = len(limits), np.abs(rows.value)
    most = largest(rows.row, size, count)
    ends = np.sort(rows.value * np.array(reach)[:, rows.column], axis=0)
    faint = size < np.where(given > 0, NEGLIGIBLE * given, FAINT * most)[rows.row]
    faint &= np.isfinite(ends).all(axis=0)
    upper, lower = (limits - sums(rows.row[faint], end[faint], count) for end in ends)
    rows, size = rows.where(~faint), size[~faint]
    spread = largest(rows.row, most[rows.row] / size, count, 1.0)
    own = np.where(most > 0, most / np.minimum(np.sqrt(spread), LIFT), np.inf)
    # HiGHS may drop a node whose point is integer to its tolerance, but infeasible once rounded.
    own = np.maximum(own, largest(rows.row, size * integer[rows.column], count))
    divisors = np.where(given > 0, given, own)
    lower, upper, equal = lower / divisors, upper / divisors, np.arange(count) < equalities
    sides = np.where(equal, lower, -np.inf), np.where(equal | (upper < FAR), upper, np.inf)
    return sp.csr_array(rows._replace(value=rows.value / divisors[rows.row]).csc()), sides
