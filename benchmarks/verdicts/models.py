"""The kinds of model. Each adds its constraints to a statement, and returns the cost to minimize.

Where CVXPY could not be trusted to find the optimum, it is built in and returned with the cost.
"""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.verdicts.functions import largest, norm1, norm2, soft_largest, squares

FUNCTIONS = norm1, norm2, squares, largest, soft_largest

# Of e, at unit scale, stated in the unit L. Each is about 1 in size.
TERMS = (
    lambda e, L: cp.norm1(L * e) / L,
    lambda e, L: cp.norm(L * e) / L,
    lambda e, L: cp.sum_squares(L * e) / L**2,
    lambda e, L: cp.quad_form(L * e, np.eye(e.size) + 1) / L**2,
    lambda e, L: cp.sum(cp.huber(L * e, L)) / L**2,
    lambda e, L: cp.log_sum_exp(cp.hstack([e, -e])),
)
# Each holds strictly at e = 0.
ROWS = (
    lambda e, L, rng: L * rng.normal(size=(2, e.size)) @ e <= L / 2,
    lambda e, L, rng: L * rng.normal(size=e.size) @ e == 0,
    lambda e, L, rng: cp.abs(L * e) <= L,
)
CONES = (
    lambda e, L, rng: cp.norm(L * e) <= L,
    lambda e, L, rng: cp.sum_squares(L * e) <= L**2,
    lambda e, L, rng: cp.sum(cp.exp(e)) <= e.size + 1,
    lambda e, L, rng: cp.sum(cp.log(L * (e + 1))) >= e.size * np.log(L) - 0.5,
    lambda e, L, rng: cp.sum(cp.sqrt(L * (e + 1))) >= np.sqrt(L) * (e.size - 0.3),
    lambda e, L, rng: cp.PowCone3D(L * (e[0] + 1), L * (e[1] + 1), L / 2, 0.3),
    lambda e, L, rng: cp.geo_mean(L * (e + 1), approx=False) >= L / 2,
    lambda e, L, rng: L * cp.bmat([[e[0] + 1, e[-1]], [e[-1], e[1] + 1]]) >> 0,
)


def pick(choices, rng):
    return choices[rng.integers(len(choices))]


def decision(s, rng):
    """A variable that is free, bounded below or boxed, and a point well within its bounds."""
    bounds = pick([(-np.inf, np.inf), (-3, np.inf), (-3, 3)], rng)
    x = s.variable(rng.integers(2, 4), *bounds)
    s.rules += s.idle(cp.sum(x.unit))
    return x, rng.uniform(-1, 1, x.leaf.size)


def oracle_terms(s, rng, x, count):
    """A sum that grows in every direction."""
    size = x.leaf.size
    cost = s.term(pick(FUNCTIONS[:3], rng), x, np.eye(size), rng.normal(size=size), 2 * s.cost)
    for _ in range(count - 1):
        matrix, offset = rng.uniform(-0.5, 0.5, (2, size)), rng.normal(size=2)
        cost += s.term(pick(FUNCTIONS, rng), x, matrix, offset, s.cost)
    return cost


def add_rules(s, rng, x, inside, choices, count):
    s.rules += [pick(choices, rng)(x.unit - inside, s.length(), rng) for _ in range(count)]


def closed_term(s, rng, x):
    return s.cost * pick(TERMS, rng)(x.unit - rng.normal(size=x.leaf.size), s.length())


def tilt(s, rng, x):
    return s.cost * rng.uniform(-0.4, 0.4, x.leaf.size) @ x.unit


def closed_form(s, rng):
    x, inside = decision(s, rng)
    add_rules(s, rng, x, inside, ROWS + CONES, rng.integers(4))
    return sum(closed_term(s, rng, x) for _ in range(rng.integers(1, 3))) + tilt(s, rng, x)


def terms(s, rng):
    x, inside = decision(s, rng)
    add_rules(s, rng, x, inside, ROWS, rng.integers(3))
    return oracle_terms(s, rng, x, rng.integers(1, 4)) + tilt(s, rng, x)


def cones(s, rng):
    x, inside = decision(s, rng)
    add_rules(s, rng, x, inside, CONES, 1)
    return oracle_terms(s, rng, x, 1) + (closed_term if rng.random() < 0.5 else tilt)(s, rng, x)


