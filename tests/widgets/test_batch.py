import itertools
import threading

import numpy as np
import pytest
import tifffile
from files import QUICK, counts, names_in, write_tiff
from gui import click, follow_advice, items, pick, type_into, unfold

import napari_nonlocal as nl
from napari_nonlocal.io import open_series, read_recipe, write_recipe
from napari_nonlocal.io.names import OUTPUT_FORMATS
from napari_nonlocal.widgets.layers.metadata import KEY

STACK = counts(6, 24, 28)


@pytest.fixture
def batch(open_widget, tmp_path):
    widget = open_widget("Batch")
    write_tiff(tmp_path / "in" / "stack é.tif", STACK)
    widget.folder.value, widget.output.value = tmp_path / "in", tmp_path / "out"
    return widget


@pytest.fixture
def press(qtbot, batch):
    def press(button=batch.run_button):
        button.native.click()
        qtbot.waitUntil(lambda: not batch.runner.busy, timeout=120_000)
        return batch.runner.message.value

    return press


def test_a_folder_with_a_broken_file(batch, press, viewer, tmp_path):
    (tmp_path / "in" / "broken.tif").write_text("no image")
    assert press().startswith("1 denoised, 1 failed.")
    assert "damaged" in batch.details.value
    batch.results.value = [1]
    assert [button.text for button in batch.details.buttons][:2] == ["Depth (Z)", "Time (T)"]
    press(batch.open_button)
    np.testing.assert_allclose(viewer.layers[0].data, nl.denoise(STACK), atol=0.01)
    assert names_in(tmp_path / "out") == ["stack é_denoised.ome.tif", "summary.csv"]
    assert press().startswith("1 skipped, 1 failed.")
    assert len(batch.results.choices) == 2


def test_files_with_commas_and_the_options(batch, press, tmp_path):
    batch.folder.line_edit.value = ""
    batch.files.value = [write_tiff(tmp_path / name, STACK) for name in ("a, b.tif", "c.tif")]
    unfold(batch)
    pick(batch.stacks, "Time (T)")
    pick(batch.file_format, "OME-Zarr 0.5")
    batch.method.form.controls["strength"].value = 0.5
    assert press().startswith("2 denoised.")
    recipe = read_recipe(tmp_path / "out" / "a, b_denoised.ome.zarr")
    assert (recipe.axes, recipe.method.strength) == ("TYX", 0.5)
    assert recipe.time_radius


def test_a_recipe_from_a_file_and_from_a_layer(batch, press, viewer, tmp_path):
    first, second = (nl.plan(STACK, QUICK, noise=nl.Gaussian(sigma)) for sigma in (5, 12))
    output = tmp_path / "out" / "stack é_denoised.ome.tif"
    write_recipe(first, tmp_path / "recipe.json")
    pick(batch.source, "A recipe file")
    type_into(batch.recipe.line_edit, str(tmp_path / "recipe.json"))
    press()
    np.testing.assert_allclose(tifffile.imread(output), first.apply(STACK), atol=0.01)
    viewer.add_image(STACK, metadata={KEY: {"recipe": second.to_dict()}})
    pick(batch.source, "A result layer")
    press()
    follow_advice(batch.details, "Replace existing results")
    press()
    np.testing.assert_allclose(tifffile.imread(output), second.apply(STACK), atol=0.01)


def test_every_format_and_result_type_is_written(batch, press, tmp_path):
    write_tiff(tmp_path / "in" / "stack é.tif", STACK[0])
    unfold(batch)
    assert items(batch.file_format) == [one.title for one in OUTPUT_FORMATS.values()]
    types = zip(items(batch.dtype), ("float32", STACK.dtype, "uint16", "float32"), strict=True)
    for (name, kind), (entry, dtype) in zip(OUTPUT_FORMATS.items(), itertools.cycle(types)):
        pick(batch.file_format, kind.title)
        pick(batch.dtype, entry)
        batch.output.value = tmp_path / name
        assert press().startswith("1 denoised.")
        (saved,) = open_series(tmp_path / name / f"stack é_denoised{kind.ending}")
        assert (saved.data.dtype, batch.compress.enabled) == (dtype, kind.compressible)


def test_every_switch_reaches_the_files(batch, press, tmp_path):
    write_tiff(tmp_path / "in" / "stack é.tif", STACK, "TYX")
    write_tiff(tmp_path / "in" / "rgb.tif", counts(24, 28, 3), photometric="rgb")
    paths = [tmp_path / "out" / f"{name}_denoised.ome.tif" for name in ("stack é", "rgb")]
    unfold(batch)
    for is_default in (True, False):
        assert press().startswith("2 denoised.")
        movie, rgb = map(read_recipe, paths)
        assert bool(movie.time_radius) == rgb.joint_channels == is_default
        assert not any(getattr(movie, name) == is_default for name in batch.repairs)
        with tifffile.TiffFile(paths[0]) as file:
            assert (file.pages[0].compression == 1) == is_default
        for box in (batch.use_time, batch.joint, batch.compress, batch.overwrite):
            click(box)
        for box in batch.repairs.values():
            click(box)


def test_missing_choices_are_asked_for(batch, press):
    batch.output.line_edit.value = ""
    assert press() == "Choose an output folder."
    batch.folder.line_edit.value = ""
    assert press() == "Choose an input folder, or some files."


def test_cancel_leaves_no_partial_file(batch, press, qtbot, tmp_path):
    started = threading.Event()

    def endless(self, view):
        started.set()
        while not threading.Event().wait(0.01):
            view.checkpoint()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nl.Auto, "as_stages", endless)
        batch.run_button.native.click()
        qtbot.waitUntil(started.is_set, timeout=60_000)
        batch.runner.cancel_button.native.click()
        qtbot.waitUntil(lambda: names_in(tmp_path / "out") == ["summary.csv"])
    assert press().startswith("1 denoised.")
