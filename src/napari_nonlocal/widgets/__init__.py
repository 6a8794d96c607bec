"""The napari plugin. The manifest names its widgets here, where they are imported on demand."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_MODULES = {
    "BatchWidget": "batch",
    "CheckWidget": "check",
    "DenoiseWidget": "denoise",
    "NoiseWidget": "noise",
    "NonLocalMeansWidget": "denoise",
    "SegmentationGuidedWidget": "denoise",
    "SegmentationWidget": "segmentation",
    "TransformGuidedWidget": "denoise",
}
_POLL_MILLISECONDS = 5


def __getattr__(name: str) -> Any:
    """Import a widget on another thread, so that the window does not freeze the first time."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from qtpy.QtCore import QCoreApplication, QEventLoop, QTimer

    with ThreadPoolExecutor(1) as pool:
        module = pool.submit(importlib.import_module, f"{__name__}.{_MODULES[name]}")
        if QCoreApplication.instance() is not None:
            loop, timer = QEventLoop(), QTimer()
            timer.timeout.connect(lambda: loop.quit() if module.done() else None)
            timer.start(_POLL_MILLISECONDS)
            loop.exec()
            timer.stop()
    return getattr(module.result(), name)
