"""Products with a long stack of short rows, in batches.

Given the whole stack, BLAS wakes its threads. They then spin for a tenth of a second, on the cores
that the filter needs next.
"""

import numpy as np

_BATCH = 32


def times(rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """`rows @ factor`, for a matrix or a vector, in the rows' dtype."""
    factor, whole = np.ascontiguousarray(factor, rows.dtype), len(rows) // _BATCH * _BATCH
    batches = rows[:whole].reshape(-1, _BATCH, rows.shape[1]) @ factor
    return np.concatenate([batches.reshape(whole, *factor.shape[1:]), rows[whole:] @ factor])


def row_means(rows: np.ndarray) -> np.ndarray:
    """`rows.mean(axis=1)`, which is slow for rows as short as these."""
    return times(rows.astype(np.float32, copy=False), np.full(rows.shape[1], 1 / rows.shape[1]))
