"""Algorithm 1 of Dong, Jiang, Lee, Padmanabhan and Ye (2022), for small problems."""

from cvxdecomp.solvers.reference.solver import Reference

__all__ = ["Reference"]
