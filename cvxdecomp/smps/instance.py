"""The three files of an instance, as arrays."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdecomp.core.arrays import Bools, Floats, Ints
from cvxdecomp.smps.core import Core, read_core
from cvxdecomp.smps.periods import read_periods
from cvxdecomp.smps.records import SmpsError
from cvxdecomp.smps.stoch import RHS, Stoch

File = str | os.PathLike[str]
Relax = bool | Literal["recourse"]
EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}


@dataclass(frozen=True)
class Stage:
    """A stage's own columns, and its rows, which lie within `row_bounds(rhs)`."""

    names: list[str]
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    rows: sp.csr_array
    rhs: Floats
    margins: Floats  # What each row's lower and upper limit add to its right-hand side.

    def row_bounds(self, rhs: Floats) -> Floats:
        return rhs + self.margins


class Random(NamedTuple):
    """Entries that each scenario replaces. An index that does not apply is meaningless."""

    rows: Ints
    columns: Ints
    values: Floats  # A row for each scenario.


@dataclass(frozen=True)
class TwoStage:
    """The second stage's rows also hold linking @ x[support]."""

    maximize: bool
    first: Stage
    second: Stage
    constant: float
    support: Ints
    linking: sp.csr_array
    probabilities: Floats
    random_rhs: Random
    random_cost: Random
    random_recourse: Random  # In `second.rows`.
    random_linking: Random


def read_instance(
    core: File,
    time: File | None = None,
    stoch: File | None = None,
    sample: int | None = None,
    seed: int | None = 0,
    relax: Relax = False,
) -> TwoStage:
    """The arguments are those of `read_smps`."""
    path = Path(core).expanduser()
    if not path.is_file():
        path = _beside(path, path.name, "core")
    program = read_core(path)
    periods = read_periods(_given_or_beside(time, path, "time"), program)
    late_integers = [line for c, line in program.integer.items() if periods.late_columns[c]]
    if late_integers and not relax:
        fault = "this second-stage column is an integer, so the recourse is not convex"
        advice = "Pass relax='recourse' to relax the second stage alone, or relax=True for both"
        raise SmpsError(path, min(late_integers), f"{fault}. {advice}")
    distributions = Stoch(_given_or_beside(stoch, path, "stoch"), program, periods)
    places, values, probabilities = distributions.table(sample, seed)

    shape = len(program.rows), len(program.columns)
    where = np.array(list(program.entries), dtype=np.intp).T
    matrix = sp.csr_array((list(program.entries.values()), tuple(where)), shape)
    matrix.eliminate_zeros()
    rhs = _vector(program.vectors["RHS"], shape[0], 0.0)
    binding = (np.array(program.senses) != "N") & np.isfinite(rhs)
    early, late = binding & ~periods.late_rows, binding & periods.late_rows
    recourse = periods.late_columns

    rows, columns = places.T
    is_rhs, is_cost = columns == RHS, rows == program.objective
    in_matrix = late[rows] & ~is_rhs
    linked = np.zeros(shape[1], dtype=bool)
    linked[np.r_[matrix[late].indices, columns[in_matrix]]] = True
    linked &= ~recourse
    linked[recourse.argmin()] |= not linked.any()  # An atom needs an argument.

    def random(chosen: Bools, among: Bools) -> Random:
        own_rows, own_columns = late.cumsum()[rows[chosen]], among.cumsum()[columns[chosen]]
        return Random(own_rows - 1, own_columns - 1, values[:, chosen])

    offsets = values[:, is_rhs & is_cost]  # The objective's right-hand side is minus its constant.
    return TwoStage(
        program.maximize,
        _stage(program, matrix, rhs, early, ~recourse, bool(relax) and relax != "recourse"),
        _stage(program, matrix, rhs, late, recourse, bool(relax)),
        -float(probabilities @ offsets[:, 0] if offsets.size else rhs[program.objective]),
        np.flatnonzero(linked[~recourse]),
        matrix[late][:, linked],
        probabilities,
        random(is_rhs & ~is_cost, recourse),
        random(is_cost & ~is_rhs, recourse),
        random(in_matrix & recourse[columns], recourse),
        random(in_matrix & ~recourse[columns], linked),
    )


def _stage(
    core: Core, matrix: sp.csr_array, rhs: Floats, rows: Bools, columns: Bools, relax: bool
) -> Stage:
    height, width = matrix.shape
    senses, ranges = np.array(core.senses), _vector(core.vectors["RANGES"], height, np.nan)
    room = np.where(np.isnan(ranges), np.where(senses == "E", 0.0, np.inf), np.abs(ranges))
    downward = (senses == "L") | (senses == "E") & (ranges < 0)
    margins = np.array([np.where(downward, -room, 0.0), np.where(downward, 0.0, room)])
    return Stage(
        [name for name, column in core.columns.items() if columns[column]],
        matrix[[core.objective]].toarray()[0, columns],
        _vector(core.lower, width, 0.0)[columns],
        _vector(core.upper, width, np.inf)[columns],
        np.isin(np.flatnonzero(columns), [] if relax else list(core.integer)),
        matrix[rows][:, columns],
        rhs[rows],
        margins[:, rows],
    )


def _vector(values: dict[int, float], size: int, default: float) -> Floats:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return vector


def _given_or_beside(given: File | None, core: Path, kind: str) -> Path:
    if given is None:
        return _beside(core, core.stem, kind)
    path = Path(given).expanduser()
    return core.parent / path if not path.exists() and (core.parent / path).is_file() else path


def _beside(path: Path, stem: str, kind: str) -> Path:
    """The one file of this kind and stem in the folder of `path`, in any letter case."""
    files = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    files = [file for file in files if file.suffix.lower() in EXTENSIONS[kind]]
    found = [file for file in files if file.stem == stem]
    found = found or [file for file in files if file.stem.lower() == stem.lower()]
    if len(found) == 1:
        return found[0]
    if found:
        names = " and ".join(file.name for file in found)
        raise SmpsError(path, 0, f"both {names} could be its {kind} file. Pass {kind}=")
    if kind == "core":
        raise FileNotFoundError(f"There is no core file {path}.")
    similar = [file.name for file in files if file.stem.lower().startswith(stem.lower())]
    hint = f", such as {' or '.join(similar[:5])}" if similar else ""
    missing = f"There is no {stem}{EXTENSIONS[kind][0]} beside {path}"
    raise FileNotFoundError(f"{missing}. Pass its {kind} file as {kind}={hint}.")
