"""Calls on the way to the master's point, after Ben-Ameur and Neto (2007).

Once only the bound lags, the master's point may lie far out where the cuts are badly wrong. Unless
the objective is lower part of the way there, convexity makes the cut from that part cut the far
point off too. And it passes closer to the centre, so it does more for the bound.
"""

from cvxdecomp.core.arrays import TINY, Floats

AIMED_ERROR = 3.0  # At the point that is called, in decreases that the master promised.
CHANGE = 0.1, 3.0  # The least and the most that one round multiplies the part by.


class InOut:
    def __init__(self) -> None:
        self.part = 1.0  # Of the way.
        self.promised = 0.0  # By this round's master, or zero if the rule does not apply.

    @property
    def shortens(self) -> bool:
        return self.promised > 0 and self.part < 1

    def point(self, centre: Floats, x: Floats) -> Floats:
        return centre + self.part * (x - centre) if self.shortens else x

    def learn(self, error: float) -> None:
        if self.promised:
            change = AIMED_ERROR * self.promised / max(error, TINY)
            self.part = min(self.part * min(max(change, CHANGE[0]), CHANGE[1]), 1.0)
        self.promised = 0.0
