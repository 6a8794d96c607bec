import dask.array as da
import numpy as np
import pytest
from cameras import CAMERAS, Camera, scmos
from noise_scenes import field

import napari_nonlocal as nl
from napari_nonlocal.pipeline.calibration import calibration_of

SHAPE = (96, 80)
PLAIN = Camera(SHAPE, 2.0, 100.0, 3.0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def stacks(camera=PLAIN, levels=(50, 500), dark=40, flat=20, seed=0, **lamp):
    rng = np.random.default_rng(seed)
    return camera.stack(0, dark, rng), [camera.stack(n, flat, rng, **lamp) for n in levels]


def measured(dark, flats):
    return calibration_of(dark, {f"flat {at}": stack for at, stack in enumerate(flats)})


@pytest.mark.parametrize("name", CAMERAS)
def test_the_mean_gain_with_drift_vignetting_and_saturation(name):
    make, levels = CAMERAS[name]
    camera = make(SHAPE, np.random.default_rng(1))
    found = measured(*stacks(camera, levels, drift=0.15, vignetting=0.4))
    assert np.mean(found.model.gain) == pytest.approx(np.mean(camera.noise_gain), rel=0.02)
    assert any("flat 4" in note and "saturated" in note for note in found.notes)
    assert np.ndim(found.model.gain) == (2 if name == "sCMOS" else 0)


def test_maps_are_as_exact_as_their_frames_allow():
    camera = scmos(SHAPE, np.random.default_rng(2))
    dark, flats = stacks(camera, (100, 3000), dark=100, flat=50, vignetting=0.3)
    model = nl.calibrate(dark, flats)
    assert rms(model.offset - camera.offset) < 1.02 * rms(dark.mean(0) - camera.offset)
    assert rms(model.read_noise / camera.read_noise - 1) < 1.1 / np.sqrt(2 * 100)
    # Each pixel's own transfer curve would be off by √(2 / 100), or 14%.
    assert rms(model.gain / camera.gain - 1) < 0.01


@pytest.mark.parametrize("frames", [4, 11, 60])
@pytest.mark.parametrize("camera", [PLAIN, CAMERAS["EMCCD"][0](SHAPE, np.random.default_rng(0))])
def test_equal_pixels_get_no_maps(camera, frames):
    model = nl.calibrate(*stacks(camera, (1, 20, 200), frames, frames, seed=frames))
    assert [type(value) for value in (model.gain, model.offset, model.read_noise)] == [float] * 3


def test_a_pattern_under_the_noise_of_few_frames_is_no_map():
    camera = Camera(SHAPE, 2.0, np.random.default_rng(0).normal(100, 0.5, SHAPE), 3.0)
    assert np.ndim(nl.calibrate(stacks(camera, (), dark=10)[0]).offset) == 0
    assert np.ndim(nl.calibrate(stacks(camera, (), dark=200)[0]).offset) == 2


def test_a_gain_that_the_camera_has_flattened_comes_from_each_pixels_variance():
    gain = np.random.default_rng(0).normal(2, 0.2, SHAPE)
    model = nl.calibrate(*stacks(Camera(SHAPE, gain, 100, 3, efficiency=2 / gain), flat=400))
    assert rms(model.gain / gain - 1) < 1.1 * np.sqrt(2 / 800)


def test_two_frames_for_each_level_suffice_as_in_the_standard():
    model = nl.calibrate(*stacks(levels=np.linspace(50, 5000, 20), flat=2, drift=0.03))
    assert model.gain == pytest.approx(2, rel=0.02)


def test_defects_and_cosmic_rays_are_left_out_and_named():
    dark, flats = stacks()
    dark[3, 5, 5], flats[1][4, 20, 20] = 9000, 30000
    for stack in (dark, *flats):
        stack[:, 7, 7], stack[:, 30, 30] = 65535, 100
    with pytest.warns(nl.NoiseWarning) as issued:
        model = nl.calibrate(dark, flats)
    assert model.gain == pytest.approx(2, rel=0.02)
    assert np.median(model.read_noise) == pytest.approx(3, rel=0.02)
    assert (model.offset[7, 7], round(model.offset[5, 5])) == (65535, 100)
    assert [str(one.message) for one in issued] == ["Left out of the gain: 3 hot or dead pixels."]


@pytest.mark.parametrize(
    ("camera", "photons", "words"),
    [
        (PLAIN, 0, "too dim"),
        (PLAIN, 1e5, "saturated"),
        (Camera(SHAPE, 4.0, 100, 3), 200, "off the curve"),
    ],
)
def test_a_useless_level_is_left_out(camera, photons, words):
    dark, flats = stacks()
    found = measured(dark, [*flats, camera.stack(photons, 10, np.random.default_rng(1))])
    assert found.model.gain == pytest.approx(2, rel=0.01)
    (note,) = found.notes
    assert f"flat 2: 100% that is {words}" in note


def test_a_field_stop_makes_no_map():
    disc = np.hypot(*(np.indices(SHAPE) - 40)) < 35
    assert measured(*stacks(levels=[50 * disc, 500 * disc])).model.gain == pytest.approx(2, 0.02)


def test_lazy_stacks_are_read_once_and_in_parts(monkeypatch):
    monkeypatch.setattr("napari_nonlocal.pipeline.tiling.chunks.CHUNK_VOXELS", 4 * 96 * 80)
    dark, flats = stacks()
    read = []

    class Recording:
        shape, dtype, chunks = dark.shape, dark.dtype, (1, *SHAPE)

        def __getitem__(self, index):
            read.append(len(dark[index]))
            return dark[index]

    lazy = nl.calibrate(Recording(), [da.from_array(one, (3, 50, 50)) for one in flats])
    assert lazy == nl.calibrate(dark, flats)
    assert (sum(read), max(read)) == (len(dark), 4)


def test_bad_stacks_are_named():
    dark, flats = stacks()
    rng, scene = np.random.default_rng(0), 300 + 60 * field(3, SHAPE)
    moving = np.stack([PLAIN.record(np.roll(scene, at // 2, 1), rng) for at in range(10)])
    for arguments, words in (
        ((dark[:3], flats), "dark stack has too few frames: 3"),
        ((dark, [flats[0][0]]), r"flats\[0\] has too few frames: 1"),
        ((dark, [flats[0], flats[1][:, 1:]]), r"differ in size: flats\[1\]"),
        ((dark, [moving]), r"moves or changes in flats\[0\]"),
        ((dark, [*flats, moving]), r"moves or changes in flats\[2\]"),
        ((flats[0], [dark]), "no brighter than the dark"),
        ((dark, [np.full_like(dark, 4095)]), "all saturated"),
        ((dark[None], ()), "of one channel"),
        ((dark * np.nan, ()), "NaN"),
    ):
        with pytest.raises(ValueError, match=words):
            nl.calibrate(*arguments)
