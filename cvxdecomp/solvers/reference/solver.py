"""`method="reference"`: set Algorithm 1 up, run it, and prove what it found."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxdecomp.answers import Oracles
from cvxdecomp.program import Program
from cvxdecomp.solution import INACCURATE, INFEASIBLE, OPTIMAL, Settings, Standing, Step
from cvxdecomp.solvers.reference.algorithm import Algorithm, InnerSetRefuted
from cvxdecomp.solvers.reference.ball import NoInterior
from cvxdecomp.solvers.reference.certificate import Certificate
from cvxdecomp.solvers.reference.hull import PrecisionLost
from cvxdecomp.solvers.reference.initial import folded, modified, raised_penalty
from cvxdecomp.solvers.reference.options import Options
from cvxdecomp.solvers.reference.reduction import Problem, reduce
from cvxdecomp.solvers.reference.region import Region
from cvxdecomp.standard_form import StandardForm, standard_form

LARGEST_BLOCK = 6  # The polar's triangulation grows about tenfold with each dimension.
MOST_COORDINATES = 120
_REVIEW = 1.3  # The bracket is brought up to date each time that t has grown by this factor.
_MOST_RESTARTS = 8

_DEFAULT = 'Use the default, method="central".'
_PRESSED = "the best point is against the search radius. Solve again with a larger radius."
_OUT_OF_REACH = "no feasible point lies within the search radius. Pass a larger radius."
_NO_INTERIOR = (
    f"a set or domain has no interior in the search region, as Algorithm 2 needs. {_DEFAULT}"
)
_PRECISION = (
    "the gap is at the limit of floating point or of the callbacks' tolerance. "
    f"Loosen eps_abs and eps_rel. {_DEFAULT}"
)


class Reference:
    """The paper's algorithm, as a `Solver`. One round is one of its updates."""

    def __init__(self, program: Program, oracles: Oracles, settings: Settings) -> None:
        self._options = Options.read(settings.options)
        self._program, self._oracles, self._settings = program, oracles, settings
        self._form = standard_form(program)
        _refuse_if_large(self._form)
        self._region = Region(program, settings)
        self._certificate = Certificate(program, self._form, oracles, self._region)
        self._rng = np.random.default_rng(settings.seed)
        self._steps = self._run()
        self._reviewed_t = 0.0
        self._infeasible = False
        self.algorithm: Algorithm | None = None

    @property
    def standing(self) -> Standing:
        return self._certificate.standing

    def step(self) -> Step:
        return next(self._steps)

    def finish(self) -> Standing:
        if not self._region.empty:
            self._certificate.raise_lower()
        return self.standing

    def _run(self) -> Iterator[Step]:
        if self._region.empty:
            yield Step("start", INFEASIBLE)
            return
        resumed = len(self._oracles.known()) > 0
        self._certificate.evaluate(self._region.start if resumed else self._region.interior_start)
        self._review()
        if resumed and (verdict := self._verdict("start")):
            yield verdict
            return
        yield Step("start")

        use_lipschitz, reason = True, _PRECISION
        for _ in range(_MOST_RESTARTS):
            try:
                verdict = yield from self._attempt(resumed, use_lipschitz)
            except InnerSetRefuted:
                # Either a declared Lipschitz constant or the callback's convexity is at fault.
                self._oracles.audit()
                if not use_lipschitz:
                    break
                use_lipschitz = False
            except (PrecisionLost, np.linalg.LinAlgError):
                break
            except NoInterior:
                reason = _NO_INTERIOR
                break
            if verdict:
                yield verdict
                return
            resumed = True
        self._last_resort()
        yield self._verdict("stall") or Step("stall", INACCURATE, reason)

    def _attempt(self, resumed: bool, use_lipschitz: bool) -> Generator[Step, None, Step | None]:
        """Run Algorithm 1 to a verdict, or to None if the region had to grow."""
        region, certificate = self._region, self._certificate
        problem = yield from reduce(
            self._program, self._form, self._oracles, region, self._rng, use_lipschitz
        )
        if not problem.bodies:
            raise PrecisionLost
        first_slack = len(problem.x)
        problem = modified(problem)
        self._review()
        least_t = len(problem.x) / max(certificate.gap, self._tolerance()) if resumed else 0.0
        algorithm = Algorithm(problem, self._options.published, self._rng, least_t)
        self.algorithm, self._reviewed_t = algorithm, algorithm.t
        yield self._report("sets", algorithm)

        overshoot = 1.0
        while True:
            for kind in algorithm.steps(lambda: self._finished(algorithm, overshoot)):  # noqa: B023
                if kind == "t" and algorithm.t >= _REVIEW * self._reviewed_t:
                    self._reviewed_t = algorithm.t
                    self._review()
                yield self._report(kind, algorithm)
                if kind != "t" or algorithm.t != self._reviewed_t:
                    continue
                if region.at_cap(problem.variables(algorithm.outer.centroid)):
                    region.raise_caps()
                    return None
                c = raised_penalty(algorithm.c, algorithm.t, algorithm.outer.centroid, first_slack)
                if c is not None:
                    algorithm.change_cost(c)
                    yield self._report("penalty", algorithm)
            self._offer_centred(problem, algorithm, first_slack)
            if verdict := self._verdict("centre"):
                return verdict
            overshoot *= 4

    def _finished(self, algorithm: Algorithm, overshoot: float) -> bool:
        """Line 6. The paper's accuracy eps |c| R is the tolerance that the user asked for."""
        if self._infeasible or algorithm.t * self._tolerance() >= 8 * algorithm.m * overshoot:
            return True
        return overshoot == 1 and not self._options.published and self._closes(self.standing.lower)

    def _offer_centred(self, problem: Problem, algorithm: Algorithm, first_slack: int) -> None:
        """Evaluate the point of line 7, unless a better one is already proven good enough."""
        self._review(evaluate=False)
        if self._infeasible:
            return
        point = problem.variables(folded(problem, algorithm.centred(), first_slack))
        if self._options.published or not self._closes(self.standing.lower):
            self._certificate.evaluate(point)
        if not self._closes(self.standing.lower):
            self._last_resort()

    def _review(self, evaluate: bool = True) -> None:
        """Update the lower bound, and evaluate a point if it is sure to be much better."""
        certificate = self._certificate
        self._infeasible = certificate.raise_lower().infeasible and self.standing.point is None
        if self._infeasible or not evaluate or self._closes(self.standing.lower):
            return
        point, promised = certificate.hull_minimizer()
        gap = promised - self.standing.lower
        closing = gap <= self._settings.tolerance(promised) and not self._options.published
        if point is not None and (closing or gap <= certificate.gap / 10):
            certificate.evaluate(point)

    def _last_resort(self) -> None:
        """Try the minimizers of the hulls and of the cuts. The second needs no interior."""
        certificate = self._certificate
        point, promised = certificate.hull_minimizer()
        if point is not None and promised < self.standing.upper:
            certificate.evaluate(point)
        minimizer = certificate.raise_lower().minimizer
        if minimizer is not None and not self._closes(self.standing.lower):
            certificate.evaluate(minimizer)
        self._review(evaluate=False)

    def _verdict(self, kind: str) -> Step | None:
        """The last step, if the answers so far settle the problem."""
        region, certificate, point = self._region, self._certificate, self.standing.point
        if not (self._infeasible or self._closes(self.standing.lower)):
            return None
        self._oracles.audit()
        everywhere = certificate.lower_bound(region.everywhere)
        if point is None:
            if everywhere.infeasible:
                return Step(kind, INFEASIBLE)
            return Step(kind, INACCURATE, _OUT_OF_REACH)
        if math.isinf(region.radius):
            return Step(kind, OPTIMAL)
        if self._closes(everywhere.value):
            certificate.accept(everywhere, math.inf)
            return Step(kind, OPTIMAL)
        if region.at_radius(point):
            return Step(kind, INACCURATE, _PRESSED)
        # A gentle slope towards the radius would leave the point short of it.
        if self._closes(certificate.lower_bound(region.within(2 * region.radius)).value):
            return Step(kind, OPTIMAL)
        return None

    def _closes(self, lower: float) -> bool:
        return self.standing.upper - lower <= self._settings.tolerance(self.standing.upper)

    def _tolerance(self) -> float:
        """The gap that will do, wherever in the bracket the optimum is."""
        now = self.standing
        return self._settings.tolerance(min(max(0.0, now.lower), now.upper))

    def _report(self, kind: str, algorithm: Algorithm) -> Step:
        potential = algorithm.potential() if self._options.record_potential else None
        return Step(kind, potential=potential)


def _refuse_if_large(form: StandardForm) -> None:
    widest = max(form.blocks, key=lambda block: block.dim)
    if widest.dim > LARGEST_BLOCK:
        excess = (
            f"its widest block ({widest.kind}) has dimension {widest.dim}, and the limit is "
            f"{LARGEST_BLOCK}, which is a term in {LARGEST_BLOCK - 1} variables"
        )
    elif len(form.c) > MOST_COORDINATES:
        excess = f"its blocks have {len(form.c)} coordinates, and the limit is {MOST_COORDINATES}"
    else:
        return
    raise ValueError(f'The problem is too large for method="reference": {excess}. {_DEFAULT}')
