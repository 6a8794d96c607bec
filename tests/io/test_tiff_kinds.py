"""TIFFs as acquisition programs and converters write them."""

import struct
import sys

import numpy as np
import pytest
import tifffile
from files import counts, denoise, names_in, only, run, write_tiff

from napari_nonlocal.io import open_series

PAGES = counts(48, 32, 32).astype(np.int16)
FAST = {"hChannels.channelSave": "[1;2]", "hFastZ.enable": "true", "hStackManager.numSlices": 3}


def write_scanimage(path, count, settings):
    """A BigTIFF with ScanImage's header, each page's pixels ahead of its tags."""
    text = "".join(f"SI.{key} = {value}\n" for key, value in settings.items()).encode() + b"\0"
    text += b"\0" * (len(text) % 2)
    file = bytearray(struct.pack("<2sHHHQ4I", b"II", 43, 8, 0, 0, 0x07030301, 4, len(text), 0))
    file += text
    link = 8
    for page in PAGES[:count]:
        start = len(file)
        file += page.astype("<i2").tobytes()
        struct.pack_into("<Q", file, link, len(file))
        tags = [(256, 4, 1, 32), (257, 4, 1, 32), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 16, 1, start), (277, 3, 1, 1), (278, 4, 1, 32), (279, 16, 1, 2048)]
        tags += [(305, 2, len(text), 32), (339, 3, 1, 2)]
        file += struct.pack("<Q", len(tags)) + b"".join(struct.pack("<HHQQ", *t) for t in tags)
        link = len(file)
        file += bytes(8)
    path.write_bytes(file)
    return path


def stack(**settings):
    return {"hChannels.channelSave": 1} | {f"hStackManager.{k}": v for k, v in settings.items()}


@pytest.mark.parametrize(
    ("count", "settings", "axes", "pages", "note"),
    [
        (24, FAST, "TZCYX", np.arange(24).reshape(4, 3, 2), ""),
        (21, FAST, "TZCYX", np.arange(18).reshape(3, 3, 2), "1 frame(s) are left out"),
        (4, FAST, "ZCYX", [[0, 1], [2, 3]], "after 2 of 3 slices"),
        (
            16,
            FAST | {"hFastZ.numDiscardFlybackFrames": 1},
            "TZCYX",
            np.arange(16).reshape(2, 4, 2)[:, :3],
            "flyback",
        ),
        (
            20,
            stack(framesPerSlice=12) | {"hChannels.channelSave": "[1;2]"},
            "TCYX",
            np.arange(20).reshape(10, 2),
            "",
        ),
        (6, stack(enable="false", numSlices=3, framesPerSlice="Inf"), "TYX", range(6), ""),
        (
            6,
            stack(enable="true", numSlices=1, actualNumSlices=3, framesPerSlice=2),
            "TZYX",
            [[0, 2, 4], [1, 3, 5]],
            "",
        ),
        (
            3,
            stack(numSlices=3, framesPerSlice=4) | {"hScan2D.logAverageFactor": 4},
            "ZYX",
            range(3),
            "",
        ),
        (
            7,
            stack(numSlices=3, numFramesPerVolume=3, numFramesPerVolumeWithFlyback=4),
            "TZYX",
            [[0, 1, 2], [4, 5, 6]],
            "flyback",
        ),
        (6, stack(framesPerSlice=2), "QYX", range(6), "do not say"),
    ],
)
def test_scanimage(tmp_path, count, settings, axes, pages, note):
    series = only(write_scanimage(tmp_path / "a.tif", count, settings))
    assert series.axes == axes
    np.testing.assert_array_equal(series.data, PAGES[np.array(pages)])
    assert [note in text for text in series.notes] == [True] * bool(note)


def test_scanimage_calibration_and_a_file_that_breaks_off(tmp_path):
    more = {"hRoiManager.scanFrameRate": 30, "hStackManager.stackZStepSize": -5}
    more["hRoiManager.imagingFovUm"] = "[-16 -32;16 -32;16 32;-16 32]"
    path = write_scanimage(tmp_path / "a.tif", 24, FAST | more)
    assert only(path).spacing == pytest.approx({"T": 0.1, "Z": 5, "Y": 2, "X": 1})
    path.write_bytes(path.read_bytes()[:-1000])
    np.testing.assert_array_equal(only(path).data, PAGES[:18].reshape(3, 3, 2, 32, 32))
    assert "ends early" in only(path).notes[-1]


