"""The manifest, the samples and the demo."""

import numpy as np
import pytest
from click.testing import CliRunner
from npe2 import PluginManifest
from skimage.io import imread

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.cli import main
from napari_nonlocal.widgets.layers.axes import axes_of

FILTERS = ["Denoise", "Non-local means", "Segmentation-guided (SNL)", "Transform-guided (TNL)"]


def test_the_manifest_is_valid_and_fills_the_filter_menu():
    manifest = PluginManifest.from_distribution("napari-nonlocal")
    manifest.validate_imports()
    names = {widget.command: widget.display_name for widget in manifest.contributions.widgets}
    others = ["Chan-Vese segmentation", "Noise model", "Check", "Batch"]
    assert list(names.values()) == [*FILTERS, *others]
    menu = manifest.contributions.menus["napari/layers/filter"]
    assert [names[item.command] for item in menu][:4] == FILTERS


@pytest.mark.parametrize(
    ("key", "axes"), [("cells", ["YX"]), ("tissue", ["ZYX", "ZYX"]), ("movie", ["TYX"])]
)
def test_samples_open_with_their_axes(viewer, open_widget, key, axes):
    layers = viewer.open_sample("napari-nonlocal", key)
    assert [axes_of(layer).letters for layer in layers] == axes
    assert set(axes_of(layers[0]).steps) == set(axes[0])


@pytest.mark.parametrize("sample", [samples.cells, samples.tissue])
def test_samples_are_their_clean_versions_with_the_stated_camera_noise(sample):
    noisy, clean = sample(size=100), sample(size=100, clean=True)
    camera = nl.PoissonGaussian(samples.GAIN, samples.OFFSET, samples.READ_NOISE)
    error = (noisy - clean) / np.sqrt(camera.variance(clean))
    assert (error.mean(), error.std()) == pytest.approx((0, 1), abs=0.03)
    assert noisy.dtype == np.uint16
    np.testing.assert_array_equal(noisy, sample(size=100))
    assert not np.array_equal(clean, sample(size=100, clean=True, seed=1))


def test_the_demo_writes_a_figure_and_replaces_only_its_own(tmp_path):
    figure, other = tmp_path / "demo.png", tmp_path / "mine.png"
    for _ in range(2):
        assert CliRunner().invoke(main, ["demo", "--save", str(figure)]).exit_code == 0
    before, after, truth = np.array_split(imread(figure)[40:, :, 0].astype(float), 3, axis=1)
    roughness = [np.abs(np.diff(panel, axis=0)).mean() for panel in (before, after, truth)]
    assert roughness[0] > 2 * roughness[1] > roughness[2]
    other.write_bytes(b"precious")
    assert "--overwrite" in CliRunner().invoke(main, ["demo", "--save", str(other)]).output
    assert other.read_bytes() == b"precious"


def test_the_demo_opens_a_viewer_with_the_sample_and_the_widget(viewer, monkeypatch):
    monkeypatch.setattr("napari.Viewer", lambda title: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    run = CliRunner().invoke(main, ["demo"])
    assert run.exit_code == 0, run.output
    (widget,) = viewer.window.dock_widgets.values()
    assert (widget.layer.value.name, widget.run_button.text) == ("cells", "Denoise")


def test_the_demo_without_a_display_names_the_way_out(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    unset = dict.fromkeys(("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    run = CliRunner().invoke(main, ["demo"], env=unset)
    assert (run.exit_code, "--save" in run.output) == (1, True)
