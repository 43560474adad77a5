"""The attempts of `solve_conic`, each in a frame of its own, and what they prove together."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from cvxdecomp.backends import clarabel
from cvxdecomp.backends.clarabel import Clarabel, Options, Status
from cvxdecomp.backends.rays import steepest_ray
from cvxdecomp.backends.scaling import FAR, NOISE, Frame, Scaled, end_of, typical_lengths
from cvxdecomp.core.arrays import Floats
from cvxdecomp.core.certificates import Proof, is_cancelled, lower_bound, refutation
from cvxdecomp.core.conic import ConicProgram
from cvxdecomp.core.entries import EPSILON
from cvxdecomp.core.feasibility import FEASIBLE, is_feasible, ray
from cvxdecomp.core.objective import Objective

Verdict = Literal["optimal", "infeasible", "unbounded", "time_limit", "unproven"]

_FINEST, _COARSEST = 1e-14, 1e-10  # What Clarabel is asked to leave of the gap.
_FLOOR = 1e-2  # In a row's terms, a column counts as at least this share of its length.
_SHRINK = 1e-3  # How much of its length a column may lose from one attempt to the next.

# Each attempt has a frame, made from the last answer or afresh, and Clarabel's settings.
ATTEMPTS: tuple[tuple[str, Options], ...] = (
    ("first", {}),
    ("resize", {}),
    ("zoom", {}),
    ("zoom", clarabel.SHORTER_STEPS),
    ("resize", clarabel.LESS_REGULARIZED),
    ("plain", {}),
    ("resize", clarabel.UNEQUILIBRATED),
    ("zoom", clarabel.LESS_REGULARIZED),
    ("resize", clarabel.SHORTER_STEPS),
    ("zoom", clarabel.UNEQUILIBRATED),
)


@dataclass
class ConicAnswer:
    """In the caller's units. The multipliers and the slopes are the proof of `lower`."""

    x: Floats  # Within the bounds. The best feasible point, or else the last iterate.
    multipliers: Floats  # Of the rows. A Farkas certificate if the verdict is "infeasible".
    slopes: Floats  # Of the Lagrangian. Their negatives are the multipliers of the bounds.
    rotated: Floats  # As in a `Proof`.
    verdict: Verdict = "unproven"
    lower: float = -math.inf
    upper: float = math.inf  # The objective at x, if x is feasible.
    ray: Floats | None = None  # A checked ray. With a feasible x, the verdict is "unbounded".
    label: str = ""  # Clarabel's last word, for messages.
    attempts: int = 0

    @property
    def feasible(self) -> bool:
        return self.upper < math.inf


