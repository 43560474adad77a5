"""The loop of a solve: limits, Ctrl-C, history, and the way out that loses nothing."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from cvxdecomp.answers import Oracles
from cvxdecomp.errors import ConvexityError, LimitReached, OracleError
from cvxdecomp.oracles import Door, Ledger, trust
from cvxdecomp.oracles.batch import DeclarationError
from cvxdecomp.oracles.checkpoint import Checkpoint
from cvxdecomp.oracles.convexity import noise_floor
from cvxdecomp.oracles.engines import choose_engine
from cvxdecomp.oracles.parallel import Parallel, await_abandoned_calls
from cvxdecomp.program import Program
from cvxdecomp.reporting import Console, Outcome, Round
from cvxdecomp.solution import (
    INACCURATE,
    INFEASIBLE,
    OPTIMAL,
    SOLVER_ERROR,
    USER_LIMIT,
    Settings,
    Solver,
    Standing,
    Step,
)

STOPPED = "stopped"  # The kind of a round that was cut short.

MakeSolver = Callable[[Program, Oracles, Settings], Solver]


class Earlier(NamedTuple):
    """How the last solve of the same program ended, and the revision of the ledger behind it."""

    standing: Standing
    revision: int


@dataclass(frozen=True)
class Controls:
    """The arguments of `solve` that no solver sees."""

    max_calls: int | None = None
    verbose: bool = False
    callback: Callable[[Round], Any] | None = None  # Returns True to stop the solve.
    workers: int | None = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    warm_start: bool = True
    sign: float = 1  # -1 if the user maximizes.
    earlier: Earlier | None = None


def run(
    make_solver: MakeSolver,
    program: Program,
    ledger: Ledger,
    settings: Settings,
    controls: Controls,
    publish: Callable[[Outcome], None],
) -> None:
    """Solve, and call `publish` once however that ends; an error is raised after it.

    Only an argument that is refused before the first round, such as an unusable checkpoint,
    publishes nothing.
    """
    solve = _Solve(program, ledger, settings, controls)
    with solve.door.interrupts.installed(), ExitStack() as resources:
        error: BaseException | None = None
        try:
            solve.prepare(make_solver, resources)
            step = solve.iterate()
        except LimitReached as limit:
            step = Step(STOPPED, USER_LIMIT, str(limit))
        except KeyboardInterrupt:
            step = Step(STOPPED, USER_LIMIT, "Interrupted.")
        except BaseException as raised:
            if solve.solver is None and not isinstance(raised, OracleError):
                raise
            step = Step(STOPPED, SOLVER_ERROR, str(raised).partition("\n")[0])
            error = raised
        solve.conclude(step, error, publish)


class _Solve:
    """The state of one call of `run`."""

    def __init__(
        self, program: Program, ledger: Ledger, settings: Settings, controls: Controls
    ) -> None:
        self._began = monotonic()
        self._program, self._settings, self._controls = program, settings, controls
        self.door = Door(
            ledger,
            max_calls=controls.max_calls,
            deadline=settings.deadline,
            noise_floor=noise_floor(program.blocks.weight, settings.eps_abs),
        )
        self.solver: Solver | None = None
        self._history: list[Round] = []
        self._console = Console(ledger.terms) if controls.verbose else None

    def prepare(self, make_solver: MakeSolver, resources: ExitStack) -> None:
        """Open the checkpoint and the workers, vet the earlier answers, and build the solver."""
        door, controls, settings = self.door, self._controls, self._settings
        if engine := choose_engine(controls.workers, controls.executor):
            parallel = Parallel(door.ledger, engine, saving=controls.checkpoint is not None)
            door.caller = resources.enter_context(closing(parallel))
        await_abandoned_calls(door.ledger, door)
        door.interrupts.held = True  # The ledger is about to be rearranged.
        door.ledger.refresh()
        checkpoint = None
        if controls.checkpoint is not None:
            checkpoint = Checkpoint(controls.checkpoint, door.ledger, self._program)
            resources.callback(checkpoint.close)
        if self._console:
            self._console.begin(self._program)
            door.on_progress = self._console.progress
        loaded = trust.resume(door, checkpoint, controls.warm_start)
        door.interrupts.held = False
        incumbent = checkpoint.incumbent if checkpoint and loaded else None
        # A user's radius is around the user's start, which therefore has to stay.
        if incumbent is not None and len(incumbent) == len(settings.start) and not settings.radius:
            settings = replace(settings, start=incumbent)
        self.solver = make_solver(
            self._program, door, replace(settings, max_calls=controls.max_calls)
        )
        if self._console:
            self._console.begin_rounds(len(door.ledger))

    def iterate(self) -> Step:
        """Run rounds until one ends the solve. `conclude` records that one."""
        door, solver = self.door, self.solver
        assert solver is not None
        while True:
            door.check_limits()
            step = solver.step()
            standing = solver.standing
            if step.status == OPTIMAL and standing.point is not None:
                trust.confirm(door, self._program.blocks.arguments(standing.point))
            elif step.status == INFEASIBLE:
                door.audit()
            if step.status:
                return step
            if door.checkpoint:
                door.checkpoint.save_incumbent(standing.point)
            self._history.append(self._round(step, standing))
            if self._announce(self._history[-1]):
                raise LimitReached("The callback stopped the solve.")

    def conclude(
        self, step: Step, error: BaseException | None, publish: Callable[[Outcome], None]
    ) -> None:
        door, history = self.door, self._history
        door.interrupts.hold_afresh()
        standing = self.solver.standing if self.solver else Standing()
        try:
            standing = self.solver.finish() if self.solver else standing
        except KeyboardInterrupt:
            door.interrupts.hold_afresh()
        except Exception as raised:
            error = error or raised
        # A new solver takes some rounds to catch up, and may be stopped before it has.
        earlier = self._controls.earlier
        cut_short = self.solver and step.kind == STOPPED and self._settings.radius is None
        if cut_short and earlier and earlier.revision == door.ledger.revision:
            standing = _best_of(standing, earlier.standing)
        standing = _still_proven(standing, door.ledger, error)
        step = _without_false_claim(step, standing, self._settings)

        is_new = step.kind != STOPPED or not history or door.calls > history[-1].oracle_calls
        if not is_new:
            last = history.pop()
            step = replace(step, kind=last.kind, potential=last.potential)
        history.append(self._round(step, standing))
        outcome = self._outcome(step, standing)
        publish(outcome)

        if door.checkpoint and not error:
            door.checkpoint.save_incumbent(standing.point)
        if is_new and not error:
            with suppress(KeyboardInterrupt):  # There is nothing left to stop.
                door.interrupts.held = False
                self._announce(history[-1], last=True)
            door.interrupts.hold_afresh()
        if self._console:
            self._console.summary(outcome)
        if error:
            raise error

    def _announce(self, row: Round, last: bool = False) -> bool:
        """Show a round. Says whether the user's callback wants to stop."""
        if self._console:
            self._console.round(row, last)
        verdict = self._controls.callback(row) if self._controls.callback else None
        # Only a boolean counts: `lambda row: log.write(...)` returns a number by accident.
        return isinstance(verdict, bool | np.bool_) and bool(verdict)

    def _round(self, step: Step, standing: Standing) -> Round:
        lower, upper = float(standing.lower), float(standing.upper)
        gap = upper - lower if lower != upper else 0.0
        if self._controls.sign < 0:
            lower, upper = 0.0 - upper, 0.0 - lower
        number, seconds = len(self._history) + 1, monotonic() - self._began
        calls, radius = self.door.calls, float(standing.radius)
        return Round(number, lower, upper, gap, calls, seconds, step.kind, step.potential, radius)

    def _outcome(self, step: Step, standing: Standing) -> Outcome:
        assert step.status is not None
        time_per_term = self.door.time_per_term
        return Outcome(
            status=step.status,
            reason=step.reason,
            standing=standing,
            history=self._history,
            oracle_calls=self.door.calls,
            calls_per_term=self.door.calls_per_term,
            time_per_term=time_per_term,
            oracle_time=float(time_per_term.sum()),
            solve_time=self._history[-1].time,
        )


def _best_of(now: Standing, earlier: Standing) -> Standing:
    """The better point, and the better bound unless the earlier one needs a radius."""
    best = earlier if earlier.point is not None and earlier.upper < now.upper else now
    proof = earlier if math.isinf(earlier.radius) and earlier.lower > now.lower else now
    return replace(best, lower=min(proof.lower, best.upper), radius=proof.radius)


def _still_proven(standing: Standing, ledger: Ledger, error: BaseException | None) -> Standing:
    """What is left of a standing, once some cut or declaration may have turned out false."""
    if isinstance(error, trust.ChangedCallbackError):
        return Standing()
    if ledger.disputed or isinstance(error, ConvexityError | DeclarationError):
        return replace(standing, lower=-math.inf, radius=math.inf, duals=None)
    return standing


def _without_false_claim(step: Step, standing: Standing, settings: Settings) -> Step:
    """`optimal` stands only with a point and a closed bracket, whatever the solver says."""
    gap = standing.upper - standing.lower
    tolerance = max(settings.tolerance(standing.lower), settings.tolerance(standing.upper))
    if step.status != OPTIMAL or (standing.point is not None and gap <= tolerance):
        return step
    return replace(step, status=INACCURATE, reason=f"The proven gap is {gap:.1e}.")
