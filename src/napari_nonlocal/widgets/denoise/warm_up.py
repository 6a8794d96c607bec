"""Compiles the chosen method while the user looks at the widget."""

from time import monotonic
from typing import Any

import numpy as np

from napari_nonlocal.methods import Method
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.widgets.controls.background import Background, Task
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.request import DenoiseRequest, NoisyImage

#: The length of each axis of an image that is just large enough to reach every kernel.
_LENGTHS = {"T": 8, "Z": 6, "C": 2, "S": 3, "Y": 32, "X": 32}
_WITH_OWN_KERNELS = ("time_radius", "joint_channels", "tune")
#: Loading kernels that are compiled already takes less than this, and needs no message.
_QUIET_SECONDS = 1.5

_ready: set[tuple[Any, ...]] = set()


class WarmUp(Note):
    """Denoises a small made-up image of the right kind, and says so if that takes a while."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._background = Background(panel, self._show_wait)
        self._wanted: tuple[Any, ...] = ()
        self._started = 0.0

    @property
    def busy(self) -> bool:
        return self._background.busy

    def start(self, method: type[Method], layout: Layout, options: dict[str, Any]) -> None:
        """Get ready for a method with its defaults, on images with these axes."""
        options = {name: options[name] for name in _WITH_OWN_KERNELS if name in options}
        used = "ZYX" + "T" * ("time_radius" in options) + "CS" * ("joint_channels" in options)
        axes = "".join(a for a in _LENGTHS if a in used and layout.length(a) > 1) or "YX"
        wanted = (method, axes, *options)
        if wanted in _ready or (wanted == self._wanted and self.busy):
            return
        self._wanted, self._started = wanted, monotonic()

        def work(progress: Any) -> None:
            counts = np.random.default_rng(0).poisson(20, [_LENGTHS[letter] for letter in axes])
            image = NoisyImage(counts, axes, None, "auto", (), lambda: None)
            DenoiseRequest(image, method(), options).run(image.source().layout.whole, progress)
            _ready.add(wanted)

        self._background.start(work, lambda _: self.say(""), self.fail)

    def _show_wait(self, _: Task) -> None:
        if not self.value and monotonic() - self._started > _QUIET_SECONDS:
            self.say("Compiling the filter, which is needed only once. You can keep working.")
