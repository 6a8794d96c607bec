"""Which pixels of a layer the viewer shows."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_nonlocal.errors import InputError
from napari_nonlocal.methods.base import grow
from napari_nonlocal.pipeline.image.axes import Box, Layout
from napari_nonlocal.widgets.layers.metadata import data_to_world, finest

#: How long the view must be still before the preview and the wipe are updated.
SETTLE_MILLISECONDS = 30
#: The most pixels along an axis that a preview covers.
PREVIEW_WIDTH = 2560


def camera_of(viewer: ViewerModel) -> Any:
    """Before napari 0.9, the camera belongs to the viewer itself."""
    return getattr(viewer, "scene", viewer).camera


def _view_size(viewer: Any) -> np.ndarray:
    """The screen pixels that show one layer. Before napari 0.9, they have no public name."""
    is_new = hasattr(viewer, "canvas")
    return np.array(
        viewer.canvas.viewbox_size(viewer.layers) if is_new else viewer._get_viewbox_size()
    )


def whole(layer: Layer) -> Box:
    """All of a layer."""
    return tuple(slice(0, length) for length in finest(layer).shape)


def to_data(viewer: ViewerModel, layer: Layer, points: np.ndarray) -> np.ndarray:
    """Convert rows of the viewer's world coordinates to the layer's indices."""
    matrix = np.linalg.inv(data_to_world(layer, viewer.dims.units))
    return points[:, -layer.ndim :] @ matrix[:-1, :-1].T + matrix[:-1, -1]


def displayed_axes(viewer: ViewerModel, layer: Layer) -> list[int]:
    """The axes of the layer that span the canvas. Layers align with the viewer's last axes."""
    missing = viewer.dims.ndim - layer.ndim
    return [axis - missing for axis in viewer.dims.order if axis >= missing][
        -viewer.dims.ndisplay :
    ]


def current_slice(viewer: ViewerModel, layer: Layer) -> Box | None:
    """The plane, or in 3D the volume, that the sliders select; None if they are off the layer."""
    (point,) = to_data(viewer, layer, np.array([viewer.dims.point]))
    region, shown = list(whole(layer)), displayed_axes(viewer, layer)
    for axis, at in enumerate(np.round(point).astype(int).tolist()):
        if axis not in shown:
            if not 0 <= at < region[axis].stop:
                return None
            region[axis] = slice(at, at + 1)
    return tuple(region)


def required_slice(viewer: ViewerModel, layer: Layer) -> Box:
    """`current_slice`, or an error that says how to get one."""
    if (region := current_slice(viewer, layer)) is None:
        raise InputError(f"The sliders are outside “{layer.name}”; move them onto it.")
    return region


def visible_region(viewer: ViewerModel, layer: Layer) -> Box | None:
    """The part of the current slice that a 2D canvas shows; None if it shows none.

    This follows the camera, since `corner_pixels` lags until the next draw, stands still for a
    hidden layer and, for a pyramid, counts pixels of another level.
    """
    if (plane := current_slice(viewer, layer)) is None:
        return None
    camera = camera_of(viewer)
    half = _view_size(viewer) / camera.zoom / 2
    corners = np.tile(np.array(viewer.dims.point, float), (4, 1))
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    corners[:, list(viewer.dims.displayed)] = np.array(camera.center[-2:]) + signs * half
    indices, region = to_data(viewer, layer, corners), list(plane)
    for axis in displayed_axes(viewer, layer):
        start = max(math.floor(indices[:, axis].min()), 0)
        stop = min(math.ceil(indices[:, axis].max()) + 1, plane[axis].stop)
        if start >= stop:
            return None
        region[axis] = slice(start, stop)
    return tuple(region)


def required_view(viewer: ViewerModel, layer: Layer) -> Box:
    """`visible_region`, or an error that says how to get one."""
    if viewer.dims.ndisplay == 3:
        raise InputError("This works only on a slice: switch the viewer to 2D.")
    if (region := visible_region(viewer, layer)) is None:
        raise InputError(f"“{layer.name}” is out of view; bring it back.")
    return region


def bring_into_view(viewer: ViewerModel, layer: Layer) -> None:
    """Move the sliders and the camera to a layer of which nothing is visible."""
    if viewer.dims.ndisplay == 3 or visible_region(viewer, layer) is not None:
        return
    matrix, shape = data_to_world(layer, viewer.dims.units), np.array(finest(layer).shape)
    centre = matrix[:-1, :-1] @ (shape[: layer.ndim] // 2) + matrix[:-1, -1]
    if current_slice(viewer, layer) is None:
        viewer.dims.point = (*viewer.dims.point[: -layer.ndim], *centre)
    if visible_region(viewer, layer) is None:
        shown = displayed_axes(viewer, layer)
        sizes = (np.abs(matrix[:-1, :-1]) @ shape[: layer.ndim])[shown]
        camera_of(viewer).center = tuple(centre[shown])
        camera_of(viewer).zoom = min(_view_size(viewer) / sizes)


def view_events(viewer: ViewerModel) -> list[Any]:
    """The events after which other pixels may be visible."""
    camera, dims = camera_of(viewer).events, viewer.dims.events
    resizes = [viewer.canvas.events.size] if hasattr(viewer, "canvas") else []
    moves = [camera.center, camera.zoom, *resizes]
    return [*moves, dims.point, dims.order, dims.ndisplay]


def middle(region: Box, width: int) -> Box:
    """The centre of a region, at most `width` long on each axis."""
    starts = [max(span.start, (span.start + span.stop - width) // 2) for span in region]
    return tuple(
        slice(start, min(start + width, span.stop))
        for start, span in zip(starts, region, strict=True)
    )


def with_neighbours(box: Box, layout: Layout, reach: Mapping[str, int]) -> Box:
    """A box that is wider by `reach` on either side, along the axes with those letters."""
    return grow(box, tuple(reach.get(letter, 0) for letter in layout.axes), layout.shape)[0]


def with_all_channels(box: Box, layout: Layout) -> Box:
    """A box that is widened to every channel, as a check needs it."""
    return with_neighbours(box, layout, {"C": layout.length("C")})


def translation(layer: Layer, region: Box) -> np.ndarray:
    """The `translate` that puts `finest(layer)[region]` where those pixels are in `layer`."""
    corner = layer.data_to_world([span.start for span in region[: layer.ndim]])
    return np.asarray(layer.affine.inverse(corner))
