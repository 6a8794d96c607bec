"""A snapshot of what the user asks for, and how to compute it off the GUI thread."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import psutil

from napari_nonlocal._settings import settings_of
from napari_nonlocal.analysis.check import Check, check_plan
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.pipeline.image.axes import Box, is_lazy, shape_of
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Plan, make_plan, noise_of
from napari_nonlocal.pipeline.profiles import fitted
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.pipeline.tiling.thread_pool import checked_workers
from napari_nonlocal.pipeline.tiling.tile_map import TileMap
from napari_nonlocal.widgets.layers.axes import UNNAMED, with_role
from napari_nonlocal.widgets.layers.channels import is_in_memory
from napari_nonlocal.widgets.layers.overlays import Deferred

#: The result for a lazy layer stays lazy above this size.
LAZY_ABOVE_BYTES = 2 << 30
#: The options that cost most, and that a draft does without.
_SLOW_OPTIONS = ("time_radius", "joint_channels", "mixing")


class Cached:
    """A value that the first thread to need it computes. A cancelled attempt does not count."""

    def __init__(self) -> None:
        self._values: list[Any] = []

    def get(self, compute: Callable[[], Any]) -> Any:
        if not self._values:
            self._values.append(compute())
        return self._values[0]


@dataclass(frozen=True, eq=False)
class NoisyImage:
    """An image, and what its noise depends on. It is kept when the method changes.

    `estimate` names the kind of noise to measure. Where `given` holds a model for a channel, that
    is used instead. `names` are those of the channels.
    """

    data: Any
    axes: str
    spacing: dict[str, float] | None
    estimate: str
    given: tuple[NoiseModel | None, ...]
    read_mask: Deferred
    names: tuple[str, ...] = ()
    _source: Cached = field(default_factory=Cached, init=False)
    _findings: Cached = field(default_factory=Cached, init=False)
    _models: Cached = field(default_factory=Cached, init=False)

    def source(self) -> Source:
        return self._source.get(lambda: Source.of(self.data, self.axes, self.read_mask()))

    def findings(self) -> tuple[NoiseFindings, ...]:
        """The noise of each channel, measured once."""
        return self._findings.get(lambda: noise_of(self.source(), self.estimate)[1])

    def models(self) -> tuple[NoiseModel, ...]:
        """The model that each channel is denoised with."""
        given = self.source().layout.per_channel(self.given or (None,), "The noise")
        models = tuple(model or self.findings()[at].model for at, model in enumerate(given))
        return self._models.get(lambda: fitted(models, self.source()))


@dataclass(frozen=True, eq=False)
class Denoised:
    """The result `data` of a plan in `box`. A lazy one has no `check`.

    `extras` has the guide or the phases, by name, if they were asked for.
    """

    plan: Plan
    box: Box
    data: Any
    names: tuple[str, ...]
    check: Check | None
    extras: dict[str, Any]


@dataclass(frozen=True, eq=False)
class DenoiseRequest:
    """An image and the settings for it. `options` are fields of `Recipe`.

    `inputs` read the labels or the guide, by name.
    """

    image: NoisyImage
    method: Method | tuple[Method, ...]
    options: dict[str, Any]
    inputs: dict[str, Deferred] = field(default_factory=dict)
    _plan: Cached = field(default_factory=Cached, init=False)

    def plan(self, progress: Progress) -> Plan:
        """The request with every choice made, once."""
        return self._plan.get(lambda: self._make_plan(progress))

    def run(self, box: Box, progress: Progress, extras: Sequence[str] = ()) -> Denoised:
        """Plan, denoise and check."""
        plan, names = self.plan(lambda *_: progress(0, 1)), self.image.names
        data = result_in(plan.tile_map, box, part_of(progress, 0, 1 + len(extras)))
        more = {
            one: result_in(getattr(plan, one)(), box, part_of(progress, 1, 2)) for one in extras
        }
        check = None if is_lazy(data) else check_plan(plan, data, box, names, progress)
        return Denoised(plan, box, data, names, check, more)

    def draft(self) -> "DenoiseRequest | None":
        """A faster request with a similar result, or None if there is none."""
        image, method, axes = self.image, self.method, self.image.axes
        if isinstance(method, tuple) or _has_sizes_by_axis(method):
            return None
        if set("ZYX") <= set(axes):
            axes = with_role(axes, axes.index("Z"), UNNAMED)
        quick = replace(method, effort="fast") if isinstance(method, Auto) else method
        options = {name: v for name, v in self.options.items() if name not in _SLOW_OPTIONS}
        if (axes, quick, options) == (image.axes, method, self.options):
            return None
        flat = replace(image, axes=axes, spacing=None, given=image.models())
        return DenoiseRequest(flat, quick, options, self.inputs)

    def _make_plan(self, progress: Progress) -> Plan:
        image = self.image
        mask = image.source().arrays.get("mask")
        source = Source.of(
            image.data, image.axes, mask, **{n: read() for n, read in self.inputs.items()}
        )
        options: Any = self.options | {"spacing": image.spacing, "workers": checked_workers(None)}
        plan = make_plan(source, self.method, image.models(), progress, **options)
        return plan if image.given else replace(plan, findings=image.findings())


def result_in(tile_map: TileMap, box: Box, progress: Progress) -> Any:
    """The result in a box; lazy if it is too large for memory."""
    room = psutil.virtual_memory().available / 2
    if not is_in_memory(tile_map.source.image):
        room = min(room, LAZY_ABOVE_BYTES)
    if math.prod(shape_of(box)) * tile_map.dtype.itemsize > room:
        return tile_map.lazy()[box]
    return tile_map.compute(box, progress=progress)


def _has_sizes_by_axis(method: Method) -> bool:
    sizes = (name for name, _, description in settings_of(method) if description.kind == "size")
    return any(isinstance(getattr(method, name), tuple) for name in sizes)
