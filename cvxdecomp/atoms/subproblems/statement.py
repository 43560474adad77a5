"""A subproblem as the user wrote it: how its value curves, and copies of it on other leaves."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError

from cvxdecomp.atoms.oracle import OracleAtom
from cvxdecomp.backends.cvxpy_internals import copy_tree, hides_parameters

Leaves = dict[int, Any]  # Replacements, by the `id()` of the leaf that they replace.

STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "sparsity")


class Statement:
    """The subproblem as a minimization. Nothing here writes to the user's objects."""

    def __init__(
        self,
        problem: cp.Problem,
        linking: list[cp.Parameter],
        random: list[cp.Parameter],
        name: str,
    ) -> None:
        # The Problem itself is not kept: once solved, it holds solvers that cannot be pickled.
        self.maximize = isinstance(problem.objective, cp.Maximize)
        self.objective = -problem.objective.expr if self.maximize else problem.objective.expr
        self.constraints = list(problem.constraints)
        self.linking = linking
        self.random = random  # The Parameters that take their values from the scenarios.
        self.label = ", ".join(parameter.name() for parameter in linking)
        self.name = name
        self.variables = problem.variables()
        self.entries: dict[str, tuple[cp.Variable, int]] = {}  # Entries with names of their own.
        given = set(map(id, [*linking, *random]))
        self.others = [other for other in problem.parameters() if id(other) not in given]
        self.integer = problem.is_mixed_integer() or any(
            isinstance(constraint, cp.FiniteSet) for constraint in self.constraints
        )
        self._check_leaves(problem)
        self.price = self._is_price()

    @property
    def concave(self) -> bool:
        """Whether the value, in the user's sense, is concave."""
        return self.price != self.maximize

    @property
    def names(self) -> list[str]:
        return list(self.entries or dict.fromkeys(variable.name() for variable in self.variables))

    def named(self, name: str) -> tuple[cp.Variable, Any]:
        """The variable of this name, and the index of what the name stands for in it."""
        if name in self.entries:
            return self.entries[name]
        found = [variable for variable in self.variables if variable.name() == name]
        if len(found) > 1:
            raise ValueError(f"{self.name}: {len(found)} variables are named {name!r}.")
        if not found:
            names = self.names
            listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
            raise ValueError(f"{self.name}: no variable is named {name!r}. There are {listed}.")
        return found[0], ()

    def rebuilt(self, leaves: Leaves) -> cp.Problem:
        """A copy on new Variables, in which bounds that hold Parameters are constraints.

        The new Variables are entered in `leaves`. Constraints keep their ids.
        """
        constraints = []
        for variable in self.variables:
            numeric, symbolic = _split_bounds(variable)
            attributes: dict[str, Any] = variable.attributes | {"bounds": numeric}
            copy = cp.Variable(variable.shape, name=variable.name(), **attributes)
            constraints += [relate(copy, copy_tree(bound, leaves)) for relate, bound in symbolic]
            leaves[id(variable)] = copy
        constraints += [copy_tree(constraint, leaves) for constraint in self.constraints]
        return cp.Problem(cp.Minimize(copy_tree(self.objective, leaves)), constraints)

    def _check_leaves(self, problem: cp.Problem) -> None:
        if hides_parameters(problem):
            raise ValueError(
                f"{self.name}: CVXPY cannot follow a Parameter inside cp.perspective or "
                "cp.suppfunc. Put a new variable there, and constrain it to equal the Parameter."
            )
        given = [*self.linking, *self.random]
        for index, parameter in enumerate(given):
            start = f"{self.name}: the Parameter {parameter.name()}"
            if not _holds(problem, [parameter]):
                raise ValueError(f"{start} does not appear in the problem.")
            if any(parameter is earlier for earlier in given[:index]):
                raise ValueError(f"{start} is given twice, as an argument or in scenarios.")
            discrete = ("integer", "boolean") if index < len(self.linking) else ()
            for attribute in ("complex", "imag", "hermitian", *discrete):
                if parameter.attributes[attribute] is not False:
                    raise ValueError(
                        f"{start} is declared {attribute}, but a value function takes real data "
                        "and continuous arguments. Remove that attribute."
                    )
        if not self.variables:
            raise ValueError(
                f"{self.name}: the problem has no variables. Write its objective in the outer "
                "model instead."
            )
        kinds: list[Any] = problem.atoms()
        if any(issubclass(kind, OracleAtom) for kind in kinds):
            raise ValueError(
                f"{self.name}: a subproblem cannot hold oracles. Move its variables, terms and "
                "constraints to the outer model."
            )
        if not problem.is_dcp():
            raise DCPError(
                f"{self.name}: the subproblem does not follow the DCP rules. If a Parameter "
                "multiplies a nonlinear term, declare its sign, as in cp.Parameter(nonneg=True)."
            )

    def _is_price(self) -> bool:
        """False if the minimum is convex in the parameter, True if concave; else raise."""
        label = self.label
        moving: Leaves = {
            id(parameter): cp.Variable(
                parameter.shape, name=parameter.name(), **_shape_and_sign(parameter)
            )
            for parameter in self.linking
        }
        in_constraints = self._in_constraints()
        objection = self._against_joint_convexity(moving)
        if not objection and not self.integer:
            return False
        if in_constraints and self.integer:
            objection = "it is in a constraint of a problem with integer variables"
        elif not in_constraints:
            frozen = self._objective_in_parameter_alone(moving)
            if frozen is not None and frozen.is_affine():
                return True
            if frozen is not None and frozen.is_concave():
                raise DCPError(
                    f"{self.name}: a price must enter the objective affinely, and {label} does "
                    f"not. Move terms that hold only {label} to the outer model, where they are "
                    "exact and cost no call."
                )
            objection = (
                "by the DCP rules the objective is not affine in it, as in a price, and "
                + (objection or "the problem has integer variables")
            )
        elif _holds(self.objective, self.linking) and objection.startswith("the objective"):
            objection = f"it is in the constraints too, and {objection}"
        raise DCPError(
            f"{self.name}: the optimal value is not known to be convex or concave in {label}: "
            f"{objection}. Use a Parameter that is only a right-hand side of a continuous problem, "
            "or only a price in the objective."
        )

    def _in_constraints(self) -> bool:
        return any(_holds(part, self.linking) for part in [*self.constraints, *self.variables])

    def _against_joint_convexity(self, moving: Leaves) -> str:
        """Why the problem is not DCP with the parameter as one more variable, or ''."""
        try:
            joint = self.rebuilt(dict(moving))
        except (ValueError, TypeError, NotImplementedError) as error:
            return f"an atom needs it to be constant ({error})"
        if _holds(joint, self.linking):
            return "an atom needs it to be constant, such as an exponent"
        for constraint in joint.constraints:
            if not constraint.is_dcp():
                return f"the constraint {_brief(constraint)} is not jointly convex in it"
        if not joint.objective.is_dcp():
            curvature = "concave" if self.maximize else "convex"
            return f"the objective is not jointly {curvature} in it and the variables"
        return ""

    def _objective_in_parameter_alone(self, moving: Leaves) -> cp.Expression | None:
        leaves = dict(moving)
        for variable in self.variables:
            leaves[id(variable)] = cp.Parameter(variable.shape, **_shape_and_sign(variable))
        try:
            frozen = copy_tree(self.objective, leaves)
        except (ValueError, TypeError, NotImplementedError):
            return None
        return None if _holds(frozen, self.linking) else frozen


