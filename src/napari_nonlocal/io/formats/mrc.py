"""Reads and writes MRC, with the conventions of MRC2014 and of IMOD."""

import json
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import check_length, raw_array
from napari_nonlocal.io.errors import optional_module
from napari_nonlocal.io.formats.common import RECORD_KEY, record_to_store, with_record
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import LENGTHS
from napari_nonlocal.io.writer import RawWriter, long_axes
from napari_nonlocal.pipeline.image.axes import SPATIAL, Box, Layout
from napari_nonlocal.pipeline.progress import Progress

_DTYPES = ("int8", "int16", "uint16", "float16", "float32")
#: IMOD's mode for bytes of red, green and blue.
_RGB_MODE = 16
#: MRC2014's latest revision: the year and a digit. Before 2014, the field held anything.
_VERSION = 20141
#: Where IMOD puts its name in the header. Its flags follow.
_IMOD_AT = 152
_SIGNED_BYTES, _ORIGIN_AS_MRC2014, _TWO_PIXELS_A_BYTE = 1, 4, 16
#: Our record ends the extended header, after this mark.
_MARK = f"\0{RECORD_KEY}\0".encode()


def open_mrc(path: Path, indices: bool = False) -> list[Series]:
    """The volume, or the stack of images or volumes, in an MRC file."""
    header, order, extended = _headers(path)
    if header["extra1"].tobytes().startswith((b"\xa0\xc0", b"\xc0\xa0")):
        raise InputError("DeltaVision's variant of MRC is not supported; save it as OME-TIFF.")
    imod = _imod_flags(header, order)
    dtype, notes = _dtype(header, imod)
    shape, axes = _layout(header)
    data = raw_array(path, header.nbytes + len(extended), shape, dtype.newbyteorder(order))
    extended, _, record = extended.partition(_MARK)
    series = Series(data, distinct_axes(axes), file_format="mrc", notes=notes)
    series = with_record(series, json.loads(record.rstrip(b"\0") or "null"))
    cell = {letter: float(str(header["cella"][letter.lower()])) for letter in SPATIAL}
    steps = {letter: cell[letter] / max(int(header[f"m{letter.lower()}"]), 1) for letter in SPATIAL}
    series = series.calibrated({letter: (step, "angstrom") for letter, step in steps.items()})
    # IMOD subtracts its origin, unless it says otherwise.
    sign = 1 if imod is None or imod & _ORIGIN_AS_MRC2014 else -1
    origin = {letter: sign * float(str(header["origin"][letter.lower()])) for letter in SPATIAL}
    if not any(origin.values()):
        starts = zip(_spatial_order(header), ("nzstart", "nystart", "nxstart"), strict=True)
        origin = {letter: int(header[name]) * (steps[letter] or 1) for letter, name in starts}
    origin = {a: at for a, at in origin.items() if at and math.isfinite(at) and a in series.axes}
    extras = {"mrc": (header, extended)} if order == "<" else {}
    return [replace(series, origin=origin, extras=extras)]


def _mrcfile() -> Any:
    """Only its tables are used: its own files cannot be read and written a box at a time."""
    return optional_module("mrcfile", "Reading or writing MRC")


def _imod_flags(header: np.ndarray, order: Any) -> int | None:
    name, flags = struct.unpack_from(f"{order}4si", header.tobytes(), _IMOD_AT)
    return flags if name in (b"IMOD", b"DOMI") else None


def _headers(path: Path) -> tuple[np.ndarray, Any, bytes]:
    """The header, its byte order and the extended header. Old files have no stamp for the order."""
    header_type = _mrcfile().dtypes.HEADER_DTYPE
    check_length(path, header_type.itemsize)
    with path.open("rb") as file:
        raw = file.read(header_type.itemsize)
        for order in "<>":
            header = np.frombuffer(raw, header_type.newbyteorder(order)).reshape(())
            shortest = min(int(header[name]) for name in ("nx", "ny", "nz"))
            if 0 < shortest < 2**16 and header["nsymbt"] >= 0 and 0 <= header["mode"] < 2**8:
                check_length(path, len(raw) + int(header["nsymbt"]))
                return header, order, file.read(int(header["nsymbt"]))
    raise InputError("The file is damaged, or is not an MRC file.")


def _dtype(header: np.ndarray, imod: int | None) -> tuple[np.dtype, tuple[str, ...]]:
    mode, version = int(header["mode"]), int(header["nversion"])
    dtypes = {_mrcfile().utils.mode_from_dtype(np.dtype(name)): name for name in _DTYPES}
    dtype = (dtypes | {_RGB_MODE: "uint8"}).get(mode)
    if not dtype or (dtype == "int8" and (imod or 0) & _TWO_PIXELS_A_BYTE):
        raise InputError(f"This MRC, of mode {mode}, is not supported: complex and 4-bit are not.")
    notes = [f"MRC version {version} is not known; it is read as MRC2014."] * (
        _VERSION < version < 21000
    )
    if dtype == "int8":
        low, high = float(header["dmin"]), float(header["dmax"])
        is_unsigned = 0 <= low < high and 127 < high <= 255
        dtype = "uint8" if (is_unsigned if imod is None else not imod & _SIGNED_BYTES) else dtype
        if imod is None and not low < high and version // 10 != _VERSION // 10:
            notes.append("The header does not say if bytes are signed; they are read as signed.")
    return np.dtype(dtype), tuple(notes)


def _spatial_order(header: np.ndarray) -> str:
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    return "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"


