"""Group patches by brightness."""

import numpy as np

#: The most bins of equal count, and the fewest patches that one of them has.
MOST, SMALLEST = 24, 8


def bin_by(values: np.ndarray) -> np.ndarray:
    """Number bins of about equal count, and ever smaller ones toward both ends."""
    total = len(values)
    count = int(np.clip(total // SMALLEST, 3, MOST))
    ranks = [total * step // count for step in range(1, count)]
    while ranks[0] >= 2 * SMALLEST:
        ranks = [ranks[0] // 2, *ranks, total - ranks[0] // 2]
    ordered = np.sort(values)
    # Edges lie a little off the values, so that rounding never parts equal ones.
    edges = ordered[ranks] + 7e-4 * (ordered[total * 9 // 10] - ordered[total // 10])
    bins = np.searchsorted(edges, values)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def merge_close(bins: np.ndarray, values: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Join neighbouring bins until their mean `values` lie about `apart`, given for each value."""
    counts = np.bincount(bins)
    levels, gaps = (np.bincount(bins, one) / counts for one in (values, apart))
    merged, first = np.zeros(len(counts), int), 0
    for index in range(1, len(counts)):
        first = index if levels[index] - levels[first] > gaps[index] else first
        merged[index] = merged[index - 1] + (first == index)
    return merged[bins]


def quantiles(bins: np.ndarray, values: np.ndarray, fraction: float | np.ndarray) -> np.ndarray:
    """The value that this `fraction` of each bin lies below."""
    order = np.argsort(values)
    order = order[np.argsort(bins.astype(np.uint8)[order], kind="stable")]
    counts = np.bincount(bins)
    return values[order[np.cumsum(counts) - counts + (fraction * counts).astype(int)]]
