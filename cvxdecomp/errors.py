"""The exceptions of this package."""

from typing import Any


class OracleError(Exception):
    """A callback raised, or gave a reply that cannot be used.

    `term` is its name, and `point` is where it was called. An exception that the callback raised
    is the `__cause__`.
    """

    def __init__(self, message: str, term: str = "", point: Any = None) -> None:
        super().__init__(message)
        self.term = term
        self.point = point


class ConvexityError(OracleError):
    """Two answers of one callback, at `point` and `other_point`, contradict each other."""

    def __init__(
        self, message: str, term: str = "", point: Any = None, other_point: Any = None
    ) -> None:
        super().__init__(message, term, point)
        self.other_point = other_point


class Overflow(OracleError):
    """A callback overflowed, or returned an infinity. A solver may try a shorter step."""


class Unsolved(Overflow):
    """A subproblem's solver failed at this point, which may well have a moderate value."""


class LimitReached(Exception):
    """`max_calls` or `time_limit` ran out. The driver turns this into `user_limit`."""
