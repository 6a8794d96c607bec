"""A helper layer on which the user drags a line."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Vectors

from napari_nonlocal.widgets.layers.metadata import KEY, geometry
from napari_nonlocal.widgets.layers.view import camera_of, to_data

DRAG_HINT = "To pan, hold the space bar."
_LINE_WIDTH = 2  # In pixels of the screen.


def drawing_layer(
    viewer: ViewerModel, source: Image, name: str, on_drag: Callable[[np.ndarray], None]
) -> Vectors:
    """A layer on `source`. `on_drag` gets the indices where a drag began and where it is now.

    It is a Vectors layer: napari's first Shapes layer can freeze the GUI for seconds to compile.
    """

    def drag(layer: Vectors, event: Any) -> Iterator[None]:
        start = event.position
        yield
        while event.type == "mouse_move" and not layer.mouse_pan:
            on_drag(to_data(viewer, layer, np.array([start, event.position])))
            yield

    def hold_to_pan(layer: Vectors) -> Iterator[None]:
        layer.mouse_pan = True
        yield
        layer.mouse_pan = False

    layer = Vectors(
        np.zeros((1, 2, source.ndim)),
        name=name,
        vector_style="line",
        edge_color="orange",
        opacity=1,
        blending="translucent_no_depth",
        metadata={KEY: {"helper": True}},
        **geometry(source),
    )
    layer.mouse_pan = False
    layer.mouse_drag_callbacks.append(drag)
    layer.bind_key("Space", hold_to_pan)
    return layer


def draw_path(viewer: ViewerModel, layer: Vectors, points: np.ndarray) -> None:
    """Show the lines that join rows of indices."""
    vectors = np.stack([points[:-1], np.diff(points, axis=0)], axis=1)
    if not np.array_equal(layer.data, vectors):
        layer.data = vectors
    steps = to_data(viewer, layer, np.eye(viewer.dims.ndim)[list(viewer.dims.displayed)])
    corner = to_data(viewer, layer, np.zeros((1, viewer.dims.ndim)))
    width = _LINE_WIDTH * np.linalg.norm(steps[-1] - corner) / camera_of(viewer).zoom
    if layer.edge_width != width:
        layer.edge_width = width