def sign_of(leaf: cp.Expression) -> dict[str, Any]:
    """The attribute that gives a new leaf the sign of this one."""
    if leaf.is_nonneg():
        return {"nonneg": True}
    return {"nonpos": True} if leaf.is_nonpos() else {}


def stand_in_for(node: cp.Expression, sign: dict[str, Any] | None = None) -> cp.Parameter:
    """A plain Parameter of the same shape and sign. CVXPY compiles only those with a value."""
    return cp.Parameter(node.shape, value=np.zeros(node.shape), **(sign or sign_of(node)))


def _shape_and_sign(leaf: cp.Variable | cp.Parameter) -> dict[str, Any]:
    kept = (*STRUCTURES, "complex", "imag", "hermitian")
    return {key: leaf.attributes[key] for key in kept} | sign_of(leaf)


def _split_bounds(variable: cp.Variable) -> tuple[Any, list[tuple[Callable[..., Any], Any]]]:
    """The bounds that are numbers, and a relation for each that is an expression."""
    bounds: Any = variable.attributes["bounds"]
    if bounds is None or not any(isinstance(bound, cp.Expression) for bound in bounds):
        return bounds, []
    numeric, symbolic = list(bounds), []
    for side, relate in enumerate((cp.Expression.__ge__, cp.Expression.__le__)):
        if isinstance(bounds[side], cp.Expression):
            numeric[side] = np.inf if side else -np.inf
            symbolic.append((relate, bounds[side]))
    return numeric, symbolic


def _holds(part: Any, parameters: list[cp.Parameter]) -> bool:
    return not set(map(id, parameters)).isdisjoint(map(id, part.parameters()))


def _brief(constraint: cp.Constraint) -> str:
    text = " ".join(str(constraint).split())
    return text if len(text) <= 120 else f"{text[:60]} ... {text[-55:]}"
