"""Array types, and helpers for ragged data stored as one flat array and its start offsets."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def starts_of(sizes: Ints) -> Ints:
    """The offsets of consecutive segments with these sizes, followed by the total."""
    starts = np.zeros(len(sizes) + 1, dtype=np.intp)
    np.cumsum(sizes, out=starts[1:])
    return starts


def segment_entries(starts: Ints, segments: Ints) -> Ints:
    """The flat positions of the chosen segments, one segment after another."""
    first = starts[segments]
    sizes = starts[segments + 1] - first
    ends = np.cumsum(sizes)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(first - ends + sizes, sizes)


def segment_sums(flat: Floats, starts: Ints) -> Floats:
    """The sum of each segment. No segment may be empty."""
    return np.add.reduceat(flat, starts[:-1]) if len(starts) > 1 else np.zeros(0)
