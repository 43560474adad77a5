"""The curvature that each block's answers show. It shapes the step, and never the bound.

Two answers on one smooth piece lie about equally far above each other's cuts; across a kink they
seldom do. Such pairs feed a BFGS matrix, which then shrinks until no two answers contradict it.
A polyhedral block so ends up with none, and a smooth one with a quasi-Newton model.
"""

import numpy as np

from cvxdecomp.arrays import Bools, Floats, Ints
from cvxdecomp.solvers.central.bundle import GRAPH, OUTSIDE, Bundle, Probe, Reading, Shelf
from cvxdecomp.solvers.central.knobs import K

WIDEST = 1200  # A wider block's matrix would cost more than it saves.


class Curvature:
    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.clock = bundle, 0
        groups = bundle.layout.groups
        self.affordable = all(group.width <= WIDEST for group in groups)
        shapes = [(len(g.blocks), g.width, g.width) for g in groups if self.affordable]
        self.matrices = [np.zeros(shape) for shape in shapes]
        self.smooth = [np.zeros(len(group.blocks), dtype=bool) for group in groups]
        self.found = False

    def update(self, extent: Floats, valued: Bools) -> None:
        """Refit the blocks that have new answers: their function, or else their set's boundary."""
        extents = self.bundle.layout.lengths(extent)
        for shelf, matrix, smooth, extent in zip(
            self.bundle.shelves, self.matrices, self.smooth, extents, strict=False
        ):
            is_set = ~valued[shelf.group.blocks]
            born = np.where(shelf.kind == np.where(is_set, OUTSIDE, GRAPH)[:, None], shelf.born, 0)
            places = np.flatnonzero(born.max(axis=1) > self.clock)
            memory = min(K.mem, 2 * shelf.group.width + 3) + 1
            recent = np.argsort(born[places], axis=1)[:, -memory:]
            ages = born[places[:, None], recent]
            matrix[places], smooth[places] = 0.0, False
            flat = shelf.repeated[places, is_set[places].astype(int)] > np.where(ages > 0, ages, self.bundle.clock).min(axis=1)
            curved = ~flat & (np.count_nonzero(ages, axis=1) >= K.minc)
            if curved.any():
                places, ages = places[curved], ages[curved]
                used = ages.any(axis=0)
                fitted = _fit(shelf, places, recent[curved][:, used], ages[:, used] > 0, extent[places])
                matrix[places], smooth[places] = fitted
        self.clock = self.bundle.clock
        self.found = any(matrix.any() for matrix in self.matrices)

    def carried(self, number: int, reading: Reading) -> tuple[Floats, Floats]:
        """Each cut's change of slope, and its new height, when curvature carries it to the probe.

        No cut is carried all the way up to the function, so a fresh answer always outranks it.
        """
        turns = reading.offsets @ self.matrices[number]
        rises = np.einsum("nkd,nkd->nk", turns, reading.offsets) / 2
        level = np.where(reading.graph, reading.heights + rises, np.inf).min(axis=1)
        level = np.where(self.smooth[number], np.maximum(level, reading.model), reading.model)
        room = np.where(reading.graph, level[:, None] - reading.heights, 0.0)
        shares = K.tr * np.minimum(room / np.maximum(rises, 1e-300), 1.0)
        shares *= self.bundle.shelves[number].kind == GRAPH
        if K.tro: shares *= self.smooth[number][:, None]
        return shares[..., None] * turns, reading.heights + shares * rises

    def guess(self, probe: Probe, everywhere: bool = False) -> Floats:
        """An estimate of each block's value: its highest cut, bent if the block is smooth."""
        if not self.found:
            return probe.model
        rises = []
        for matrix, smooth, reading in zip(self.matrices, self.smooth, probe.readings, strict=True):
            bent = reading.heights + np.einsum("nkd,nkd->nk", reading.offsets @ matrix, reading.offsets) / 2
            bent = np.where(reading.graph, bent, np.inf).min(axis=1)
            rises.append(np.where((smooth | everywhere) & np.isfinite(bent), np.maximum(bent, reading.model), reading.model))
        return self.bundle.gather(rises)


