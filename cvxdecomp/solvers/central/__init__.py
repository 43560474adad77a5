"""The default method: the paper's scheme, with barriers that can be computed."""

from cvxdecomp.solvers.central.solver import Central

__all__ = ["Central"]
