"""The bracket. It rests on the oracles' answers alone, and on nothing that was sampled."""

import math
from dataclasses import replace

import numpy as np

from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.core.answers import Answers, Oracles
from cvxdecomp.core.arrays import Floats, segment_sums
from cvxdecomp.core.certificates import is_cancelled
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.feasibility import is_feasible
from cvxdecomp.core.objective import Objective
from cvxdecomp.core.program import Program
from cvxdecomp.core.solution import Bracket, Settings
from cvxdecomp.solvers.reference.conic import Box, Rows, extended
from cvxdecomp.solvers.reference.cut_model import Bound, CutModel, by_argument, errors_of
from cvxdecomp.solvers.reference.region import Region

_SHARE = 0.01  # Of the tolerance; and its square, of the present gap.
_FLOOR = 1e-3  # In a row's terms, a variable counts as at least this share of its length.
_ATTEMPTS = 3  # For a solve that only suggests a point.


class Certificate:
    """Keeps the `bracket`: the best evaluated point, and the best bound from the cuts."""

    def __init__(
        self, program: Program, oracles: Oracles, region: Region, settings: Settings
    ) -> None:
        self.bracket = Bracket(radius=region.radius)
        self._program, self._oracles, self._region = program, oracles, region
        self._matrix = program.blocks.matrix.toarray()
        self._closed = ConicProgram.of(program)
        self._cut_model = CutModel(program)
        self._settings = settings

    @property
    def gap(self) -> float:
        return self.bracket.upper - self.bracket.lower

    @property
    def _accuracy(self) -> tuple[float, float]:
        """The absolute and the relative gap that one conic solve may leave open."""
        known = _SHARE * self.gap if math.isfinite(self.gap) else 0.0
        return _SHARE * max(self._settings.eps_abs, known), _SHARE * self._settings.eps_rel

    def raise_lower(self) -> Bound:
        """Bring the lower bound and the duals up to date with the answers."""
        bound = self.lower_bound(self._region.proven)
        if self.bracket.radius == self._region.radius:
            self.accept(bound, self._region.radius)
        if bound.duals is not None:
            self.bracket = replace(self.bracket, duals=bound.duals)
        return bound

    def accept(self, bound: Bound, radius: float) -> None:
        """Record a bound that holds within this radius."""
        now = self.bracket
        lower = max(now.lower, bound.value) if radius == now.radius else bound.value
        self.bracket = replace(now, lower=min(lower, now.upper), radius=radius)

    def lower_bound(self, box: Box) -> Bound:
        return self._cut_model.bound(self._oracles.known(), box, self._origin(box), self._accuracy)

    def has_ray(self) -> bool:
        """Whether the closed form descends without end from the best point, unseen by any term."""
        program, point = self._program, self.bracket.point
        assert point is not None
        lower, tied = program.lower.copy(), program.blocks.epigraph[program.blocks.epigraph >= 0]
        lower[tied] = point[tied]
        same = Rows(self._matrix, self._matrix @ point)
        unseen = extended(
            program, Box(lower, program.upper), Objective(np.zeros(0)), 0.0, None, same
        )
        return (
            solve_conic(unseen, *self._accuracy, origin=point, attempts=_ATTEMPTS).ray is not None
        )

    def hull_minimizer(self) -> tuple[Floats | None, float]:
        """The best point at which the known answers bound every term above, and that bound."""
        program, blocks, dim = self._program, self._program.blocks, self._program.dim
        known = self._oracles.known()
        known = known.select(np.flatnonzero(~known.outside))
        mixes = (known.blocks == np.arange(len(blocks))[:, None]).astype(float)
        if not mixes.any(axis=1).all():
            return None, math.inf
        origin = self._origin(self._region.proven)
        # Points and values are measured from the origin's, which keeps clustered points apart.
        at_origin = blocks.arguments(origin)
        points = by_argument(blocks, known, known.points)
        points -= np.repeat(mixes, blocks.sizes, axis=0).T * at_origin
        tops = known.values + errors_of(known)
        base = np.zeros(len(blocks)) if self.bracket.values is None else self.bracket.values
        rises = mixes * (tops - base[known.blocks])
        tied = blocks.epigraph >= 0
        hulls = extended(
            program,
            self._region.proven,
            Objective(blocks.weight @ rises, float(blocks.weight @ base)),
            0.0,
            inequalities=Rows(
                np.hstack([-np.eye(dim)[blocks.epigraph[tied]], rises[tied]]), -base[tied]
            ),
            equalities=Rows(
                np.block([[self._matrix, -points.T], [np.zeros((len(blocks), dim)), mixes]]),
                np.concatenate([self._matrix @ origin, np.ones(len(blocks))]),
            ),
        )
        start = np.append(origin, np.zeros(len(known)))
        best = solve_conic(hulls, *self._accuracy, origin=start, attempts=_ATTEMPTS)
        return (best.x[:dim], best.upper) if best.feasible else (None, math.inf)

    def evaluate(self, x: Floats) -> None:
        """Call every term at x, and keep x if it is feasible and the best so far."""
        program, blocks = self._program, self._program.blocks
        x = self._region.proven.clip(x)
        answers = self._oracles.ask(np.arange(len(blocks)), blocks.arguments(x))
        if answers.outside.any():
            return
        tops = answers.values + errors_of(answers)
        completed = self._completed(x, answers, tops)
        if completed is None:
            return
        upper = program.closed_form(completed) + float(blocks.weight @ tops)
        if upper < self.bracket.upper:
            lower = min(self.bracket.lower, upper)
            self.bracket = replace(
                self.bracket, lower=lower, upper=upper, point=completed, values=answers.values
            )

    def _completed(self, x: Floats, answers: Answers, tops: Floats) -> Floats | None:
        """x with its best added variables, given the terms' values, or None if it is infeasible."""
        program, blocks = self._program, self._program.blocks
        held = self._matrix.any(axis=0)
        lower = np.where(held, x, self._region.proven.lower)
        upper = np.where(held, x, self._region.proven.upper)
        tied = blocks.epigraph >= 0
        columns, excess = blocks.epigraph[tied], tops[tied] - upper[blocks.epigraph[tied]]
        terms = np.abs(tops) + segment_sums(np.abs(answers.slopes * answers.points), answers.starts)
        if not is_cancelled(np.maximum(excess, 0.0), terms[tied]).all():
            return None
        np.maximum.at(lower, columns, tops[tied])
        rest = self._closed.changed(lower=np.minimum(lower, upper), upper=upper)
        x = rest.clip(x)
        floors = _FLOOR * np.minimum(self._region.lengths, self._region.proven.width)
        candidates = [x] if is_feasible(self._closed, x, np.maximum(np.abs(x), floors)) else []
        if not held.all():
            best = solve_conic(rest, *self._accuracy, origin=x, attempts=_ATTEMPTS)
            candidates += [best.x] if best.feasible else []
        return min(candidates, key=program.closed_form, default=None)

    def _origin(self, box: Box) -> Floats:
        return box.clip(self._region.start if self.bracket.point is None else self.bracket.point)
