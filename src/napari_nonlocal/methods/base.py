"""What a method is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from napari_nonlocal._boxes import Box, grow
from napari_nonlocal._settings import check_settings
from napari_nonlocal.methods.block import Block, Channel, Geometry, Size
from napari_nonlocal.methods.stages.view import Estimate, View

__all__ = ["Block", "BlockFilter", "Box", "Channel", "Geometry", "Method", "Size", "grow"]

METHODS: dict[str, type["Method"]] = {}

#: Pixels deeper than this in a hole hardly matter to those around it.
FILL_DEPTH = 16


def total_reach(*reaches: tuple[int, ...]) -> tuple[int, ...]:
    """The reach of steps that follow one another."""
    return tuple(map(sum, zip(*reaches, strict=True)))


@dataclass(frozen=True)
class BlockFilter(ABC):
    """A function of blocks whose noise is 1: a method, a guide or a segmentation."""

    #: Whether results are weighted means, so that a noise model may choose what is averaged.
    averages: ClassVar[bool] = True
    #: What `keep_intensity=None` means for it.
    keeps_intensity: ClassVar[bool] = False
    #: Whether `as_stages` is a chain that computes each pixel once, and so wants whole images.
    is_streamed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def kept_share(self) -> float:
        """The share of what was removed that is put back, in the image's own units."""
        return 0.0

    @property
    def variance_factor(self) -> float:
        """By what factor the noise's variance is taken to be larger than the model says."""
        return 1.0

    def resolve(self, channel: Channel) -> Self:
        """Make every automatic choice that is still open, and measure what is global."""
        return self

    @abstractmethod
    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """How far along (Z, Y, X) a pixel's result depends on others. Checks the sizes, too."""

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """How deep along (Z, Y, X) the filling of a hole can matter to the pixels around it."""
        return tuple(min(radius, FILL_DEPTH) for radius in self.reach(geometry))

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """The largest (Z, Y, X) core that one call of `filter` should get."""
        return (32, 128, 256) if geometry.shape[0] > 1 else (1, 512, 1024)

    @abstractmethod
    def filter(self, block: Block) -> np.ndarray:
        """Return the (Z, Y, X) denoised `block.values[block.frame][block.core]`."""

    def open_views(self, open_frames: Callable[[slice], View], frames: slice) -> Iterator[View]:
        """The views whose results make up some frames of a tile: by default, just one."""
        yield open_frames(frames)

    def as_stages(self, view: View) -> Estimate:
        """The filter as stages that read a view: by default, one that calls `filter`."""
        geometry = view.geometry
        return view.in_blocks(
            self.filter, self.reach(geometry, view.has_labels), self.tile(geometry)
        )


@dataclass(frozen=True)
class Method(BlockFilter):
    """The base class of denoising methods. Subclass it as a frozen dataclass to add your own.

    A subclass declares its fields with `setting`, and defines `reach` and `filter`. Recipes, the
    command and the widgets then know it by its `name`.

    Attributes
    ----------
    name
        What recipes and `--method` call it.
    title
        What widgets and a methods paragraph call it.
    references
        What a methods paragraph should cite for it.

    Examples
    --------
    >>> import dataclasses, napari_nonlocal as nl
    >>> from scipy.ndimage import median_filter
    >>> @dataclasses.dataclass(frozen=True)
    ... class Median(nl.Method):
    ...     size: int = nl.setting(3, "size", "Width", "The width of the window.", maximum=15)
    ...
    ...     def reach(self, geometry, has_labels=False):
    ...         return geometry.radii(self.size)
    ...
    ...     def filter(self, block):
    ...         widths = [2 * radius + 1 for radius in self.reach(block.geometry)]
    ...         return median_filter(block.values[block.frame], widths)[block.core]
    >>> nl.denoise(nl.samples.cells(size=64), Median(5)).shape
    (64, 64)
    """

    name: ClassVar[str]
    title: ClassVar[str]
    references: ClassVar[tuple[str, ...]] = ()
    #: The name that `references` had in the first release.
    citations: ClassVar[tuple[str, ...]] = ()
    takes_labels: ClassVar[bool] = False
    takes_guide: ClassVar[bool] = False
    #: Whether `time_radius="auto"` wraps it in the movie filter. Otherwise a radius is chosen.
    takes_movies: ClassVar[bool] = False
    #: Whether it measures the local noise level by itself, given an adaptive model.
    follows_noise: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.citations = cls.references
        if "name" in vars(cls):
            METHODS[cls.name] = cls
            cls.title = vars(cls).get("title", cls.__name__)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A setting that is given keeps its value under tuning, even if that is the default.
        method = super().__new__(cls)
        positional = [field.name for field in fields(cls) if not field.kw_only]
        vars(method)["_given"] = {*positional[: len(args)], *kwargs}
        return method

    @property
    def needs(self) -> str | None:
        """The input, "labels" or "guide", that `plan` resolved it with, and that it cannot lack."""
        return None

    def is_given(self, name: str) -> bool:
        """Whether the setting was passed to the constructor, and not as None."""
        return name in vars(self)["_given"] and getattr(self, name) is not None

    def candidates(self, channel: Channel) -> Sequence[Mapping[str, Sequence[Any]]]:
        """What `tune=True` may choose: for each stage of the search, ordered values by setting.

        A setting starts at the value that the stage before chose, if that is listed, or else in
        the middle of its list, and moves to a neighbour while the estimated error falls. A later
        stage is searched only if its start is better already. Most methods need one stage, such
        as `[{"size": (3, 5, 7)}]`.
        """
        return ()
