"""Joint channels: a wrapper that filters the principal components of related channels.

With stabilised channels v and a mixing M (see `mixing`), the estimate is

    M⁻¹ · filter(M v),

after which `crosstalk` takes structures out of the channels that lack them. This is the
luminance-chrominance scheme of colour BM3D (Dabov et al., IEEE ICIP 2007,
https://doi.org/10.1109/ICIP.2007.4378954), with a transform that is measured on the image.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, grow
from napari_nonlocal.methods import intensity
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.block import Block, Channel, Geometry
from napari_nonlocal.methods.joint.crosstalk import REACH, without_crosstalk
from napari_nonlocal.methods.joint.mixing import Samples
from napari_nonlocal.methods.stages.stage import FLAT
from napari_nonlocal.methods.stages.view import Estimate, Pixels, View

__all__ = ["REACH", "channel", "estimates"]


def estimates(
    filters: Sequence[BlockFilter], views: Sequence[View], mixing: np.ndarray, spots: bool
) -> list[Estimate]:
    """The estimate of each channel. If one has no pixels, the others are filtered apart.

    `spots` are restored in the components, where they stand out most.
    """
    if len(views) == 1 or any(view.is_empty for view in views):
        each = zip(filters, views, strict=True)
        return [view.unchanged() if view.is_empty else one.as_stages(view) for one, view in each]
    first, shape = views[0], views[0].geometry.shape
    components = [_component(views, weights) for weights in mixing]
    found = [one.as_stages(view) for one, view in zip(filters, components, strict=True)]
    pairs = zip(components, found, strict=True)
    filtered = [
        intensity.restored(*pair, sums=False) if spots else pair[1].result for pair in pairs
    ]
    unmixing = np.linalg.inv(mixing).astype(np.float32)

    def unmixed(box: Box) -> tuple[np.ndarray, ...]:
        wide, inner = grow(box, REACH, shape)
        smooth = np.array([one[wide] for one in filtered], np.float32)
        noisy = np.array([view.layer("values", wide) for view in components])
        return tuple(without_crosstalk(smooth, noisy, unmixing, first.checkpoint)[:, :, *inner])

    results = [one.near(REACH) for one in filtered]
    inputs = [results, *(view.pixels.near(REACH) for view in components)]
    # Its margin is wide, so a part holds whole planes unless they are large.
    channels = first.stage(inputs, unmixed, least_rows=8 * REACH[1], proportions=FLAT)

    def estimate(number: int, view: View) -> Estimate:
        own = view.stage([channels.near()], lambda box: (channels.layer(number, box),))
        return Estimate(view.restored(own))

    return [estimate(*pair) for pair in enumerate(views)]


def channel(geometry: Geometry, has_labels: bool, samples: Samples, weights: np.ndarray) -> Channel:
    """The component with these `weights`, for a method that makes its choices on samples."""

    def mixed(blocks: list[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        main = blocks[int(np.argmax(np.abs(weights)))]
        holes = [None if block.valid is None else ~block.valid for block in blocks]
        values, sigma, shared = _mixed(
            weights, [b.values for b in blocks], [b.sigma for b in blocks], holes
        )
        return replace(
            main,
            values=values,
            sigma=sigma,
            valid=None if shared is None else ~shared,
            geometry=replace(main.geometry, dark=None),
            level=float(weights @ [block.level for block in blocks]),
        )

    return Channel(geometry, has_labels, lambda reach, voxels: map(mixed, samples(reach, voxels)))


def _component(views: Sequence[View], weights: np.ndarray) -> View:
    """The weighted sum of views, with a noise of 1 and the geometry of the heaviest."""
    main = views[int(np.argmax(np.abs(weights)))]

    def read(box: Box) -> Pixels:
        layers = (
            [view.layer(name, box, np.s_[:]) for view in views]
            for name in ("values", "sigma", "holes")
        )
        values, sigma, holes = _mixed(weights, *layers)
        labels, guide = (main.layer(name, box, np.s_[:]) for name in ("labels", "guide"))
        return Pixels(values, values, holes, holes, sigma, labels=labels, guide=guide)

    return View(
        replace(main.geometry, dark=None),
        main.frames,
        main.core,
        read,
        inputs=tuple(view.pixels.near() for view in views),
        has_labels=main.has_labels,
        variance_factor=main.variance_factor,
        checkpoint=main.checkpoint,
        map=main.map,
    )


def _mixed(
    weights: np.ndarray, values: Sequence[Any], sigmas: Sequence[Any], holes: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Σ wᵢ vᵢ; its σ = √(Σ wᵢ² σᵢ² / Σ wᵢ²), where None is 1; and the holes that all share."""
    total, sigma = np.zeros(values[0].shape, np.float32), None
    for one, weight in zip(values, weights.tolist(), strict=True):
        total += weight * one
    if any(one is not None for one in sigmas):
        shares = zip((weights**2 / np.sum(weights**2)).tolist(), sigmas, strict=True)
        sigma = np.sqrt(sum(share * (1 if one is None else one**2) for share, one in shares))
    return total, sigma, None if any(one is None for one in holes) else np.all(holes, axis=0)
