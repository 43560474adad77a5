"""`DecompProblem`: compile, solve, and write the values back."""

import math
import os
import secrets
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdecomp.backends.cvxpy_internals import record_result
from cvxdecomp.compiler import Compiled, Model, compile_model
from cvxdecomp.core.arrays import Floats, Ints
from cvxdecomp.core.solution import INACCURATE, OPTIMAL, SOLVER_ERROR, USER_LIMIT, Settings
from cvxdecomp.frontend import arguments
from cvxdecomp.frontend.recovery import Certificate, Recovered, recover
from cvxdecomp.frontend.result import with_margin, write_back
from cvxdecomp.oracles import AnswerCache
from cvxdecomp.reporting import Outcome, Round, plot
from cvxdecomp.solvers import driver
from cvxdecomp.solvers.closed_form import ClosedForm, Refuted
from cvxdecomp.solvers.formulas import bundle_method
from cvxdecomp.solvers.integer import OuterApproximation
from cvxdecomp.solvers.reference import Reference
from cvxdecomp.solvers.size import check_counts
from cvxdecomp.standard_form import StandardForm, standard_form

METHODS = "central", "reference"


@dataclass(frozen=True)
class SolverStats:
    """What the last solve cost. Times are in seconds."""

    solver_name: str
    oracle_calls: int  # Every call of this solve; each row of a batched atom counts as one.
    calls_per_term: Ints  # In the order of `DecompProblem.terms`.
    time_per_term: Floats
    num_iters: int
    compile_time: float
    solve_time: float
    oracle_time: float
    radius: float  # The lower bound is proven this far from the start; infinite if everywhere.