def _layout(header: np.ndarray) -> tuple[tuple[int, ...], str]:
    sections, depth = int(header["nz"]), int(header["mz"])
    shape, axes = (sections, int(header["ny"]), int(header["nx"])), _spatial_order(header)
    stacked: tuple[int, ...] = shape
    if header["ispg"] == _mrcfile().constants.IMAGE_STACK_SPACEGROUP:
        stacked, axes = (shape, "?YX") if sections > 1 else (shape[1:], "YX")
    elif (
        _mrcfile().utils.spacegroup_is_volume_stack(header["ispg"])
        and depth > 0
        and sections % depth == 0
    ):
        stacked, axes = (sections // depth, depth, *shape[1:]), "?" + axes
    return ((*stacked, 3), axes + "S") if header["mode"] == _RGB_MODE else (stacked, axes)


class MrcWriter(RawWriter):
    """Writes MRC2014. From an MRC input it keeps the labels, the tilt angles and the like."""

    def _arrange(self) -> None:
        self._blank = np.zeros((), _mrcfile().dtypes.HEADER_DTYPE.newbyteorder("<"))
        if self.dtype == np.uint8:
            self.dtype = np.dtype("u2")  # MRC2014's bytes are signed.
        self._check_dtype("MRC", _DTYPES)
        self.dtype = self.dtype.newbyteorder("<")
        series = self.series
        stack = "".join(letter for letter in long_axes(series.layout) if letter not in SPATIAL)
        spatial = "".join(letter for letter in series.axes if letter in SPATIAL)
        if "mrc" not in series.extras or len(spatial) < 3:
            spatial = "ZYX" if series.layout.length("Z") > 1 else "YX"
        self.order = stack + spatial
        self._range, self._moments = (math.inf, -math.inf), np.zeros(3)

    @classmethod
    def surplus_axes(cls, layout: Layout) -> str:
        stack = [letter for letter in long_axes(layout) if letter not in SPATIAL]
        kept = [letter for letter in stack if letter not in "CS"][-1:]
        return "".join(letter for letter in stack if letter not in kept)

    def losses(self) -> Iterator[str]:
        yield from super().losses()
        if set(self.series.spacing) & set(SPATIAL) - set(self.series.units):
            yield "The voxel size has no unit, but MRC's is always in ångströms."

    def open(self, chunk_shape: Sequence[int]) -> None:
        self._header, extended = self.series.extras.get("mrc", (self._blank, b""))
        self._header = self._header.copy()
        # Symmetry operators are text to their end, and the space group implies them.
        if not extended or self._header["exttyp"] in (b"CCP4", b"MRCO"):
            extended, self._header["exttyp"] = b"", b"MRCO"
        extended += _MARK + json.dumps(record_to_store(self.series, self.order)).encode()
        extended += bytes(-len(extended) % 16)  # so that pixels are aligned in a memory map
        self._header["nsymbt"] = len(extended)
        self._pixel_file, self._offset = self.path, self._header.nbytes + len(extended)
        self.path.write_bytes(bytes(self._header.nbytes) + extended)

    def _store(self, box: Box, block: np.ndarray) -> None:
        super()._store(box, block)
        for plane in (block[at] for at in np.ndindex(block.shape[:-2])):
            values = plane[np.isfinite(plane)].astype(np.float64)
            low, high = self._range
            self._range = values.min(initial=low), values.max(initial=high)
            self._moments += values.size, values.sum(), np.square(values).sum()

    def finish(self, progress: Progress) -> None:
        header = self._header
        count, mean, power = self._moments / max(self._moments[0], 1)
        low, high = self._range if count else (0, 0)
        fields: dict[str, Any] = {
            "mode": _mrcfile().utils.mode_from_dtype(self.dtype),
            "dmin": low,
            "dmax": high,
            "dmean": mean,
            "rms": math.sqrt(max(power - mean**2, 0)),
            "nversion": _VERSION,
            "map": b"MAP ",
            "machst": (0x44, 0x44, 0, 0),
        }
        for name, value in (fields | self._geometry()).items():
            header[name] = value
        raw = bytearray(header.tobytes())
        if (flags := _imod_flags(header, "<")) is not None:
            struct.pack_into("<i", raw, _IMOD_AT + 4, flags | _SIGNED_BYTES)
        with self.path.open("r+b") as file:
            file.write(raw)

    def _geometry(self) -> dict[str, Any]:
        series, header = self.series, self._header

        def angstroms(values: Any, letter: str) -> float:
            unit = LENGTHS[series.units.get(letter, "angstrom")]
            return values.get(letter, 0.0) * unit.size / LENGTHS["angstrom"].size

        groups, lengths = _mrcfile().constants, [series.layout.length(letter) for letter in "XYZ"]
        group = groups.VOLUME_STACK_SPACEGROUP if len(self.order) > 3 else groups.VOLUME_SPACEGROUP
        group, spatial = (
            (group, self.order) if "Z" in self.order else (groups.IMAGE_STACK_SPACEGROUP, "ZYX")
        )
        fields: dict[str, Any] = {"nz": math.prod(self.shape[:-2])}
        fields["ny"], fields["nx"] = self.shape[-2:]
        if "mrc" not in series.extras:
            fields |= {"origin": tuple(angstroms(series.origin, a) for a in "XYZ"), "cellb": 90}
        elif group == groups.VOLUME_SPACEGROUP <= header["ispg"] < groups.VOLUME_STACK_SPACEGROUP:
            # A crystal's space group and unit cell stay.
            group, lengths = header["ispg"], [max(int(header[f"m{a}"]), 1) for a in "xyz"]
        for name, letter in zip(("maps", "mapr", "mapc"), spatial[-3:], strict=True):
            fields[name] = "XYZ".index(letter) + 1
        fields |= zip(("mx", "my", "mz"), lengths, strict=True)
        sizes = tuple(n * angstroms(series.spacing, a) for n, a in zip(lengths, "XYZ", strict=True))
        return fields | {"ispg": group, "cella": sizes}
