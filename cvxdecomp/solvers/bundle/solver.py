"""The bundle method as the driver sees it. loop.py has the algorithm."""

from dataclasses import replace

import numpy as np

from cvxdecomp.core.answers import Answers, Oracles
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.objective import Objective
from cvxdecomp.core.program import Program
from cvxdecomp.core.solution import UNBOUNDED, Bracket, Ending, Settings, Step
from cvxdecomp.solvers.bundle.loop import Loop
from cvxdecomp.solvers.bundle.setup import Setup
from cvxdecomp.solvers.bundle.step.region import Region, first_guess
from cvxdecomp.solvers.bundle.step.start import first_point
from cvxdecomp.solvers.bundle.terms.components import Components


class BundleMethod:
    def __init__(
        self,
        program: Program,
        oracles: Oracles,
        settings: Settings,
        components: Components | None = None,
    ) -> None:
        """`components` may come from an earlier solve of the same blocks, with what it shares."""
        self._program = program
        self._components = components or Components(program, oracles, settings.seed)
        self._setup = Setup(replace(program, blocks=self._components.program.blocks), settings)
        self._loop: Loop | None = None
        self._over = False
        self._values: tuple[object, Floats | None] = None, None  # An incumbent, and its blocks'.

    @property
    def bracket(self) -> Bracket:
        if (loop := self._loop) is None:
            return Bracket()
        best = loop.centre.incumbent
        lower, radius = loop.test.reported_bound(loop.region, self._over)
        if self._values[0] is not best and best.point is not None and best.values is not None:
            self._values = best, self._components.values(best.point, best.values)
        return Bracket(min(lower, best.upper), best.upper, radius, best.point, self._values[1])

    def step(self) -> Step:
        if self._loop is None:
            kind, ending = "start", self._start()
        elif self._loop.verification_is_due():
            kind, ending = "verify", self._loop.verify()
        else:
            kind, ending = "explore", self._loop.explore()
        if ending and ending.status == UNBOUNDED and self.bracket.point is None:
            ending = self._without_a_point() or ending
        self._over = ending is not None
        return Step(kind, *ending) if ending else Step(kind)

    def finish(self) -> Bracket:
        if self._loop is None or not self._loop.planned:
            return self.bracket
        self._loop.conclude()
        if self._loop.centre.incumbent.point is None:
            return self.bracket
        duals = self._loop.duals(polish=self._over)
        return replace(self.bracket, duals=duals)

    def cuts(self) -> Answers:
        """The components' cuts in use, borrowed ones too. Their values are lower bounds."""
        return self._loop.model.pool.cuts() if self._loop else Answers.join([])

    def _start(self) -> Ending | None:
        setup = self._setup
        program, feeds, radius = setup.program, setup.groups.feeds, setup.settings.radius
        region = Region.around(program, feeds, first_guess(program, setup.settings.start), radius)
        if isinstance(x := first_point(setup, region), Ending):
            return x
        if not radius and x is not region.origin:
            region = Region.around(program, feeds, x, None)
        self._loop = Loop(setup, self._components, region, x)
        return self._loop.start()

    def _without_a_point(self) -> Ending | None:
        """How a search for any feasible point ends, unless it finds one. A ray needs one."""
        program = self._program.with_objective(Objective(np.zeros(self._program.dim)))
        flat = replace(program, blocks=replace(program.blocks, weight=0 * program.blocks.weight))
        solver = BundleMethod(flat, self._components.oracles, self._setup.settings)
        while solver.bracket.point is None:
            if (step := solver.step()).status and solver.bracket.point is None:
                return Ending(step.status, step.reason)
        return None