class DecompProblem:
    """A convex problem in which some terms or sets are known only through callbacks.

    Args:
        objective: `cp.Minimize`, `cp.Maximize`, or a scalar expression to minimize.
        constraints: CVXPY constraints, which may hold oracles and `convex_set` memberships.

    Attributes:
        status (str | None): One of CVXPY's status strings, or None before the first solve.
        value (float | None): The objective at the returned point.
        lower_bound (float): A proven lower bound on the optimal value, whatever the status.
        upper_bound (float): A proven upper bound, likewise.
        solver_stats (SolverStats | None): The calls and the time that the last solve took.
        history (list[Round]): The bounds, calls and time after each round of the last solve.
    """

    def __init__(self, objective: Any, constraints: Iterable[cp.Constraint] | None = None) -> None:
        self._objective = arguments.checked_objective(objective)
        self._constraints = arguments.checked_constraints(constraints)
        self.status: str | None = None
        self.value: float | None = None
        self.lower_bound = -math.inf
        self.upper_bound = math.inf
        self.solver_stats: SolverStats | None = None
        self.history: list[Round] = []
        self._compiled: Compiled | None = None
        self._outcome: Outcome | None = None
        self._earlier: driver.Earlier | None = None
        self._certificate: Certificate | None = None
        self._reason = ""  # Why the last solve stopped short.
        self._given: Floats | None = None  # The last start that the user set.
        self._written: Floats | None = None  # What the last solve left in the variables.

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return self._constraints[:]

    @property
    def terms(self) -> list[cp.Expression]:
        """The oracle atoms as they first appear, in the objective and then in the constraints."""
        return list(self._model.atoms)

    def variables(self) -> list[cp.Variable]:
        return self._model.variables[:]

    def parameters(self) -> list[cp.Parameter]:
        return self._model.parameters[:]

    @property
    def var_dict(self) -> dict[str, cp.Variable]:
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, cp.Parameter]:
        return {parameter.name(): parameter for parameter in self.parameters()}

    def is_dcp(self) -> bool:
        return not self._model.dcp_fault()

    def standard_form(self) -> StandardForm:
        """The problem as: minimize c'x subject to A x = b, with each block of x in its own set."""
        compiled = self._compile()
        _refuse_integers(compiled, "the standard form")
        if compiled.folding.contradictory:
            raise ValueError("The problem is infeasible: its bounds or constant rows cannot hold.")
        return standard_form(compiled.program)

    def solve(
        self,
        *,
        method: str = "central",
        eps_abs: float = 1e-6,
        eps_rel: float = 1e-6,
        radius: float | None = None,
        max_calls: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        seed: int | None = 0,
        verbose: bool = False,
        callback: Callable[[Round], Any] | None = None,
        workers: int | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> float:
        """Solve the problem, fill in the variables and duals, and return `value`.

        Args:
            method: "central", or "reference" for the published algorithm on small problems.
            eps_abs: The status is `optimal` once the bounds differ by at most
                `max(eps_abs, eps_rel * abs(value))`.
            eps_rel: See `eps_abs`.
            radius: Search only this far from the variables' present values, in each coordinate.
            max_calls: Stop with `user_limit` rather than make more oracle calls than this.
            time_limit: Stop with `user_limit` after this many seconds.
            warm_start: Reuse the answers and the best point of this problem's earlier solves.
            seed: The same seed gives the same run. None draws one.
            verbose: Print a line a round, and a summary.
            callback: Receives each round of `history` as it ends, and stops the solve by
                returning True.
            workers: Make the calls on this many local processes.
            executor: Make the calls on a `concurrent.futures.Executor` or a Dask `Client`.
            checkpoint: A file that keeps every answer as it arrives, and that a solve resumes from.
            options: Settings of the chosen method.

        Raises:
            OracleError: A callback raised, or gave a reply that cannot be used.
            cvxpy.error.DCPError: The problem does not follow the DCP rules.
        """
        began = time.monotonic()
        if method not in METHODS:
            raise ValueError(f"method must be 'central' or 'reference', not {method!r}.")
        if method == "central" and options:
            raise TypeError(arguments.unknown_option(next(iter(options)), self.solve))
        amount, count = arguments.checked_amount, arguments.checked_count
        eps_abs, eps_rel = amount("eps_abs", eps_abs), amount("eps_rel", eps_rel)
        radius = None if arguments.is_unlimited(radius) else amount("radius", radius, positive=True)
        max_calls = None if arguments.is_unlimited(max_calls) else count("max_calls", max_calls)
        seconds = arguments.checked_seconds(time_limit)
        workers = arguments.checked_workers(workers, executor)
        seed = secrets.randbits(64) if seed is None else count("seed", seed)
        arguments.check_plumbing(callback, checkpoint)

        compiled = self._compile()
        start = self._start(compiled, warm_start)
        settings = Settings(start, eps_abs, eps_rel, radius, seed, began + seconds, options)
        controls = driver.Controls(
            max_calls=max_calls,
            verbose=verbose,
            on_round=callback,
            workers=workers,
            executor=executor,
            checkpoint=checkpoint,
            warm_start=warm_start,
            sign=self._model.sign,
            earlier=self._earlier,
        )
        make_solver = _choose_solver(method, compiled, settings)
        publish = partial(self._publish, compiled, settings, method, time.monotonic() - began)
        stricter = with_margin(settings, compiled.program)
        driver.run(make_solver, compiled.program, self._cache, stricter, controls, publish)
        if self.status == INACCURATE:
            warnings.warn(f"Solution may be inaccurate. {self._reason}", stacklevel=2)
        assert self.value is not None
        return self.value

    def recover(self, term: cp.Expression | cp.Constraint) -> Recovered:
        """One term's part of the plan: a subproblem's solution, and the answers behind the bound.

        Args:
            term: One of `terms`, or a membership of a `convex_set`.

        Raises:
            ValueError: The last solve found no point, or the term is not this problem's.
        """
        return recover(term, self._model.atoms, self._certificate, self.status)

    def plot(self) -> Any:
        """A matplotlib figure of the last solve: the gap against calls, and the cost by term."""
        if self._outcome is None:
            raise ValueError("There is nothing to plot before the first solve.")
        return plot(self._outcome, [atom.callback.name for atom in self._model.atoms])

    def __str__(self) -> str:
        constraints = "\n           ".join(map(str, self._constraints))
        return (
            f"{self._objective}\nsubject to {constraints}" if constraints else str(self._objective)
        )

    def __repr__(self) -> str:
        counts = f"{len(self.terms)} oracle terms, {len(self._constraints)} constraints"
        return f"DecompProblem({counts}, status={self.status!r})"

    def __getstate__(self) -> dict[str, Any]:
        # These two refer to nodes by their address in memory.
        state = self.__dict__ | {"_compiled": None}
        state.pop("_model", None)
        return state

    @cached_property
    def _model(self) -> Model:
        return Model(self._objective, self._constraints)

    @cached_property
    def _cache(self) -> AnswerCache:
        return AnswerCache([atom.term for atom in self._model.atoms])

    def _compile(self) -> Compiled:
        if self._compiled is None or not self._compiled.is_current():
            if terms := [atom.term for atom in self._model.atoms]:  # Compiling takes memory too.
                entries = sum(term.count * sum(map(math.prod, term.shapes)) for term in terms)
                variables = sum(variable.size for variable in self.variables())
                check_counts(sum(term.count for term in terms), entries, variables)
            if self._compiled is None:
                arguments.warn_of_shared_variables(self._model.atoms, self._model.variables)
            self._compiled, self._earlier = compile_model(self._model), None
        return self._compiled

    def _start(self, compiled: Compiled, warm_start: bool) -> Floats:
        """The variables' values; but not those of this problem's own last solve, in a cold one."""
        values = compiled.read_variables()
        if self._written is None or not np.array_equal(values, self._written, equal_nan=True):
            self._given = values
        elif self._given is not None and not (warm_start and np.isfinite(values).all()):
            values = self._given
        return np.append(values, np.full(compiled.program.dim - len(values), np.nan))

    def _publish(
        self,
        compiled: Compiled,
        settings: Settings,
        method: str,
        compile_time: float,
        outcome: Outcome,
    ) -> None:
        result = write_back(compiled, outcome, settings, self._cache)
        self.status, self._reason, self.value, self.lower_bound, self.upper_bound = result
        self.history = [*outcome.history[:-1], result.as_round(outcome.history[-1])]
        self.solver_stats = SolverStats(
            solver_name=f"cvxdecomp ({method})",
            oracle_calls=outcome.oracle_calls,
            calls_per_term=outcome.calls_per_term,
            time_per_term=outcome.time_per_term,
            num_iters=len(outcome.history),
            compile_time=compile_time,
            solve_time=outcome.solve_time,
            oracle_time=outcome.oracle_time,
            radius=outcome.bracket.radius,
        )
        self._outcome, self._certificate = outcome, None
        if math.isfinite(self.value):
            self._certificate = Certificate(
                compiled.program, outcome.bracket, settings, self._cache
            )
        proven = outcome.status in (OPTIMAL, USER_LIMIT, SOLVER_ERROR)
        self._earlier = driver.Earlier(outcome.bracket, self._cache.revision) if proven else None
        self._written = compiled.read_variables()


def _choose_solver(method: str, compiled: Compiled, settings: Settings) -> driver.MakeSolver:
    if method == "reference":
        _refuse_integers(compiled, "method='reference'")
    if compiled.folding.contradictory:
        return Refuted
    if method == "reference":
        return Reference
    if compiled.program.integer.any():
        return OuterApproximation
    if len(compiled.program.blocks) or settings.radius is not None or settings.options:
        return bundle_method
    return ClosedForm


def _refuse_integers(compiled: Compiled, what: str) -> None:
    for layout in compiled.layouts:
        if layout.integer().any():
            raise ValueError(
                f"Variable '{layout.variable.name()}' is integer or boolean, and {what} is for "
                "convex problems only. Relax the variable, or solve by the default method."
            )


def solve_cvxpy_problem(problem: Any, solver: str = "central", **options: Any) -> float:
    """`cp.Problem.solve(method="cvxdecomp")`, where `solver` names the method."""
    if solver not in METHODS:
        raise ValueError(
            f"With method='cvxdecomp', solver must be 'central' or 'reference', not {solver!r}. "
            "Leave it out: CVXPY's solvers cannot be chosen here."
        )
    if "decomposition" not in vars(problem):
        problem.decomposition = DecompProblem(problem.objective, problem.constraints)
    inner = problem.decomposition
    try:
        return inner.solve(method=solver, **options)
    finally:
        if inner.status is not None:
            record_result(problem, inner.status, inner.value, inner.solver_stats)
            problem.lower_bound, problem.upper_bound = inner.lower_bound, inner.upper_bound
            problem.history = inner.history
