"""`--tune`, `--guide`, and folders of labels."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from files import names_in, run, write_tiff
from phantoms import two_phases
from scenes import noisy

import napari_nonlocal as nl
from napari_nonlocal.analysis.recipe_text import as_command, as_prose, as_python
from napari_nonlocal.io import read_recipe

PHASES = two_phases((64, 64)).astype(np.uint8)
IMAGE = noisy(100 + 40.0 * PHASES).astype(np.float32)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff(Path("in/a.tif"), IMAGE)
    write_tiff(Path("in/b.tif"), IMAGE.T)


def assert_holds(path, expected):
    np.testing.assert_allclose(tifffile.imread(path), expected, atol=0.01)


def test_tuning_keeps_what_was_given_and_is_another_request():
    command = ("denoise", "in/a.tif", "-o", "out.tif", "--method", "nlm")
    run(*command, "--tune", "--patch-size", 5)
    assert_holds("out.tif", nl.denoise(IMAGE, nl.NLM(patch_size=5), tune=True))
    assert "exists" in run(*command, "--patch-size", 5, fails=True)
    assert "exists" in run(*command, "--tune", "--patch-size", 5, "--window-sigma", 0, fails=True)
    assert "--recipe" in run(*command[:4], "--tune", "--recipe", "out.tif", fails=True)


@pytest.mark.parametrize("method", [nl.NLM(), nl.SNL()], ids=["nlm", "snl"])
def test_the_copied_texts_repeat_a_tuned_run(method):
    recipe, context = nl.plan(IMAGE, method, tune=True), {"estimated": "auto"}
    expected, names = recipe.apply(IMAGE), {"image": IMAGE}
    exec(as_python(recipe, context), names)
    np.testing.assert_array_equal(names["denoised"], expected)
    words = shlex.split(as_command(recipe, context))
    run(*[{"INPUT": "in/a.tif", "OUTPUT": "out.tif"}.get(word, word) for word in words[1:]])
    assert_holds("out.tif", expected)
    prose = as_prose(recipe, context)
    assert f"window sigma {recipe.method.window_sigma:g}" in prose
    assert "SURE" in prose
    assert "Ramani" in prose


def test_a_guide_file():
    write_tiff(Path("guide.tif"), PHASES)
    run("denoise", "in/a.tif", "-o", "out.tif", "--method", "tnl", "--guide", "guide.tif")
    assert_holds("out.tif", nl.denoise(IMAGE, nl.TNL(), guide=PHASES))
    assert "--guide" in run("denoise", "in", "-o", "all", "--recipe", "out.tif", fails=True)


@pytest.mark.parametrize("folder", ["labels", "in/labels", "in"])
def test_a_recipe_asks_for_labels_and_takes_a_folder_of_them(folder):
    write_tiff(Path("first.tif"), PHASES)
    run("denoise", "in/a.tif", "-o", "out.tif", "--method", "snl", "--labels", "first.tif")
    assert "--labels" in run("denoise", "in", "-o", "none", "--recipe", "out.tif", fails=True)
    write_tiff(Path(folder, "a_labels.tif"), PHASES)
    write_tiff(Path(folder, "b_masks.ome.tif"), PHASES.T)
    run("denoise", "in", "-o", "all", "--recipe", "out.tif", "--labels", folder)
    assert names_in(Path("all")) == ["a_denoised.ome.tif", "b_denoised.ome.tif", "summary.csv"]
    assert_holds("all/b_denoised.ome.tif", read_recipe("out.tif").apply(IMAGE.T, labels=PHASES.T))


def test_an_image_never_gets_the_labels_of_another():
    write_tiff(Path("in/day2/a.tif"), IMAGE)
    for name in ("a.tif", "b_2.tif"):
        write_tiff(Path("labels", name), PHASES)
    printed = run("denoise", "in", "-o", "all", "--method", "snl", "--labels", "labels", fails=True)
    assert printed.count("must have its name; found none") == 2
    assert "1 denoised, 2 failed" in printed
