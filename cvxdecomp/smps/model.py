"""`read_smps`, and the model that it builds."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.oracle import Oracle
from cvxdecomp.atoms.subproblems import value_function
from cvxdecomp.atoms.subproblems.function import ValueFunction
from cvxdecomp.core.arrays import Floats, Ints
from cvxdecomp.frontend.arguments import checked_count
from cvxdecomp.problem import DecompProblem
from cvxdecomp.smps.instance import File, Random, Relax, Stage, TwoStage, read_instance


def read_smps(
    core: File,
    *,
    time: File | None = None,
    stoch: File | None = None,
    sample: int | None = None,
    seed: int | None = 0,
    relax: Relax = False,
) -> DecompProblem:
    """A two-stage stochastic program from SMPS files.

    Each first-stage column is a scalar Variable of its name, as in `prob.var_dict["X1"].value`.
    `prob.terms[0]` is the recourse cost, with one entry a scenario, and
    `prob.recover(prob.terms[0])["Y1"]` is a second-stage column's value in each.

    Args:
        core: The core file, in MPS.
        time: The time file. The default is the one of the same name beside the core. A relative
            path that is not in the working directory is looked for there too.
        stoch: The stoch file, which is found in the same way.
        sample: Draw this many equally likely scenarios, in place of listing them all.
        seed: The same seed draws the same sample. None draws a seed.
        relax: True lets the integer columns of both stages be continuous, and "recourse" those
            of the second stage alone.

    Raises:
        ValueError: A file is faulty, or holds what is not supported. The message gives its line.
    """
    sample = None if sample is None else checked_count("sample", sample, positive=True)
    seed = None if seed is None else checked_count("seed", seed)
    if isinstance(relax, str) and relax != "recourse":
        raise ValueError(f"relax must be True, False or 'recourse', not {relax!r}.")
    instance = read_instance(core, time, stoch, sample, seed, relax)
    first = instance.first
    columns = zip(first.names, first.lower, first.upper, first.integer.tolist(), strict=True)
    x = cp.hstack(
        [
            cp.Variable(name=name, bounds=[lower, upper], integer=integer)
            for name, lower, upper, integer in columns
        ]
    )
    costs = _recourse(instance)(x, support=instance.support)
    total = first.cost @ x + instance.probabilities @ costs + instance.constant
    objective = cp.Maximize(total) if instance.maximize else cp.Minimize(total)
    return DecompProblem(objective, _constraints(first, first.rows @ x, first.rhs))


def _constraints(stage: Stage, activity: Any, rhs: Any) -> list[cp.Constraint]:
    """A stage's rows, given what they add up to."""
    below, above = stage.margins
    equal = below == above
    floors, caps = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (below, above))
    return [
        *([activity[equal] == rhs[equal]] if equal.any() else []),
        *([activity[floors] >= rhs[floors] + below[floors]] if len(floors) else []),
        *([activity[caps] <= rhs[caps] + above[caps]] if len(caps) else []),
    ]


def _recourse(instance: TwoStage) -> Oracle:
    stage, tables = instance.second, {}
    y = cp.Variable(len(stage.cost), name="recourse", bounds=[stage.lower, stage.upper])
    decided = cp.Parameter(len(instance.support), name="first_stage")

    def parameter(random: Random, name: str) -> cp.Parameter:
        key = cp.Parameter(random.values.shape[1], name=name)
        tables[key] = random.values
        return key

    def vector(fixed: Floats, places: Ints, random: Random, name: str) -> Any:
        if not len(places):
            return fixed
        rest = fixed.copy()
        rest[places] = 0.0
        return rest + _scatter(places, len(fixed)) @ parameter(random, name)

    def product(fixed: sp.csr_array, random: Random, factor: Any, name: str) -> Any:
        if not len(random.rows):
            return fixed @ factor
        pattern = sp.csr_array((np.ones(len(random.rows)), random[:2]), fixed.shape)
        entries = cp.multiply(parameter(random, name), factor[random.columns])
        rest = fixed - fixed.multiply(pattern)
        return rest @ factor + _scatter(random.rows, fixed.shape[0]) @ entries

    cost = vector(stage.cost, instance.random_cost.columns, instance.random_cost, "cost") @ y
    rows = []
    if len(stage.rhs):
        rhs = vector(stage.rhs, instance.random_rhs.rows, instance.random_rhs, "rhs")
        activity = product(stage.rows, instance.random_recourse, y, "recourse_matrix")
        activity += product(instance.linking, instance.random_linking, decided, "technology_matrix")
        rows = _constraints(stage, activity, rhs)
    if not tables:  # The scenarios are all alike, but each keeps its entry.
        tables[nothing := cp.Parameter()] = np.zeros(len(instance.probabilities))
        cost += nothing
    objective = cp.Maximize(cost) if instance.maximize else cp.Minimize(cost)
    atom = value_function(cp.Problem(objective, rows), decided, scenarios=tables, name="recourse")
    function = atom.callback.function
    assert isinstance(function, ValueFunction) and function.source is not None
    function.source.statement.entries = {name: (y, k) for k, name in enumerate(stage.names)}
    return atom


def _scatter(places: Ints, size: int) -> sp.csr_array:
    """The matrix that adds each entry of a vector to its place in a longer one."""
    count = len(places)
    return sp.csr_array((np.ones(count), (places, np.arange(count))), (size, count))
