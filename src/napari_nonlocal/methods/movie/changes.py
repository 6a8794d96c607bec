"""Denoises what changes in one plane of a movie: `temporal_pca`, `motion`, `events`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import relative, shared
from napari_nonlocal.methods.base import Box
from napari_nonlocal.methods.movie import motion
from napari_nonlocal.methods.movie.events import Events
from napari_nonlocal.methods.movie.section import Section
from napari_nonlocal.methods.movie.temporal_pca import filter_along_time
from napari_nonlocal.methods.stages.stage import Region
from napari_nonlocal.methods.stages.windows import Windows

#: The frames over which a temporal basis is learned, and those shared with the next such span.
_SPAN, _SPAN_FADE = 64, 8
_PILOT_WORK, _PCA_WORK = 0.25, 0.35


@dataclass(frozen=True)
class _Span:
    """Some `frames` filtered along time, their `weights` in the result, and what they showed."""

    frames: slice
    weights: np.ndarray
    filtered: np.ndarray
    motion: np.ndarray
    events: list[Events]

    def overlap(self, frames: slice) -> tuple[slice, slice]:
        """What the span shares with other `frames`, as counted in itself and in those."""
        both = shared(self.frames, frames)
        return relative(both, self.frames), relative(both, frames)


def denoise_changes(section: Section, box: Box, effort: str) -> np.ndarray:
    """The denoised changes in a (T, Y, X) box."""
    scale, patches = section.scale, section.patches
    follows = effort == "best" and motion.fits(scale)
    frames = motion.needed(box, scale)[0] if follows else box[0]

    result, moving = np.zeros((2, *section.changes[frames].shape), np.float32)
    spans = list(_spans(section, frames))
    for span in spans:
        own, there = span.overlap(frames)
        result[there] += span.weights[own] * span.filtered[own]
        moving[there] += span.weights[own] * span.motion
    if follows:
        guide = Region(result[None], (frames.start, 0, 0))
        motion.follow(box, guide, moving, section)

    result = result[relative(box[0], frames)]
    residual = section.changes[box[0]] - result
    for span in spans:
        own, there = span.overlap(box[0])
        for events in span.events if own.start < own.stop else ():
            section.block.checkpoint()
            lost = events.fit(patches, residual[there], own)
            result[there, events.row : events.row + patches.side] += span.weights[own] * lost
    return result[:, *box[1:]]


def _spans(section: Section, frames: slice) -> Iterator[_Span]:
    windows = Windows(len(section.changes), _SPAN, _SPAN_FADE)
    covered = windows.cover(frames)
    pilot = section.pilot(covered, _PILOT_WORK)
    for span in windows.touching(frames):
        values, image = section.changes[span], section.background[span].mean(axis=0)
        block = section.volume(_PCA_WORK * len(values) / len(pilot))
        guide = pilot[relative(span, covered)]
        filtered, events = filter_along_time(values, guide, image, section.patches, block)
        weights = windows.weights(span)[:, None, None]
        yield _Span(span, weights, filtered, motion.motion_in(filtered, image), events)