def differences(s, rng):
    """A straight slope along the floor of a steep valley."""
    x, best = decision(s, rng)
    size, length, best = len(best), s.length(), best + 2 * np.sign(best) * rng.random()
    ties = np.eye(size)[:-1] - rng.choice([1, 0.3]) * np.eye(size)[1:]
    valley = cp.sum_squares(length * ties @ (x.unit - best)) / length**2
    slope = s.term(norm1, x, np.eye(size)[:1], -best[:1], s.cost)
    return slope + s.cost * 10 ** rng.uniform(0, 8) * valley, 0.0


def valley(s, rng):
    """One callback hides a faint slope along a floor that passes through zero."""
    x = s.variable(rng.integers(2, 7))
    size = x.leaf.size
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    weights = 10 ** np.append(rng.uniform(-3, -1), rng.uniform(-1, 1, size - 1))
    matrix, best = weights[:, None] * axes, rng.uniform(1, 20) * axes[0]
    return s.term(pick(FUNCTIONS[:3], rng), x, matrix, -matrix @ best, s.cost), 0.0


def convex_rule(s, rng, x, centre, radius, closed=False):
    """x lies in a ball, which is known by its function or by separation."""
    length, identity = s.length(), np.eye(len(centre))
    form = rng.integers(2 if closed else 3)
    if closed:
        return CONES[form]((x.unit - centre) / radius, length, rng)
    if form == 2:
        return s.ball(x, centre, radius)
    return s.term((norm2, squares)[form], x, identity, -centre, length) <= length * radius ** (
        1 + form
    )


def oracle_rules(s, rng):
    x, inside = decision(s, rng)
    for _ in range(rng.integers(1, 3)):
        away = rng.normal(size=len(inside))
        s.rules.append(convex_rule(s, rng, x, inside + away, np.linalg.norm(away) + 0.3))
    return oracle_terms(s, rng, x, 1) if rng.random() < 0.5 else tilt(s, rng, x)


def recourse(s, rng, curvature=None):
    """Two stages. Without complete recourse, the second is feasible only near `inside`."""
    x, inside = decision(s, rng)
    complete = rng.random() < 0.5

    def second_stage(first):
        y = s.variable(3, 0, np.inf if complete else 2, outer=False, shifted=False).unit
        made = rng.normal(size=(2, 3)) @ (y - 1) + rng.normal(size=(2, len(inside))) @ (
            first - inside
        )
        cost, rules, length = rng.uniform(0.2, 2, 3) @ y, s.idle(cp.sum(y)), s.length()
        if curvature:
            cost += curvature(y - rng.uniform(size=3), s.length())
        if complete:
            cost += 5 * cp.norm1(length * made) / length
        else:
            rules += [length * made[0] >= 0, length * made[1] == 0]
        return s.cost * cost, rules

    later = sum(s.recourse(x, second_stage) for _ in range(rng.integers(1, 3)))
    return later + s.cost * pick(TERMS[::2], rng)(x.unit, s.length()) / 2 + tilt(s, rng, x)


def risk(s, rng):
    """The worst cases of a second stage with more equalities than variables, or a stiff penalty."""
    x, inside = decision(s, rng)
    own, moved = rng.normal(size=(3, 2)), rng.normal(size=(3, len(inside)))
    penalty, curvature = pick([0, 100], rng), pick([None, *TERMS[1:3]], rng)

    def second_stage(first):
        y, length = s.variable(2, 0, outer=False, shifted=False).unit, s.length()
        missing = length * (own @ (y - rng.uniform(size=2)) + moved @ (first - inside))
        cost = rng.uniform(0.2, 2, 2) @ y + (curvature(y, s.length()) if curvature else 0)
        if penalty:
            cost += penalty * cp.sum(cp.neg(missing)) / length
        return s.cost * cost, [cp.norm(length * y) <= 2 * length if penalty else missing == 0]

    later = cp.hstack([s.recourse(x, second_stage) for _ in range(3)])
    worst = cp.max(later) if rng.random() < 0.5 else cp.sum_largest(later, 2) / 2
    return worst + s.cost * cp.norm1(x.unit) / 2 + tilt(s, rng, x)


