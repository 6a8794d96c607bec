"""Lazy results, on Dask."""

from typing import Any

import dask.array
import numpy as np

from napari_nonlocal.pipeline.job import Job


def lazy_result(job: Job, workers: int | None) -> dask.array.Array:
    """The job's result, chunked as its image is. Each chunk reads its own region and halo."""
    chunks = dask.array.asarray(job.source.image).chunks

    def compute(block_info: Any = None) -> np.ndarray:
        region = tuple(slice(*ends) for ends in block_info[None]["array-location"])
        return job.compute(region, workers or 1)

    meta = np.empty((0,) * len(chunks), job.dtype)
    return dask.array.map_blocks(compute, chunks=chunks, dtype=job.dtype, meta=meta)
