import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from files import QUICK, QUICK_OPTIONS, counts, denoise, names_in, run, write_ome_zarr, write_tiff

import napari_nonlocal as nl
from napari_nonlocal._settings import setting, settings_of
from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.cli import remedies
from napari_nonlocal.errors import Notice
from napari_nonlocal.io import open_series, read_recipe, write_recipe
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.noise import MODELS
from napari_nonlocal.pipeline.recipe import Recipe

IMAGE = counts(40, 48).astype(np.uint8)
STACK = counts(6, 24, 28)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.png").write_bytes(imagecodecs.png_encode(IMAGE))
    write_tiff(Path("stack.tif"), STACK)


def test_with_no_options_it_does_what_the_function_does():
    printed = run("denoise", "in.png", "-o", "out.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), nl.denoise(IMAGE), atol=0.01)
    assert nl.estimate_noise(IMAGE).describe() in printed
    assert "100%" in printed
    assert names_in(Path()) == ["in.png", "out.tif", "stack.tif"]


@pytest.mark.parametrize(
    ("output", "read", "dtype"),
    [
        ("new/out.TIFF", tifffile.imread, "float32"),
        ("out.png", imagecodecs.imread, "uint8"),
        ("out.ome.zarr", lambda path: zarr.open(path)["0"][...], "float32"),
        ("v1.2", lambda path: tifffile.imread(f"{path}/in_denoised.ome.tif"), "float32"),
    ],
)
def test_the_outputs_name_chooses_its_format(output, read, dtype):
    denoise("in.png", "-o", output)
    expected = nl.denoise(IMAGE, QUICK, dtype=dtype)
    np.testing.assert_allclose(read(output), expected, atol=0.01, strict=True)


def test_a_zarr_stays_a_zarr_with_all_its_axes():
    write_ome_zarr(Path("a.zarr"), STACK[None, None], "tczyx", [1, 1, 2, 0.5, 0.5], "0.4")
    denoise("a.zarr", "-o", "out")
    (series,) = open_series("out/a_denoised.ome.zarr")
    assert (series.axes, series.data.shape) == ("TCZYX", (1, 1, *STACK.shape))
    assert read_recipe("out/a_denoised.ome.zarr").spacing == {"Z": 2, "Y": 0.5, "X": 0.5}


def test_an_unnamed_stack_is_planes_and_the_output_says_so():
    printed = denoise("stack.tif", "-o", "out.tif")
    assert "independent planes" in printed
    assert "--axes ZYX" in printed
    np.testing.assert_allclose(tifffile.imread("out.tif"), nl.denoise(STACK, QUICK), atol=0.01)


@pytest.mark.parametrize(("axes", "spacing"), [("zyx", "0.2,0.1,0.1"), ("Z", "x=0.1, Z=0.2, Y=.1")])
def test_axes_and_spacing_reach_the_filter_and_the_file(axes, spacing):
    assert "--axes" not in denoise("stack.tif", "-o", "a.tif", "--axes", axes, "--spacing", spacing)
    (series,) = open_series("a.tif")
    assert (series.axes, series.spacing) == ("ZYX", {"Z": 0.2, "Y": 0.1, "X": 0.1})
    expected = nl.denoise(STACK, QUICK, axes="ZYX", spacing=(2, 1, 1))
    np.testing.assert_allclose(series.data, expected, atol=0.01)


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
def test_the_command_points_a_movie_to_time_and_uses_it_when_asked(output):
    write_tiff(Path("movie.tif"), STACK, "TYX")
    assert "--time-radius auto" in denoise("movie.tif", "-o", "alone.tif")
    assert "--time-radius" not in run("denoise", "movie.tif", "-o", output, "--time-radius", "auto")
    expected = nl.denoise(STACK, axes="TYX", time_radius="auto")
    np.testing.assert_allclose(open_series(output)[0].data, expected, atol=0.01)
    assert "No axis is time" in denoise("in.png", "-o", "still.tif", "--time-radius", "auto")


def test_stripes_are_named_with_their_remedy_and_removed_when_asked():
    striped = counts(6, 128, 128) + np.random.default_rng(1).normal(0, 4, 128).astype(np.float32)
    write_tiff(Path("striped.tif"), striped)
    assert "--remove-stripes" in denoise("striped.tif", "-o", "a.tif")
    assert "--remove-stripes" not in denoise("striped.tif", "-o", "b.tif", "--remove-stripes")
    expected = nl.denoise(striped, QUICK, remove_stripes=True)
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, atol=0.01)
    assert "other settings" in denoise("striped.tif", "-o", "b.tif", fails=True)


def test_every_option_that_a_remedy_names_exists():
    named = set(re.findall(r"--[a-z-]+", " ".join(remedies._REMEDIES.values())))
    assert named <= set(run("denoise", "--help").split())


