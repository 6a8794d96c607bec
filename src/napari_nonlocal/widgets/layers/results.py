"""Result layers, what each was made from, and where it goes in the viewer."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from weakref import ReferenceType, WeakKeyDictionary, WeakSet, finalize, ref

import numpy as np
from napari.components import ViewerModel
from napari.experimental import link_layers
from napari.layers import Image, Labels, Layer

from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.widgets.layers.axes import description
from napari_nonlocal.widgets.layers.channels import recipe_of_channel, unstacked
from napari_nonlocal.widgets.layers.metadata import as_dask, derived_image, derived_labels, finest
from napari_nonlocal.widgets.layers.request import Denoised
from napari_nonlocal.widgets.layers.view import translation, whole

#: A source, and a result or a preview of it.
Pair = tuple[Image, Image]

_WIDEST_WITHOUT_PYRAMID = 4096
_LINKED = ("contrast_limits", "gamma", "colormap")


@dataclass(frozen=True)
class Origin:
    """The run that a result came from, and its place among that run's layers.

    The reference to the source layer is weak.
    """

    source: ReferenceType[Image]
    run: Denoised
    channel: int


origins: WeakKeyDictionary[Image, Origin] = WeakKeyDictionary()
#: The viewers' layer lists whose selection the plugin, not the user, is changing right now.
rearranging: WeakSet[Any] = WeakSet()


@contextmanager
def unfollowed(viewer: ViewerModel) -> Iterator[None]:
    """Add, remove or select layers without the widgets taking that for the user's choice."""
    is_outermost = viewer.layers not in rearranging
    rearranging.add(viewer.layers)
    try:
        yield
    finally:
        if is_outermost:
            rearranging.discard(viewer.layers)


def part_layer(source: Image, data: Any, box: Box, suffix: str, **options: Any) -> Image:
    """A derived layer whose data lies on `box` of the source."""
    if any(span.start for span in box):
        options["translate"] = translation(source, box)
    # napari computes the slices of a lazy layer on the GUI thread, so that one starts hidden.
    options.setdefault("visible", isinstance(data, np.ndarray))
    return derived_image(source, _pyramid(source, data, box), suffix, **options)


def phases_layer(
    source: Image, labels: Any, box: Box, axes: str, is_asked_for: bool = False
) -> Labels:
    """Phases that lie on `box` of the source. Those that a run adds by the way start hidden."""
    entries = {"phases": is_asked_for, "phases_of": str(source.unique_id), "axes": axes}
    options = {"translate": translation(source, box)} if any(span.start for span in box) else {}
    visible = is_asked_for and isinstance(labels, np.ndarray)
    return derived_labels(source, labels, "phases", entries=entries, visible=visible, **options)


def add_results(
    viewer: ViewerModel,
    sources: Sequence[Image],
    run: Denoised,
    label: str,
    context: dict[str, Any],
) -> Generator[None, None, list[Pair]]:
    """Add and select a layer for each source. Yields between them, as napari is slow to add one."""
    count, pairs = len(sources), []
    box, recipe_axes = run.box[count > 1 :], run.plan.recipe.axes[count > 1 :]
    for channel, (source, data) in enumerate(zip(sources, unstacked(run.data, count), strict=True)):
        if channel:
            yield
        extras = {name: unstacked(array, count)[channel] for name, array in run.extras.items()}
        if "guide" in extras:
            name = f"{getattr(run.plan.recipe.method, 'transform', '')} guide"
            add_linked(
                viewer, source, part_layer(source, extras["guide"], box, name, visible=False)
            )
        recipe = recipe_of_channel(run.plan.recipe, channel) if count > 1 else run.plan.recipe
        entries = description(source) | context | {"recipe": recipe.to_dict()}
        entries |= {"channel": channel} if count > 1 else {}
        entries |= {"axes": recipe_axes, "shape": list(data.shape)}
        if box != whole(source):
            entries["region"] = [[span.start, span.stop] for span in box]
        result = part_layer(source, data, box, f"denoised ({label})", entries=entries)
        add_linked(viewer, source, result)
        if "phases" in extras:
            add_layer(viewer, phases_layer(source, extras["phases"], box, recipe_axes))
        origins[result] = Origin(ref(source), run, channel)
        finalize(source, _forget, ref(run))  # Deleting the source must free its array.
        pairs.append((source, result))
    with unfollowed(viewer):
        viewer.layers.selection = [result for _, result in pairs]
    return pairs


