"""A model that cannot be solved gets an error that names the cause, before any call."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, ParameterError

from cvxdecomp import DecompProblem, convex_set, oracle


@oracle
def loss(*args):
    raise AssertionError("A bad model must cost no call.")


gain = oracle(loss.callback.function, name="gain", concave=True)
rows = oracle(loss.callback.function, name="rows", batched=True)
x = cp.Variable(3, name="x", value=np.ones(3))


@pytest.mark.parametrize(
    "declare, error, message",
    [
        (lambda: oracle(3), TypeError, "needs a function"),
        (lambda: oracle(loss), TypeError, "'loss' is an oracle already"),
        (lambda: oracle(len, tolerance=-1), ValueError, "tolerance of 'len'"),
        (lambda: oracle(len, lipschitz=np.nan), ValueError, "Lipschitz constant of 'len'"),
        (lambda: cp.sum(x) + loss, TypeError, "'loss' has no argument yet"),
        (lambda: cp.mean(rows), TypeError, "'rows' has no argument yet"),
        (lambda: DecompProblem(loss(x)).solve(solver="HIGHS"), TypeError, "'solver'.*eps_rel"),
        (lambda: loss(), TypeError, "'loss' needs at least one argument"),
        (lambda: loss(x, support=[0, 3]), ValueError, "'loss' is out of range.* index 3.* has 3"),
        (lambda: loss(x, support=[-4]), ValueError, "'loss' is out of range.* index -4"),
        (lambda: loss(x, support=slice(1, 5)), ValueError, "'loss' is out of range"),
        (lambda: loss(x, support=[]), ValueError, "support of 'loss' is empty"),
        (lambda: loss(x, support=[0.5]), TypeError, "support of 'loss' .* integers"),
        (lambda: loss(x, support=[True, False]), ValueError, "mask of 2 entries"),
        (lambda: loss(x, x, support=[0]), TypeError, "takes one argument"),
        (lambda: loss(x[:0]), ValueError, "'loss' was given an empty argument"),
        (lambda: rows(x), ValueError, r"'rows' is batched.* not \(3,\)"),
        (lambda: rows(x, support=[[0], [1, 2]]), ValueError, "'rows' differ in length"),
        (lambda: DecompProblem([loss(x)]), TypeError, r"sum\(terms\)"),
        (lambda: DecompProblem(loss), TypeError, r"loss\(x\)"),
        (lambda: DecompProblem(rows(x, support=[[0], [1]])), ValueError, "cp.sum"),
        (lambda: DecompProblem(loss(x), x >= 0), TypeError, "must be a list"),
        (lambda: DecompProblem(loss(x), [convex_set(len)]), TypeError, "Constraint 0 .*contains"),
    ],
)
def test_bad_declarations(declare, error, message):
    with pytest.raises(error, match=message):
        declare()


@pytest.mark.parametrize(
    "objective, constraints, error, message",
    [
        (-loss(x), [], DCPError, "must be convex, but it is concave.*loss"),
        (cp.Maximize(loss(x)), [], DCPError, "must be concave, but it is convex.*loss"),
        (loss(x) + gain(x), [], DCPError, r"convex loss\(x\) to the concave gain\(x\)"),
        (loss(cp.abs(x)), [], DCPError, r"loss\(abs\(x\)\).* must be affine"),
        (cp.square(loss(x)), [], DCPError, "loss.*nonneg=True"),
        (cp.Parameter(value=1) * loss(x), [], DCPError, "loss.*nonneg=True"),
        (0, [x >= 0, loss(x) >= 1], DCPError, "Constraint 1 .*loss"),
        (0, [loss(x) == 1], DCPError, "Constraint 0 .*loss"),
        (0, [convex_set(len).contains(x**2)], DCPError, "len.* must be affine"),
        (loss(cp.Variable(2, name="n", boolean=[(0,), (1,)])), [], ValueError, "'n' do not fit"),
        (loss(cp.Variable(2, name="n", integer=[(2,)])), [], ValueError, "'n' do not fit"),
        (loss(x), [cp.FiniteSet(x, [0, 1])], ValueError, "integer constraint"),
        (loss(cp.Variable(name="z", complex=True)), [], ValueError, "'z' is complex"),
        (cp.perspective(loss(x), cp.Variable(nonneg=True)), [], ValueError, "perspective.*loss"),
        (loss(1j * x), [], ValueError, "complex data"),
        (loss(x - cp.Parameter(name="p")), [], ParameterError, "'p' has no value"),
        (loss(cp.Variable(bounds=[cp.Parameter(name="p"), 1])), [], ParameterError, "'p' has no"),
        (loss(x) + gain(x) * np.nan, [], (ValueError, DCPError), "NaN|nan"),
        (loss(x) + np.inf * x[0], [], ValueError, "objective holds NaN or infinity"),
        (loss(x) + cp.sum_squares(x - np.nan), [], ValueError, "objective holds NaN"),
        (loss(x) + cp.norm(x - np.inf), [], ValueError, "closed-form atom holds NaN"),
        (loss(x) - gain(x / 0), [], ValueError, "argument of 'gain' holds NaN"),
        (loss(x), [x <= np.array([1, np.nan, 1])], ValueError, "constraint x <= .* holds NaN"),
    ],
)
def test_bad_models(objective, constraints, error, message):
    with pytest.raises(error, match=message):
        DecompProblem(objective, constraints).solve()


@pytest.mark.parametrize(
    "options, error",
    [
        ({"method": "simplex"}, ValueError),
        ({"eps_abs": -1}, ValueError),
        ({"eps_rel": np.nan}, ValueError),
        ({"eps_rel": "1e-3"}, TypeError),
        ({"radius": 0}, ValueError),
        ({"max_calls": 2.5}, ValueError),
        ({"time_limit": -1}, ValueError),
        ({"seed": -1}, ValueError),
        ({"workers": 0}, ValueError),
        ({"callback": 3}, TypeError),
        ({"executor": 4}, TypeError),
        ({"executor": ThreadPoolExecutor}, TypeError),
        ({"checkpoint": True}, TypeError),
        ({"max_iters": 10}, TypeError),
    ],
)
@pytest.mark.parametrize("objective", [loss(x), cp.norm(x), loss(cp.Variable(integer=True))])
def test_bad_options(objective, options, error):
    with pytest.raises(error, match=next(iter(options))):
        DecompProblem(objective).solve(**options)


@pytest.mark.parametrize(
    "objective, constraints",
    [
        (loss(x), []),
        (loss(x) + cp.sum_squares(x), []),
        (cp.maximum(2 * loss(x), 0), []),
        (loss(x) + loss(x, support=[0]), [x >= 0]),
        (cp.sum(x), [convex_set(loss.callback.function).contains(x)]),
    ],
)
def test_cvxpys_own_solvers_point_here(objective, constraints):
    with pytest.raises(cp.SolverError, match="'loss' is known only.*cvxdecomp.*DecompProblem"):
        cp.Problem(cp.Minimize(objective), constraints).solve()


def test_integers_are_refused_where_only_convex_problems_go():
    problem = DecompProblem(loss(cp.Variable(name="n", integer=True)))
    with pytest.raises(ValueError, match="'n' is integer.*method='reference'"):
        problem.solve(method="reference")
    with pytest.raises(ValueError, match="'n' is integer.*standard form"):
        problem.standard_form()


def test_a_nan_weight_is_named_as_the_cause():
    with pytest.raises(cp.error.DCPError, match="a constant is NaN"):
        DecompProblem(np.nan * loss(x)).solve()
