"""Reads a Zarr array, and refuses damaged chunks that Zarr would turn into wrong pixels.

Blosc decodes a truncated chunk without an error, by reading past its end, and Zarr takes an empty
shard for one that does not exist. Both are what an interrupted copy leaves.
"""

import math
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.storage import StorePath, WrapperStore

from napari_nonlocal.io.arrays import FileArray
from napari_nonlocal.io.errors import damaged
from napari_nonlocal.io.limits import check_chunking, check_claimed_size


def checked_array(array: Any) -> FileArray:
    """The pixels of a Zarr array."""
    if not isinstance(array, zarr.Array):
        raise damaged(f"the dataset {array.path!r} is not an array")
    check_claimed_size(array.shape, array.chunks, array.dtype)
    check_chunking(array.shape, array.chunks)
    store = _CheckingStore(array.store)
    store.array, store.notes = array, set()
    checked: Any = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))
    return FileArray(array.shape, array.dtype, array.chunks, checked.__getitem__, store.notes)


class _CheckingStore(WrapperStore):
    array: Any
    notes: set[str]
    # Newer versions of Zarr have two more ways to read. These make them go through `get`.
    get_ranges, _supports_sync_io = getattr(Store, "get_ranges", None), False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is not None and len(content) < self._expected_length(content, byte_range):
            raise damaged(f"the chunk {key} is truncated")
        if content is None and hasattr(self._store, "url"):
            self.notes.add("The server lacks some chunks. They are read as empty, as Zarr defines.")
        return content

    def _expected_length(self, content: Any, byte_range: Any) -> int:
        array, stored = self.array, content.as_numpy_array()
        if isinstance(byte_range, RangeByteRequest):
            return byte_range.end - byte_range.start
        if (
            array.shards
            and not byte_range
            and "start" in str(array.metadata.codecs[0].index_location)
        ):
            # The index is an offset and a length for each chunk, or -1 twice. At a shard's end, its
            # checksum would show the loss.
            size = 16 * math.prod(array.shards) // math.prod(array.chunks)
            index = stored[:size].view("<i8").reshape(-1, 2) if len(stored) >= size else [[size, 0]]
            return max(np.sum(index, axis=1))
        if not array.shards and "Blosc" in [type(c).__name__[:5] for c in array.compressors[-1:]]:
            # Its header of 16 bytes ends with the length of the whole.
            return max(int.from_bytes(stored[12:16].tobytes(), "little"), 16)
        return 1
