"""`minimize_submodular`, which is built on `DecompProblem`."""

from cvxdecomp.submodular.minimize import SubmodularResult, minimize_submodular

__all__ = ["SubmodularResult", "minimize_submodular"]
