"""What `DecompProblem.recover` returns: one term's part of the plan, in the user's shapes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdecomp.atoms.oracle import Oracle, OracleAtom
from cvxdecomp.atoms.sets import Separation
from cvxdecomp.atoms.subproblems.function import ValueFunction
from cvxdecomp.atoms.subproblems.solutions import Solution
from cvxdecomp.compiler.model import describe
from cvxdecomp.core.answers import Answers
from cvxdecomp.core.arrays import Floats
from cvxdecomp.frontend.recovery.certificate import Certificate
from cvxdecomp.oracles.block_table import split


def recover(
    term: Any, atoms: Sequence[OracleAtom], certificate: Certificate | None, status: str | None
) -> "Recovered":
    if isinstance(term, cp.Constraint) and isinstance(term.args[0], Separation):
        term = term.args[0]
    if not isinstance(term, OracleAtom):
        given = "an oracle that has no argument yet" if isinstance(term, Oracle) else describe(term)
        raise TypeError(
            f"recover takes one of prob.terms, not {given}. Keep the atom in a name, as in "
            "cost = f(x), and use that name both in the model and here."
        )
    index = next((k for k, atom in enumerate(atoms) if atom is term), None)
    if index is None:
        raise ValueError(
            f"{describe(term)} is not a term of this problem. Each f(x) that you write is a new "
            "term, so pass the very one that the model holds."
        )
    if status is None:
        raise ValueError("There is nothing to recover before the first solve.")
    if certificate is None:
        raise ValueError(f"There is nothing to recover: the solve ended {status}, with no point.")
    certificate.check_version(index)
    return Recovered(certificate, index)


class Recovered:
    """One term's part of a solved problem's plan. Each item is worked out when it is first read.

    `recovered[expression]` is the value of a subproblem's variable, or of an expression of its
    variables. For a batched or `scenarios=` term, arrays gain a leading axis, and `points`,
    `slopes`, `weights`, `outside` and `solutions` are lists with one item a row.
    """

    def __init__(self, certificate: Certificate, index: int) -> None:
        self._certificate, self._index = certificate, index
        self._callback, self._shapes, self._count = certificate.table.terms[index]
        self._sign = -1.0 if self._callback.concave else 1.0
        if (
            isinstance(function := self._callback.function, ValueFunction)
            and self._callback.batched
        ):
            assert function.source is not None
            self._shapes = tuple(given.shape for given in function.source.statement.linking)

    def __getitem__(self, expression: cp.Expression | str) -> Any:
        return self._stacked([solution[expression] for solution in self._primal])

    @property
    def names(self) -> list[str]:
        """The names of the subproblem's variables, or of an SMPS file's second-stage columns."""
        source = self._function().source
        assert source is not None
        return source.statement.names

    def dual(self, constraint: cp.Constraint) -> Any:
        """The dual value of a subproblem's constraint, with CVXPY's shape and sign."""
        solutions = self._primal if self._priced else self._certifying
        duals = [solution.dual(constraint) for solution in solutions]
        if isinstance(duals[0], list):  # A cone's dual has one array for each argument.
            return [self._stacked(parts) for parts in zip(*duals, strict=True)]
        return self._stacked(duals)

    @property
    def subgradient(self) -> Any:
        """The one that certifies the answer, shaped like the callback's own."""
        rows = [
            weights @ self._rows(answers, answers.slopes) for answers, weights in self._combined
        ]
        return self._shaped(self._sign * self._stacked(rows))

    @property
    def points(self) -> Any:
        """The arguments of the answers that `subgradient` combines, along a leading axis."""
        return self._listed(lambda a, _: self._shaped(self._rows(a, a.points)[~a.outside]))

    @property
    def slopes(self) -> Any:
        """The subgradients that the callback gave at `points`."""
        return self._listed(
            lambda a, _: self._shaped(self._sign * self._rows(a, a.slopes)[~a.outside])
        )

    @property
    def weights(self) -> Any:
        """Those answers' shares. They add up to 1, less any share of a `nonneg=True` floor."""
        return self._listed(lambda a, weights: weights[~a.outside])

    @property
    def outside(self) -> Any:
        """The points and the multipliers of the `Outside` answers in the combination."""
        return self._listed(
            lambda a, weights: (
                self._shaped(self._rows(a, a.points)[a.outside]),
                weights[a.outside],
            )
        )

    @property
    def solutions(self) -> Any:
        """The solutions that a priced subproblem combines with `weights`. Index each like this."""
        parts = [solution.solutions for solution in self._primal]
        return parts if self._callback.batched else parts[0]

    def __repr__(self) -> str:
        return f"Recovered({self._callback.name})"

    @cached_property
    def _combined(self) -> list[tuple[Answers, Floats]]:
        return self._certificate.combined(self._index)

    @cached_property
    def _primal(self) -> list[Solution]:
        """A right-hand side needs no certificate: any solution at the answer will do."""
        return self._certifying if self._priced else self._function().solutions(self._arguments())

    @cached_property
    def _certifying(self) -> list[Solution]:
        """The solutions whose slopes are the certificate's."""
        function, arguments, found = self._function(), self._arguments(), []
        for row, (answers, weights) in enumerate(self._combined):
            points, slopes = (
                self._rows(answers, answers.points),
                self._rows(answers, answers.slopes),
            )
            inside, outside = ~answers.outside, answers.outside
            answered = points[inside], self._sign * slopes[inside], weights[inside]
            scenario, rays = (
                row if self._callback.batched else None,
                (slopes[outside], weights[outside]),
            )
            found.append(function.recover(*answered, scenario, rays=rays, at=arguments[row]))
        return found

    @property
    def _priced(self) -> bool:
        source = self._function().source
        assert source is not None
        return source.statement.price

    def _function(self) -> ValueFunction:
        if not isinstance(function := self._callback.function, ValueFunction):
            raise TypeError(
                f"'{self._callback.name}' is no value_function, so it has no variables or "
                "constraints. Combine your own solutions at .points with .weights."
            )
        self._certificate.check_version(self._index)
        return function

    def _arguments(self) -> Floats:
        table = self._certificate.table
        first, end = table.starts[table.first_block[self._index : self._index + 2]]
        return self._certificate.arguments[first:end].reshape(self._count, -1)

    def _rows(self, answers: Answers, flat: Floats) -> Floats:
        table = self._certificate.table
        return flat.reshape(len(answers), table.sizes[table.first_block[self._index]])

    def _shaped(self, flat: Floats) -> Any:
        arrays = [array[()] for array in split(flat, self._shapes)]
        return arrays[0] if len(arrays) == 1 else tuple(arrays)

    def _stacked(self, rows: Sequence[Any]) -> Any:
        return np.array(rows) if self._callback.batched else rows[0]

    def _listed(self, read: Callable[[Answers, Floats], Any]) -> Any:
        rows = [read(*row) for row in self._combined]
        return rows if self._callback.batched else rows[0]