class Search:
    """Keeps the best point and the best bound, which may come from different attempts."""

    def __init__(
        self,
        problem: ConicProgram,
        absolute: float,
        relative: float,
        deadline: float,
        options: Options,
    ) -> None:
        self._problem, self._deadline, self._options = problem, deadline, options
        self._absolute, self._relative = absolute, relative
        nothing = np.zeros(problem.dim)
        unpriced = np.zeros(len(problem.limits))
        self._answer = ConicAnswer(problem.clip(nothing), unpriced, nothing, unpriced)
        self._charged = math.inf  # The best point's value, plus the price of its violations.
        self._start = self._ceilings = nothing
        self._searched = False  # For the steepest ray.
        self._aimless = not (problem.objective.squares or problem.objective.cost.any())

    def run(self, origin: Floats | None, lengths: Floats | None, attempts: int) -> ConicAnswer:
        problem, answer = self._problem, self._answer
        if (problem.lower > problem.upper).any():
            answer.verdict, answer.lower = "infeasible", math.inf
            return answer
        start = answer.x = answer.x if origin is None else problem.clip(origin)
        self._start = start
        if lengths is None:
            lengths = self._natural
        elif not (known := (lengths > 0) & np.isfinite(lengths)).all():
            lengths = np.where(known, lengths, self._guessed(np.where(known, lengths, 0.0)))
        # Far enough out, any violation is small beside its terms. So a point counts as no larger
        # than this, until one is known to be feasible.
        self._ceilings = np.abs(start) + lengths / _SHRINK
        frame, reached, explored = Frame(start, lengths), None, self._aimless
        for kind, options in ATTEMPTS[:attempts]:
            if kind == "plain":
                frame = Frame(start, np.ones(problem.dim))
            elif reached is not None:
                frame = self._next_frame(kind, frame, reached)
            reached = self._attempt(frame, options)
            if not (self._settled or explored) and (attempts > 1 or answer.ray is not None):
                self._explore(Frame(start, lengths), attempts)
                explored = True
            if answer.ray is not None and answer.feasible:
                answer.verdict = "unbounded"
            if answer.verdict == "unproven" and time.monotonic() >= self._deadline:
                answer.verdict = "time_limit"
            if answer.verdict != "unproven" or answer.ray is not None or self._is_zero(frame):
                break
        refuted = answer.ray is not None and answer.verdict != "infeasible"
        if refuted or answer.lower > answer.upper + self._tolerance(answer.upper):
            answer.lower = -math.inf
        return answer

    @property
    def _settled(self) -> bool:
        """Far out, rounding alone may join rows that a Farkas certificate shows to conflict."""
        answer = self._answer
        near = answer.feasible and (np.abs(answer.x) <= self._ceilings).all()
        return bool(near or answer.verdict == "infeasible")

    def _is_zero(self, frame: Frame) -> bool:
        """Whether only a relative gap is asked for, of an optimum that is zero to rounding."""
        answer, objective = self._answer, self._problem.objective
        if not answer.feasible or self._tolerance(answer.upper):
            return False
        lengths = np.minimum(frame.lengths, self._natural)
        return answer.upper - answer.lower <= FEASIBLE * (np.abs(objective.cost) @ lengths)

    @cached_property
    def _natural(self) -> Floats:
        """The lengths that the data suggest. The caller's may be far too long."""
        return self._guessed(None)

    def _guessed(self, known: Floats | None) -> Floats:
        # A start that nearly meets the rows may still be far from the solution.
        lengths = typical_lengths(self._problem, self._start, known)
        return np.maximum(lengths, _SHRINK * np.abs(self._start))

    def _explore(self, frame: Frame, attempts: int) -> None:
        """Look for a feasible point, or a Farkas certificate, with no objective to lead astray."""
        problem, answer = self._problem, self._answer
        x = frame.origin
        if not is_feasible(problem, x):
            flat = problem.changed(objective=Objective(np.zeros(problem.dim)))
            found = Search(flat, math.inf, 0.0, self._deadline, self._options).run(*frame, attempts)
            answer.attempts += found.attempts
            if found.verdict == "infeasible":
                self._refute(found.multipliers, found.slopes)
            if not found.feasible:
                return
            x = found.x
        if not answer.feasible:
            answer.x = x
            answer.upper = self._charged = problem.objective.value(x)

    def _refute(self, multipliers: Floats, slopes: Floats) -> None:
        answer = self._answer
        answer.verdict, answer.multipliers, answer.slopes = "infeasible", multipliers, slopes
        answer.lower, answer.upper, answer.ray = math.inf, math.inf, None

    def _next_frame(self, kind: str, frame: Frame, reached: Floats) -> Frame:
        """Measure the columns by how far they moved: from the start, or in the last attempt."""
        lost = np.abs(reached - frame.origin) > frame.lengths / _SHRINK
        if kind == "zoom" and not lost.any():
            return Frame(reached, np.maximum(_SHRINK * frame.lengths, EPSILON * np.abs(reached)))
        least = np.minimum(_SHRINK * frame.lengths, self._natural)
        return Frame(self._start, np.maximum(np.abs(reached - self._start), least))

    def _attempt(self, frame: Frame, options: Options) -> Floats | None:
        """Solve once and keep what is proven. Returns the point that the attempt led to."""
        problem, answer = self._problem, self._answer
        scaled = Scaled(problem, frame)
        gap = min(max(self._tolerance(answer.upper) / scaled.unit / 10, _FINEST), _COARSEST)
        accuracy = clarabel.tolerances(max(gap, 1e-12), gap, gap)
        settings = {**clarabel.CERTIFYING, **accuracy, **options, **self._options}
        found = Clarabel(scaled.problem, settings, self._deadline).solve()
        answer.label, answer.attempts = found.label, answer.attempts + 1
        x, z = scaled.point(found.x), scaled.multipliers(found.duals)
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            return None
        if found.status is not Status.SOLVED:
            answer.ray = ray(problem, scaled.direction(found.x), frame.lengths)
            suspect = found.status is not Status.INFEASIBLE and answer.lower == -math.inf
            if answer.ray is None and suspect and not self._searched:
                self._searched = True
                answer.ray = steepest_ray(problem, frame.lengths, self._deadline)
            if answer.ray is not None:
                return None
        diverged = found.status is Status.FAILED and np.abs(found.x).max(initial=0.0) > FAR**2
        astray = diverged or found.status is Status.UNBOUNDED
        if not astray and found.status is not Status.INFEASIBLE:
            self._keep(problem.clip(x), z, frame)
        if not self._settled and (
            proof := refutation(problem, z, lengths=frame.lengths, rotated=True)
        ):
            self._refute(proof.multipliers, proof.slopes)
        if found.status is Status.INFEASIBLE:
            return frame.origin + frame.lengths / _SHRINK  # Any feasible point is far away.
        return end_of(problem, frame, scaled.direction(found.x)) if astray else problem.clip(x)

    def _keep(self, x: Floats, z: Floats, frame: Frame) -> None:
        problem, answer = self._problem, self._answer
        value, slack = problem.objective.value(x), problem.slack(x)
        tolerance, z = self._tolerance(value), z * (not self._aimless)
        proof = lower_bound(
            problem, x, z, tolerance=tolerance / 4, lengths=frame.lengths, rotated=True, slack=slack
        )
        sound = abs(value - proof.bound) <= tolerance or not self._diverges(proof, frame)
        if sound and proof.bound >= answer.lower:
            self._record(proof)
        if not answer.feasible:
            answer.x = x
        for point in self._candidates(x, frame):
            if point is not x:
                value, slack = problem.objective.value(point), problem.slack(point)
            if self._is_feasible(point, slack, frame):
                charged = value + self._price(slack, z)
                # A point below the proven bound was feasible only by too long a length.
                undercut = answer.lower - answer.upper > tolerance >= abs(charged - answer.lower)
                if charged < self._charged or undercut:
                    answer.x, answer.upper, self._charged = point, value, charged
            gap = max(self._charged - answer.lower, answer.lower - answer.upper)
            if answer.feasible and gap <= self._tolerance(answer.upper):
                answer.verdict = "optimal"
                return

    def _diverges(self, proof: Proof, frame: Frame) -> bool:
        """Whether the multipliers are so large that the costs themselves look cancelled."""
        excused = np.abs(proof.slopes * frame.lengths)[is_cancelled(proof.slopes, proof.terms)]
        costs = np.abs(self._problem.objective.cost * frame.lengths).max() or math.inf
        return not excused.max(initial=0.0) <= FEASIBLE * costs

    def _is_feasible(self, x: Floats, slack: Floats, frame: Frame) -> bool:
        problem, ceilings = self._problem, math.inf if self._answer.feasible else self._ceilings
        if is_feasible(problem, x, np.minimum(np.abs(x), ceilings), slack):
            return True
        # Floors would excuse anything if the lengths were too long, so every estimate must agree.
        moved = min((np.abs(x - frame.origin) / frame.lengths).max(), 1.0)
        floors = _FLOOR * np.minimum(moved * frame.lengths, self._natural)
        return is_feasible(problem, x, np.minimum(np.maximum(np.abs(x), floors), ceilings), slack)

    def _candidates(self, x: Floats, frame: Frame) -> Iterator[Floats]:
        """x, and x on the bounds and the zeros that an interior point only approaches."""
        yield x
        snapped = x
        for target in 0.0, self._problem.lower, self._problem.upper:
            snapped = np.where(np.abs(x - target) <= NOISE * frame.lengths, target, snapped)
        if (snapped != x).any():
            yield self._problem.clip(snapped)

    def _price(self, slack: Floats, z: Floats) -> float:
        """To first order, what the objective gains by missing the rows."""
        gains = np.bincount(self._problem.product.cone, -z * slack)
        return float(np.maximum(gains, 0.0).sum())

    def _record(self, proof: Proof) -> None:
        answer = self._answer
        answer.lower, answer.multipliers, answer.slopes, _, answer.rotated = proof

    def _tolerance(self, value: float) -> float:
        return max(self._absolute, self._relative * abs(value) if math.isfinite(value) else 0.0)
