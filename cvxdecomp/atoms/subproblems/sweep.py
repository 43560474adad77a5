"""Evaluating many scenarios: phi at their b, carried back to p by the chain rule."""

from typing import Any

import numpy as np

from cvxdecomp.atoms.subproblems.band import SMALLEST, band
from cvxdecomp.atoms.subproblems.choice import Choice
from cvxdecomp.atoms.subproblems.compilation import Compiled
from cvxdecomp.atoms.subproblems.evaluator import Evaluator, clearly_separates
from cvxdecomp.atoms.subproblems.form import ROUNDING
from cvxdecomp.atoms.subproblems.linear import LinearSolver
from cvxdecomp.atoms.subproblems.model import Solved
from cvxdecomp.core.answers import Outside, ScenarioReplies
from cvxdecomp.core.arrays import Floats, Ints
from cvxdecomp.core.certificates import is_cancelled
from cvxdecomp.errors import OracleError, Unsolved
from cvxdecomp.oracles.execution.batch import RowError


class Sweeper:
    """Linear scenarios share one warm solver. What that leaves open goes to an `Evaluator`."""

    def __init__(self, compiled: Compiled, choice: Choice) -> None:
        assert compiled.linking is not None
        self.assembled, self.declared = compiled.assembled, compiled.declared
        self.linking, self.absolute = compiled.linking, compiled.linking.absolute()
        self.choice, self.usual = choice, compiled.usual
        model, variation = self.assembled.model, self.assembled.variation
        self.shared = None
        self._last: tuple[bytes, Evaluator] | None = None
        if choice.is_highs(model) and not len(variation.quadratic.weight):
            self.shared = LinearSolver(model, choice.options, variation)

    def evaluator(self, own: Floats) -> Evaluator:
        """For the class of scenarios whose data for the variation are `own`."""
        if self._last is None or self._last[0] != own.tobytes():
            model, domain, variation = self.assembled[:3]
            self._last = (
                own.tobytes(),
                Evaluator(variation.applied(model, own), domain, self.choice),
            )
        return self._last[1]

    def arguments(self, points: Floats, data: Floats) -> tuple[Floats, Floats]:
        """Each scenario's b, and the band around it."""
        offsets, entries = self.linking.offsets(data), self.linking.entries(data)
        bands = self.absolute.forward(band(points, self.usual), np.abs(entries))
        bands += band(offsets, SMALLEST)
        return offsets + self.linking.forward(points, entries), bands

    def solve(self, p: Floats, bands: float, data: Floats) -> Solved | Outside:
        """One scenario with its solution, and its slope in p. A plane stays in terms of b."""
        b, room = (rows[0] for rows in self.arguments(self.declared.clipped(p)[None], data[None]))
        own = data[self.assembled.data]
        result: Any = self.shared and self.shared.solve(b, data=own)
        if not (isinstance(result, Solved) and result.accurate):
            result = self.evaluator(own)(b, bands * room)
        if isinstance(result, Outside):
            return result
        slopes = self.linking.backward(result.slope[None], self.linking.entries(data[None]))
        return result._replace(slope=slopes[0])

    def minimizers(self, points: Floats, data: Floats) -> list[Floats | None]:
        """The solutions that the shared solver finds in one pass. The rest need `solve`."""
        if not self.shared:
            return [None] * len(points)
        b, _ = self.arguments(self.declared.clipped(points), data)
        return self.shared.minimizers(b, data[:, self.assembled.data])

    def __call__(self, points: Floats, scenarios: Ints, data: Floats) -> ScenarioReplies:
        """The replies about the minimum."""
        count = len(points)
        replies = ScenarioReplies(
            np.zeros(count),
            np.zeros_like(points),
            np.ones(count, dtype=bool),
            np.zeros(count),
            np.full((count, self.assembled.model.size), np.nan),
        )
        allowed = np.ones(count, dtype=bool)
        for row in np.flatnonzero(self.declared.suspects(points)):
            if face := self.declared.separate(points[row], band(points[row], self.usual)):
                allowed[row], (replies.slopes[row], replies.values[row]) = False, face
        if allowed.all():
            return self._chain(points, scenarios, data)
        if allowed.any():
            found = self._chain(points[allowed], scenarios[allowed], data[allowed])
            for whole, part in zip(replies, found, strict=True):
                whole[allowed] = part
        return replies

    def _chain(self, points: Floats, scenarios: Ints, data: Floats) -> ScenarioReplies:
        near, entries = self.declared.clipped(points), self.linking.entries(data)
        values, duals, outside, errors = self._phi(*self.arguments(near, data), scenarios, data)
        slopes, steps = self.linking.backward(duals, entries), points - near
        values += np.where(outside, 0.0, (slopes * steps).sum(axis=1))
        errors += np.where(outside, 0.0, np.abs(slopes * steps).sum(axis=1))
        if outside.any():
            # duals @ b <= value becomes slopes @ p <= value - duals @ offsets.
            normals, rays = slopes[outside], duals[outside]
            terms = self.absolute.backward(np.abs(rays), np.abs(entries[outside]))
            normals[is_cancelled(normals, terms)] = 0.0
            shifts = rays * self.linking.offsets(data[outside])
            offsets = values[outside] - shifts.sum(axis=1) + ROUNDING * np.abs(shifts).sum(axis=1)
            lengths = np.abs(normals).sum(axis=1)
            lengths = np.where(lengths > 0, lengths, -offsets)[:, None]
            slopes[outside], duals[outside] = normals / lengths, rays / lengths
            values[outside] = offsets / lengths[:, 0]
        return ScenarioReplies(values, slopes, outside, errors, duals)

    def _phi(self, b: Floats, bands: Floats, scenarios: Ints, data: Floats) -> tuple[Any, ...]:
        """The values and slopes in b, or offsets and normals; which of the two; and the errors."""
        count, own = len(b), data[:, self.assembled.data]
        values, slopes, errors = np.zeros(count), np.zeros_like(b), np.zeros(count)
        outside, pending = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        if self.shared:
            values, slopes, errors, solved, outside = self.shared.solve_many(b, own)
            if outside.any():
                outside &= clearly_separates(slopes, values, b, bands)
            pending = ~(outside | solved & ~self.assembled.domain.suspects(b))
        for row in np.flatnonzero(pending):
            try:
                result = self.evaluator(own[row])(b[row], bands[row])
            except OracleError as error:
                raise RowError(str(error), int(scenarios[row]), type(error) is Unsolved) from error
            if isinstance(result, Outside):
                (slopes[row], values[row]), errors[row], outside[row] = result, 0.0, True
            else:
                values[row], slopes[row], errors[row] = result[:3]
        return values, slopes, outside, errors