def _fit(
    shelf: Shelf, places: Ints, recent: Ints, present: Bools, extent: Floats
) -> tuple[Floats, Bools]:
    slots = places[:, None], recent
    points = (shelf.points[slots] - shelf.points[slots][:, -1:]) / extent[:, None]
    slopes, values = shelf.slopes[slots] * extent[:, None], shelf.values[slots]
    along = slopes @ points.transpose(0, 2, 1)
    own = np.einsum("nkk->nk", along)
    above = values[:, None] - (values - own)[..., None] - along  # [a, b]: answer b over cut a.
    sizes = (np.abs(values) + np.abs(own)) * shelf.precision[slots] * 1e3 + 10 * shelf.errors[slots]
    noise = sizes[:, None] + sizes[..., None]
    pairs = present[:, None] & present[..., None]
    bend = above + above.transpose(0, 2, 1)
    # Values drown in rounding long before slopes do, and then only the slopes can be asked.
    bend_noise = 1e3 * shelf.precision[slots][:, -1:, None] * (np.abs(along) + np.abs(own)[..., None])
    earlier = pairs & np.tri(present.shape[1], k=-1, dtype=bool)
    bend = own[:, None] + own[..., None] - along - along.transpose(0, 2, 1)
    usable = earlier & (bend > bend_noise + bend_noise.transpose(0, 2, 1))
    lopsided = np.maximum(np.abs(2 * above - bend) - noise, 0) / np.where(usable, bend, 1.0)
    lopsided[~usable] = np.inf

    # Each answer pairs with the latest earlier one on its piece; an exact fit goes first.
    exact = (lopsided < 1e-6) & (bend > 100 * noise)
    rank = (exact + 1.0) * (lopsided < K.sym) * (present.shape[1] + np.arange(present.shape[1]))
    partner = np.arange(len(places))[:, None], rank.argmax(axis=2)
    paired = rank.any(axis=2)[..., None]
    steps, changes = (points - points[partner]) * paired, (slopes - slopes[partner]) * paired
    root = _bfgs_root(steps, changes, _slope_span(slopes, present, shelf.group.real[places]))

    images = points @ root
    products = images @ images.transpose(0, 2, 1)
    squares = np.einsum("nkk->nk", products)
    totals = squares[:, None] + squares[..., None]
    rise = totals / 2 - products
    telling = pairs & (rise > noise + 1e-12 * totals)
    allowed = np.where(telling, np.maximum(above + noise, 0) / np.where(telling, rise, 1.0), 1.0)
    agreement = allowed[:, -K.win:, -K.win:].min(axis=(1, 2))
    tied = (usable & (np.minimum(above, above.transpose(0, 2, 1)) + noise < K.tie * bend)).any(axis=(1, 2))
    root *= np.sqrt(K.hs*np.minimum(1, K.boost * agreement))[:, None, None] / extent[..., None]
    latest = np.where(earlier, lopsided, 0.0)[:, -K.smn - 1:, -K.smn - 1:]
    latest = np.where(np.isfinite(latest), latest, 0.0)
    smooth = (latest.max(axis=(1, 2)) < K.smooth) & (agreement > K.sm_al) & paired.any(axis=(1, 2))
    root[tied & ~smooth] = 0
    return root @ root.transpose(0, 2, 1), smooth


def _slope_span(slopes: Floats, present: Bools, real: Bools) -> Floats:
    """The projector onto the directions that may curve.

    If the slopes differ in fewer directions than they could have, as for a function of x0 - x1,
    the block is taken to be flat in the others.
    """
    changes = (slopes - slopes[:, -1:]) * present[..., None]
    lengths = np.linalg.norm(changes, axis=2, keepdims=True)
    distinct = lengths > 1e-7 * np.abs(slopes[:, -1:]).max(axis=2, keepdims=True)
    changes = changes * distinct / np.maximum(lengths, 1e-300)
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    spanned = sizes > 1e-7
    narrow = spanned.sum(axis=1) < np.minimum(distinct.sum(axis=(1, 2)), real.sum(axis=1))
    projector = np.eye(real.shape[1]) * real[:, None]
    basis = directions[narrow] * spanned[narrow, :, None]
    projector[narrow] = basis.transpose(0, 2, 1) @ basis
    return projector


def _bfgs_root(steps: Floats, changes: Floats, projector: Floats) -> Floats:
    """J such that J J' is the BFGS matrix of these pairs; zero pairs are skipped.

    Updating the factor keeps a singular matrix positive semidefinite despite rounding.
    """
    bends = np.einsum("nkd,nkd->nk", steps, changes)
    paired = bends > 0
    changes = changes / np.sqrt(np.where(paired, bends, np.inf))[..., None]
    last = np.arange(len(steps)), paired.shape[1] - 1 - paired[:, ::-1].argmax(axis=1)
    seen = steps @ projector
    low = np.sqrt(np.maximum(bends[last], 0)) / np.maximum(np.linalg.norm(seen[last], axis=1), 1e-150)
    scale = (np.linalg.norm(changes[last], axis=1) ** K.gam * low ** (1 - K.gam))[:, None]
    base = scale[..., None] * seen
    left, right = np.zeros_like(steps), np.zeros_like(steps)  # J = scale projector + left' right
    for k in np.flatnonzero(paired.any(axis=0)):
        weights = np.einsum("nkd,nd->nk", left[:, :k], steps[:, k])
        image = base[:, k] + np.einsum("nk,nkd->nd", weights, right[:, :k])
        unit = image / np.maximum(np.linalg.norm(image, axis=1, keepdims=True), 1e-150)
        weights = np.einsum("nkd,nd->nk", right[:, :k], unit)
        left[:, k] = changes[:, k] - scale * unit - np.einsum("nk,nkd->nd", weights, left[:, :k])
        right[:, k] = unit
    return scale[..., None] * projector + left.transpose(0, 2, 1) @ right