def test_old_scanimage_has_its_settings_in_the_description(tmp_path):
    text = "state.configPath=''\rstate.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=4\r"
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in PAGES[:8]:
            tiff.write(page, description=text, metadata=None)
    assert only(tmp_path / "a.tif").axes == "ZCYX"
    np.testing.assert_array_equal(only(tmp_path / "a.tif").data, PAGES[:8].reshape(4, 2, 32, 32))


def write_lsm(path, pixels, frames):
    """Two positions of a three-channel movie; as Zeiss has it, each plane has a thumbnail."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {
        "MagicNumber": 0x0400494C,
        "StructureSize": info.nbytes,
        "ScanType": 3,
        "DimensionP": 2,
    }
    fields |= {"DimensionX": 32, "DimensionY": 32, "DimensionZ": 1, "DimensionChannels": 3}
    fields |= {"DimensionTime": frames, "VoxelSizeX": 2e-7, "VoxelSizeY": 2e-7, "DimensionM": 1}
    for name, value in fields.items():
        info[name] = value
    with tifffile.TiffWriter(path) as tiff:
        for at, plane in enumerate(pixels):
            tags = [(34412, "B", info.nbytes, info.tobytes(), True)] * (at == 0)
            more = {"planarconfig": "separate", "metadata": None}
            tiff.write(plane, photometric="minisblack", extratags=tags, **more)
            tiff.write(np.zeros((3, 9, 9), "u1"), photometric="rgb", subfiletype=1, **more)
    content = bytearray(path.read_bytes())
    start = content.index(info.tobytes())
    info["OffsetPositions"] = len(content)
    content += struct.pack("<I6d", 2, 1e-3, 2e-3, 0, 3e-3, 4e-3, 0)
    info["OffsetChannelColors"] = len(content)
    content += struct.pack("<6I3I", 61, 3, 3, 24, 36, 0, 0xFF0000, 0xFF00, 0xFF)
    content += b"\5\0\0\0DAPI\0\4\0\0\0GFP\0\4\0\0\0Cy5\0"
    content[start : start + info.nbytes] = info.tobytes()
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("recorded", [6, 5])
def test_lsm_positions_are_series_and_thumbnails_are_not(tmp_path, recorded):
    planes = PAGES[:18].astype("u2").reshape(6, 3, 32, 32)[:recorded]
    first, second = open_series(write_lsm(tmp_path / "a.lsm", planes, frames=3))
    np.testing.assert_array_equal(first.data, planes[:3])
    np.testing.assert_array_equal(second.data, planes[3:])
    assert (second.axes, second.origin) == ("TCYX", pytest.approx({"Y": 4000, "X": 3000}))
    assert first.channel_names == ("DAPI", "GFP", "Cy5")
    assert first.channel_colors == ("0000FF", "00FF00", "FF0000")
    assert "previews" in first.notes[-1]


def ome(body, uuid=None):
    own = f' UUID="urn:uuid:{uuid}"' if uuid is not None else ""
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}"{own}>{body}</OME>'


def write_set(folder, master):
    """Three slices in three files, whose metadata is in a companion or in the first of them."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    image = (
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" SizeX="32" SizeY="32" SizeC="1" '
        f'SizeZ="3" SizeT="1" Type="int16" PhysicalSizeZ="2">{planes}</Pixels></Image>'
    )
    for z in range(3):
        body = image if master == f"z{z}.ome.tif" else f'<BinaryOnly MetadataFile="{master}"/>'
        write_tiff(folder / f"z{z}.ome.tif", PAGES[z], description=ome(body, z), metadata=None)
    if master.endswith(".ome"):
        (folder / master).write_text(ome(image, "set"))


@pytest.mark.parametrize("master", ["set.companion.ome", "z0.ome.tif"])
def test_a_set_with_its_metadata_in_one_file_is_one_image(tmp_path, master):
    write_set(tmp_path / "in", master)
    for path in (tmp_path / "in").iterdir():
        assert (only(path).axes, only(path).spacing) == ("ZYX", {"Z": 2})
        np.testing.assert_array_equal(only(path).data, PAGES[:3])
    assert "1 denoised" in denoise(tmp_path / "in", "-o", tmp_path / "out")
    (tmp_path / "in" / master).unlink()
    assert f"{master}, is missing" in only(tmp_path / "in/z1.ome.tif").notes[0]


