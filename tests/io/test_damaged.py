"""A damaged file is reported as damaged, and a bug in a reader as a bug."""

import json
import random

import imagecodecs
import numpy as np
import pytest
import zarr
from files import counts, denoise, only, write_ome_zarr, write_plate, write_tiff

from napari_nonlocal.errors import InputError
from napari_nonlocal.io import open_series

STACK = counts(3, 12, 14)
WRITERS = {
    "png": lambda path: path.write_bytes(imagecodecs.png_encode(STACK[0])),
    "tiled": lambda path: write_tiff(path, STACK, compression="zlib", tile=(16, 16)),
    "ome": lambda path: write_tiff(path, STACK, "TYX"),
    "imagej": lambda path: write_tiff(path, STACK, imagej=True),
}


def read_all(path):
    return [series.data[..., :16, :16] for series in open_series(path)]


@pytest.fixture(params=["tiff.reader._axes", "tiff.pages._PageDecoder._decoder"])
def buggy_reader(request, monkeypatch, tmp_path):
    """A good file, whose reader has a bug in opening it or in decoding its pixels."""
    monkeypatch.setattr(f"napari_nonlocal.io.formats.{request.param}", lambda *_: {}["oops"])
    return write_tiff(tmp_path / "a.tif", STACK, compression="zlib")


def test_a_bug_in_a_reader_keeps_its_type(buggy_reader):
    with pytest.raises(KeyError, match="oops"):
        read_all(buggy_reader)


def test_the_command_calls_it_a_bug(buggy_reader):
    said = denoise(buggy_reader, "-o", buggy_reader.with_name("b.tif"), fails=True)
    assert "This is a bug in napari-nonlocal" in said
    assert "damaged" not in said


def test_a_codec_that_fails_means_a_damaged_file(tmp_path):
    content = bytearray(imagecodecs.png_encode(STACK[0]))
    content[50:60] = bytes(10)
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*PngError"):
        read_all(tmp_path / "a.png")


def test_a_file_that_is_truncated_after_opening_is_damaged(tmp_path):
    path = write_tiff(tmp_path / "a.tif", STACK)
    series = only(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        np.asarray(series.data)


@pytest.mark.filterwarnings("ignore")  # tifffile warns about some of the changes.
@pytest.mark.parametrize("kind", WRITERS)
def test_changed_bytes_are_never_reported_as_a_bug(tmp_path, kind):
    path, rng, refused = tmp_path / "a.tif", random.Random(0), 0
    WRITERS[kind](path)
    original = path.read_bytes()
    for _ in range(300):
        changed = bytearray(original)
        changed[rng.randrange(len(changed))] = rng.choice(b"\0\1\xffx")
        path.write_bytes(changed)
        try:
            read_all(path)
        except (InputError, OSError):
            refused += 1
    assert refused > 0


def variants(value):
    """Yield copies of a JSON value in which one entry is missing or has another type."""
    yield from (None, "x", [], {})
    if isinstance(value, dict):
        for key, item in value.items():
            yield {other: value[other] for other in value if other != key}
            yield from ({**value, key: changed} for changed in variants(item))
    elif isinstance(value, list) and value:
        yield from ([changed, *value[1:]] for changed in variants(value[0]))


@pytest.mark.parametrize("is_plate", [False, True])
def test_malformed_ome_zarr_metadata_is_never_reported_as_a_bug(tmp_path, is_plate):
    path, refused = tmp_path / "a.zarr", 0
    write_plate(path) if is_plate else write_ome_zarr(path, STACK, "zyx", [2, 1, 1])
    group = json.loads((path / "zarr.json").read_text())
    for ome in variants(group["attributes"]["ome"]):
        (path / "zarr.json").write_text(json.dumps(group | {"attributes": {"ome": ome}}))
        try:
            read_all(path)
        except InputError:
            refused += 1
    assert refused > 0


def test_the_malformed_entry_is_named(tmp_path):
    path = write_ome_zarr(tmp_path / "a.zarr", STACK, "zyx", [2, 1, 1])
    metadata = path / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"datasets"', '"dataset"'))
    with pytest.raises(InputError, match=r"multiscales\[0\]\.datasets is missing"):
        open_series(path)


BLOSC = {"compressors": zarr.codecs.BloscCodec(cname="lz4")}
STORES = {
    "zarr 2": {"zarr_format": 2, "compressors": {"id": "blosc", "cname": "lz4"}},
    "blosc": BLOSC,
    "zstd": {},
    "raw": {"compressors": None},
    "shard": {"shards": (128, 64), **BLOSC},
    "index first": {"shards": {"shape": (128, 64), "index_location": "start"}, **BLOSC},
}


@pytest.mark.parametrize("part", [np.s_[:], np.s_[:64], np.s_[70:90]])
@pytest.mark.parametrize("kept", [0, 0.001, 0.6, 0.99])
@pytest.mark.parametrize("kind", STORES)
def test_a_truncated_zarr_chunk_never_gives_wrong_pixels(tmp_path, kind, kept, part):
    image = np.random.default_rng(0).integers(1, 256, (128, 64), np.uint8)
    zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(64, 64), **STORES[kind])
    np.testing.assert_array_equal(only(tmp_path / "a.zarr").data[part], image[part])
    for chunk in (path for path in (tmp_path / "a.zarr").rglob("*0") if path.is_file()):
        chunk.write_bytes(chunk.read_bytes()[: int(kept * chunk.stat().st_size)])
    if kind == "index first" and kept > 0.5 and part == np.s_[:64]:  # That chunk is whole.
        np.testing.assert_array_equal(only(tmp_path / "a.zarr").data[part], image[part])
    else:
        with pytest.raises(InputError, match="damaged"):
            only(tmp_path / "a.zarr").data[part]


@pytest.mark.parametrize(("side", "chunk"), [(1000, 1), (50_000, 8)])
def test_absurdly_small_chunks_are_refused_before_any_is_read(tmp_path, side, chunk):
    zarr.create_array(tmp_path / "a.zarr", shape=(side, side), chunks=(chunk, chunk), dtype="u1")
    with pytest.raises(InputError, match="so small"):
        open_series(tmp_path / "a.zarr")
