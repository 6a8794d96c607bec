import csv
import re

import numpy as np
import pytest
from gui import (
    PATIENCE,
    Store,
    answer_dialogs,
    click,
    drag,
    follow_advice,
    items,
    pick,
    press,
    recipe_of,
    type_into,
    unfold,
)
from qtpy.QtCore import Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.widgets.denoise.gallery import Gallery
from napari_nonlocal.widgets.layers.view import camera_of

NOISY, CLEAN = samples.cells(size=128), samples.cells(size=128, clean=True)


@pytest.fixture
def denoised(qtbot, viewer, open_widget):
    viewer.add_image(NOISY, name="cells", scale=(0.2, 0.2), units="um")
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    return widget


def true_gain(result):
    return 20 * np.log10(np.std(NOISY - CLEAN) / np.sqrt(np.mean((result - CLEAN) ** 2)))


def saved_table(qtbot, widget, monkeypatch, path):
    answer_dialogs(monkeypatch, path)
    press(qtbot, widget, widget.compare.plots.csv_button)
    headings, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    return dict(zip(headings, np.array(rows, float).T, strict=True))


def curves(qtbot, plot):
    qtbot.waitUntil(lambda: plot.figure is not None, timeout=PATIENCE)
    return {line.get_label(): line.get_ydata() for line in plot.figure.axes[0].lines}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_check_changes_the_source(qtbot, viewer, open_widget, dtype):
    noisy = NOISY[:48, :48].astype(dtype)
    noisy[0, 0] = np.nan
    source, clean = viewer.add_image(noisy.copy()), viewer.add_image(CLEAN[:48, :48].astype(dtype))
    widget = open_widget("Non-local means")
    widget.layer.value, widget.compare.reference.value = source, clean
    for button in (None, widget.compare.residual_button, widget.compare.score_button):
        press(qtbot, widget, button)
        assert widget.runner.message.tone != "error"
    np.testing.assert_array_equal(source.data, noisy)
    np.testing.assert_array_equal(clean.data, CLEAN[:48, :48])


def test_too_much_smoothing_is_called_out_and_a_button_tunes(qtbot, viewer, open_widget):
    viewer.add_image(NOISY)
    widget = open_widget("Non-local means")
    click(widget.method.paper_button)
    type_into(widget.method.form.controls["h"].text, "5")
    assert "smoothed away" in press(qtbot, widget)
    assert widget.runner.message.tone == "warning"
    follow_advice(widget.runner.message, "Choose the settings for me")
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=PATIENCE)
    assert recipe_of(viewer.layers[-1]) == nl.plan(NOISY, nl.NLM(), tune=True)
    assert widget.runner.message.tone == "good"


def test_the_verdict_gives_the_estimated_gain(qtbot, viewer, open_widget):
    viewer.add_image(NOISY)
    widget = open_widget("Denoise")
    said = re.search(r"improvement: (\S*) dB.* looks like noise", press(qtbot, widget))
    assert float(said[1]) == pytest.approx(true_gain(viewer.layers[1].data), abs=1.5)
    assert widget.runner.message.tone == "good"


def test_the_residual_is_in_sigmas_and_gives_way_to_before_and_after(qtbot, viewer, denoised):
    source, result = viewer.layers
    press(qtbot, denoised, denoised.compare.residual_button)
    residual, sigma = viewer.layers[-1], np.sqrt(nl.estimate_noise(NOISY).variance(result.data))
    is_lit = sigma > samples.READ_NOISE  # Below that, σ is held up.
    np.testing.assert_allclose(
        residual.data[is_lit], ((NOISY - result.data) / sigma)[is_lit], atol=1e-3
    )
    for shown in (source, result):
        residual.visible = True
        click(denoised.flip_button)
        assert [layer for layer in viewer.layers if layer.visible][-1] is shown


def test_contrast_gamma_and_colormap_are_linked_both_ways(viewer, denoised):
    source, result = viewer.layers
    source.contrast_limits, result.gamma, result.colormap = (105, 140), 0.6, "magma"
    assert (list(result.contrast_limits), source.gamma) == ([105, 140], 0.6)
    assert source.colormap.name == "magma"


@pytest.mark.parametrize("is_pyramid", [False, True])
def test_the_wipe_shows_the_original_to_the_left_of_a_drag(qtbot, viewer, open_widget, is_pyramid):
    data = [NOISY, NOISY[::2, ::2]] if is_pyramid else NOISY
    source = viewer.add_image(data, multiscale=is_pyramid, scale=(2, 2), blending="additive")
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    viewer.window.show()
    qtbot.wait(50)
    viewer.reset_view()
    click(widget.wipe.switch)
    drag(widget.wipe.line, source, (60, 64), (60, 29.5))
    np.testing.assert_array_equal(widget.wipe.layers[source].data, NOISY[:, :30])
    canvas = widget.native.window().findChild(QOpenGLWidget)
    qtbot.keyPress(canvas, Qt.Key.Key_Space)  # To pan.
    drag(widget.wipe.line, source, (60, 30), (60, 90))
    qtbot.keyRelease(canvas, Qt.Key.Key_Space)
    wiped = viewer.screenshot(flash=False)[..., 0].astype(int)
    click(widget.wipe.switch)
    assert len(viewer.layers) == 2
    differs = np.flatnonzero((wiped != viewer.screenshot(flash=False)[..., 0]).any(axis=0))
    assert np.ptp(differs) == pytest.approx(60 * camera_of(viewer).zoom, abs=4)


