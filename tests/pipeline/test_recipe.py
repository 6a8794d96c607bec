import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noisy, rmse, shapes

import napari_nonlocal as nl

STACK = np.random.default_rng(0).poisson(shapes((3, 2, 40, 48)))
METHODS = [nl.Auto(0.8, "fast"), nl.NLM(None, (5, 5), 9, center_weight="james-stein"), nl.SNL(),
           nl.TNL(), nl.ThresholdedNLM()]  # fmt: skip


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_stored_recipe_repeats_the_run(method):
    options = {"axes": "tcyx", "spacing": {"y": 0.1, "x": 0.1}, "dtype": np.uint16}
    recipe = nl.plan(STACK, method, **options)
    restored = nl.Recipe.from_json(recipe.to_json())
    assert restored == recipe
    assert (len(recipe.methods), len(recipe.noise), recipe.axes) == (2, 2, "TCYX")
    np.testing.assert_array_equal(restored.apply(STACK), nl.denoise(STACK, method, **options))


@pytest.mark.parametrize(("adaptive", "version"), [(False, 1), (True, 2)])
def test_only_an_adaptive_model_needs_the_second_format(adaptive, version):
    recipe = nl.Recipe((nl.Auto(),), (nl.Gaussian(10, adaptive=adaptive),), "YX")
    assert recipe.to_dict()["format_version"] == version
    assert nl.Recipe.from_json(recipe.to_json()).noise[0].adaptive is adaptive


def test_plan_leaves_nothing_open_and_applies_to_other_sizes():
    recipe = nl.plan(STACK[0, 0], nl.NLM(center_weight="james-stein"))
    assert None not in dataclasses.astuple(recipe.method)
    assert recipe.apply(STACK[1, 1, :30]).shape == (30, 48)
    with pytest.raises(ValueError, match="axes='YX' names 2 axes"):
        recipe.apply(STACK)


@given(st.data(), st.sampled_from([nl.NLM(1, 5, 9), nl.Auto(effort="fast")]))
def test_a_region_equals_that_part_of_the_whole(data, method):
    recipe = nl.Recipe((method,), (nl.Gaussian(10),), "TCYX", time_radius=1)
    starts = [data.draw(st.integers(0, length - 1)) for length in STACK.shape]
    region = tuple(slice(start, start + data.draw(st.integers(1, 30))) for start in starts)
    np.testing.assert_allclose(
        recipe.apply(STACK, region=region), recipe.apply(STACK)[region], atol=1e-3
    )


@pytest.mark.parametrize("region", [np.s_[:], np.s_[0, :], np.s_[::2, :], np.s_[5:5, :]])
def test_a_bad_region_is_named(region):
    with pytest.raises((TypeError, ValueError), match="region="):
        nl.plan(STACK[0, 0]).apply(STACK[0, 0], region=region)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "version 4.*upgrade"),
        ({"format_version": "1"}, "format_version is '1'"),
        ({"format": "other"}, "not a recipe"),
        ({"colour": 1}, "unknown field 'colour'"),
        ({"methods": [{"name": "median"}]}, "'median' is unknown"),
        ({"methods": [{"name": ["nlm"]}]}, "wrong kind"),
        ({"methods": [{"name": "nlm", "size": 3}]}, "unknown field 'size'"),
        ({"methods": [{"name": "nlm", "search_size": 10**9 + 1}]}, "out of range"),
        ({"methods": [{"name": "nlm", "h": "big"}]}, "h='big'"),
        ({"noise": {}}, "'noise' must be a list"),
    ],
)
def test_a_bad_recipe_is_named(change, message):
    stored = nl.plan(STACK[0, 0]).to_dict() | change
    with pytest.raises(ValueError, match=message):
        nl.Recipe.from_json(json.dumps(stored))


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("recipes/*.json")), ids=lambda p: p.stem
)
def test_recipes_of_released_formats_open_whole(path):
    """These files were written by releases. They are never to be changed."""
    stored = json.loads(path.read_text())
    recipe = nl.Recipe.from_json(path.read_bytes())
    rewritten = recipe.to_dict()
    for name in ("methods", "noise"):
        for old, new in zip(stored.pop(name), rewritten[name], strict=True):
            assert old.items() <= new.items()
    del stored["package_version"], stored["format_version"]
    assert stored.items() <= rewritten.items()
    clean = shapes((2, 5, 40, 48))
    image = noisy(clean)
    assert rmse(recipe.apply(image), clean) < 0.8 * rmse(image, clean)
