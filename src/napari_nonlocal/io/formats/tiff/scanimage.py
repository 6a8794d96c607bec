"""Puts the pages of a ScanImage file in order: volumes, slices, repeats and channels.

A file is one run of pages. The channel changes fastest, then the repeat of a slice, then the slice;
each volume may end with flyback frames, taken while the focus returns. So stored frame number

    start + volume × (slices × repeats + flyback) + slice × repeats + repeat

holds that volume, slice and repeat. Repeats count as time. With averaging, repeats and flyback are
divided by the averaging factor.
"""

import math
import re
from typing import Any

import numpy as np
import tifffile

from napari_nonlocal.io.errors import truncated
from napari_nonlocal.io.formats.tiff.pages import series_array
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import as_number


class _Settings:
    """The lines `name = value` of a header, whose names differ from version to version."""

    def __init__(self, text: str) -> None:
        lines = re.findall(r"^(?:scanimage\.)?(?:SI\d?\.)?([\w.]+) ?= ?(.*)$", text, re.MULTILINE)
        self._values = {name: value.strip() for name, value in lines}
        is_typed = self.count("hFastZ.enable") and self.count("hFastZ.useArbitraryZs")
        #: The slices' positions, if the user listed them. `numSlices` then keeps an old value.
        self.typed_depths = self.numbers("hFastZ.userZs") if is_typed else []

    def numbers(self, *names: str) -> list[float]:
        """The finite numbers in the first of these settings that has any. True is 1."""
        for name in names:
            text = self._values.get(name, "").replace("true", "1").replace("false", "0")
            numbers = [as_number(word) for word in re.split(r"[\s,;\[\]]+", text)]
            if found := [number for number in numbers if number is not None]:
                return found
        return []

    def number(self, *names: str, default: float = 0) -> float:
        return next(iter(self.numbers(*names)), default)

    def count(self, *names: str, default: int = 0) -> int:
        return int(self.number(*names, default=default))


def open_scanimage(tiff: tifffile.TiffFile) -> Series:
    """The one series of a file. Flyback frames and an unfinished last volume are left out."""
    first = tiff.pages.first
    settings = _Settings(f"{first.software}\n{first.description}".replace("\r", "\n"))
    tiff.pages.useframes = True
    pages = [page for page in tiff.pages if _end(page) <= tiff.filehandle.size]
    saved = settings.numbers("hChannels.channelSave", "channelsSave")
    channels = len(saved) or max(settings.count("state.acq.numberOfChannelsSave"), 1)
    if len(pages) < channels:
        raise truncated("it holds no complete frame")
    averaged = max(settings.count("hScan2D.logAverageFactor", "loggingFramesAveraged"), 1)
    frames, axes, notes = _frame_order(settings, len(pages) // channels, averaged)
    numbers = frames[..., None] * channels + np.arange(channels)
    axes = (
        "".join(a for a, length in zip(axes + "C", numbers.shape, strict=True) if length > 1) + "YX"
    )
    shape = numbers.squeeze().shape + first.shape
    chosen = [pages[number] for number in numbers.flat]
    stored = tifffile.TiffPageSeries(chosen, shape, first.dtype, axes.replace("?", "Q"))
    names = tuple(f"Channel {number:g}" for number in saved) if channels > 1 else ()
    series = Series(series_array(stored), distinct_axes(axes), channel_names=names, notes=notes)
    if settings.count("hRoiManager.mroiEnable"):
        series = series.with_notes("The file's regions (mROI) lie below one another, as stored.")
    else:
        series = series.with_spacing(_pixel_size(settings, first.shape))
    rate = settings.number("hRoiManager.scanFrameRate", "scanFrameRate", "state.acq.frameRate")
    if rate > 0:
        series = series.with_times(frames[:, 0] * averaged / rate)
    return _with_depth(series, settings) if "Z" in axes else series


def _with_depth(series: Series, settings: _Settings) -> Series:
    """The list of the slices' positions counts first: the step is stale if the user typed them."""
    gaps = np.abs(np.diff(settings.numbers("hStackManager.zs") or settings.typed_depths))
    gaps = gaps[gaps > 0]  # A slice is listed once for each of its repeats.
    steps = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
    if len(gaps) + 1 != series.layout.length("Z"):
        gaps = np.array([settings.number(*steps, "stackZStepSize", "state.acq.zStepSize")])
    if not np.allclose(gaps, gaps[0], rtol=0.05):
        series = series.with_notes("The slices are unevenly spaced; their median step is used.")
    return series.with_spacing({"Z": np.median(gaps)})


def _end(page: Any) -> float:
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=math.inf)


def _frame_order(
    settings: _Settings, count: int, averaged: int
) -> tuple[np.ndarray, str, tuple[str, ...]]:
    """The number of the stored frame at each time and slice, the two axes, and any notes."""
    names = ("hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices")
    slices = len(settings.typed_depths) or settings.count(*names, "state.acq.numberOfZSlices")
    is_fast = settings.count("hFastZ.enable", "fastZEnable")
    is_stack = settings.count("hStackManager.enable", default=-1)
    names = ("hStackManager.framesPerSlice", "acqNumFrames", "state.acq.numberOfFrames")
    repeats = 1 if settings.count("state.acq.averaging") else settings.count(*names, default=1)
    flyback = settings.count("hStackManager.numFramesPerVolumeWithFlyback")
    flyback -= settings.count("hStackManager.numFramesPerVolume", default=flyback)
    if is_fast and not flyback:
        flyback = settings.count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames")
    in_order = np.arange(count)[:, None]
    if is_stack == 0 or (slices == 1 and not flyback) or (slices == 0 and count <= repeats):
        return in_order, "TZ", ()
    if slices < 1 or repeats < 1 or flyback < 0 or repeats % averaged or flyback % averaged:
        return in_order, "?Z", ("ScanImage's settings do not say which frames form a volume.",)

    repeats, flyback = repeats // averaged, flyback // averaged
    period = slices * repeats + flyback
    # A long acquisition goes on in further files, which may start in the middle of a volume.
    earlier = settings.count("frameNumberAcquisition", default=averaged) // averaged - 1
    start = -earlier % period if -earlier % period < count else 0
    volumes = (count - start + flyback) // period
    notes = [f"{flyback} flyback frame(s) of each volume are left out."] * bool(flyback)
    if not volumes:
        repeats = min(repeats, count - start)
        notes.append(
            f"The acquisition stopped after {(count - start) // repeats} of {slices} slices."
        )
        volumes, slices = 1, (count - start) // repeats
    used = volumes * slices * repeats
    if unused := count - used - min(volumes * flyback, max(count - start - used, 0)):
        notes.append(f"{unused} frame(s) are left out, as their volume or slice is not complete.")
    volume, repeat, depth = np.ogrid[:volumes, :repeats, :slices]
    frames = start + volume * period + depth * repeats + repeat
    return frames.reshape(-1, slices), "TZ", tuple(notes)


def _pixel_size(settings: _Settings, shape: tuple[int, ...]) -> dict[str, float]:
    corners = settings.numbers("hRoiManager.imagingFovUm")
    if len(corners) != 8:
        return {}
    first, second, third, _ = np.reshape(corners, (4, 2))
    return {"X": math.dist(first, second) / shape[1], "Y": math.dist(second, third) / shape[0]}
