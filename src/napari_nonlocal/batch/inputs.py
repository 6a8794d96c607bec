"""Finds the images among files and folders, and gives each a unique output name."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_nonlocal.io.names import Location, Url, looks_like_image, split_name

MARK = "_denoised"
_OUR_OUTPUT = re.compile(rf"{MARK}(_series\d+)?(_[A-Za-z]+\d+)*\.(ome\.tif|ome\.zarr|tif|mrc|png)$")
# Leaves room, within the 255 bytes of a name, for extensions and for the working folder's name.
_LONGEST_STEM_BYTES = 200


@dataclass(frozen=True)
class Input:
    """An image, and its path below the folder in which it was found."""

    path: Location
    relative: Path


def find_inputs(paths: Iterable[Location], output: Path) -> tuple[list[Input], list[Path]]:
    """Find images and other files recursively, except hidden files and results in `output`."""
    images: dict[Location, Input] = {}
    others = []
    for given in paths:
        if isinstance(given, Url):
            images.setdefault(given, Input(given, Path(given.name)))
            continue
        is_folder = given.is_dir() and not looks_like_image(given)
        for path in _walk(given, output.resolve()) if is_folder else [given]:
            if is_folder and not (path.is_dir() or looks_like_image(path)):
                others.append(path)
                continue
            name = Path(path.name if path.name not in ("", "..") else path.resolve().name)
            relative = path.relative_to(given) if is_folder else name
            images.setdefault(path.resolve(), Input(path, relative))
    return list(images.values()), others


def _walk(folder: Path, output: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    here = folder.resolve()
    if here in above:
        return  # A symbolic link to a parent folder.
    try:
        members = sorted(folder.iterdir())
    except OSError:
        yield folder  # The error is reported when the batch tries to open it.
        return
    for path in members:
        is_result = _OUR_OUTPUT.search(path.name) and here.is_relative_to(output)
        if path.name.startswith(".") or is_result:
            continue
        if path.is_dir() and not looks_like_image(path):
            yield from _walk(path, output, (*above, here))
        else:
            yield path


def output_stems(inputs: Sequence[Input]) -> list[Path]:
    """Output paths without extensions, unique even if case and Unicode normalisation are ignored.

    Files with the same name get their type, then their folder's name, and lastly a number.
    """
    choices = [list(_names(item)) for item in inputs]
    stems = [options[0] for options in choices]
    for step in (1, 2):
        counts = Counter(map(name_key, stems))
        fuller = Counter(name_key(options[step]) for options in choices)
        stems = [
            options[step] if counts[name_key(stem)] > fuller[name_key(options[step])] else stem
            for stem, options in zip(stems, choices, strict=True)
        ]
    taken: set[str] = set()
    for at, stem in enumerate(stems):
        number = 1
        while name_key(stems[at]) in taken:
            number += 1
            stems[at] = stem.with_name(f"{stem.name}_{number}")
        taken.add(name_key(stems[at]))
    return [stem.with_name(stem.name + MARK) for stem in stems]


def _names(item: Input) -> Iterator[Path]:
    stem, ending = split_name(item.relative.name)
    stem = os.fsdecode(os.fsencode(stem)[:_LONGEST_STEM_BYTES])
    if len(os.fsencode(stem)) == _LONGEST_STEM_BYTES:
        stem = stem.encode(errors="ignore").decode()  # The cut may have split a letter.
    typed = item.relative.with_name(stem + ending.replace(".", "_"))
    if isinstance(item.path, Url):
        folder = Url(item.path.address.rpartition("/")[0]).name
    else:
        folder = item.path.absolute().parents[len(item.relative.parts) - 1].name
    yield item.relative.with_name(stem)
    yield typed
    yield folder / item.relative.with_name(stem)


def name_key(path: Path) -> str:
    """A key that is equal for two paths if any file system could treat them as the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()
