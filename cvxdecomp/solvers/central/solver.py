"""One round of the default method: aim, call the blocks that need it, move, and certify."""

import math
import time
from dataclasses import replace

import numpy as np

from cvxdecomp.answers import Oracles
from cvxdecomp.arrays import Bools, Floats, Ints, segment_entries
from cvxdecomp.errors import LimitReached
from cvxdecomp.program import Program
from cvxdecomp.solution import INACCURATE, INFEASIBLE, OPTIMAL, UNBOUNDED, Duals, Settings, Standing, Step
from cvxdecomp.solvers.central import feasible, inner
from cvxdecomp.solvers.central.bundle import Bundle, Probe
from cvxdecomp.solvers.central.certificate import certify
from cvxdecomp.solvers.central.curvature import Curvature
from cvxdecomp.solvers.central.knobs import K
from cvxdecomp.solvers.central.layout import Layout
from cvxdecomp.solvers.central.master import Master, Solved
from cvxdecomp.solvers.central.model import Accuracy, Failure
from cvxdecomp.solvers.central.region import LAST_RADIUS, Region
from cvxdecomp.solvers.central.schedule import Schedule


class _Over(Exception):
    def __init__(self, status, reason=""):
        self.status, self.reason = status, reason


class Central:
    def __init__(self, program: Program, oracles: Oracles, settings: Settings) -> None:
        if settings.options:
            raise TypeError(f"method='central' takes no option {next(iter(settings.options))!r}.")
        self.program, self.oracles, self.settings = program, oracles, settings
        self.blocks = blocks = program.blocks
        self.layout = Layout(program)
        self.bundle = Bundle(blocks, self.layout)
        self.master = Master(program, self.bundle, settings.deadline)
        self.curvature = Curvature(self.bundle)
        self.schedule = Schedule(len(blocks))
        self.rng = np.random.default_rng(settings.seed)
        self.shares = blocks.sizes / max(blocks.sizes.sum(), 1)
        self.standing = Standing()
        self.centre = None
        self.floor = self.aimed = None
        self.rho = 0.0
        self.gap = self.last_gap = self.promised = math.inf
        self.regional = -math.inf
        self.enclosed = False
        self.violation = np.zeros(len(blocks))
        self.boldness = 3.0
        self.rounds = self.idle = self.slow = self.doubted = 0
        self.best_gap = math.inf
        self.verified = 0
        self.capped = blocks.epigraph >= 0
        self.fallback = None
        self.over = False

    def step(self) -> Step:
        kind = "start"
        try:
            if self.centre is None:
                self._begin()
            elif self._due():
                kind = "verify"
                self._verify()
            else:
                kind = "explore"
                self._explore()
            self._bound()
            self._judge()
        except _Over as over:
            self.over = True
            return Step(kind, over.status, over.reason)
        return Step(kind)

    def _begin(self):
        program, deadline = self.program, self.settings.deadline
        x = feasible.first_guess(program, self.settings.start)
        self.region = Region(program, self.layout.feeds, x, self.settings.radius)
        if program.rows.shape[0]:
            bounds = self.region.bounds() if self.settings.radius else (program.lower, program.upper)
            found = Failure.INFEASIBLE
            if not np.isnan(self.settings.start[self.layout.feeds]).any() or not (program.cones.polyhedral and program.declared.all()):
                found = feasible.complete(program, self.layout, x, None, bounds, Accuracy(1e-9, 1e-9, 1), deadline)
            x = self._project(feasible.bare_model(program, x, *bounds)) if isinstance(found, Failure) else found
            if not self.settings.radius:
                self.region = Region(program, self.layout.feeds, x, None)
        self.bundle.load(self.oracles.known())
        self.centre = self.bundle.probe(x)
        self._verify()
        self.previous = x

    def _project(self, model):
        x = feasible.project(self.program, self.layout, model, self.region.extent(model.centre), self.settings.deadline)
        if x is Failure.INFEASIBLE and not self.settings.radius:
            raise _Over(INFEASIBLE)
        if x is Failure.INFEASIBLE:
            whole = replace(model, lower=self.program.lower - model.centre, upper=self.program.upper - model.centre)
            if feasible.project(self.program, self.layout, whole, self.region.extent(model.centre), self.settings.deadline) is Failure.INFEASIBLE:
                raise _Over(INFEASIBLE)
            raise _Over("user_limit", "No feasible point lies within `radius` of the start.")
        if isinstance(x, Failure):
            raise _Over(INACCURATE, "The constraints are too badly scaled to find a feasible point.")
        return x

    @property
    def tolerance(self):
        return self.settings.tolerance(self.outer.model.value if self.floor else 0.0) or 1e-300

    def _ask(self, chosen: Ints, x: Floats):
        answers = self.oracles.ask(chosen, self.blocks.arguments(x)[segment_entries(self.blocks.starts, chosen)])
        self.bundle.add(answers)
        return answers

    def _due(self):
        if self.checked or not self.admissible:
            return False
        since = self.oracles.calls - self.verified
        return self.gap <= self.goal or since > max(K.verify * len(self.blocks), self.verified)

    def _verify(self):
        x = self.centre.x
        value = self.outer.model.value if self.floor else 0.0
        slack = 0.1 * min(self.settings.tolerance(value), 1e-6 * max(1, abs(value))) * self.shares / np.maximum(self.blocks.weight, 1e-300)
        top = inner.ceiling(self.bundle, self.blocks, self.centre, slack)
        missing = np.isinf(top.values)
        if missing.any():
            before = self.centre.model
            answers = self._ask(np.flatnonzero(missing), x)
            top.values[missing] = np.where(answers.outside, np.inf, answers.values)
            top.errors[missing] = answers.errors
            self.centre = self.bundle.probe(x)
            self.schedule.record(missing, ~(self.centre.model <= before + slack) | np.isinf(top.values))
            self._note_violations(self.centre, missing)
        self.verified, self.checked = self.oracles.calls, True
        probe = self._settle(self.centre, top)
        self.admissible = probe is not None
        if probe is not None:
            self.centre = probe
        elif self.standing.point is not None:
            self.centre, self.admissible = self.bundle.probe(self.standing.point), True

    def _note_violations(self, probe, called):
        excess = probe.excluded.copy()
        excess[self.capped] = np.maximum(excess[self.capped], (probe.model + 2 * self.bundle.errors - probe.x[self.blocks.epigraph])[self.capped])
        self.violation = np.where(called, np.where(excess > 0, excess, self.violation * K.__dict__.get("decay", 0.2)), self.violation)

    def _settle(self, probe, top):
        """The probe of a feasible version of this point, which becomes the incumbent if proven better."""
        x, blocks = probe.x, self.blocks
        known = np.isfinite(top.values)
        if ((probe.excluded > -1e-300) & ~known).any() or (np.isinf(probe.model) & ((blocks.weight > 0) | self.capped)).any():
            return None
        if self.capped.any():
            least = np.where(known, top.values + top.errors, self.curvature.guess(probe))
            tolerance = self.tolerance
            found = feasible.complete(self.program, self.layout, x, least, self.region.bounds(), Accuracy(1e-10, 1e-3 * tolerance, 1.0), self.settings.deadline)
            if not isinstance(found, Failure):
                x = found
                probe = replace(probe, x=x)
            elif feasible.exceeds(least[self.capped], x[blocks.epigraph[self.capped]]).any():
                return None
        if known.all():
            upper = self.program.closed_form(x) + float(blocks.weight @ (top.values + top.errors))
            if upper < self.standing.upper:
                self.standing = replace(self.standing, upper=upper, point=x, values=top.values)
        return probe

    def _estimate(self, probe):
        guess = self.curvature.guess(probe)
        seen = np.isfinite(guess)
        return self.program.closed_form(probe.x) + float(self.blocks.weight[seen] @ guess[seen])

    def _bound(self):
        region, program = self.region, self.program
        if region.follow(self.centre.x):
            self.regional = -math.inf
        self.extent = region.extent(self.centre.x)
        lengths = abs(self.layout.matrix) @ self.extent
        self.lengths = self.layout.split(np.where(lengths > 0, lengths, 1.0))
        self.curvature.update(self.lengths, (self.blocks.weight > 0) | self.capped)
        self.outer = outer = self.master.outer(self.centre, *region.bounds())
        value = outer.model.value
        tolerance = max(self.settings.tolerance(value), 1e-14 * abs(value), 1e-20)
        self.plain = not (self.rho or self.curvature.found or self.violation.any() or self.rounds < 2)
        expected = self.gap if math.isfinite(self.gap) else 0.1 * float((np.abs(outer.model.gradient) + abs(outer.model.cuts).sum(axis=0)) @ self.extent)
        accuracy = Accuracy(1e-9, K.tiny * tolerance, expected) if self.plain else Accuracy(K.lp, 0.05 * tolerance, expected)
        solved = self.master.solve(outer, self.floor, accuracy, self.extent)
        if solved is Failure.UNBOUNDED:
            self._ray()
            return
        if isinstance(solved, Failure):
            bounds = region.bounds() if region.limit else (program.lower, program.upper)
            x = self._project(self.master.outer(self.centre, *bounds).model)
            if region.reach(x) > 0.4 and region.follow(x):
                self.regional = -math.inf
                self.centre, self.checked = self.bundle.probe(x), False
                self.gap = math.inf
                return self._bound()
            raise self._stalled("The master problem could not be solved.")
        self.floor = solved
        self.blind = bool((np.isinf(self.centre.model) & (self.blocks.weight > 0)).any())
        self.certificate = certificate = certify(program, region, outer.model, solved.iterate)
        self.last_gap, self.gap = self.gap, abs(value - certificate.regional)
        if not self.blind:
            self.regional = max(self.regional, certificate.regional)
            self._raise_lower(certificate.everywhere)
            if certificate.everywhere < certificate.regional - 0.01 * tolerance and (region.reach(solved.x) < 0.9 or self.gap <= tolerance):
                self._bound_everywhere(accuracy if self.gap > tolerance else Accuracy(1e-9, 1e-4 * tolerance, tolerance))
            if self.admissible:
                self.gap = max(value - max(self.regional, self.standing.lower), 0.0)
        noise = 2 * float(solved.prices @ self.bundle.errors)
        self.goal = max(0.9 * (tolerance - noise), 0.1 * noise) + 2 * float((solved.prices * self.bundle.errors)[self.capped].sum())
        self.gap = max(self.gap, 1e-3 * tolerance)

    def _ray(self):
        """The closed-form part falls without end, so any feasible point proves the problem unbounded."""
        if self.standing.point is not None:
            raise _Over(UNBOUNDED)
        flat = replace(self.program, linear=0 * self.program.linear, quadratic=0 * self.program.quadratic, blocks=replace(self.blocks, weight=0 * self.blocks.weight))
        search = Central(flat, self.oracles, self.settings)
        while search.standing.point is None:
            if (step := search.step()).status and search.standing.point is None:
                raise _Over(step.status, step.reason)
        raise _Over(UNBOUNDED)

    def _bound_everywhere(self, accuracy):
        whole = replace(self.outer.model, lower=self.program.lower - self.centre.x, upper=self.program.upper - self.centre.x)
        solved = self.master.solve(replace(self.outer, model=whole), self.floor, accuracy, self.extent)
        if not isinstance(solved, Failure):
            self._raise_lower(certify(self.program, self.region, whole, solved.iterate).everywhere)

    def _raise_lower(self, lower):
        if lower > self.standing.lower:
            self.standing = replace(self.standing, lower=lower)

    def _judge(self):
        standing, region = self.standing, self.region
        self.rounds += 1
        tolerance = self.settings.tolerance(standing.upper)
        if K.v:
            print(f"{self.rounds:3} calls {self.oracles.calls:6} val {self.outer.model.value:.9g} up {standing.upper:.9g} gap {self.gap:.2e} pred {self.promised:.2e} rho {self.rho:.1e} R {region.radius:.0e} its {K.its} H {[int(m.any(axis=(1,2)).sum()) for m in self.curvature.matrices]} sm {[int(s.sum()) for s in self.curvature.smooth]} fb {getattr(K,'fallbacks',0)}")
        if max(standing.lower, self.regional) > standing.upper + max(tolerance, 1e-9 * abs(standing.upper)):
            self.oracles.audit()
            self.standing = replace(standing, lower=-math.inf)
            raise _Over(INACCURATE, "The bounds crossed: the answers are less exact than declared. Set `tolerance=`.")
        if standing.upper - standing.lower <= tolerance:
            raise _Over(OPTIMAL)
        if region.radius >= LAST_RADIUS and region.reach(self.centre.x) > 0.4 and self.admissible and self.checked:
            raise _Over(UNBOUNDED)
        if standing.upper - self.regional <= tolerance:
            return self._judge_regional()
        if self.checked and self.admissible and self.gap <= self.goal:
            if region.reach(self.centre.x) <= 0.4 or region.limit:
                if self.goal > 0.9*tolerance or self.idle > 1 or self.bundle.errors.any():
                    raise self._stalled("The callbacks' tolerance or rounding is too large for this gap.")
                self.goal = 0.0
        self.slow = 0 if self.gap < 0.9 * self.best_gap or region.streak else self.slow + 1
        self.best_gap = self.gap if not self.slow else self.best_gap
        if self.idle > 8 or self.slow > 100 + 10 * self.blocks.sizes.max(initial=0):
            if self.admissible and not self.checked:
                self._verify()
            raise self._stalled("The gap has stopped shrinking.")

    def _stalled(self, reason):
        if self.fallback and self.standing.upper - self.fallback[0] <= self.settings.tolerance(self.standing.upper) and self.standing.upper >= self.fallback[0]:
            self.standing = replace(self.standing, lower=self.fallback[0], radius=self.fallback[1])
            return _Over(OPTIMAL)
        if self.region.streak > 5 and self.standing.point is not None:
            return _Over(UNBOUNDED)
        return _Over(INACCURATE, reason)

    def _judge_regional(self):
        region, slopes = self.region, np.abs(self.certificate.slopes)
        reach = region.reach(self.standing.point)
        if region.limit:
            self.standing = replace(self.standing, lower=self.regional, radius=region.radius)
            if reach > 0.9:
                raise _Over(INACCURATE, "The answer is pressed against `radius`. Raise it, or leave it out.")
            raise _Over(OPTIMAL)
        bend = np.zeros(self.program.dim)
        if self.curvature.found:
            prices = [self.floor.prices[g.blocks, None] for g in self.layout.groups]
            diagonals = [p * np.einsum("nii->ni", m) for p, m in zip(prices, self.curvature.matrices)]
            bend = (self.layout.matrix**2).T @ np.concatenate([d.ravel() for d in diagonals])
        bend = bend + self.program.quadratic.diagonal()
        steepest = np.abs(self.outer.model.gradient) + abs(self.outer.model.cuts).sum(axis=0)
        small = (slopes <= 1e-3 * steepest).all()
        self.fallback = (self.regional, region.radius) if small else None
        self.doubted += 1
        if not ((slopes <= 1e-3 * region.radius * bend).all() or (small and self.doubted > 3)) and region.grow(100):
            self.regional, self.idle = -math.inf, 0
            self._bound()
            return self._judge()
        self.standing = replace(self.standing, lower=self.regional, radius=region.radius)
        raise _Over(OPTIMAL)

    def _aim(self) -> Floats:
        if self.plain:
            return self.floor.x
        outer, x, feeds = self.outer, self.centre.x, self.layout.feeds
        if self.curvature.found:
            outer = self.master.curved(outer, self.centre, self.curvature, (self.aimed or self.floor).prices)
        reach = float((((self.floor.x - x) / self.extent)[feeds] ** 2).sum())
        rho = min(self.rho * min(1, self.gap / self.last_gap) ** K.pw, K.cap * self.gap / max(reach, 1e-300))
        shift = 0.0
        if K.sample and (self.rounds < 2 or (self.gap > K.stall * self.last_gap and not self.curvature.found)):
            faint = K.__dict__.get("faint", 1e-3) * self.gap / max(feeds.sum(), 1)
            shift = faint * K.sample * self.rng.normal(size=len(x)) * feeds / self.extent
            rho = max(rho, faint)
        model = replace(outer.model, proximal=rho * feeds / self.extent**2, gradient=outer.model.gradient + shift)
        tolerance = self.tolerance
        accuracy = Accuracy(K.qp if self.rho * reach > K.__dict__.get("ex", 0.3) * self.gap or self.rounds < 2 else K.qp**2, (1e-9 if self.curvature.found else K.tiny) * tolerance, min(self.gap, self.promised))
        cost = float((self.floor.prices - self.blocks.weight) @ self.violation)
        depth = self.boldness
        if self.admissible:
            depth = min(depth, K.eta * max(min(self.gap, 3 * self.promised), 0.3 * tolerance) / max(cost, 1e-300))
        for attempt in (1, 0.1, 0.01, 0) if self.violation.any() else (0,):
            margins = (attempt * depth * self.violation + 2 * self.bundle.errors * self.capped * (attempt > 0))[outer.wall_blocks]
            solved = self.master.solve(replace(outer, model=replace(model, wall_slack=model.wall_slack - margins)), self.aimed if K.__dict__.get("wq", 1) and self.aimed else self.floor, accuracy, self.extent)
            if not isinstance(solved, Failure):
                self.aimed = solved
                return solved.x
            self.boldness = attempt * depth / 10 if attempt else self.boldness
        return self.floor.x

    def _snap(self, x, scale):
        """Undo moves too small to matter, so that blocks keep their answered arguments."""
        model, program = self.outer.model, self.program
        force = np.abs(model.gradient) + abs(model.cuts).T @ model.per_cut(1 / np.diff(model.cut_starts))
        force = np.maximum(force, self.gap / len(x) / self.extent)
        near = K.snap * scale / len(x) / force
        snapped = x
        inset = 1e-13 * self.extent * (program.lower < program.upper)
        for anchor in (self.previous, self.centre.x, program.lower + inset, program.upper - inset):
            snapped = np.where(np.abs(x - anchor) <= near, anchor, snapped)
        walls = model.walls @ (snapped - x)
        if not program.rows.shape[0] + len(walls):
            return snapped
        if program.cones.polyhedral and not len(walls) and feasible.satisfies(program, snapped, 1e-11):
            return snapped
        tied = np.concatenate([program.rows.indices, model.walls.indices])
        snapped[tied] = x[tied]
        return snapped

    def _explore(self):
        blocks, bundle, tolerance = self.blocks, self.bundle, self.tolerance
        x = self._aim()
        here = self._estimate(self.centre)
        target = bundle.probe(x)
        seen = np.isfinite(target.model)
        promised = max(abs(here - self._estimate(target)), here - self.program.closed_form(x) - float(blocks.weight[seen] @ target.model[seen]), 1e-12 * tolerance)
        self.promised = promised
        x = self.previous = self._snap(x, promised)
        target = bundle.probe(x)
        prices = np.maximum(self.floor.prices, (self.aimed or self.floor).prices)
        restricted = (blocks.weight == 0) | np.isfinite(target.excluded)
        flat = [self.gap * self.shares[g.blocks, None] * g.real / np.maximum(prices[g.blocks, None], 1e-300) / length for g, length in zip(self.layout.groups, self.lengths)]
        top = inner.answered(bundle, target)
        doubt = inner.doubt(bundle, target, flat)
        doubtful = np.isinf(top.values) & (restricted | (np.where(restricted, 0, doubt) * blocks.weight > K.share * promised * self.shares))
        if not self.admissible:
            self.schedule.rest[self.violation > 0] = 0
        batches = self.schedule.batches(doubtful)
        guess = self.curvature.guess(target)
        called = np.zeros(len(blocks), dtype=bool)
        surprise = 0.0
        far = bundle.probe(self.floor.x).model
        smooth = bundle.gather(self.curvature.smooth)
        for batch in batches:
            answers = self._ask(batch, x)
            called[batch] = True
            inside = batch[~answers.outside]
            top.values[inside], top.errors[inside] = answers.values[~answers.outside], answers.errors[~answers.outside]
            inside = inside[seen[inside]]
            surprise += float(prices[inside] @ (top.values - top.errors - guess)[inside])
            if surprise > max(K.stop * promised, tolerance) and smooth.mean() < 0.5 and K.stop:
                break
        before, target = target, bundle.probe(x)
        self._note_violations(target, called)
        refused = called & np.isinf(top.values)
        surprise += float((prices - blocks.weight)[refused] @ np.maximum(target.excluded[refused], 0))
        with np.errstate(invalid="ignore"):
            news = prices * (target.model - before.model) > K.share * max(promised, tolerance) * self.shares
            news |= prices * (bundle.probe(self.floor.x).model - far) > 10 * K.share * max(self.gap, tolerance) * self.shares
        news |= refused | ~seen | (self.capped & (target.model > x[blocks.epigraph]))
        self.schedule.record(called, news)
        unseen = sum(map(len, batches)) / max(called.sum(), 1)
        surprise = max(surprise, 0.0)
        distance = float((((x - self.centre.x) / self.extent)[self.layout.feeds] ** 2).sum())
        self.rho = 2 * K.tau * unseen * surprise / distance if distance and surprise > 1e-6 * promised else 0.0
        self.centre = bundle.probe(self.centre.x)
        if self.admissible and self.standing.point is not None and (self.centre.excluded > 0).any() and not self.checked:
            self.centre, self.checked = bundle.probe(self.standing.point), True
        elif not self.checked and (self.centre.excluded > 0).any():
            self.admissible = False
        upper = self.standing.upper
        settled = None if refused.any() else self._settle(target, top)
        moved = False
        if not self.admissible:
            moved, self.admissible = True, settled is not None
        elif settled is not None:
            here = self._estimate(self.centre)
            if not self.checked and self.capped.any():
                again = self._settle(self.centre, inner.answered(bundle, self.centre))
                here = self._estimate(again) if again else math.inf
                self.centre = again or self.centre
            moved = self._estimate(settled) + (unseen - 1) * surprise <= here + 1e-14 * abs(here) and distance > 0 or self.standing.upper < min(upper, here)
        if moved:
            self.centre, self.checked = settled or target, bool(np.isfinite(top.values).all())
            if self.checked:
                self.verified = self.oracles.calls
        if self.standing.upper < self._estimate(self.centre) - 1e-12 * abs(self.standing.upper) - 1e-3*tolerance:
            self.centre, self.checked, self.admissible = bundle.probe(self.standing.point), True, True
        self.idle = 0 if (called & news).any() or (moved and self.gap < 0.999 * self.last_gap) else self.idle + 1

    def finish(self) -> Standing:
        standing = self.standing
        if self.floor is None or standing.point is None:
            return standing
        iterate = self.floor.iterate
        if self.over and not self.plain and (self.program.rows.shape[0] or np.isfinite(self.program.lower).any() or np.isfinite(self.program.upper).any()):
            try:
                solved = self.master.solve(self.outer, self.floor, Accuracy(1e-9, K.tiny * self.tolerance, self.gap), self.extent)
                if not isinstance(solved, Failure):
                    iterate = solved.iterate
            except LimitReached:
                pass
        bounds = np.where(np.isfinite(np.where(iterate.bounds > 0, self.program.upper, self.program.lower)), iterate.bounds, 0.0)
        return replace(standing, lower=min(standing.lower, standing.upper), duals=Duals(iterate.rows, bounds))
