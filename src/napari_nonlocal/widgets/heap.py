"""Keeps Python's garbage collector from holding the GUI thread while work runs beside it.

Compiling and importing make enough objects to set off full collections. Each holds the GIL while
it walks the whole of napari, for a quarter of a second. So when one comes due during our work, all
that exists is frozen until the work ends, and the collector walks only what is made after that.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_OLDEST_GENERATION = 2

_lock = threading.Lock()
_workers = 0
_is_frozen = False


@contextmanager
def short_collections() -> Iterator[None]:
    """Spare existing objects from automatic full collections while any thread is in here."""
    global _workers, _is_frozen
    with _lock:
        _workers += 1
        if _workers == 1:
            gc.callbacks.append(_freeze_before_full_collection)
    try:
        yield
    finally:
        with _lock:
            _workers -= 1
            if not _workers:
                gc.callbacks.remove(_freeze_before_full_collection)
                if _is_frozen:
                    gc.freeze()  # Resets the counts, or a full collection could follow at once.
                    gc.unfreeze()
                    _is_frozen = False


def _freeze_before_full_collection(phase: str, info: dict[str, int]) -> None:
    global _is_frozen
    if phase != "start" or info["generation"] != _OLDEST_GENERATION:
        return
    is_automatic = gc.get_count()[0] > gc.get_threshold()[0]
    if is_automatic and not _is_frozen:
        gc.freeze()
    elif _is_frozen and not is_automatic:
        # napari calls `gc.collect` to release a deleted layer's GPU memory, and relies on it.
        gc.unfreeze()
    _is_frozen = is_automatic
