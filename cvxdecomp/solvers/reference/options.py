"""The keywords of `solve` that belong to this method."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Options:
    published: bool = False  # Take the paper's step lengths, and go on to its t_end.
    record_potential: bool = False  # Put an estimate of (4.1) in the history.

    @staticmethod
    def read(given: dict[str, Any]) -> "Options":
        names = [field.name for field in fields(Options)]
        for name, value in given.items():
            if name not in names:
                raise TypeError(
                    f'solve(method="reference") has no option {name!r}. '
                    f"Its own options are {' and '.join(names)}."
                )
            if value not in (True, False):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
        return Options(**given)
