"""Value functions: a CVXPY problem's optimum as a function of one of its Parameters."""

from cvxdecomp.atoms.subproblems.atom import value_function

__all__ = ["value_function"]
