"""Reads the metadata of Zeiss LSM and SEM, MetaMorph, Micro-Manager, FEI and plain TIFF files."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_nonlocal.io.series import Series
from napari_nonlocal.io.units import in_base_unit

# Programs write 72 to 300 dots an inch into any picture; that is a print size, not a calibration.
_SMALLEST_PRINT_DOT = 80.0


def described(series: Series, tiff: tifffile.TiffFile, page: Any, at: Mapping[str, int]) -> Series:
    """The series with the file's metadata. `at` is its stage position or tile."""
    if tiff.is_lsm:
        return _from_lsm(series, tiff.lsm_metadata or {}, at)
    if tiff.is_mmstack:
        summary = (tiff.micromanager_metadata or {}).get("Summary", {})
        size = summary.get("PixelSize_um")
        series = series.with_spacing({"Z": summary.get("z-step_um"), "Y": size, "X": size})
        series = series.calibrated({"T": (summary.get("Interval_ms"), "ms")})
        return replace(series, channel_names=tuple(map(str, summary.get("ChNames", ()))))
    if tiff.is_stk and (stk := tiff.stk_metadata or {}).get("SpatialCalibration"):
        steps = {"Z": np.median(stk["ZDistance"]), **{a: stk.get(f"{a}Calibration") for a in "YX"}}
        return series.calibrated({a: (s, stk.get("CalibrationUnits")) for a, s in steps.items()})
    if tiff.is_fei:
        scan = (tiff.fei_metadata or {}).get("Scan", {})
        return _in_meters(series, {"Y": scan.get("PixelHeight"), "X": scan.get("PixelWidth")})
    if tiff.is_sem:  # Zeiss's other "Pixel Size" is that of the screen.
        _, size, unit = (*(tiff.sem_metadata or {}).get("ap_image_pixel_size", ()), 0, 0, 0)[:3]
        notes = ["The file does not give the image's pixel size."] * (not size)
        return series.calibrated(dict.fromkeys("YX", (size, unit))).with_notes(*notes)
    per_unit = in_base_unit(1, getattr(page.resolutionunit, "name", ""), "X") or math.inf
    steps = {letter: per_unit * step for letter, step in pixel_size(page).items()}
    return series.with_spacing({a: s for a, s in steps.items() if s < _SMALLEST_PRINT_DOT})


def position_name(tiff: tifffile.TiffFile, at: Mapping[str, int]) -> str:
    """Micro-Manager's name for a stage position. Its OME-XML may give all the first one's."""
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    positions = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    if at.get("R", len(positions)) >= len(positions):
        return ""
    return str(positions[at["R"]].get("label") or positions[at["R"]].get("Label") or "")


def pixel_size(page: Any) -> dict[str, float]:
    """The steps along Y and X by the resolution tags, in whatever unit the file means."""
    tags = {letter: page.tags.valueof(f"{letter}Resolution") for letter in "YX"}
    return {
        letter: ratio[1] / ratio[0]
        for letter, ratio in tags.items()
        if isinstance(ratio, tuple) and len(ratio) > 1 and ratio[0]
    }


def _in_meters(series: Series, steps: Mapping[str, Any]) -> Series:
    return series.with_spacing({letter: step * 1e6 for letter, step in steps.items() if step})


def _from_lsm(series: Series, lsm: Mapping[str, Any], at: Mapping[str, int]) -> Series:
    series = series.calibrated({"T": (lsm.get("TimeIntervall"), "s")})
    series = _in_meters(series, {letter: lsm.get(f"VoxelSize{letter}") for letter in "ZYX"})
    stamps = np.asarray(lsm.get("TimeStamps", ()), float)
    if len(stamps) == series.layout.length("T"):
        series = series.with_times(stamps - stamps[0])
    # A tile's position counts from that of its scene. Both are X, Y and Z in metres.
    places = [
        lsm[name][at.get(letter, 0)]
        for letter, name in (("P", "Positions"), ("M", "TilePositions"))
        if at.get(letter, 0) < len(lsm.get(name, ()))
    ]
    if places:
        series = series.at_stage(dict(zip("XYZ", np.sum(places, axis=0) * 1e6, strict=True)))
    channels = lsm.get("ChannelColors", {})
    return replace(
        series,
        channel_names=tuple(channels.get("ColorNames", ())),
        channel_colors=tuple(bytes(color[:3]).hex() for color in channels.get("Colors", ())),
    )
