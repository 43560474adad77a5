"""From CVXPY expressions to a `Program`, in time linear in the model's size and with no recursion.

`model` lists and checks the nodes. `lowering` writes each one on a `tape` of linear relations,
with CVXPY's own conic form for each closed-form atom. `assembly` reads the matrices off the tape,
and `compiled` carries a solver's answer back to the user's variables and constraints.
"""

from cvxdecomp.compiler.assembly import compile_model
from cvxdecomp.compiler.compiled import Compiled
from cvxdecomp.compiler.model import Model

__all__ = ["Compiled", "Model", "compile_model"]
