"""Compiling a statement, again whenever one of its other Parameters has changed."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from cvxdecomp.atoms.subproblems.assembly import (
    Assembled,
    assemble,
    check_terms,
    without_huge_limits,
)
from cvxdecomp.atoms.subproblems.band import usual_sizes
from cvxdecomp.atoms.subproblems.domain import Domain, declared_domain
from cvxdecomp.atoms.subproblems.model import digest
from cvxdecomp.atoms.subproblems.scenarios import (
    Linking,
    factored,
    family_of,
    linking_of,
    scenario_model,
)
from cvxdecomp.atoms.subproblems.statement import Statement
from cvxdecomp.atoms.subproblems.stuffing import Stuffed, stuff
from cvxdecomp.atoms.subproblems.terms import NONE
from cvxdecomp.backends.cvxpy_internals import stored_value
from cvxdecomp.core.answers import Family
from cvxdecomp.core.arrays import Floats, Ints, equal


class Compiled(NamedTuple):
    """All that a call needs, apart from its scenarios' data."""

    assembled: Assembled
    declared: Domain  # Of p.
    linking: Linking | None  # With scenarios, the model's parameter is b.
    usual: Floats  # The sizes of p's entries.
    version: str


def compile_statement(statement: Statement, stuffed: Stuffed) -> tuple[Compiled, Floats]:
    """The model, and the data that differ between scenarios."""
    check_terms(statement, stuffed)
    declared = declared_domain(statement.linking)
    if not statement.random:
        assembled = assemble(stuffed, statement.price, declared)
        version = digest(assembled.model, assembled.domain, statement.maximize)
        assembled = without_huge_limits(assembled)
        usual = usual_sizes(assembled.model)
        return Compiled(assembled, declared, None, usual, version), stuffed.table
    phi, terms, bounds = factored(stuffed, statement.price, declared)
    assembled = assemble(phi, statement.price, bounds)
    used = np.setdiff1d(np.r_[assembled.data, terms.datum], NONE)
    assembled = assembled._replace(data=np.searchsorted(used, assembled.data))
    linking = linking_of(terms, assembled.model.size, len(declared.lower), used)
    table = np.ascontiguousarray(stuffed.table[:, used])
    version = digest(assembled, declared, linking, table, statement.maximize)
    assembled = without_huge_limits(assembled)
    usual = usual_sizes(scenario_model(assembled, linking, table[0]))
    return Compiled(assembled, declared, linking, usual, version), table


class Source:
    """The user's side of a value function. It stays in the user's process."""

    def __init__(self, statement: Statement, tables: list[Floats]) -> None:
        self.statement = statement
        self.tables = tables
        self.values: list[Any] = []  # Of the other Parameters, when last compiled.
        self.function: Any = None
        self._compiled: Compiled | None = None
        self._table = np.zeros((0, 0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self.function.source = self  # A pickled function leaves its source behind.

    @property
    def ready(self) -> bool:
        return all(_value(other) is not None for other in self.statement.others)

    def compiled(self) -> Compiled:
        statement = self.statement
        values = [_value(other) for other in statement.others]
        if self._compiled is not None and all(map(equal, values, self.values)):
            return self._compiled
        for other, value in zip(statement.others, values, strict=True):
            if value is None:
                raise ParameterError(
                    f"{statement.name}: the subproblem's Parameter {other.name()} has no value."
                )
        values = [value.copy() for value in values]
        stuffed = stuff(statement, values, self.tables)
        self._compiled, self._table = compile_statement(statement, stuffed)
        self.values = values
        return self._compiled

    def version(self) -> str:
        """A fingerprint of the compiled subproblem, so of the other Parameters' values too."""
        return self.compiled().version

    def data(self, scenarios: Ints) -> Floats:
        self.compiled()
        return self._table[scenarios]

    def family(self) -> Family:
        assembled, _, linking, *_ = self.compiled()
        assert linking is not None
        return family_of(assembled, linking, self._table)


def _value(parameter: cp.Parameter) -> Any:
    value = stored_value(parameter)
    return value if value is None or sp.issparse(value) else np.asarray(value)
