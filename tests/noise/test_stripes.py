import dask.array as da
import numpy as np
import pytest
from noise_scenes import CAMERA, light

import napari_nonlocal as nl
from napari_nonlocal.noise import stripes

CLEAN = nl.samples.cells(clean=True, size=256).astype(float)


def striped(clean, rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    offsets = rng.normal(0, rows, (len(clean), 1)) + rng.normal(0, columns, clean.shape[1])
    return CAMERA.simulate(clean, rng) + offsets


@pytest.mark.parametrize(
    ("rows", "columns", "named"), [(5, 0, "rows"), (0, 2, "columns"), (4, 4, "rows and columns")]
)
def test_stripes_are_named_and_removed(rows, columns, named):
    image = striped(np.full((256, 256), 116.0), rows, columns)
    with pytest.warns(nl.NoiseWarning, match=f"The {named} have stripes") as said:
        left = nl.denoise(image).std()
    assert said[0].message.kind == "stripes"
    assert nl.denoise(image, remove_stripes=True).std() < np.hypot(rows, columns) / 7 < left


def test_stripes_that_all_frames_share_are_named():
    rng = np.random.default_rng(0)
    with pytest.warns(nl.NoiseWarning, match="columns have stripes"):
        nl.plan(rng.normal(100, 10, (6, 128, 128)) + rng.normal(0, 8, 128))


def test_stripes_over_cells_go_and_the_cells_stay():
    image = striped(CLEAN, 8, 0)
    assert np.std(nl.denoise(image, remove_stripes=True) - CLEAN) < 0.7 * np.std(
        nl.denoise(image, noise=CAMERA) - CLEAN
    )


@pytest.mark.parametrize("clean", [CLEAN, 100 + 2 * light(peak=2000)], ids=["cells", "bright"])
def test_an_image_without_stripes_is_left_all_but_alone(clean):
    image = CAMERA.simulate(clean, 0)
    change = stripes.remove(image[None, None], CAMERA)[0, 0] - image
    assert change.std() < 0.05 * np.std(image - clean)


def test_padding_and_missing_pixels_stay():
    image = np.pad(striped(CLEAN[:96, :160], 8, 0), [(0, 0), (40, 0)])
    image[30:40, 90:100] = np.nan
    result = nl.denoise(image, nl.NLM(), noise=CAMERA, remove_stripes=True)
    assert np.array_equal(np.isnan(result), np.isnan(image))
    assert not result[:, :35].any()


def test_regions_and_chunks_give_the_same_result():
    image = striped(np.tile(CLEAN, (2, 2)), 6, 6)
    recipe = nl.plan(image, nl.NLM(patch_size=3, search_size=3), remove_stripes=True)
    whole = recipe.apply(image)
    for region in np.s_[:3, :3], np.s_[250:260, 240:270], np.s_[-2:, 100:110]:
        np.testing.assert_allclose(recipe.apply(image, region=region), whole[region], atol=1e-3)
    np.testing.assert_allclose(recipe.apply(da.from_array(image, 200)), whole, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 300), (5, 5), (9, 9), (200, 10)])
def test_small_images(shape):
    image = CAMERA.simulate(np.full(shape, 120.0), 0)
    assert np.isfinite(nl.denoise(image, noise=CAMERA, remove_stripes=True)).all()


def test_the_recipe_is_of_format_2_only_with_the_option():
    plain, new = (nl.plan(CLEAN, noise=CAMERA, remove_stripes=on) for on in (False, True))
    assert [one.to_dict()["format_version"] for one in (plain, new)] == [1, 2]
    assert nl.Recipe.from_json(new.to_json()) == new


@pytest.mark.parametrize("model", [nl.Rician(1), nl.Speckle(1)], ids=repr)
def test_stripes_can_be_removed_beside_black(model):
    rng = np.random.default_rng(0)
    image = rng.poisson(rng.uniform(0, 4, (64, 1)), (64, 64)) * (np.arange(64) > 20)
    result = nl.denoise(image, noise=model, remove_stripes=True)
    assert np.isfinite(result).all()
    assert result.min() >= -0.1