def test_the_wipe_follows_the_slice_and_ends_with_its_result(qtbot, viewer, open_widget):
    source = viewer.add_image(np.stack([NOISY, NOISY.T] * 3))
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    click(widget.wipe.switch)
    viewer.dims.set_point(0, 5)
    qtbot.waitUntil(lambda: widget.wipe.layers[source].translate[0] == 5)
    np.testing.assert_array_equal(widget.wipe.layers[source].data[0], NOISY.T[:, :64])
    viewer.layers.pop(1)
    qtbot.waitUntil(lambda: list(viewer.layers) == [source])


def test_methods_are_compared_on_the_view_and_a_click_adopts_one(qtbot, viewer, open_widget):
    viewer.add_image(NOISY)
    widget = open_widget("Denoise")
    press(qtbot, widget, widget.gallery_button)
    original, *methods = widget.native.findChild(Gallery).buttons
    for button, method in zip(methods, (nl.Auto, nl.NLM, nl.SNL, nl.TNL), strict=True):
        name, gain = re.fullmatch(r"(.*): improvement (.*) dB", button.text()).groups()
        assert name == method.__name__
        assert float(gain) == pytest.approx(
            true_gain(nl.denoise(NOISY, method(), tune=True)), abs=1.5
        )
    pictures = [button.icon().pixmap(280).toImage() for button in (original, *methods)]
    del pictures[3]  # Where no boundary helps, SNL is NLM.
    assert all(pictures.count(one) == 1 for one in pictures)
    click(methods[3])
    press(qtbot, widget)
    assert recipe_of(viewer.layers[-1]).method.name == "tnl"


def test_a_lazy_result_is_checked_on_the_current_slice(qtbot, viewer, open_widget):
    viewer.add_image(Store((10**6, 96, 96), (1, 96, 96)), contrast_limits=(0, 60))
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    viewer.dims.set_point(0, 1234)
    press(qtbot, widget, widget.compare.residual_button)
    assert (viewer.layers[-1].data.shape, viewer.layers[-1].translate[0]) == ((1, 96, 96), 1234)


def test_scores_agree_with_scikit_image(qtbot, viewer, denoised):
    checks, result, peak = denoised.compare, viewer.layers[1].data, np.ptp(CLEAN)
    checks.reference.value = viewer.add_image(CLEAN, scale=(200, 200), units="nm")
    viewer.layers.selection.active = viewer.layers[0]
    press(qtbot, denoised, checks.score_button)
    for expected in (
        f"{peak_signal_noise_ratio(CLEAN, result, data_range=peak):.2f} dB after",
        f"{structural_similarity(CLEAN, result, data_range=peak):.3f} after",
        f"{np.sqrt(np.mean((NOISY - CLEAN) ** 2)):.3g} before",
    ):
        assert expected in checks.scores.value


def test_the_profile_is_in_micrometres_and_is_saved(qtbot, viewer, denoised, monkeypatch, tmp_path):
    plots, (source, result) = denoised.compare.plots, viewer.layers
    unfold(denoised)
    assert items(plots.kind) == ["Nothing", "Along a line"]
    pick(plots.kind, "Along a line")
    drag(plots.drawing, source, (10, 20), (90, 20))
    qtbot.waitUntil(lambda: len(curves(qtbot, plots.plot)["after"]) == 81)
    table = saved_table(qtbot, denoised, monkeypatch, tmp_path / "line.csv")
    np.testing.assert_allclose(table["distance (µm)"], 0.2 * np.arange(81))
    np.testing.assert_array_equal(table["before"], NOISY[10:91, 20])
    np.testing.assert_array_equal(table["after"], result.data[10:91, 20])
    viewer.theme = "light"
    qtbot.waitUntil(lambda: plots.plot.figure.get_facecolor()[0] > 0.8)
    pick(plots.kind, "Nothing")
    assert len(viewer.layers) == 2


def test_a_movie_gets_a_trace_for_a_box(qtbot, viewer, open_widget, monkeypatch, tmp_path):
    movie = np.random.default_rng(0).poisson(30, (9, 32, 32)).astype(np.float32)
    movie[3, 5, 20] = np.nan
    source = viewer.add_image(movie, scale=(50, 1, 1), units=("ms", "um", "um"))
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    unfold(widget)
    plots, result = widget.compare.plots, viewer.layers[1].data
    pick(plots.kind, "Over time, in a box")
    drag(plots.drawing, source, (4, 10, 40), (4, 4, 18))
    expected = np.nanmean(movie[:, 4:11, 18:], axis=(1, 2), dtype=float)
    qtbot.waitUntil(lambda: np.allclose(plots.table.get("before", 0), expected))
    table = saved_table(qtbot, widget, monkeypatch, tmp_path / "trace.csv")
    np.testing.assert_allclose(table["time (ms)"], 50 * np.arange(9))
    np.testing.assert_allclose(table["after"], np.nanmean(result[:, 4:11, 18:], (1, 2)), 1e-5)


def test_comparing_asks_for_a_result_first(qtbot, viewer, open_widget):
    viewer.add_image(NOISY)
    widget = open_widget("Denoise")
    assert "press Denoise first" in press(qtbot, widget, widget.compare.residual_button)
    widget.compare.plots.kind.native.setCurrentIndex(1)
    assert "press Denoise first" in widget.compare.plots.status.value
    assert (widget.compare.plots.kind.value, len(viewer.layers)) == ("Nothing", 1)
