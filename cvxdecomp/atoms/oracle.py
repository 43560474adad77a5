"""`oracle`, and the CVXPY atom that stands for one use of a callback."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple, NoReturn, overload

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdecomp.atoms.combination import Combining
from cvxdecomp.backends.cvxpy_internals import Atom, refuse_in_cvxpy, start_atom
from cvxdecomp.core.answers import Callback, Outside, Term
from cvxdecomp.core.arrays import Floats, Ints, dense
from cvxdecomp.oracles import evaluate


class Oracle:
    """A function known through a callback. Call it on affine expressions to get an expression."""

    def __init__(self, callback: Callback) -> None:
        _check_declaration(callback)
        self.callback = callback

    def __call__(self, *args: Any, support: Any = None) -> "OracleAtom":
        """The function at `args`, or at the coordinates `support` of a single argument.

        `support` indexes the argument's entries in C order, and the callback receives an array of
        the support's shape.
        """
        name = self.callback.name
        if not args:
            raise TypeError(f"'{name}' needs at least one argument.")
        if len(args) > 1 and (support is not None or self.callback.batched):
            feature = "is batched" if self.callback.batched else "was given a support"
            raise TypeError(f"'{name}' {feature}, so it takes one argument, not {len(args)}.")
        expressions = [as_expression(arg) for arg in args]
        if support is not None:
            support = checked_support(name, support, expressions[0].size)
        return OracleAtom(expressions, self.callback, support)

    def __float__(self) -> float:
        """CVXPY tries this on whatever stands in an expression and is not one."""
        raise TypeError(
            f"'{self.callback.name}' has no argument yet. Apply it to a variable, as in f(x), "
            "and use the result in the model."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.callback.name})"

    def __getstate__(self) -> dict[str, Any]:
        keep_importable(self.callback)
        return self.__dict__


@overload
def oracle(fn: Callable[..., Any], **declared: Any) -> Oracle: ...
@overload
def oracle(fn: None = None, **declared: Any) -> Callable[[Callable[..., Any]], Oracle]: ...
def oracle(  # type: ignore[misc]
    fn: Callable[..., Any] | None = None,
    *,
    name: str | None = None,
    concave: bool = False,
    nonneg: bool = False,
    lipschitz: float | None = None,
    tolerance: float = 0.0,
    batched: bool = False,
) -> Any:
    """Declare a convex function by a callback. Also a decorator, with or without arguments.

    Args:
        fn: `fn(v)` returns the value and a subgradient, or `Outside` at a point outside the
            domain. With several arguments, `fn(u, v)` returns `value, (gu, gv)`.
        name: What errors and reports call the function. The default is the callback's name.
        concave: The function is concave, and `fn` returns a supergradient.
        nonneg: The function is never negative, which DCP analysis can use.
        lipschitz: A Lipschitz constant in the Euclidean norm, if one is known.
        tolerance: How far a returned value or cut may be off. The reported bounds widen by it.
        batched: Applied to an (n, k) argument, the function gives a vector of n terms.
            `fn(V, rows)` receives the rows wanted and their indices, and answers by row.
    """

    def declare(function: Callable[..., Any]) -> Oracle:
        label = name_of(function) if name is None else name
        return Oracle(Callback(function, label, concave, nonneg, lipschitz, tolerance, batched))

    return declare if fn is None else declare(fn)


class _Memory(NamedTuple):
    """The last answer. A solve leaves a value with no gradients."""

    arguments: Sequence[Floats]
    version: str | None
    value: Any
    gradients: Sequence[Any] | None  # None or NaN for an argument outside the domain.


class OracleAtom(Combining, Atom):
    """One use of a callback: a scalar, or a vector if it is batched."""

    _memory: _Memory | None = None

    def __init__(self, args: list[cp.Expression], callback: Callback, support: Ints | None) -> None:
        self.callback = callback
        self.support = support
        shapes = tuple(arg.shape for arg in args) if support is None else (support.shape,)
        if any(0 in shape for shape in shapes):
            raise ValueError(f"'{callback.name}' was given an empty argument.")
        if not callback.batched:
            self.term = Term(callback, shapes)
        elif len(shapes[0]) == 2:
            self.term = Term(callback, (shapes[0][1:],), shapes[0][0])
        else:
            raise ValueError(
                f"'{callback.name}' is batched, so its argument or support must have shape "
                f"(terms, coordinates), not {shapes[0]}."
            )
        start_atom(self, args, (self.term.count,) if callback.batched else ())

    def picked(self, arrays: Sequence[Any]) -> Sequence[Any]:
        """The callback's arguments, given one array for each of `args`."""
        return arrays if self.support is None else [arrays[0].take(self.support)]

    def remember(self, arguments: Sequence[Floats], version: str | None, value: Any) -> None:
        """Note the value that a solve found, so that `.value` there needs no call."""
        self._memory = _Memory([np.array(part) for part in arguments], version, value, None)

    def _answer(self, values: Sequence[Any], with_gradients: bool) -> _Memory:
        arrays = [np.asarray(dense(value)) for value in values]
        arguments = [np.array(part, dtype=float) for part in self.picked(arrays)]
        version = self.callback.version() if self.callback.version else None
        memory = self._memory
        if (
            memory is None
            or memory.version != version
            or (with_gradients and memory.gradients is None)
            or not all(map(np.array_equal, memory.arguments, arguments))
        ):
            reply = evaluate(self.term, arguments)
            if isinstance(reply, Outside):
                reply = self._value_outside(reply, arguments), [None] * len(arguments)
            memory = self._memory = _Memory(arguments, version, *reply)
        return memory

    def _value_outside(self, reply: Outside, arguments: Sequence[Floats]) -> Any:
        return np.full(self.shape, -math.inf if self.callback.concave else math.inf)

    def numeric(self, values: Sequence[Any]) -> Any:
        return np.array(self._answer(values, with_gradients=False).value, dtype=float)[()]

    def _grad(self, values: Sequence[Any]) -> list[Any]:
        gradients = self._answer(values, with_gradients=True).gradients or []
        # CVXPY numbers the entries of an expression in column-major order.
        numbering = [np.arange(arg.size).reshape(arg.shape, order="F") for arg in self.args]
        result: list[Any] = []
        for arg, entries, slope in zip(self.args, self.picked(numbering), gradients, strict=True):
            owners = np.repeat(np.arange(self.size), np.size(entries) // self.size)
            where, shape = (np.ravel(entries), owners), (arg.size, self.size)
            known = slope is not None and not np.isnan(slope).any()
            result.append(sp.csc_array((np.ravel(slope), where), shape) if known else None)
        return result

    def name(self) -> str:
        parts = [arg.name() for arg in self.args]
        if self.support is not None:
            parts.append(f"support={np.array2string(self.support, threshold=8, separator=', ')}")
        return f"{self.callback.name}({', '.join(parts)})".replace("\n", "")

    def shape_from_args(self) -> tuple[int, ...]:
        return self.shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.callback.nonneg, False

    def is_constant(self) -> bool:
        # CVXPY evaluates constants whenever it likes, but a solve must count every call.
        return False

    def is_atom_convex(self) -> bool:
        return not self.callback.concave

    def is_atom_concave(self) -> bool:
        return self.callback.concave

    def is_convex(self) -> bool:
        return not self.callback.concave and all(arg.is_affine() for arg in self.args)

    def is_concave(self) -> bool:
        return self.callback.concave and all(arg.is_affine() for arg in self.args)

    def is_affine(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def get_data(self) -> Any:
        return [self.callback, self.support]

    def copy(self, args: Any = None, id_objects: Any = None) -> "OracleAtom":
        if id_objects and id(self) in id_objects:
            return id_objects[id(self)]
        return type(self)(list(self.args if args is None else args), self.callback, self.support)

    def __getstate__(self) -> dict[str, Any]:
        keep_importable(self.callback)
        return self.__dict__

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> NoReturn:
        raise cp.SolverError(
            f"'{self.callback.name}' is known only through a callback, which CVXPY's own solvers "
            'cannot use. Call solve(method="cvxdecomp"), or build a cvxdecomp.DecompProblem.'
        )


refuse_in_cvxpy(OracleAtom)


def name_of(function: Any) -> str:
    """A callback's own name; that of the function inside a `partial`, or of an object's class."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def keep_importable(callback: Callback) -> None:
    """Tell pickle where a decorated function went: its name now refers to the declaration."""
    function: Any = callback.function
    try:
        module = sys.modules[function.__module__]
        declared: Any = reduce(getattr, function.__qualname__.split("."), module)
        if declared.callback.function is function:
            function.__qualname__ += ".callback.function"
    except (AttributeError, KeyError):
        pass


def _check_declaration(callback: Callback) -> None:
    if isinstance(callback.function, Oracle):
        raise TypeError(f"'{callback.function.callback.name}' is an oracle already.")
    if not callable(callback.function):
        raise TypeError(f"An oracle needs a function, not {type(callback.function).__name__}.")
    if not isinstance(callback.name, str):
        raise TypeError(f"An oracle's name must be a string, not {callback.name!r}.")
    tolerance, lipschitz = callback.tolerance, callback.lipschitz
    if not (isinstance(tolerance, float | Real) and 0 <= tolerance < math.inf):
        raise ValueError(
            f"The tolerance of '{callback.name}' must be finite and at least 0, not {tolerance!r}."
        )
    if lipschitz is not None and not (isinstance(lipschitz, float | Real) and lipschitz >= 0):
        raise ValueError(
            f"The Lipschitz constant of '{callback.name}' must be at least 0, not {lipschitz!r}."
        )


def as_expression(arg: Any) -> cp.Expression:
    if isinstance(arg, cp.Expression):
        return arg
    if isinstance(arg, list | tuple):
        mixed = any(isinstance(entry, cp.Expression) for entry in arg)
        # CVXPY would read nested lists by column.
        return cp.hstack(arg) if mixed else cp.Constant(np.array(arg))
    return cp.Constant(arg)


def checked_support(name: str, support: Any, size: int) -> Ints:
    """The support as a private array of indices from 0 to `size - 1`."""
    if isinstance(support, slice):
        if any(end is not None and abs(end) > size for end in (support.start, support.stop)):
            raise ValueError(f"The support of '{name}' is out of range: {support} of {size}.")
        support = range(size)[support]
    elif isinstance(support, set | frozenset):
        support = sorted(support)
    try:
        indices = np.array(support)
    except ValueError:
        raise ValueError(f"The rows of the support of '{name}' differ in length.") from None
    if indices.dtype == bool:
        if indices.size != size:
            raise ValueError(
                f"The support of '{name}' is a mask of {indices.size} entries, "
                f"but the argument has {size}."
            )
        indices = np.flatnonzero(indices)
    if not indices.size:
        raise ValueError(f"The support of '{name}' is empty.")
    if indices.dtype.kind not in "iu":
        raise TypeError(f"The support of '{name}' must be a sequence of integers, not {support!r}.")
    least, greatest = int(indices.min()), int(indices.max())
    if least < -size or greatest >= size:
        raise ValueError(
            f"The support of '{name}' is out of range: it holds index "
            f"{greatest if greatest >= size else least}, but the argument has {size} entries."
        )
    indices = indices.astype(np.intp, copy=False)
    return np.asarray(indices % size) if least < 0 else indices
