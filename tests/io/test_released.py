"""Outputs that releases wrote from `counts`. The files are never to be changed."""

from pathlib import Path

import numpy as np
import pytest
from files import QUICK, counts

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
