"""A subproblem's solutions, in terms of the user's variables and constraints."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdecomp.atoms.subproblems.compilation import Compiled, Source
from cvxdecomp.atoms.subproblems.stuffing import Stuffed, stuff
from cvxdecomp.backends import cvxpy_internals as cvx
from cvxdecomp.backends.cvxpy_programs import dual_value
from cvxdecomp.core.arrays import Floats, dense
from cvxdecomp.oracles.block_table import split


class Translator:
    """From a model's columns and rows to the user's objects, which it only reads."""

    def __init__(self, source: Source) -> None:
        self.compiled: Compiled = source.compiled()
        self.statement, self.tables, self.values = source.statement, source.tables, source.values

    @cached_property
    def _stuffed(self) -> Stuffed:
        """Compiled again, since a solve should not have to keep CVXPY's reductions."""
        return stuff(self.statement, self.values, self.tables)

    def leaves(self, x: Floats, p: Floats, scenario: int | None) -> dict[int, Any]:
        """The values of the user's Variables and Parameters, by `id()`."""
        statement, stuffed, columns = self.statement, self._stuffed, self.compiled.assembled.columns
        whole = np.zeros(len(columns))
        whole[columns] = x
        found = stuffed.reduced.variables(whole)
        leaves = [*statement.variables, *statement.linking, *statement.random, *statement.others]
        values = [
            *(found[stuffed.leaves[id(variable)].id] for variable in statement.variables),
            *split(p, [parameter.shape for parameter in statement.linking]),
            *(table[scenario] for table in self.tables),
            *self.values,
        ]
        return {id(leaf): dense(value) for leaf, value in zip(leaves, values, strict=True)}

    def duals(self, multipliers: Floats) -> dict[int, Any]:
        """By constraint id. A row that holds no variable has no multiplier."""
        rows = self.compiled.assembled.rows
        whole = np.zeros(len(rows))
        whole[rows] = multipliers
        return self._stuffed.reduced.duals(whole)


class Solution:
    """One solution, or a combination of `solutions` with `weights` and of rays."""

    def __init__(
        self,
        translator: Translator,
        x: Floats,
        p: Floats,
        scenario: int | None,
        multipliers: Callable[[], Floats],
        solutions: Sequence["Solution"] = (),
        weights: Any = (1.0,),
    ) -> None:
        self.x, self.weights = x, np.array(weights)
        self._translator, self._p, self._scenario = translator, p, scenario
        self._multipliers, self._parts = multipliers, solutions

    @property
    def solutions(self) -> list["Solution"]:
        return list(self._parts or [self])

    def __getitem__(self, expression: cp.Expression | str) -> Any:
        """The value of an expression of the subproblem's variables, or of the one of this name."""
        name = self._translator.statement.name
        if isinstance(expression, str):
            variable, index = self._translator.statement.named(expression)
            return np.array(np.asarray(self._leaves[id(variable)])[index])[()]
        if not isinstance(expression, cp.Expression):
            raise TypeError(
                f"{name}: expected a CVXPY expression or a name, not {type(expression).__name__}."
            )
        for variable in expression.variables():
            if id(variable) not in self._leaves:
                raise ValueError(f"{name}: {variable.name()} is not a variable of the subproblem.")
        return np.array(cvx.value_at(expression, self._leaves))[()]

    def dual(self, constraint: cp.Constraint) -> Any:
        """What its `dual_value` would be."""
        statement = self._translator.statement
        if not any(constraint is own for own in statement.constraints):
            raise ValueError(f"{statement.name}: that is not a constraint of the subproblem.")
        if statement.integer:
            raise ValueError(f"{statement.name}: a subproblem with integer variables has no duals.")
        return dual_value(constraint, self._duals.get(constraint.id))

    @cached_property
    def _leaves(self) -> dict[int, Any]:
        return self._translator.leaves(self.x, self._p, self._scenario)

    @cached_property
    def _duals(self) -> dict[int, Any]:
        return self._translator.duals(self._multipliers())
