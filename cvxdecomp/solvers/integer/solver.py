"""A program with integer columns: a given assignment, the relaxation, and then the search."""

import math
import time
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cvxdecomp.core.answers import Oracles
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.objective import Objective
from cvxdecomp.core.program import Program
from cvxdecomp.core.solution import (
    INACCURATE,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    USER_LIMIT,
    Bracket,
    Ending,
    Settings,
    Step,
)
from cvxdecomp.solvers.integer.assignment import Assignments
from cvxdecomp.solvers.integer.region import TrustRegion, open_columns, tightened
from cvxdecomp.solvers.integer.search import Search

RELAXATION_GAP = 1e-2  # Relative. Any closer, and its cuts would be of no more use to the master.
NEAR_EDGE = 0.9  # Of the user's radius.


class OuterApproximation:
    def __init__(self, program: Program, oracles: Oracles, settings: Settings) -> None:
        self._oracles, self._open = oracles, open_columns(program)
        self._radius = settings.radius if self._open.any() else None
        self._start = np.clip(np.nan_to_num(settings.start), program.lower, program.upper)
        self._settings = replace(settings, radius=None)  # It becomes bounds.
        self._program = tightened(program, self._start, self._radius)
        self._assignments = Assignments(self._program, oracles, self._settings)
        self._search = Search(self._assignments, oracles)
        self._rounds = self._run()

    @property
    def bracket(self) -> Bracket:
        own = self._search.bracket
        return replace(own, radius=min(own.radius, self._radius or math.inf))

    def step(self) -> Step:
        try:
            return next(self._rounds)
        except StopIteration as end:
            return Step("master", *end.value)

    def finish(self) -> Bracket:
        own, fixed = self.bracket, self._assignments.finish()
        fixed = replace(fixed, point=own.point, values=own.values, duals=None)
        return replace(fixed, lower=own.lower, upper=own.upper, radius=own.radius)

    def _run(self) -> Generator[Step, None, Ending]:
        program, model = self._program, self._assignments.model
        found: Floats | Ending = Ending(INFEASIBLE)
        if (program.lower <= program.upper).all():
            x = np.clip(self._start, program.lower, program.upper)
            if (np.round(x) == self._settings.start)[program.integer].all():
                for _ in self._assignments.visit(x):
                    yield Step("assignment")
            found = self._assignments.fault or (yield from self._relax(x))
        if not isinstance(found, Ending):
            model.measure(found)
            found = yield from self._search.run(TrustRegion(model, self._start, found))
        if found.status == UNBOUNDED:
            found = yield from self._unbounded_if_feasible()
        return self._checked(found)

    def _relax(self, x: Floats) -> Generator[Step, None, Floats | Ending]:
        """Solve the relaxation roughly, with at most half of what the limits allow."""
        assignments, settings, program = self._assignments, self._settings, self._program
        model = assignments.model
        if not len(program.blocks):
            answer = model.minimize(x)
            if answer.verdict in (INFEASIBLE, UNBOUNDED):
                return Ending(answer.verdict)
            self._search.relaxed = answer.lower
            yield Step("relaxation")
            return answer.x
        calls = settings.max_calls and settings.max_calls // 2
        midway = (time.monotonic() + settings.deadline) / 2
        rough = replace(settings, eps_rel=max(settings.eps_rel, RELAXATION_GAP), max_calls=calls)
        solver = assignments.solver(program, rough)
        while True:
            ending, found = assignments.advance(solver), solver.bracket
            if math.isinf(found.radius):
                self._search.relaxed = found.lower
            if ending and (assignments.fault or found.point is None):
                return ending
            yield Step("relaxation")
            late = time.monotonic() > midway or self._oracles.calls >= (calls or math.inf)
            if found.point is not None and (ending or late):
                break
        model.cuts.add(solver.cuts(), found.point)
        if model.tangents.curved:
            model.minimize(found.point)
        return found.point

    def _unbounded_if_feasible(self) -> Generator[Step, None, Ending]:
        """The relaxation's ray is rational, so from one integer point it passes through others."""
        program = self._program.with_objective(Objective(np.zeros(self._program.dim)))
        flat = replace(program, blocks=replace(program.blocks, weight=0 * program.blocks.weight))
        solver = OuterApproximation(flat, self._oracles, self._settings)
        while self._assignments.best.point is None and solver.bracket.point is None:
            step = solver.step()
            if step.status and solver.bracket.point is None:
                return Ending(step.status, step.reason)
            yield Step(step.kind)
        return Ending(UNBOUNDED)

    def _checked(self, ending: Ending) -> Ending:
        """The ending, unless a known point or the user's radius speaks against it."""
        point, radius = self._assignments.best.point, self._radius
        if ending.status == INFEASIBLE and point is not None:
            return Ending(
                INACCURATE, "The start is feasible only by rounding. Rescale the problem."
            )
        if ending.status == INFEASIBLE and radius:
            return Ending(USER_LIMIT, "No feasible point lies within `radius` of the start.")
        away = 0.0 if point is None else np.abs(point - self._start)[self._open].max(initial=0.0)
        if ending.status == OPTIMAL and radius and away > NEAR_EDGE * radius:
            return Ending(INACCURATE, "The answer is pressed against `radius`. Raise it.")
        return ending
