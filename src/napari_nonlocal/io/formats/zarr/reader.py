"""Opens OME-Zarr images, plates and collections, and plain Zarr arrays.

Metadata is read leniently, because many stores do not follow the specification exactly.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import zarr
from zarr.core.sync import sync

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import check_json, damaged
from napari_nonlocal.io.formats.common import is_preview, noting_left_out
from napari_nonlocal.io.formats.ome_xml import OmeXml
from napari_nonlocal.io.formats.zarr.images import multiscale_image, plain_image
from napari_nonlocal.io.names import Location, Url
from napari_nonlocal.io.series import Series, Well

_KNOWN_VERSION = re.compile(r"0\.[1-6](\D.*)?")
#: A group with one of these names or attributes holds labels or tables.
_NO_IMAGES = {"image-label", "labels", "tables", "encoding-type"}
#: The structure that the reader relies on. Values are validated where they are used.
_SCHEMA = {
    "multiscales": [
        {
            "datasets!": [{"path!": str, "coordinateTransformations?": [{}]}],
            "coordinateTransformations?": [{}],
            "coordinateSystems?": [{"name!": str, "axes!": [{}]}],
            "axes": list | str,
        }
    ],
    "omero?": {"channels": [{}]},
    "plate": {"wells!": [{"path!": str}], "rows": [{"name!": str}]},
    "well": {"images?": [{"path!": str}]},
}


def open_zarr(location: Location, indices: bool = False) -> list[Series]:
    """Every image in a Zarr store. A label image is read only alone, and with `indices`."""
    if isinstance(location, Url):
        from napari_nonlocal.io.formats.zarr.remote import open_remote

        root = open_remote(location)
    else:
        root = zarr.open(location, mode="r")
    if "image-label" in _ome(root) and not indices:
        raise InputError("The OME-Zarr is a label image, not intensities; open its parent image.")
    search = _Search(location if isinstance(location, Path) else None)
    found = list(search.images(root))
    has_ome = any(series.file_format for series in found)
    others = {s for s in found if is_preview(_title(s)) or (has_ome and not s.file_format)}
    if len(others) < len(found):
        search.others += sorted(map(_title, others))
        found = [series for series in found if series not in others]
    found = noting_left_out(found, "as they are not intensity images", search.others)
    return noting_left_out(found, "as they are listed, but missing", search.missing)


def _title(series: Series) -> str:
    return series.extras.get("title") or series.name


def _ome(node: Any) -> Mapping[str, Any]:
    """A node's OME metadata, if its version is known."""
    ome = node.attrs.get("ome", node.attrs)
    check_json(ome, {"multiscales": [{}], "plate": {}, "well": {}}, "ome")
    owners = [*ome.get("multiscales", ()), *(ome[key] for key in ("plate", "well") if key in ome)]
    for owner in (*owners, *([ome] if "ome" in node.attrs else [])):
        if not _KNOWN_VERSION.fullmatch(version := str(owner.get("version", "0.4"))):
            raise InputError(f"OME-Zarr {version} is not supported; versions 0.1 to 0.6 are.")
    check_json(ome, _SCHEMA, "ome")
    return ome


@dataclass
class _Search:
    """Finds images from the store's metadata, because a web server cannot list folders."""

    folder: Path | None
    others: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)

    def images(self, node: Any) -> Iterator[Series]:
        if isinstance(node, zarr.Array):
            if not node.path or (node.ndim >= 2 and node.dtype.kind in "biuf"):
                yield plain_image(node)
            else:
                self.others.append(node.path)
            return
        ome = _ome(node)
        if "multiscales" in ome and not (node.path and "image-label" in ome):
            yield from self._multiscales(node, ome)
        elif "plate" in ome:
            yield from self._plate(node, ome["plate"])
        elif "well" in ome:
            for image in ome["well"].get("images") or ():
                yield from self._listed(node, image["path"])
        elif "bioformats2raw.layout" in ome:
            yield from self._converted(node)
        elif node.path and _NO_IMAGES & {*ome, node.basename}:
            self.others.append(node.path)
        else:
            if "scene" in ome:
                self.others.append("the transformations between the scene's images")
            for name in sorted(self._names(node), key=lambda name: (len(name), name)):
                if (child := node.get(name)) is not None:
                    yield from self.images(child)

    def _names(self, group: Any) -> list[str]:
        if self.folder:
            return [path.name for path in (self.folder / group.path).iterdir() if path.is_dir()]
        if not group.store.supports_listing:
            raise InputError("The group lists no images; give the URL of an image or a plate.")
        return list(group.keys())

    def _listed(self, group: Any, path: str) -> Iterator[Series]:
        if (node := group.get(path)) is None:
            self.missing.append(f"{group.path}/{path}".lstrip("/"))
        else:
            yield from self.images(node)

    def _multiscales(self, group: Any, ome: Mapping[str, Any]) -> Iterator[Series]:
        labels = group.get("labels")
        has_labels = labels is not None and _ome(labels).get("labels")
        notes = ["Its label images are not intensities, and are not copied."] * bool(has_labels)
        for multiscale in ome["multiscales"]:
            yield multiscale_image(group, multiscale, ome.get("omero") or {}).with_notes(*notes)

    def _plate(self, root: Any, plate: Mapping[str, Any]) -> Iterator[Series]:
        about = {key: value for key, value in plate.items() if key not in ("wells", "version")}
        for path in (well["path"] for well in plate["wells"]):
            if (group := root.get(path)) is None:
                self.missing.append(path)
                continue
            if path.strip("/").count("/") != 1:
                raise damaged(f"the well {path!r} is not a row and a column")
            row, column = path.strip("/").split("/")
            images = _ome(group).get("well", {}).get("images")
            for image in images or [{"path": name} for name in sorted(self._names(group))]:
                well = Well(row, column, image["path"], about, image.get("acquisition"))
                yield from (replace(s, well=well) for s in self._listed(group, image["path"]))
        if self.folder:
            rows = {row["name"] for row in plate.get("rows", ())}
            self.others += sorted(set(self._names(root)) - rows - {"OME"})

    def _converted(self, root: Any) -> Iterator[Series]:
        """bioformats2raw numbers its images, and keeps the rest of their metadata as OME-XML."""
        about = root.get("OME")
        numbered = itertools.takewhile(root.__contains__, map(str, itertools.count()))
        paths = (about is not None and _ome(about).get("series")) or list(numbered)
        check_json(paths, [str], "ome.series")
        xml = sync((root.store_path / "OME/METADATA.ome.xml").get())
        ome = None if xml is None else OmeXml(xml.to_bytes())
        for number, path in enumerate(paths):
            for series in self._listed(root, path):
                if ome is None or len(ome.images) != len(paths):
                    yield series
                    continue
                full = ome.described(series, ome.images[number])
                yield replace(
                    full,
                    origin=full.origin if not series.origin else series.origin,
                    channel_names=series.channel_names or full.channel_names,
                    channel_colors=series.channel_colors or full.channel_colors,
                )
