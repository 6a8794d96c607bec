import struct

import numpy as np
import pytest
from files import counts, only

from napari_nonlocal.io import open_series

liffile = pytest.importorskip("liffile")

_IDS = {"X": 1, "Y": 2, "Z": 3, "T": 4, "M": 10}


def image_element(name, sizes, channels, more=""):
    """`sizes` has each axis's length and stride; `channels` their bits, offset and colour tag."""
    dims = "".join(
        f'<DimensionDescription DimID="{_IDS[axis]}" NumberOfElements="{count}" Origin="0" '
        f'Length="{(count - 1) * (2 if axis == "T" else 5e-7)}" '
        f'Unit="{"s" if axis == "T" else "m"}" BitInc="0" BytesInc="{stride}"/>'
        for axis, (count, stride) in sizes.items()
    )
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{bits}" Min="0" Max="1" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Cyan" IsLUTInverted="0" BytesInc="{offset}" '
        'BitInc="0"/>'
        for bits, offset, tag in channels
    )
    return (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{dims}</Dimensions></ImageDescription>{more}</Image></Data>"
    )


def write_lif(path, *images):
    """Each image is its element and its bytes."""
    children = "".join(
        f'{element}<Memory Size="{len(data)}" MemoryBlockID="MemBlock_{at}"/></Element>'
        for at, (element, data) in enumerate(images)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{children}</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for at, (_, data) in enumerate(images):
        name = f"MemBlock_{at}"
        content += struct.pack(
            "<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, len(data), 0x2A, len(name)
        )
        content += name.encode("utf-16-le") + data
    path.write_bytes(content)
    return path


PLANE = {"X": (24, 2), "Y": (20, 48)}
GREY = [(16, 0, 0)]


def test_tiles_are_series_with_their_places(tmp_path):
    tiles = counts(2, 3, 20, 24)
    scan = (
        '<Attachment Name="TileScanInfo" FlipX="0" FlipY="1" SwapXY="1">'
        '<Tile PosX="0.001" PosY="0.002"/><Tile PosX="0.001" PosY="0.00201"/></Attachment>'
    )
    element = image_element("scan", PLANE | {"Z": (3, 960), "M": (2, 2880)}, GREY, scan)
    found = open_series(write_lif(tmp_path / "a.lif", (element, tiles.tobytes())))
    assert [(series.name, series.axes) for series in found] == [
        ("scan tile 1", "ZYX"),
        ("scan tile 2", "ZYX"),
    ]
    assert found[1].origin == pytest.approx({"Y": -1000, "X": 2010})
    assert found[1].voxel_size == pytest.approx(dict.fromkeys("ZYX", 0.5))
    np.testing.assert_array_equal([series.data for series in found], tiles)


def test_channels_of_different_depths_keep_their_values(tmp_path):
    low, high = counts(20, 24), counts(20, 24, seed=1) * 9
    element = image_element("mixed", PLANE, [(8, 0, 0), (16, 960, 0)])
    series = only(write_lif(tmp_path / "a.lif", (element, low.tobytes() + high.tobytes())))
    assert (series.axes, series.channel_colors) == ("CYX", ("00FFFF",) * 2)
    np.testing.assert_array_equal(series.data, [low, high])


def test_colour_with_padded_rows_is_rgb(tmp_path):
    bgr = counts(20, 23, 3).astype("u1")
    rows = np.pad(bgr.reshape(20, -1), ((0, 0), (0, 3)))
    element = image_element(
        "colour", {"X": (23, 3), "Y": (20, 72)}, [(8, 0, 3), (8, 1, 2), (8, 2, 1)]
    )
    series = only(write_lif(tmp_path / "a.lif", (element, rows.tobytes())))
    assert series.axes == "YXS"
    np.testing.assert_array_equal(series.data, bgr[..., ::-1])


def test_a_movie_that_was_stopped_early_has_the_frames_that_were_taken(tmp_path):
    movie = counts(3, 20, 24)
    planned = image_element("movie", PLANE | {"T": (10, 960)}, GREY)
    path = write_lif(
        tmp_path / "a.lif", (planned, movie.tobytes()), (image_element("next", PLANE, GREY), b"")
    )
    series = only(path)
    np.testing.assert_array_equal(series.data, movie)
    assert "first 3 of 10 frames" in series.notes[0]
    assert "next" in series.notes[1]
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match="truncated"):
        open_series(path)


def test_real_images_equal_liffiles_arrays(data_folder):
    path = data_folder / "formats/xz-example.lif"
    with liffile.LifFile(path) as lif:
        for series, image in zip(open_series(path), lif.images, strict=True):
            ours = [letter for letter in series.axes if letter in image.dims]
            expected = image.asarray().transpose([image.dims.index(letter) for letter in ours])
            np.testing.assert_array_equal(series.data[...].squeeze(), expected)


@pytest.mark.parametrize(
    ("stride", "offset", "times"), [(1920, 960, (0, 2, 4)), (960, 2880, (0, 1, 2))]
)
def test_frame_times_follow_the_order_of_the_stored_planes(tmp_path, stride, offset, times):
    stamps = " ".join(f"{(13 * 10**9 + second) * 10**7:x}" for second in range(6))
    more = f'<TimeStampList NumberOfTimeStamps="6">{stamps}</TimeStampList>'
    element = image_element("a", PLANE | {"T": (3, stride)}, [*GREY, (16, offset, 0)], more)
    assert only(write_lif(tmp_path / "a.lif", (element, bytes(5760)))).times == times
