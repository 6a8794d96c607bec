"""Every route keeps the total intensity, and any method can keep that of spots."""

import dataclasses

import intensity
import microscope
import numpy as np
import pytest
from scipy.ndimage import median_filter

import napari_nonlocal as nl

pytestmark = pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")


@dataclasses.dataclass(frozen=True)
class Median(nl.Method):
    """A user's own method. Left alone, it erases spots and nearly all dim light."""

    def reach(self, geometry, has_labels=False):
        return geometry.radii(5)

    def filter(self, block):
        widths = [1, *(2 * radius + 1 for radius in self.reach(block.geometry)[1:])]
        return median_filter(block.values[block.frame], widths)[block.core]


METHODS = [nl.Auto(effort="fast"), nl.NLM(search_size=7), Median(), nl.Auto()]


@pytest.mark.parametrize("route", intensity.ROUTES)
@pytest.mark.parametrize("detector", microscope.KINDS)
def test_every_route_keeps_the_total(route, detector):
    """Methods and light levels take turns; `benchmarks/intensity.py` runs every combination."""
    turn = list(microscope.KINDS).index(detector) + list(intensity.ROUTES).index(route)
    method, photons = METHODS[turn % 4], intensity.PHOTONS[turn % 3]
    keep = None if isinstance(method, nl.Auto) else True
    assert abs(intensity.error(route, detector, method, photons, keep)) < 0.005


@pytest.mark.parametrize("method", [nl.NLM(), nl.TNL(), Median()], ids=lambda m: type(m).__name__)
@pytest.mark.parametrize(("score", "width"), [(7, 1.0), (10, 2.0), (100, 1.3)])
def test_spots_keep_as_much_flux_as_with_auto(method, score, width):
    spots, length = microscope.spot_field(width)
    image = np.random.default_rng(1).poisson(100 + score * 10 / length * spots)

    def flux(result):
        return np.sum(result[spots > 0.02] - 100.0) / np.sum(image[spots > 0.02] - 100.0)

    auto, kept = (flux(nl.denoise(image, one, keep_intensity=True)) for one in (nl.Auto(), method))
    assert min(auto, 0.99) - 0.02 < kept < 1.1


def test_the_papers_filters_stay_as_published_unless_asked():
    image = microscope.expose(microscope.scene("beads", 96), "pmt", 1).image
    usual, off, on = (nl.denoise(image, nl.NLM(), keep_intensity=k) for k in (None, False, True))
    np.testing.assert_array_equal(usual, off)
    assert on.mean() == pytest.approx(image.mean(), rel=1e-4)
    assert off.mean() != pytest.approx(image.mean(), rel=1e-3)
    assert nl.denoise(image, keep_intensity=False).mean() != pytest.approx(image.mean(), rel=1e-4)


def test_regions_and_threads_agree_with_the_whole():
    image = microscope.expose(microscope.scene("molecules", 400), "camera", 30).image
    recipe = nl.plan(image, nl.NLM(search_size=7), keep_intensity=True)
    whole, region = recipe.apply(image, workers=1), np.s_[10:50, 350:390]
    np.testing.assert_array_equal(recipe.apply(image, workers=3), whole)
    np.testing.assert_allclose(recipe.apply(image, region=region), whole[region], atol=0.01)


@pytest.mark.parametrize(("keep", "version"), [(None, 1), (True, 3), (False, 3)])
def test_a_recipe_stores_the_choice(keep, version):
    recipe = nl.Recipe(nl.NLM(), nl.Gaussian(1), "YX", keep_intensity=keep)
    assert recipe.to_dict()["format_version"] == version
    assert nl.Recipe.from_json(recipe.to_json()).keep_intensity is keep


def test_only_a_switch_is_taken():
    with pytest.raises(TypeError, match="keep_intensity"):
        nl.denoise(np.ones((9, 9)), keep_intensity="yes")
