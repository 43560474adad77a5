"""Feasibility cuts are moved in by the last violation, as far as the set has room."""

import numpy as np
import pytest
from pools import one_block

from cvxdecomp.solvers.bundle.step.margins import Margins


def test_a_margin_that_was_too_wide_does_not_narrow_later_and_smaller_ones():
    margins = Margins(one_block(1, [[0.0]], lambda v: (v @ v, 2 * v)))

    def widest(violation):
        margins.violations = np.array([[0.0], [violation]])
        return margins.attempts(np.zeros((2, 1)), 1.0, 1.0, 1e-6)[0]

    margins.failed(widest(1.0))
    assert widest(1.0).max() < 1
    assert widest(1e-3).max() == pytest.approx(1e-3)