@pytest.mark.parametrize(("axes", "asks_for_axes"), [("QYX", True), ("TYX", False)])
def test_the_advice_does_not_ask_for_an_axis_that_is_named(axes, asks_for_axes):
    advice = remedies.with_remedy(Notice("lost-along-time", "Lost."), axes)
    assert "--time-radius auto" in advice
    assert ("--axes" in advice) == asks_for_axes


def test_joint_channels():
    write_tiff(Path("three.tif"), STACK[:3], "CYX")
    denoise("three.tif", "-o", "out.tif", "--joint-channels")
    expected = nl.denoise(STACK[:3], QUICK, axes="CYX", joint_channels=True)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)
    assert "other settings" in denoise("three.tif", "-o", "out.tif", fails=True)
    write_tiff(Path("rgb.tif"), np.moveaxis(STACK[:3], 0, -1), photometric="rgb")
    rows = Batch(["three.tif", "rgb.tif"], "out", BatchOptions(QUICK, joint_channels="rgb")).run()
    assert [read_recipe(row.output).joint_channels for row in rows] == [False, True]


def test_every_setting_has_an_option():
    listed = run("denoise", "--help").split()
    for owner in (*METHODS.values(), *MODELS.values()):
        for name, _, description in settings_of(owner):
            assert (f"--{name.replace('_', '-')}" in listed) != description.measured


@pytest.mark.parametrize("name", list(METHODS))
def test_every_method_runs(name):
    run("denoise", "in.png", "-o", "out.tif", "--method", name, "--sigma", 10)
    expected = nl.denoise(IMAGE, METHODS[name](), noise=nl.Gaussian(10))
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


@pytest.fixture
def own_method():
    @dataclasses.dataclass(frozen=True)
    class Lift(Method):
        name = "lift"
        title = "Lift"
        sigma: float = setting(0.0, "float", "Lift", "In units of the noise.")
        output: int = setting(1, "int", "Times", "How often.")
        h: bool = setting(False, "bool", "Broken", "Raises a TypeError.")

        def reach(self, geometry, has_labels=False):
            return (0, 0, 0)

        def filter(self, block):
            lift = None if self.h else self.sigma * self.output
            return block.values[block.frame][block.core] + lift

    yield
    del METHODS["lift"]


def test_a_new_method_may_name_its_settings_like_other_options(own_method):
    options = "--method lift --lift-sigma 2 --lift-output 3 --sigma 10"
    run("denoise", "in.png", "-o", "out.tif", *options.split())
    np.testing.assert_allclose(tifffile.imread("out.tif"), IMAGE + 60.0, atol=0.01)
    denoise("in.png", "-o", "nlm.tif", "--sigma", 10)
    assert read_recipe("nlm.tif").noise == (nl.Gaussian(10),)


def test_a_bug_is_not_blamed_on_the_user(own_method, monkeypatch, caplog):
    printed = run("denoise", "in.png", "-o", "out.tif", "--method", "lift", "--lift-h", fails=True)
    assert "This is a bug in napari-nonlocal" in printed
    assert "Traceback" in caplog.text
    monkeypatch.setattr(Recipe, "to_json", None)
    denoise("in.png", "-o", "out.tif")
    with pytest.raises(TypeError):
        run("recipe", "out.tif")


def test_settings_reach_the_recipe():
    options = "--method nlm --h auto --patch-size 3,5 --weight Cauchy --hot-pixels --dtype input"
    run("denoise", "in.png", "-o", "out.tif", "--noise", "speckle", *options.split())
    recipe = read_recipe("out.tif")
    assert (recipe.method.patch_size, recipe.method.weight) == ((3, 5), "cauchy")
    assert (recipe.hot_pixels, recipe.dtype, recipe.noise[0].name) == (True, "uint8", "speckle")


def test_known_noise_for_each_channel_and_as_a_map():
    offsets = np.linspace(0, 9, 24 * 28, dtype=np.float32).reshape(24, 28)
    write_tiff(Path("offset.tif"), offsets)
    write_tiff(Path("two.tif"), STACK[:2], "CYX")
    options = "--gain 2 --gain 3 --offset offset.tif --correlation 0.2,0.1"
    denoise("two.tif", "-o", "out.tif", *options.split())
    assert read_recipe("out.tif").noise == tuple(
        nl.PoissonGaussian(gain, offsets, correlation=(0.2, 0.1)) for gain in (2, 3)
    )


