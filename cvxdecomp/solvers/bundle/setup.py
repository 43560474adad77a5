"""What stays the same throughout a solve."""

import numpy as np

from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.entries import Entries
from cvxdecomp.core.feasibility import is_feasible
from cvxdecomp.core.program import Program
from cvxdecomp.core.solution import Settings
from cvxdecomp.solvers.bundle.master.structure import Structure
from cvxdecomp.solvers.bundle.model.groups import Groups
from cvxdecomp.solvers.bundle.tolerances import FINEST_ABSOLUTE_GAP, FINEST_RELATIVE_GAP, LEAST_SIZE


class Setup:
    """The program and the settings, and what follows from them. Nothing changes it."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.settings = program, settings
        self.blocks = blocks = program.blocks
        self.closed_form = ConicProgram.of(program)
        self.row_entries = Entries.of(program.rows)
        self.groups = Groups(program)
        self.structure = Structure(program, self.groups)
        self.shares = blocks.sizes / max(blocks.sizes.sum(), 1)  # Of any allowance: d_i / m.
        self.capped = blocks.epigraph >= 0  # The blocks with an epigraph column.
        self.any_capped = bool(self.capped.any())
        # The epigraph columns of constraints as simple as f(x) <= 1: a bound, and nothing else.
        plain = np.isfinite(program.upper) & ~self.groups.feeds & (program.linear == 0)
        plain[program.rows.indices] = plain[program.quadratic.indices] = False
        columns = blocks.epigraph[self.capped]
        self.plain_caps = columns[plain[columns]]

    def with_caps_raised(self, x: Floats) -> Floats:
        if not len(self.plain_caps):
            return x
        raised = x.copy()
        raised[self.plain_caps] = self.program.upper[self.plain_caps]
        return raised

    def tolerance(self, value: float) -> float:
        """The gap to close, or the least that floating point could."""
        finest = max(FINEST_RELATIVE_GAP * abs(value), FINEST_ABSOLUTE_GAP)
        return max(self.settings.tolerance(value), finest)

    def satisfies(self, x: Floats, scale: Floats) -> bool:
        """Whether x meets the closed-form rows. `scale` is a typical size for each column."""
        if not len(self.program.limits):
            return True
        least = LEAST_SIZE * scale * (self.program.lower < self.program.upper)
        return is_feasible(self.closed_form, x, np.maximum(np.abs(x), least))
