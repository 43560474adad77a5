"""Quadratic and conic subproblems, on Clarabel. Each answer is judged by weak duality."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.subproblems.form import ConicForm
from cvxdecomp.atoms.subproblems.model import Failure, Solved, Subproblem
from cvxdecomp.backends import clarabel
from cvxdecomp.backends.conic import solve_conic
from cvxdecomp.backends.scaling import Frame, Scaled, typical_lengths
from cvxdecomp.core.answers import Outside
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.certificates import lower_bound
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.feasibility import FEASIBLE, is_feasible
from cvxdecomp.core.program import Cones

GAP = 1e-9  # What is asked for, relative to the objective's terms.
MARGIN = 10  # An error also holds residuals and rounding, so it may exceed the gap by this much.
QUICK = 2  # Attempts at a proof, before an estimate is tried.
FLOOR = 1e-2  # In a row's terms, a column counts as at least this share of its length.
LOOSE = 1e-6  # The share of its terms by which a row or a slope may be off, if nothing is better.


class ConicSolver:
    """Scales each problem afresh, so that no answer depends on earlier calls."""

    def __init__(self, model: Subproblem, options: dict[str, Any]) -> None:
        self.form = ConicForm(model)
        self.options = options
        self.gap = max([GAP, *(options.get(key, 0.0) for key in clarabel.TOLERANCES)])
        self.feasible = max(FEASIBLE, options.get("tol_feas", 0.0))
        self.plane: Outside | None = None

    def solve(self, p: Floats, loose: bool = False) -> Solved | Failure:
        program, self.plane, best = self.form.program(p, loose), None, None
        with np.errstate(all="ignore"):
            # What rounding leaves of a limit says nothing about the solution's size.
            plain = self.form.program(p, True) if self.form.model.residue(p).any() else program
            lengths = typical_lengths(plain, program.clip(np.zeros(program.dim)))
            for result, proven in self._attempts(p, program, lengths):
                if isinstance(result, Solved):
                    # An estimate's error is no proof, so it cannot overrule another answer.
                    if not best or (result.rank() < best.rank() if result.agrees(best) else proven):
                        best = result
                    if best.accurate:
                        break
                elif result is not Failure.UNKNOWN:
                    return result
        return self.form.with_rounding(p, best) if best else Failure.UNKNOWN

    def _attempts(
        self, p: Floats, program: ConicProgram, lengths: Floats
    ) -> Iterator[tuple[Solved | Failure, bool]]:
        if self.feasible == FEASIBLE:  # A looser point would not pass for a proof.
            yield self._proven(p, program, lengths, attempts=QUICK), True
        yield self._estimated(p, program, lengths, lengths.max()), False
        yield self._proven(p, program, lengths), True
        yield self._estimated(p, program, np.ones_like(lengths), lengths.max()), False

    def _proven(
        self, p: Floats, program: ConicProgram, lengths: Floats, **effort: Any
    ) -> Solved | Failure:
        form, absolute = self.form, self.gap * _floor(program, lengths)
        answer = solve_conic(
            program, absolute, self.gap, lengths=lengths, options=self.options, **effort
        )
        if answer.verdict == "infeasible":
            self.plane = None if form.model.price else form.plane(p, answer.multipliers)
            return Failure.INFEASIBLE
        if answer.ray is not None:
            self.plane = form.plane(p, answer.ray) if form.model.price else None
            return Failure.UNBOUNDED
        if not (answer.feasible and np.isfinite(answer.lower)):
            return Failure.UNKNOWN
        return self._judged(
            form.solved(p, program, answer.x, answer, answer.lower), program, lengths
        )

    def _estimated(
        self, p: Floats, program: ConicProgram, lengths: Floats, longest: float
    ) -> Solved | Failure:
        """With no interior, there may be no multipliers that cancel every slope.

        A slope that nearly cancels is then charged for a move of its column's own size, and one
        that is only faint beside a penalty for the longest move of any column. Any other shows that
        the lengths were too short, and that the point may be far from optimal.
        """
        scaled = Scaled(program, Frame(program.clip(np.zeros(program.dim)), lengths))
        settings = {**clarabel.CERTIFYING, **clarabel.tolerances(GAP / 100), **self.options}
        found = clarabel.Clarabel(scaled.problem, settings).solve()
        x, z = program.clip(scaled.point(found.x)), scaled.multipliers(found.duals)
        sizes = np.maximum(np.abs(x), FLOOR * lengths)
        asked, eased = (sizes * (max(share, self.feasible) / FEASIBLE) for share in (0.0, LOOSE))
        if found.status is not clarabel.Status.SOLVED or not is_feasible(program, x, eased):
            return Failure.UNKNOWN
        reach = np.abs(x) + lengths
        near = program.changed(lower=program.clip(x - reach), upper=program.clip(x + reach))
        proof = lower_bound(near, x, z, tolerance=np.inf, rotated=True)
        far = np.where(proof.slopes > 0, near.lower > program.lower, near.upper < program.upper)
        left, share = np.abs(proof.slopes) * far, max(LOOSE, MARGIN * self.feasible)
        if left.max() > share * proof.terms.max():
            return Failure.UNKNOWN
        bound = proof.bound - max(reach.max(), longest) * left[left > share * proof.terms].sum()
        solved = self._judged(self.form.solved(p, program, x, proof, bound), program, lengths)
        return solved._replace(accurate=solved.accurate and is_feasible(program, x, asked))

    def _judged(self, solved: Solved, program: ConicProgram, lengths: Floats) -> Solved:
        size = solved.error / (MARGIN * self.gap)
        accurate = size <= _terms(program, solved.x) or size <= _floor(program, lengths)
        return solved._replace(accurate=bool(accurate))


def check_options(options: dict[str, Any]) -> None:
    """Clarabel reads some of its settings only when it is given a problem."""
    one = sp.csc_array([[1.0]])
    problem = clarabel.ConicProblem(one, np.ones(1), one, np.ones(1), [Cones(nonneg=1)])
    for option, value in options.items():
        try:
            clarabel.Clarabel(problem, {option: value})
        except Exception as error:
            raise ValueError(f"Clarabel does not accept the option {option}={value!r}") from error


def _terms(program: ConicProgram, x: Floats) -> float:
    return float(program.objective.slope_terms(x) @ np.abs(x))


def _floor(program: ConicProgram, lengths: Floats) -> float:
    """The size that a value of zero counts as. Lengths may come from limits that are slack."""
    return min(1.0, _terms(program, lengths) or 1.0)
