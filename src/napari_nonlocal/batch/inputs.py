"""Finds the images among files and folders, identifies them, and gives each an output name."""

import hashlib
import json
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.formats.plugins import claimed_by_plugins
from napari_nonlocal.io.names import READABLE, Location, Url, looks_like_image, split_name

MARK = "_denoised"
_AFTER_MARK = r"(_series\d+)?(_[A-Za-z]+\d+)*\.(ome\.tif|ome\.zarr|tif|mrc|png)$"
# Leaves room, within the 255 bytes of a name, for extensions and for the working folder's name.
_LONGEST_STEM_BYTES = 200


class Input(NamedTuple):
    """An image, and its path below the folder in which it was found."""

    path: Location
    relative: Path


def find_inputs(
    paths: Sequence[Location], output: Path, mark: str
) -> tuple[list[Input], list[Path]]:
    """Find images and other files recursively, except hidden files and results in `output`."""
    images: dict[Location, Input] = {}
    others: list[Path] = []
    for given in paths:
        if isinstance(given, Url):
            images.setdefault(given, Input(given, Path(given.name)))
        elif not given.is_dir() or looks_like_image(given):
            name = given.name if given.name not in ("", "..") else given.resolve().name
            images.setdefault(given.resolve(), Input(given, Path(name)))
        else:
            found = list(_walk(given, output.resolve(), mark))
            unknown = {path for path in found if not (path.is_dir() or looks_like_image(path))}
            unknown -= claimed_by_plugins(unknown)
            others += sorted(unknown)
            for path in (path for path in found if path not in unknown):
                images.setdefault(path.resolve(), Input(path, path.relative_to(given)))
    if not images:
        raise InputError(
            f"There is no image ({READABLE}) in {', '.join(map(str, paths)) or 'the inputs'}. For "
            "another format, install a napari plugin that reads it."
        )
    return list(images.values()), others


def _walk(folder: Path, output: Path, mark: str, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    here = folder.resolve()
    if here in above:
        return  # A symbolic link to a parent folder.
    try:
        members = sorted(folder.iterdir())
    except OSError:
        yield folder  # The error is reported when the batch tries to open it.
        return
    for path in members:
        is_result = re.search(mark + _AFTER_MARK, path.name) and here.is_relative_to(output)
        if path.name.startswith(".") or is_result:
            continue
        if path.is_dir() and not looks_like_image(path):
            yield from _walk(path, output, mark, (*above, here))
        else:
            yield path


def companions(folder: Path, images: Sequence[Input]) -> dict[Location, list[Path]]:
    """For each image, the files in `folder` with its name, or that and an ending like `_labels`.

    Any file type will do. Where names repeat, a file must lie in the same subfolder as its image.
    """
    by_name = defaultdict(list)
    for found in find_inputs([folder], folder, MARK)[0]:
        name = split_name(found.relative.name)[0]
        for key in {name, re.sub(r"[ _.-](labels?|phases|(cp_)?masks?|seg|guide)$", "", name)}:
            by_name[key].append(found)
    names = [split_name(image.relative.name)[0] for image in images]
    counts, matches = Counter(names), {}
    for (path, relative), name in zip(images, names, strict=True):
        others = [
            one
            for one in by_name[name]
            if os.path.realpath(str(one.path)) != os.path.realpath(str(path))
        ]
        beside = [one for one in others if one.relative.parent == relative.parent]
        matches[path] = [
            Path(str(one.path)) for one in (beside if beside or counts[name] > 1 else others)
        ]
    return matches


def output_stems(inputs: Sequence[Input], mark: str = MARK) -> list[Path]:
    """Output paths without extensions, unique even if case and Unicode normalisation are ignored.

    Files with the same name get their type, then their folder's name, and lastly a number.
    """
    choices = [list(_names(item)) for item in inputs]
    stems = [options[0] for options in choices]
    for step in (1, 2):
        counts = Counter(map(_name_key, stems))
        fuller = Counter(_name_key(options[step]) for options in choices)
        stems = [
            options[step] if counts[_name_key(stem)] > fuller[_name_key(options[step])] else stem
            for stem, options in zip(stems, choices, strict=True)
        ]
    taken: set[str] = set()
    for at, stem in enumerate(stems):
        number = 1
        while _name_key(stems[at]) in taken:
            number += 1
            stems[at] = stem.with_name(f"{stem.name}_{number}")
        taken.add(_name_key(stems[at]))
    return [stem.with_name(stem.name + mark) for stem in stems]


def _names(item: Input) -> Iterator[Path]:
    stem, ending = split_name(item.relative.name)
    while len(os.fsencode(stem)) > _LONGEST_STEM_BYTES:
        stem = stem[:-1]
    typed = item.relative.with_name(stem + ending.replace(".", "_"))
    if isinstance(item.path, Url):
        folder = Url(item.path.address.rpartition("/")[0]).name
    else:
        folder = item.path.absolute().parents[len(item.relative.parts) - 1].name
    yield item.relative.with_name(stem)
    yield typed
    yield folder / item.relative.with_name(stem)


def _name_key(path: Path) -> str:
    """A key that is equal for two paths if any file system could treat them as the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def file_statuses(path: Location) -> list[os.stat_result]:
    """The status of a file, or of each file in a folder. Opening the input reports any error."""
    if isinstance(path, Url):
        return []
    members = path.rglob("*") if os.path.isdir(path) else [path]  # noqa: PTH112
    return [member.stat() for member in members if os.path.isfile(member)]  # noqa: PTH113


def fingerprint_of(paths: Sequence[Path]) -> str:
    """A hash of the names, sizes and modification times of some files or folders."""
    marks = [sum(hash((s.st_size, s.st_mtime_ns)) for s in file_statuses(path)) for path in paths]
    return digest([[path.name, mark] for path, mark in zip(paths, marks, strict=True)])


def digest(*values: Any) -> str:
    """A short hash of JSON-serialisable values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
