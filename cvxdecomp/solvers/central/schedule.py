"""Which blocks to call in a round, and in what order."""

import numpy as np

from cvxdecomp.arrays import Bools, Ints
from cvxdecomp.solvers.central.knobs import K


class Schedule:
    """A block whose answers bring no news rests for 1, 3, 7, ... rounds."""

    def __init__(self, count: int) -> None:
        self.rest = np.zeros(count, dtype=np.intp)
        self.idle = np.zeros(count, dtype=np.intp)  # Rounds since the last call.
        self.batch = K.minb * -(-count // K.batch)

    def batches(self, doubtful: Bools) -> list[Ints]:
        """The doubtful blocks that are due, those that have waited longest first."""
        due = doubtful & (self.idle >= self.rest)
        chosen = np.flatnonzero(due if due.any() else doubtful)
        chosen = chosen[np.argsort(-self.idle[chosen], kind="stable")]
        parts = max(len(chosen) // self.batch, 1)
        return [np.sort(part) for part in np.split(chosen, self.batch * np.arange(1, parts)) if len(part)]

    def record(self, called: Bools, news: Bools) -> None:
        longer = np.minimum(K.grow * self.rest + K.rest, 1 << 20)
        self.rest = np.where(called, np.where(news, 0, longer), self.rest)
        self.idle = np.where(called, 0, self.idle + 1)