def test_frames_that_were_never_taken_are_left_out_and_gaps_are_noted(tmp_path):
    path = write_tiff(tmp_path / "a.tif", PAGES[:5], "TYX")
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="5"', 'SizeT="7"'))
    np.testing.assert_array_equal(only(path).data, PAGES[:5])
    assert "first 5 of 7 frames" in only(path).notes[0]
    write_set(tmp_path, "z0.ome.tif")
    (tmp_path / "z1.ome.tif").unlink()
    series = only(tmp_path / "z0.ome.tif")
    assert series.notes == ("1 of its 3 planes are missing, and are read as zeros.",)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ome.tif", {"metadata": {"Name": "label image"}}),
        ("a.ome.tif", {"metadata": {"Name": "thumbnail"}}),
        ("a.tif", {"metadata": None, "subfiletype": 1}),
    ],
)
@pytest.mark.parametrize("preview_first", [False, True])
def test_previews_are_named_and_left_out(tmp_path, name, options, preview_first):
    own = {"metadata": options["metadata"] and {"Name": "cells", "PhysicalSizeX": 0.3}}
    images = [(counts(70, 90), own), (counts(9, 13, 3).astype("u1"), options)]
    with tifffile.TiffWriter(tmp_path / name) as tiff:
        for image, more in images[:: -1 if preview_first else 1]:
            tiff.write(image, **more)
    series = only(tmp_path / name)
    assert series.data.shape == (70, 90)
    assert "9 × 13 × 3" in series.notes[0]
    assert series.spacing == ({"X": 0.3} if own["metadata"] else {})


