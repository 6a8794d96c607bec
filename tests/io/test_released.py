"""Outputs that releases wrote from `counts`. The files are never to be changed."""

from pathlib import Path

import numpy as np
import pytest
from files import QUICK, counts, run

import napari_nonlocal as nl
from napari_nonlocal.io import open_series, read_recipe

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("name", ["v1.ome.tif", "v1.ome.zarr"])
def test_a_released_stack_opens_whole(name):
    (series,) = open_series(RELEASED / name)
    assert (series.axes, series.channel_names) == ("CZYX", ("DAPI", "GFP"))
    assert series.spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    recipe = read_recipe(RELEASED / name)
    assert recipe.methods[0].search_size == QUICK.search_size
    np.testing.assert_allclose(series.data[...], recipe.apply(counts(2, 3, 16, 20)), atol=0.05)


def test_a_released_picture_opens_whole():
    (series,) = open_series(RELEASED / "v1.png")
    again = read_recipe(RELEASED / "v1.png").apply(counts(16, 20))
    np.testing.assert_allclose(series.data[...], again, atol=1)


def test_a_released_profile_opens_whole():
    rows, columns = np.indices((16, 20))
    full, dark = (nl.load_noise(RELEASED / f"profile-v1{kind}.json") for kind in ("", "-dark"))
    assert full == nl.PoissonGaussian(2 + columns / 64, 10 + rows, 3)
    assert dark == nl.PoissonGaussian(None, 10 + rows, 3)


def test_a_released_converted_file_is_restored(tmp_path):
    path = RELEASED / "converted-v1.ome.tif"
    assert nl.load_noise(path) == (nl.PoissonGaussian(2, 10, 3), nl.PoissonGaussian(4, 10, 3))
    run("convert", path, "-o", tmp_path / "back.tif", "--to", "counts", "--inverse", "algebraic")
    (series,) = open_series(tmp_path / "back.tif")
    np.testing.assert_allclose(series.data[...], counts(2, 16, 20) + 50, atol=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_result_with_a_later_recipe_opens_whole(version):
    path = RELEASED / f"recipe-v{version}.ome.tif"
    (series,) = open_series(path)
    assert series.record["recipe"]["format_version"] == version
    again = read_recipe(path).apply(counts(16, 20))
    np.testing.assert_allclose(series.data[...], again, atol=0.05)
