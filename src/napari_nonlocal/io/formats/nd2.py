"""Opens Nikon ND2. Each stage position is a series."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.io.arrays import plane_array
from napari_nonlocal.io.errors import optional_module
from napari_nonlocal.io.formats.common import noting_left_out, recorded_part
from napari_nonlocal.io.limits import MAX_PLANES, check_count
from napari_nonlocal.io.series import Series, distinct_axes

#: The axes of a stored frame. The others are the loops of the experiment, P that over positions.
_FRAME = ("C", "Y", "X", "S")


def open_nd2(path: Path, indices: bool = False) -> list[Series]:
    """Every position of an ND2 file."""
    with _opened(path) as file:
        loops = {name: length for name, length in file.sizes.items() if name not in _FRAME}
        frame = {name: length for name, length in file.sizes.items() if name in _FRAME}
        frame = {name: frame.get(name, 1) for name in _FRAME if name in (*frame, "Y", "X")}
        count = int(np.prod(list(loops.values()), dtype=object))
        check_count(count, MAX_PLANES, "frames")
        numbers = np.arange(count).reshape(tuple(loops.values()))
        positions = [numbers]
        if "P" in loops:
            positions = list(np.moveaxis(numbers, list(loops).index("P"), 0))
        axes = "".join(name if name in ("T", "Z") else "?" for name in loops if name != "P")
        experiment = {loop.type: loop.parameters for loop in file.experiment}
        points = experiment["XYPosLoop"].points if "XYPosLoop" in experiment else []
        found, absent = [], []
        for at, frames in enumerate(map(np.asarray, positions)):
            name = (points[at].name if at < len(points) else None) or f"Position {at + 1}"
            present = frames < file.attributes.sequenceCount
            if not present.any():
                absent.append(name)
                continue
            read = functools.partial(_read, path, np.where(present, frames, -1), (*frame.values(),))
            data = plane_array(frames.shape, (*frame.values(),), file.dtype, read)
            series = Series(data, distinct_axes(axes + "".join(frame)), name=name * bool(points))
            series = recorded_part(series, present).with_spacing(_voxel_size(file))
            if not file.is_legacy:
                try:
                    series = _as_acquired(series, file, frames)
                except IndexError:  # There are no frame times, so the experiment's plan must do.
                    period = getattr(experiment.get("TimeLoop"), "periodMs", 0)
                    series = series.calibrated({"T": (period, "ms")})
                    series = _at_stage(series, points[at]) if at < len(points) else series
                series = series if "S" in series.axes else _with_channels(series, file)
            found.append(series)
    return noting_left_out(found, "as the acquisition never reached these", absent)


def _opened(path: Path) -> Any:
    return optional_module("nd2", "Reading ND2").ND2File(path)


def _read(
    path: Path, numbers: np.ndarray, shape: tuple[int, ...], places: Sequence[Any]
) -> Iterator[np.ndarray | None]:
    with _opened(path) as file:
        for number in (int(numbers[place]) for place in places):
            # A copy, as the frame is a view of a memory map that closes with the file.
            frame = None if number < 0 else np.array(file.read_frame(number)).reshape(shape)
            yield frame[..., ::-1] if frame is not None and "S" in file.sizes else frame  # BGR


def _voxel_size(file: Any) -> dict[str, float]:
    """The calibrated steps only. An uncalibrated axis has a placeholder step of 1."""
    known = (True,) * 3 if file.is_legacy else file.metadata.channels[0].volume.axesCalibrated
    steps = zip("XYZ", file.voxel_size(), known, strict=True)
    return {letter: step for letter, step, is_known in steps if is_known}


def _at_stage(series: Series, position: Any) -> Series:
    stage = position.stagePositionUm
    return series.at_stage({"Z": stage.z, "Y": stage.y, "X": stage.x})


def _as_acquired(series: Series, file: Any, frames: np.ndarray) -> Series:
    def acquired(number: Any) -> Any:
        return file.frame_metadata(int(number)).channels[0]

    with warnings.catch_warnings(action="ignore"):  # nd2 warns of missing times before it raises.
        series = _at_stage(series, acquired(frames.flat[0]).position)
    if "T" in series.axes:
        starts = np.moveaxis(frames, series.axes.index("T"), 0)[: series.layout.length("T")]
        numbers = starts.reshape(len(starts), -1)[:, 0]
        series = series.with_times(acquired(n).time.relativeTimeMs / 1000 for n in numbers)
    return series


def _with_channels(series: Series, file: Any) -> Series:
    channels = [each.channel for each in file.metadata.channels]
    return replace(
        series,
        channel_names=tuple(channel.name for channel in channels),
        channel_colors=tuple(bytes(channel.color[:3]).hex() for channel in channels),
    )