def test_an_image_without_pixels_is_named_and_shifts_no_others(tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as tiff:
        for name, size in (("one", 0.1), ("two", 0.2), ("three", 0.3)):
            tiff.write(PAGES[0], metadata={"Name": name, "PhysicalSizeX": size})
    xml = tifffile.tiffcomment(path).replace(
        '<TiffData IFD="1" PlaneCount="1"/>', "<MetadataOnly/>"
    )
    tifffile.tiffcomment(path, xml.encode())
    found = open_series(path)
    assert [(series.name, series.spacing["X"]) for series in found] == [
        ("one", 0.1),
        ("three", 0.3),
    ]
    assert "two" in found[0].notes[0]


def test_the_wells_of_an_ome_tiff_give_a_plate(tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as tiff:
        for page in PAGES[:3]:
            tiff.write(page)
    samples = [f'<WellSample><ImageRef ID="Image:{n}"/></WellSample>' for n in range(3)]
    plate = (
        f'<Plate Rows="8" Columns="12"><Well Row="1" Column="2">{samples[0]}{samples[1]}</Well>'
        f'<Well Row="7" Column="0">{samples[2]}</Well></Plate><Image '
    )
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", plate, 1))
    denoise(path, "-o", tmp_path / "b.zarr")
    assert [s.well.path for s in open_series(tmp_path / "b.zarr")] == ["B/3/0", "B/3/1", "H/1/0"]
    denoise(path, "-o", tmp_path / "out")
    assert names_in(tmp_path / "out")[2] == "a_denoised_series3_H1.ome.tif"


@pytest.mark.parametrize("file_format", ["ome-tiff", "ome-zarr", "imagej"])
def test_times_positions_and_dyes_reach_the_result(tmp_path, file_format):
    planes = {"DeltaT": np.repeat([0, 1500, 3000, 9000], 2).tolist(), "DeltaTUnit": ["ms"] * 8}
    planes |= {"PositionX": [1.5] * 8, "PositionXUnit": ["mm"] * 8, "PositionZ": [12.0] * 8}
    about = {"Plane": planes, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    about["Channel"] = {"Name": ["Ch1", ""], "Fluor": ["DAPI", "EGFP"]}
    path = write_tiff(tmp_path / "a.tif", counts(4, 2, 20, 24), "TCYX", metadata=about)
    denoise(path, "-o", tmp_path / "out", "--format", file_format)
    result = only(next((tmp_path / "out").glob("a_*")))
    assert (result.times, result.spacing["T"]) == ((0, 1.5, 3, 9), 1.5)
    assert (result.origin, result.stage) == (pytest.approx({"X": 1500}), {"Z": 12})
    assert (result.channel_names, result.channel_dyes) == (("Ch1", "EGFP"), ("DAPI", "EGFP"))
    if file_format == "ome-tiff":
        pixels = pytest.importorskip("ome_types").from_tiff(result.files[0]).images[0].pixels
        last = pixels.planes[-1]
        assert (last.the_t, last.delta_t, last.position_x, last.position_z) == (3, 9, 1500, 12)


def test_the_orientation_tag_is_kept_or_its_loss_is_noted(tmp_path):
    path = write_tiff(tmp_path / "a.tif", extratags=[(274, "H", 1, 6, False)])
    assert "orientation tag" not in denoise(path, "-o", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages[0].tags.valueof("Orientation") == 6
    assert "orientation tag" in denoise(path, "-o", tmp_path / "b.zarr")


@pytest.mark.parametrize("unit", ["pixel", "furlong"])
def test_a_voxel_without_a_known_unit_keeps_its_shape(tmp_path, unit):
    about = {"axes": "ZYX", "unit": unit, "spacing": 4.0}
    series = only(write_tiff(tmp_path / "a.tif", PAGES[:4], imagej=True, metadata=about))
    assert (series.voxel_size, series.units) == ({"Z": 4, "Y": 1, "X": 1}, {})
    assert ["furlong" in note for note in series.notes] == [True] * (unit == "furlong")


def test_a_colour_space_that_is_not_converted_is_named(tmp_path):
    path = write_tiff(tmp_path / "a.tif", counts(20, 24, 4).astype("u1"), photometric="separated")
    assert "SEPARATED" in only(path).notes[0]


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_the_work_of_opening_is_linear_in_the_number_of_series(tmp_path, name):
    """Counted in calls, which unlike seconds do not depend on what else the machine does."""
    calls = []
    for count in (40, 400):
        with tifffile.TiffWriter(tmp_path / f"{count}{name}") as tiff:
            for number in range(count):
                about = {"Name": f"field {number}"} if "ome" in name else None
                tiff.write(np.zeros((4 + number, 4), "u1"), metadata=about)
        open_series(tmp_path / f"{count}{name}")  # The first time imports.
        events = []
        sys.setprofile(lambda *_, events=events: events.append(None))
        try:
            assert len(open_series(tmp_path / f"{count}{name}")) == count
        finally:
            sys.setprofile(None)
        calls.append(len(events))
    assert calls[1] < 11 * calls[0]


@pytest.mark.parametrize(
    ("depths", "step", "is_noted"), [("[40 20 0]", 20, False), ("[0;4;12]", 6, True)]
)
def test_scanimage_with_typed_depths_ignores_its_stale_settings(tmp_path, depths, step, is_noted):
    typed = {"hFastZ.useArbitraryZs": "true", "hFastZ.userZs": depths}
    stale = {"hStackManager.numSlices": 4, "hStackManager.stackZStepSize": 1}
    series = only(write_scanimage(tmp_path / "a.tif", 24, FAST | typed | stale))
    np.testing.assert_array_equal(series.data, PAGES[:24].reshape(4, 3, 2, 32, 32))
    assert (series.spacing, bool(series.notes)) == ({"Z": step}, is_noted)


@pytest.mark.parametrize("axes", ["TYX", "T"])
def test_appended_frames_are_one_stack_if_the_axes_say_so(tmp_path, axes):
    for page in PAGES[:4]:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert len(open_series(tmp_path / "a.tif")) == 4
    np.testing.assert_array_equal(only(tmp_path / "a.tif", axes=axes).data[1:, 5], PAGES[1:4, 5])
    denoise(tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--axes", axes)
    assert only(tmp_path / "b.tif").describe() == "TYX 4 × 32 × 32"
    assert "4 × 32 × 32" in run("noise", tmp_path / "a.tif", "--axes", axes)


def test_named_scenes_stay_apart_for_a_single_letter(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for page in PAGES[:2]:
            tiff.write(page)
    assert len(open_series(tmp_path / "a.ome.tif", axes="T")) == 2


@pytest.mark.parametrize("own", ["AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 7.500 nm\r\n", ""])
def test_a_zeiss_sem_gives_the_images_pixel_size_not_the_screens(tmp_path, own):
    text = "0\r\n0\r\nAP_PIXEL_SIZE\r\nPixel Size = 15.00 nm\r\n" + own
    series = only(write_tiff(tmp_path / "a.tif", extratags=[(34118, "s", 0, text, True)]))
    assert series.voxel_size == (pytest.approx({"Y": 0.0075, "X": 0.0075}) if own else None)
    assert bool(series.notes) != bool(own)
