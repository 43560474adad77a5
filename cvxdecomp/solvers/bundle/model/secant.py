"""Fits a Hessian to the answers of a function that may have kinks.

Two answers on one smooth piece lie about equally far above each other's cuts; across a kink they
seldom do. Such pairs feed a BFGS matrix, which then shrinks until the latest answers agree with
it. A polyhedral block so ends up with little or none, and a smooth one with a quasi-Newton model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxdecomp.core.arrays import TINY, Bools, Floats, Ints
from cvxdecomp.solvers.bundle.model.metric import Metric, bfgs, swap
from cvxdecomp.solvers.bundle.model.table import CutTable

LOPSIDED = 0.3  # A pair whose two heights differ by more of their sum spans a kink.
EVEN = 0.2  # A block is smooth while all pairs of its last three answers are within this,
SMOOTH_AGREEMENT = 0.3  # and they bear out this part of its matrix.
EXACT = 1e-6  # A pair this even lies on one quadratic.
TIED = 1e-4  # A point this close to another's cut, with a different slope, is on a ridge.
ROUNDINGS = 1e3  # A callback's arithmetic is taken to be off by so many last places.
DECLARED_ERRORS = 10  # Differences within so many declared errors say nothing about curvature.
CLEAR = 100  # An exact pair stands this far above the noise.
FLAT = 1e-13  # A direction that holds less of the slopes' changes, squared, is flat.
LATEST = 4  # The answers that the matrix must agree with,
AGREEMENT = 2.0  # to within this factor, since real curvature varies from place to place.
OTHER_PIECE = 0.9  # An unpaired answer that bears out less of the others' share has none.
FAINT_SHARE = 0.2  # A smaller share is a flat piece near a kink, unless an exact pair shows it.


@dataclass(frozen=True)
class Samples:
    """Several blocks' answers, most telling last, as (blocks, answers, ...) and scaled."""

    points: Floats
    slopes: Floats
    values: Floats
    errors: Floats
    precision: Floats
    present: Bools
    real: Bools  # (blocks, width): False on the padding.


class Fit(NamedTuple):
    metric: Metric
    smooth: Bools
    shares: Floats  # (blocks, answers): the part of the matrix that each answer's piece has.


def samples(table: CutTable, places: Ints, slots: Ints, present: Bools, lengths: Floats) -> Samples:
    """These slots of these blocks, measured from the last and in these lengths."""
    chosen = places[:, None], slots
    points, slopes = table.points[chosen], table.slopes[chosen]
    points -= points[:, -1:].copy()
    points /= lengths[:, None]
    slopes *= lengths[:, None]
    rest = table.values[chosen], table.errors[chosen], table.precision[chosen], present
    return Samples(points, slopes, *rest, table.group.real[places])


