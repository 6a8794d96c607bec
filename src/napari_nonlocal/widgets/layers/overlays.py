"""Masks, phases and references: other layers, read on the grid of an image."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Shapes

from napari_nonlocal.errors import InputError
from napari_nonlocal.widgets.layers.metadata import as_dask, data_to_world, finest

#: Makes an array that broadcasts to the image. Call it off the GUI thread.
Deferred = Callable[[], Any]


def on_grid(layer: Layer | None, image: Image) -> Deferred:
    """The values of a Labels or Image layer at the pixels of `image`; 0 where it has none.

    As in the viewer, layers share their trailing axes and meet in world coordinates.
    """
    if layer is None:
        return lambda: None
    data, target = finest(layer), finest(image).shape[: image.ndim]
    if layer.ndim > image.ndim:
        raise InputError(
            f"“{layer.name}” has {layer.ndim} axes but “{image.name}” only {image.ndim}; "
            "choose a layer that matches the image."
        )
    to_layer = np.linalg.inv(_between(layer, image, layer.ndim))
    shape = target[-layer.ndim :]
    is_aligned = np.allclose(to_layer, np.eye(len(to_layer)), atol=1e-4)
    # Many plugins give their Labels layers no scale; equal shapes leave no doubt what is meant.
    is_aligned |= data.shape[: layer.ndim] == shape and _is_unplaced(layer)
    tail = (None,) * (image.rgb and not getattr(layer, "rgb", False))
    names = layer.name, image.name

    def read() -> Any:
        if is_aligned and _fits(data.shape, shape):
            values = data if isinstance(data, np.ndarray) else as_dask(data)
        else:
            values = _resampled(np.asarray(data), to_layer, shape, names)
        return values[(None,) * (len(target) - len(shape)) + (..., *tail)]

    return read


def mask_on_grid(layer: Layer | None, image: Image) -> Deferred:
    """True where a Labels layer is painted, or inside the shapes of a Shapes layer."""
    read = _outlines(layer, image) if isinstance(layer, Shapes) else on_grid(layer, image)
    name = None if layer is None else layer.name

    def mask() -> Any:
        if (values := read()) is None:
            return None
        inside = values.astype(bool)
        if isinstance(inside, np.ndarray) and not inside.any():
            raise InputError(f"The mask “{name}” covers no pixel; draw on it, or choose no mask.")
        return inside

    return mask


def _between(layer: Layer, image: Image, ndim: int) -> np.ndarray:
    """The matrix from the last `ndim` data coordinates of `layer` to those of `image`."""
    last = slice(-ndim - 1, None)
    to_world = data_to_world(layer, image.units)[last, last]
    return np.linalg.inv(data_to_world(image)[last, last]) @ to_world


def _is_unplaced(layer: Layer) -> bool:
    return np.allclose(data_to_world(layer), np.eye(layer.ndim + 1))


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return all(length in (1, wanted) for length, wanted in zip(shape, target, strict=False))


def _resampled(data: np.ndarray, matrix: np.ndarray, shape: Any, names: Any) -> np.ndarray:
    from scipy.ndimage import affine_transform

    if data.ndim > len(shape):
        raise InputError("“{}” is not on the pixel grid of “{}”; align them.".format(*names))
    return affine_transform(data, matrix, output_shape=shape, order=0, mode="grid-constant")


def _outlines(shapes: Shapes, image: Image) -> Deferred:
    """A shape counts on the plane it was drawn on; one of a 2D layer counts on every plane."""
    ndim = min(shapes.ndim, image.ndim)
    matrix = _between(shapes, image, ndim)
    outlines = [
        (_outline(np.asarray(vertices), kind)[:, -ndim:] @ matrix[:-1, :-1].T + matrix[:-1, -1])
        for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True)
        if kind not in ("line", "path")
    ]
    target = finest(image).shape[: image.ndim][-ndim:]
    padding = (None,) * (image.ndim - ndim) + (...,) + (None,) * image.rgb
    return partial(_filled, outlines, target, padding)


def _outline(vertices: np.ndarray, kind: str) -> np.ndarray:
    if kind != "ellipse":
        return vertices
    angle = np.linspace(0, 2 * np.pi, 180, endpoint=False)[:, None]
    first, second = (vertices[1] - vertices[0]) / 2, (vertices[3] - vertices[0]) / 2
    return vertices.mean(axis=0) + first * np.cos(angle) + second * np.sin(angle)


def _filled(outlines: list[np.ndarray], shape: tuple[int, ...], padding: Any) -> np.ndarray:
    from skimage.draw import polygon

    mask = np.zeros(shape, bool)  # Pages that are never drawn on take no memory.
    for outline in outlines:
        spanned = np.sort(np.argsort(np.ptp(outline, axis=0), kind="stable")[-2:])
        index: list[Any] = [round(at) for at in outline.mean(axis=0)]
        if all(axis in spanned or 0 <= at < shape[axis] for axis, at in enumerate(index)):
            rows, columns = outline[:, spanned].T
            inside = polygon(rows, columns, tuple(shape[axis] for axis in spanned))
            index[spanned[0]], index[spanned[1]] = inside
            mask[tuple(index)] = True
    return mask[padding]
