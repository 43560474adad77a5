"""Checks on the arguments of `DecompProblem` and of its `solve`, before any work is done."""

import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdecomp.atoms.oracle import Oracle, OracleAtom
from cvxdecomp.atoms.sets import ConvexSet
from cvxdecomp.atoms.subproblems.function import ValueFunction
from cvxdecomp.backends.cvxpy_internals import minimize


def checked_objective(objective: Any) -> cp.Minimize | cp.Maximize:
    if isinstance(objective, cp.Minimize | cp.Maximize):
        return objective
    if isinstance(objective, Real):
        return cp.Minimize(objective)
    if isinstance(objective, cp.Expression):
        if not objective.is_scalar():
            raise ValueError(
                f"The objective must be a scalar, but its shape is {objective.shape}. "
                "Add up a vector of terms with cp.sum."
            )
        return minimize(objective)
    advice = ""
    if isinstance(objective, Oracle):
        advice = f" Apply the oracle to a variable: {objective.callback.name}(x)."
    elif isinstance(objective, Iterable):
        advice = " Add up a list of terms with sum(terms)."
    raise TypeError(
        "The objective must be an expression, cp.Minimize or cp.Maximize, "
        f"not {type(objective).__name__}.{advice}"
    )


def checked_constraints(constraints: Any) -> list[cp.Constraint]:
    if constraints is None:
        return []
    if not isinstance(constraints, Iterable):
        raise TypeError(f"The constraints must be a list, not {type(constraints).__name__}.")
    checked = list(constraints)
    for position, constraint in enumerate(checked):
        if isinstance(constraint, bool | np.bool_):
            checked[position] = cp.Constant(0 if constraint else 1) <= 0
        elif not isinstance(constraint, cp.Constraint):
            advice = " Use its .contains(x)." if isinstance(constraint, ConvexSet) else ""
            raise TypeError(
                f"Constraint {position} is a {type(constraint).__name__}, "
                f"not a CVXPY constraint.{advice}"
            )
    return checked


def warn_of_shared_variables(atoms: Iterable[OracleAtom], outer: Iterable[cp.Variable]) -> None:
    """A subproblem optimizes all its variables itself, even one that the outer model holds too."""
    held = set(map(id, outer))
    for function in {id(atom.callback): atom.callback.function for atom in atoms}.values():
        if isinstance(function, ValueFunction) and function.source is not None:
            for variable in function.source.statement.variables:
                if id(variable) in held:
                    warnings.warn(
                        f"{function.name}: the Variable {variable.name()} is in both the "
                        "subproblem and the outer model, and the subproblem optimizes its own "
                        "copy. To link them, put a Parameter in its place in the subproblem, and "
                        "pass the Variable as the atom's argument.",
                        stacklevel=4,
                    )
                    return


def checked_amount(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is at least 0, or above it."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    amount = float(value)
    if not (math.isfinite(amount) and (amount > 0 if positive else amount >= 0)):
        least = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {least}, not {value!r}.")
    return amount


def checked_count(name: str, value: Any, *, positive: bool = False) -> int:
    """A whole number, which may be written as a float such as 1e4."""
    if not checked_amount(name, value, positive=positive).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def is_unlimited(limit: Any) -> bool:
    return limit is None or (isinstance(limit, float) and limit == math.inf)


def checked_seconds(time_limit: Any) -> float:
    return math.inf if is_unlimited(time_limit) else checked_amount("time_limit", time_limit)


def checked_workers(workers: Any, executor: Any) -> int | None:
    """The number of local workers, once it and `executor` are known to make sense together."""
    submits = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not submits:
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    if workers is not None and executor is not None:
        raise ValueError("Give workers or executor, not both.")
    return None if workers is None else checked_count("workers", workers, positive=True)


def unknown_option(name: str, solve: Callable[..., Any]) -> str:
    parameters = inspect.signature(solve).parameters.values()
    known = ", ".join(given.name for given in parameters if given.kind is given.KEYWORD_ONLY)
    return (
        f"method='central' takes no option {name!r}. The options of solve are {known}. "
        "A subproblem's solver and its options go to value_function."
    )


def check_plumbing(callback: Any, checkpoint: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one round, not {callback!r}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r}.")