def box_of(result: Image) -> Box:
    """The box of its source that a result holds."""
    return origins[result].run.box[-len(finest(result).shape) :]


def required_pairs(pairs: list[Pair]) -> list[Pair]:
    """The pairs, or an error if there are none."""
    if not pairs:
        raise InputError("This image has no result yet; press Denoise first.")
    return pairs


def source_of(layer: Any) -> Image | None:
    """The source of a result; None for any other layer."""
    return origins[layer].source() if layer is not None and layer in origins else None


def results_of(viewer: ViewerModel, source: Image) -> list[Image]:
    """The results of `source` in the viewer, oldest first."""
    return [one for one in list(origins) if source_of(one) is source and one in viewer.layers]


def latest_pairs(viewer: ViewerModel, layer: Image | None) -> list[Pair]:
    """All channels of the run that made `layer`, or else of the latest run on it."""
    if layer is None or not (made := [layer] if layer in origins else results_of(viewer, layer)):
        return []
    run = origins[made[-1]].run
    return [
        (source, result)
        for result, origin in list(origins.items())
        if origin.run is run and (source := origin.source()) is not None
        if source in viewer.layers and result in viewer.layers
    ]


def add_linked(viewer: ViewerModel, source: Image, layer: Image) -> None:
    """Put a layer just above its source and earlier results, with one contrast for all."""
    above = max(map(viewer.layers.index, [source, *results_of(viewer, source)]))
    with unfollowed(viewer):
        viewer.layers.insert(above + 1, layer)
    link_contrast(source, layer)


def link_contrast(source: Image, layer: Image) -> None:
    """Keep the contrast, gamma and colormap of two layers alike, until either is removed."""
    link_layers([source, layer], _LINKED)


def add_layer(viewer: ViewerModel, layer: Layer) -> None:
    """Add a layer at the top. The widgets stay with the image that they have."""
    with unfollowed(viewer):
        viewer.add_layer(layer)


def remove_layers(viewer: ViewerModel, layers: Sequence[Layer]) -> None:
    """Remove those of some layers that are still there."""
    with unfollowed(viewer):
        for layer in layers:
            if layer in viewer.layers:
                make_canvas_current()
                viewer.layers.remove(layer)


def make_canvas_current(*_: Any) -> None:
    """napari frees a layer's buffers in whichever OpenGL context is current.

    After a click in a dock that is Qt's own, and Mesa then crashes at a later draw.
    """
    from vispy.gloo import get_current_canvas

    if (canvas := get_current_canvas()) is not None:
        with suppress(RuntimeError):  # Its viewer has been closed.
            canvas.set_current()


def _forget(run: ReferenceType[Denoised]) -> None:
    for result, origin in list(origins.items()):
        if origin.run is run():
            del origins[result]


def _pyramid(source: Image, data: Any, box: Box) -> Any:
    """Give a wide result the levels of its source, so that napari can draw it.

    They are views of an array in memory. For a lazy one they are the source's own, since a
    zoomed-out view would otherwise denoise the whole image before it showed.
    """
    if not source.multiscale or max(data.shape) <= _WIDEST_WITHOUT_PYRAMID:
        return data
    levels = [data]
    for coarse, factors in list(zip(source.data, source.downsample_factors, strict=True))[1:]:
        if isinstance(data, np.ndarray):
            level = data[tuple(slice(None, None, max(round(factor), 1)) for factor in factors)]
        else:
            spans = zip(box, factors, strict=False)
            cut = tuple(slice(int(s.start / f), math.ceil(s.stop / f)) for s, f in spans)
            level = as_dask(coarse)[cut].astype(data.dtype)
        if 0 < level.size < levels[-1].size:
            levels.append(level)
    return levels if len(levels) > 1 else data