@pytest.mark.parametrize("colored", [False, True])
def test_mask(colored):
    inside = np.broadcast_to(np.arange(28) < 14, (24, 28))
    painted = inside[..., None] * np.uint8([0, 255, 0]) if colored else inside * np.uint8(255)
    Path("mask.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(painted)))
    denoise("stack.tif", "-o", "out.tif", "--mask", "mask.png")
    expected = nl.denoise(STACK, QUICK, mask=inside)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


def test_labels():
    labels = np.indices(IMAGE.shape, np.uint8)[1] // 16
    write_tiff(Path("labels.tif"), labels)
    run("denoise", "in.png", "-o", "out.tif", "--method", "snl", "--labels", "labels.tif")
    expected = nl.denoise(IMAGE, nl.SNL(), labels=labels)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--h 1", "--method nlm"),
        ("--method nlm --patch-size 4", "even"),
        ("--method nlm --search-size 100001", "search_size"),
        ("--method nlm --h 0,8", "such as 0.8"),
        ("--method nlm --weight heavy", "cauchy"),
        ("--sigma -1", "above 0"),
        ("--sigma 0,5", "such as 0.5"),
        ("--offset 100", "--gain"),
        ("--sigma 1 --gain 2", "different noise models"),
        ("--noise rician --gain 2", "--noise poisson-gaussian"),
        ("--axes ZYX", "names 3 axes"),
        ("--axes Y1", "ZYX"),
        ("--spacing Z=0", "above 0"),
        ("--time-radius 1", "axis T"),
        ("--time-radius -1", "auto, or from 0 to 32"),
        ("--mask stack.tif", "does not fit"),
        ("--mask gone.tif", "gone.tif as mask"),
        ("--recipe in.png", "holds no recipe"),
        ("--recipe gone.json", "Cannot use gone.json as the recipe"),
        ("--recipe in.png --strength 2", "cannot be used with --recipe"),
        ("--format png", "use the extension .png"),
        ("--scheduler fast", "tcp://"),
        ("-o out.jpg", ".tif, .ome.zarr, .mrc or .png"),
        ("-o in.png/out.tif", "in.png"),
        ("stack.tif", "name a folder"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(options, cause):
    assert cause in run("denoise", "in.png", "-o", "out.tif", *options.split(), fails=True)
    assert names_in(Path()) == ["in.png", "stack.tif"]


@pytest.mark.parametrize("first", ["a.tif", "a.ome.zarr", "a.png"])
def test_an_output_serves_as_a_recipe(first):
    denoise("in.png", "-o", first, "--dtype", "uint16")
    for at, recipe in enumerate((first, run("recipe", first))):
        run("denoise", "in.png", "-o", f"again{at}.tif", "--recipe", recipe)
        np.testing.assert_array_equal(tifffile.imread(f"again{at}.tif"), open_series(first)[0].data)


def test_a_recipe_names_unnamed_axes_but_does_not_overrule_the_file():
    recipe = nl.plan(STACK, QUICK, axes="ZYX", spacing=(2, 1, 1))
    write_recipe(recipe, "3d.json")
    write_tiff(Path("movie.tif"), STACK, "TYX")
    write_tiff(Path("volumes.tif"), np.stack([STACK, STACK]), "TZYX")
    names = ("stack.tif", "volumes.tif", "movie.tif")
    printed = run("denoise", *names, "-o", "out", "--recipe", "3d.json", fails=True)
    assert "movie.tif: failed. The recipe is for axes ZYX, but the file has TYX" in printed
    run("denoise", "movie.tif", "-o", "out", "--recipe", "3d.json", "--axes", "ZYX")
    for name in ("stack", "volumes", "movie"):
        result = tifffile.imread(f"out/{name}_denoised.ome.tif").reshape(-1, *STACK.shape)[-1]
        np.testing.assert_allclose(result, recipe.apply(STACK), atol=0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_recipe_saved_on_windows_loads(encoding):
    recipe = nl.plan(IMAGE, QUICK)
    Path("recipe.txt").write_text(recipe.to_json() + "\n\x1a", encoding, newline="\r\n")
    assert read_recipe("recipe.txt") == recipe


@pytest.mark.parametrize(
    ("change", "cause"), [({"format_version": 99}, "upgrade"), ({"colour": 1}, "field 'colour'")]
)
def test_a_recipe_from_the_future_gets_a_clear_message(change, cause):
    Path("r.json").write_text(json.dumps(nl.plan(IMAGE, QUICK).to_dict() | change))
    assert cause in run("denoise", "in.png", "-o", "out.tif", "--recipe", "r.json", fails=True)


def test_an_edited_recipe():
    recipe = nl.plan(IMAGE, QUICK)
    Path("r.json").write_text(recipe.to_json().replace('"patch_size": 3', '"patch_size": 3.0'))
    assert read_recipe("r.json") == recipe
    Path("r.json").write_text(recipe.to_json().removesuffix("}") + ",}")
    assert "remove the comma" in run("recipe", "r.json", fails=True)


def test_a_terminal_without_unicode_and_a_process_without_napari():
    script = (
        "import sys; sys.modules['napari'] = None; from napari_nonlocal.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "denoise", "in.png", "-o", "é.tif", "--sigma", "9"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*command, *QUICK_OPTIONS], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert Path("é.tif").exists()
