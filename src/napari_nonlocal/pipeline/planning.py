"""Makes every automatic choice for an image. The API, the command and the widgets all plan here."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from napari_nonlocal.errors import InputTypeError, Notice
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.movie import Temporal
from napari_nonlocal.methods.snl import Phases
from napari_nonlocal.methods.tnl import TNL, Guide
from napari_nonlocal.noise import Gaussian, NoiseModel
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.pipeline.filtering import Filtering, Labelling, Unfiltered
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names, survey_noise
from napari_nonlocal.pipeline.profiles import fitted, misfits, name_of, pattern_notices
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe, all_of, filtering_map, settled
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

Noise = str | NoiseModel | Sequence[NoiseModel]


@dataclass(frozen=True, eq=False)
class Plan:
    """A recipe with nothing left open, its result on request, and what was found of the noise.

    There are `findings`, one for each channel, only if the noise was estimated.
    """

    recipe: Recipe
    tile_map: TileMap
    findings: tuple[NoiseFindings, ...] = ()

    @classmethod
    def of(
        cls, recipe: Recipe, source: Source, progress: Progress | None = None, workers: int = 1
    ) -> "Plan":
        """Check a recipe against an image, and make any choice that it leaves open."""
        source = source.for_models(len(recipe.noise))
        recipe = settled(recipe, source, progress)
        tile_map = filtering_map(recipe, source, progress, workers=workers)
        functions: Any = tile_map.functions
        pairs = zip(source.layout.channels, functions, strict=True)
        filters = (function.filters[function.channels.index(at)] for at, function in pairs)
        methods: Any = tuple(one.method if isinstance(one, Temporal) else one for one in filters)
        return cls(dataclasses.replace(recipe, methods=methods), tile_map)

    @property
    def source(self) -> Source:
        return self.tile_map.source

    def notices(self, names: Sequence[str] = ()) -> list[Notice]:
        """Each warning once, with the channels that it concerns; `names` are those along C."""
        notices = notices_of(self.findings, channel_names(self.source.layout, names))
        recipe = self.recipe
        follows = recipe.method.follows_noise and any(one.adaptive for one in recipe.noise)
        if not follows and any(found.is_uneven for found in self.findings):
            notices.append(Notice("uneven", "The noise level varies from place to place."))
        if profile := name_of(recipe.noise):
            notices += misfits(recipe.noise, self.source, f"of {profile}")
            notices += pattern_notices(recipe.noise)
        mended = {"hot-pixels": recipe.hot_pixels, "stripes": recipe.remove_stripes}
        return [one for one in notices if not mended.get(one.kind)]

    def repaired(self) -> TileMap | None:
        """The image after the repairs that come before denoising; None if there are none."""
        if not (self.recipe.hot_pixels or self.recipe.remove_stripes):
            return None
        return self._alone([Unfiltered()], "float64")

    def _alone(
        self, filters: Sequence[BlockFilter], dtype: str, kind: type[Filtering] = Filtering
    ) -> TileMap:
        options: dict[str, Any] = {"time_radius": 0, "joint_channels": False, "dtype": dtype}
        options |= {"keep_intensity": None, "tune": False}
        return filtering_map(
            dataclasses.replace(self.recipe, **options), self.source, None, filters, kind=kind
        )

    def guide(self) -> TileMap:
        """The guide of `TNL` as an image of its own, in the image's units."""
        guides = [Guide(method) for method in self.recipe.methods if isinstance(method, TNL)]
        if len(guides) < len(self.recipe.methods):
            raise InputTypeError(f"{type(self.recipe.method).__name__} has no guide; use TNL().")
        return self._alone(guides, self.recipe.dtype)

    def phases(self) -> TileMap:
        """The phases that `SNL` finds, as labels."""
        methods: Any = self.recipe.methods
        labels = self._alone([Phases(method) for method in methods], "uint8", Labelling)
        return dataclasses.replace(labels, intensities=False)


def make_plan(
    source: Source,
    method: Method | Sequence[Method],
    noise: Noise = "auto",
    progress: Progress | None = None,
    *,
    workers: int = 1,
    **options: Any,
) -> Plan:
    """Estimate the noise unless it is given, and resolve the method. `options` go to `Recipe`."""
    # A stand-in for the noise lets every other argument be checked before any pixel is read.
    options |= {"methods": method, "noise": Gaussian(1) if isinstance(noise, str) else noise}
    recipe = Recipe(axes=source.layout.axes, **options)
    is_blind = isinstance(noise, str)
    models, findings = noise_of(source, noise, workers) if is_blind else (recipe.noise, ())
    models = fitted(models, source.for_models(len(models)))
    if len(models) == 1 and not source.layout.alpha:  # Stored alone, it would leave a sample out.
        models *= len(source.layout.channels)
    plan = Plan.of(dataclasses.replace(recipe, noise=models), source, progress, workers)
    return dataclasses.replace(plan, findings=findings)


def notices_of(findings: Sequence[NoiseFindings], names: Sequence[str]) -> list[Notice]:
    """Each warning once. One that does not concern all channels starts with their `names`."""
    concerned: dict[Notice, list[str]] = {}
    for name, found in zip(names, findings, strict=False):
        for notice in found.warnings:
            concerned.setdefault(notice, []).append(name)
    return [
        notice
        if len(which) == len(findings)
        else Notice(notice.kind, f"{', '.join(which)}: {notice.text}")
        for notice, which in concerned.items()
    ]


def noise_of(
    source: Source, noise: Noise, workers: int = 1
) -> tuple[tuple[NoiseModel, ...], tuple[NoiseFindings, ...]]:
    """A model for each channel, and the findings if they had to be estimated."""
    if not isinstance(noise, str):
        given = all_of(noise, NoiseModel, "noise")
        layout = source.layout if len(given) == 1 else source.layout.for_models(len(given))
        models = fitted(given, dataclasses.replace(source, layout=layout))
        return layout.per_channel(models, "noise"), ()
    mask = source.arrays.get("mask")
    findings = survey_noise(
        source.image, noise, axes=source.layout.axes, mask=mask, workers=workers
    )
    return tuple(found.model for found in findings), findings