def dual(s, rng, flat=False):
    """The Lagrangian dual of an LP. A free variable in it confines the prices to a plane."""
    count = rng.integers(2, 4)
    prices = s.variable(count, 0 if rng.random() < 0.5 else -np.inf, shifted=False)
    use, worth = rng.normal(size=(count, 5)), rng.normal(size=5)
    stock, shares = use @ rng.uniform(0.2, 0.8, 5), rng.uniform(0.5, 2, count)

    def relaxed(u):
        y = s.variable(5, 0, 1, outer=False, shifted=False).unit
        gain = worth @ y + u @ (stock - use @ y)
        if flat:
            level = s.variable(1, outer=False, shifted=False, far=False).unit[0]
            gain += level - u @ (shares * level)
        return s.cost * gain, s.idle(cp.sum(y))

    u = prices.unit
    known = u @ stock + cp.sum(cp.pos(worth - use.T @ u))
    return s.dual(prices, relaxed, known, [shares @ u == 1] if flat else [])


def flat_domain(s, rng):
    if rng.random() < 0.5:
        return dual(s, rng, flat=True)
    x, inside = decision(s, rng)

    def balance(first):
        y, length = s.variable(1, -2, 2, outer=False).unit[0], s.length()
        mixes = rng.normal(size=(2, len(inside)))
        return s.cost * y, [length * (mixes @ (first - inside) - y) == 0]

    return s.recourse(x, balance) + oracle_terms(s, rng, x, 1)


def unbounded(s, rng):
    """A model with an optimum, and two more variables that descend along a ray."""
    x, inside = decision(s, rng)
    cost = closed_term(s, rng, x) if rng.random() < 0.3 else oracle_terms(s, rng, x, 1)
    if rng.random() < 0.3:
        s.rules.append(convex_rule(s, rng, x, inside, 1.0, closed=rng.random() < 0.5))
    y, length = s.variable(2, pick([0, -np.inf], rng), far=False).unit, s.length()
    apart = length * (y[0] - rng.uniform(0.3, 3) * y[1] - x.unit[0])
    form = rng.integers(4)
    if form == 0:
        cost += s.cost * cp.square(apart) / length**2
    elif form == 1:
        s.rules.append(apart == 0)
    elif form == 2:
        s.rules.append(cp.norm(length * cp.hstack([y[0], x.unit[0]])) <= length * (y[1] + 5))
    return cost - s.cost * 10 ** rng.uniform(-3, 0) * y[0], -np.inf


def infeasible(s, rng):
    """A ball or a half-space, and another that it misses by a little."""
    x, inside = decision(s, rng)
    way, miss = rng.normal(size=len(inside)), 10 ** rng.uniform(-4, -1)
    way /= np.linalg.norm(way)
    closed, length, form = rng.random() < 0.3, s.length(), rng.integers(3)
    cost = oracle_terms(s, rng, x, 1) if rng.random() < 0.5 else tilt(s, rng, x)

    def beyond(first):
        y = s.variable(1, 0, outer=False, shifted=False).unit[0]
        return s.cost * y, [length * (way @ (first - inside) - y) >= length * miss]

    if form == 0:
        s.rules.append(convex_rule(s, rng, x, inside + (1 + miss) * way, 1.0, closed))
    elif closed or form == 1:
        s.rules.append(length * way @ (x.unit - inside) >= length * miss)
    else:
        cost += s.recourse(x, beyond)
    if form and rng.random() < 0.5:
        s.rules.append(s.length() * way @ (x.unit - inside) <= 0)
    else:
        s.rules.append(convex_rule(s, rng, x, inside - way, 1.0, closed))
    return cost, np.inf


KINDS = {
    "closed_form": closed_form,
    "terms": terms,
    "cones": cones,
    "differences": differences,
    "oracle_rules": oracle_rules,
    "lp_recourse": recourse,
    "qp_recourse": partial(recourse, curvature=TERMS[2]),
    "socp_recourse": partial(recourse, curvature=TERMS[1]),
    "dual": dual,
    "flat_domain": flat_domain,
    "unbounded": unbounded,
    "infeasible": infeasible,
    "valley": valley,
    "risk": risk,
}