def fit(samples: Samples, narrow: bool) -> Fit | None:
    """Each block's matrix, as a root if `narrow`. None if no block shows any curvature."""
    points, slopes, count = samples.points, samples.slopes, samples.present.shape[1]
    order = np.arange(count)
    along = slopes @ swap(points)
    own = np.einsum("nkk->nk", along)
    above = samples.values[:, None] - (samples.values - own)[..., None] - along  # [a, b]: b over a.
    terms = slopes * points
    sizes = np.abs(samples.values) + np.einsum("nkd->nk", np.abs(terms, out=terms))
    noise = _both(ROUNDINGS * samples.precision * sizes + DECLARED_ERRORS * samples.errors)

    # Values drown in rounding long before slopes do, and then only the slopes can be asked.
    secant = _both(own) - along - swap(along)  # s'y
    blur = ROUNDINGS * samples.precision[:, -1:, None] * (np.abs(along) + np.abs(own)[..., None])
    pairs = samples.present[:, None] & samples.present[..., None]
    usable = pairs & (order < order[:, None]) & (secant > blur + swap(blur))
    lopsided = np.maximum(np.abs(2 * above - secant) - noise, 0) / np.where(usable, secant, np.inf)

    # Each answer pairs with the latest earlier one on its piece; an exact fit goes first.
    exact = usable & (lopsided < EXACT) & (secant > CLEAR * noise)
    rank = (exact + 1.0) * (usable & (lopsided < LOPSIDED)) * (count + order)
    paired = rank.any(axis=2)
    even = lopsided[:, -3:, -3:].max(axis=(1, 2)) < EVEN
    ridged = (usable & (np.minimum(above, swap(above)) + noise < TIED * secant)).any(axis=(1, 2))
    credible = ~ridged | exact.any(axis=(1, 2))
    even &= paired.any(axis=1)
    if not (even | credible & paired.any(axis=1)).any():
        return None

    used = paired.any(axis=0)
    each = np.eye(count)
    differences = (each[used] - each[rank.argmax(axis=2)[:, used]]) * paired[:, used, None]
    both = np.empty((len(points), 2, used.sum(), points.shape[2]))
    np.matmul(differences, points, out=both[:, 0])
    np.matmul(differences, slopes, out=both[:, 1])
    both = both.reshape(len(points), -1, points.shape[2])
    metric = bfgs(both, _curving(samples) if narrow else None)
    few = slice(0 if narrow else -LATEST, None)
    seen = np.s_[:, few, few]
    allowed = _allowed(metric, points[:, few], above[seen], noise[seen], pairs[seen])
    agreement = allowed[:, -LATEST:, -LATEST:].min(axis=(1, 2))
    smooth = even & (agreement > SMOOTH_AGREEMENT)
    shares = overall = np.minimum(AGREEMENT * agreement, 1)[:, None]
    if narrow:  # In many dimensions, answers are too few to tell the pieces apart.
        mates = (rank > 0) | swap(rank > 0)
        witnesses = mates | (order >= count - LATEST)
        shares = np.minimum(AGREEMENT * np.where(witnesses, allowed, np.inf).min(axis=2), 1.0)
        shares *= mates.any(axis=2) | smooth[:, None] & (shares >= OTHER_PIECE * overall)
        shares *= (shares >= FAINT_SHARE * shares.max(axis=1, keepdims=True)) | (
            exact | swap(exact)
        ).any(axis=2)
    return Fit(metric, smooth, shares * samples.present * (smooth | credible)[:, None])


def _both(each: Floats) -> Floats:
    """The sum over the two members of every pair."""
    return each[:, None] + each[..., None]


def _allowed(metric: Metric, points: Floats, above: Floats, noise: Floats, pairs: Bools) -> Floats:
    """[a, b]: the largest multiple of the matrix that leaves cut a below answer b."""
    products = metric.gram(points)
    squares = _both(np.einsum("nkk->nk", products))
    rise = squares / 2 - products
    telling = pairs & (rise > noise + 10 * FLAT * np.abs(squares))
    allowed = np.maximum(above + noise, 0) / np.where(telling, rise, 1.0)
    return np.where(telling, allowed, np.inf)


def _curving(samples: Samples) -> Floats:
    """For each block, the projector on the directions in which it curves.

    If the slopes differ in fewer directions than they could have, as for a function of x0 - x1,
    the block is taken to be flat in the others.
    """
    last, real = samples.slopes[:, -1:], samples.real
    changes = (samples.slopes - last) * samples.present[..., None]
    squares = np.einsum("nkd,nkd->nk", changes, changes)
    distinct = squares > FLAT / 10 * np.einsum("nkd,nkd->nk", last, last)
    changes *= (distinct / np.sqrt(np.maximum(squares, TINY)))[..., None]
    sizes, axes = np.linalg.eigh(swap(changes) @ changes)
    spanned = sizes > FLAT
    deficient = spanned.sum(axis=1) < np.minimum(distinct.sum(axis=1), real.sum(axis=1))
    whole = np.eye(real.shape[1]) * real[:, None]
    return np.where(deficient[:, None, None], (axes * spanned[:, None]) @ swap(axes), whole)
