"""`calibrate`, `convert` and `--noise FILE`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cameras import scmos
from files import denoise, only, run, write_tiff
from noise_scenes import CAMERA, counts, light
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl
from napari_nonlocal.io import save_series

SENSOR = scmos((96, 128), np.random.default_rng(0))
MAPS = nl.PoissonGaussian(SENSOR.gain, SENSOR.offset, SENSOR.read_noise)
RAW = SENSOR.record(light(SENSOR.shape, 50), np.random.default_rng(1))
TWO = np.stack([counts(), 10 * counts(seed=1)]).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MAPS.save("camera.json")
    write_tiff(Path("raw.tif"), RAW)
    write_tiff(Path("two.ome.tif"), TWO, "CYX", metadata={"PhysicalSizeX": 0.2})


def pixels(path):
    return np.asarray(only(path).squeezed().data)


def convert(name, output, to, *more, fails=False):
    return run("convert", name, "-o", output, "--to", to, *more, fails=fails)


def test_calibrate_takes_flats_after_one_flag_or_after_each():
    rng = np.random.default_rng(0)
    stacks = [SENSOR.stack(n, 20, rng) for n in (0, 50, 900, 1e5)]
    for name, stack in zip("dabc", stacks, strict=True):
        write_tiff(Path(f"{name}.tif"), stack)
    command = ("calibrate", "--dark", "d.tif")
    said = run(*command, "--flat", "a.tif", "b.tif", "c.tif", "-o", "one.json")
    assert "Left out of c.tif: 100% that is saturated" in said
    run(*command, "--flat", "a.tif", "--flat", "b.tif", "--flat", "c.tif", "-o", "two.json")
    expected = nl.calibrate(stacks[0], stacks[1:])
    assert nl.load_noise("one.json") == nl.load_noise("two.json") == expected
    assert "--overwrite" in run(*command, "-o", "one.json", fails=True)
    assert "never" in run(*command, "-o", "d.tif", "--overwrite", fails=True)
    assert "put --flat before" in run(*command, "a.tif", "-o", "x.json", fails=True)
    assert "too few frames" in run(*command, "--flat", "raw.tif", "-o", "x.json", fails=True)
    assert "differ in size" in run(*command, "--flat", "two.ome.tif", "-o", "x.json", fails=True)
    assert "gain from each image" in run(*command, "-o", "one.json", "--overwrite")
    denoise("raw.tif", "-o", "result.tif", "--noise", "one.json")
    assert nl.load_noise("result.tif").gain == pytest.approx(SENSOR.gain.mean(), rel=0.05)


def test_frames_count_whatever_their_file_calls_them():
    rng = np.random.default_rng(0)
    dark, flat = (SENSOR.stack(n, 4, rng) for n in (0, 500))
    tifffile.imwrite("channels.tif", dark, imagej=True)
    tifffile.imwrite("colours.tif", flat, photometric="rgb", planarconfig="separate")
    for frame in flat:
        tifffile.imwrite("appended.tif", frame, append=True)
    for name in ("colours", "appended"):
        run("calibrate", "--dark", "channels.tif", "--flat", f"{name}.tif", "-o", f"{name}.json")
        assert nl.load_noise(f"{name}.json") == nl.calibrate(dark, [flat])


def test_noise_takes_a_profile_a_result_or_a_converted_file():
    convert("raw.tif", "even.tif", "stabilized", "--noise", "camera.json")
    for at, source in enumerate(("camera.json", "result0.tif", "even.tif")):
        assert "does not fit" not in denoise("raw.tif", "-o", f"result{at}.tif", "--noise", source)
        assert nl.load_noise(f"result{at}.tif") == MAPS
    for source, words in (("raw.tif", "holds none"), ("no.json", "no.json"), ("poison", "one of")):
        assert words in denoise("raw.tif", "-o", "x.tif", "--noise", source, fails=True)
    said = denoise("raw.tif", "-o", "x.tif", "--noise", "camera.json", "--gain", "2", fails=True)
    assert "leave one out" in said
    said = denoise("raw.tif", "-o", "even.tif", "--noise", "even.tif", "--overwrite", fails=True)
    assert "never overwritten" in said
    run("denoise", "raw.tif", "-o", "auto.tif", "--noise", "camera.json", "--no-check")
    assert "OK" in run("check", "raw.tif", "auto.tif", "--noise", "camera.json")
    run("segment", "raw.tif", "-o", "labels.tif", "--noise", "camera.json")
    assert "fixed pattern" in denoise("raw.tif", "-o", "x.tif", "--noise", "camera.json")


def test_an_estimate_is_saved_as_a_profile():
    run("noise", "two.ome.tif", "-o", "estimate.json")
    assert nl.load_noise("estimate.json") == nl.estimate_noise(TWO, axes="CYX")


def test_a_crop_and_another_gain_setting():
    write_tiff(Path("crop.tif"), RAW[8:88, 30:120])
    profile = ("--noise", "camera.json")
    assert "--corner" in denoise("crop.tif", "-o", "a.tif", *profile, fails=True)
    denoise("crop.tif", "-o", "a.tif", *profile, "--corner", "8,30")
    assert nl.load_noise("a.tif") == MAPS.crop((8, 30), (80, 90))
    said = denoise("crop.tif", "-o", "a.tif", *profile, "--corner", "0,0", fails=True)
    assert "other settings" in said
    write_tiff(Path("louder.tif"), (RAW - 80) * 3)
    assert "another gain setting" in " ".join(run("noise", "louder.tif", *profile).split())
    assert "does not fit" not in run("noise", "crop.tif", *profile, "--corner", "8,30")
    assert "another gain setting" in denoise("louder.tif", "-o", "b.tif", *profile)
    assert "another gain setting" in convert("louder.tif", "c.tif", "photons", *profile)


@pytest.mark.parametrize(
    "output", [("even.ome.tif",), ("even.ome.zarr",), ("even.tif", "--format", "imagej")]
)
def test_every_channel_goes_round_with_what_its_file_stores(output):
    convert("two.ome.tif", output[0], "stabilized", *output[1:])
    assert np.diff(pixels(output[0])).std(axis=(1, 2)) == pytest.approx([2**0.5] * 2, rel=0.15)
    assert "stored with the image" in convert(output[0], "photons.ome.tif", "photons")
    said = convert("photons.ome.tif", "back.ome.tif", "counts", "--gain", "7", "--from", "counts")
    assert "own model is used" in said
    kept = pixels(output[0]) > 0
    np.testing.assert_allclose(pixels("back.ome.tif")[kept], TWO[kept], atol=0.01)
    assert only("back.ome.tif").spacing["X"] == pytest.approx(0.2)
    assert "already done" in convert(output[0], "photons.ome.tif", "photons")
    assert "already" in convert("back.ome.tif", "x.tif", "counts", fails=True)


def test_a_file_that_lost_its_metadata_is_never_guessed_at():
    convert("raw.tif", "even.tif", "stabilized", "--noise", "camera.json")
    tifffile.imwrite("smooth.tif", gaussian_filter(tifffile.imread("even.tif"), 1.5))
    assert "--noise" in convert("smooth.tif", "back.tif", "counts", fails=True)
    for source in ("even.tif", "camera.json"):
        said = convert("smooth.tif", "back.tif", "counts", "--noise", source, "--overwrite")
        assert f"from “{source}”" in said
        assert pixels("back.tif").mean() - 100 == pytest.approx(RAW.mean() - 100, rel=0.01)
    assert "it is raw" in convert("raw.tif", "x.tif", "counts", "--noise", "even.tif", fails=True)
    tifffile.imwrite("photons.tif", MAPS.photons(RAW))
    options = ("--from", "photons", "--noise", "camera.json", "--dtype", "uint16")
    convert("photons.tif", "exact.tif", "counts", *options)
    np.testing.assert_array_equal(pixels("exact.tif"), RAW)


def test_a_file_that_was_cropped_with_its_metadata_takes_a_corner():
    convert("raw.tif", "even.tif", "stabilized", "--noise", "camera.json")
    whole = only("even.tif").squeezed()
    save_series(replace(whole, data=whole.data[8:88, 30:120]), "crop.tif")
    assert "does not fit" in convert("crop.tif", "back.tif", "counts", fails=True)
    convert("crop.tif", "back.tif", "counts", "--noise", "even.tif", "--corner", "8,30")
    assert pixels("back.tif").mean() == pytest.approx(RAW[8:88, 30:120].mean(), rel=0.001)


def test_a_result_keeps_its_model_and_its_state():
    write_tiff(Path("one.tif"), TWO[0])
    known = ("--gain", "2", "--offset", "100", "--read-noise", "3")
    denoise("one.tif", "-o", "result.tif", *known)
    convert("result.tif", "photons.tif", "photons")
    np.testing.assert_allclose(pixels("photons.tif"), CAMERA.photons(pixels("result.tif")), 1e-5)
    assert '"nlm"' in run("recipe", "photons.tif")
    convert("one.tif", "even.tif", "stabilized", *known)
    denoise("even.tif", "-o", "smooth.tif")
    convert("smooth.tif", "back.tif", "counts")
    assert pixels("back.tif").mean() == pytest.approx(TWO[0].mean(), rel=0.003)


@pytest.mark.parametrize("output", [("a.png",), ("a.tif", "--dtype", "uint16")])
def test_stabilised_values_are_never_rounded(output):
    assert "need floats" in convert("raw.tif", output[0], "stabilized", *output[1:], fails=True)
