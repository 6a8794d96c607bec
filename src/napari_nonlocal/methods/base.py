"""What a method is, and what the pipeline gives it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from napari_nonlocal._settings import check_settings
from napari_nonlocal.errors import InputError

METHODS: dict[str, type["Method"]] = {}

Box = tuple[slice, ...]
Size = int | tuple[int, ...]

_SLAB_VOXELS = 1 << 18
#: Pixels deeper than this in a hole hardly matter to those around it.
FILL_DEPTH = 16


def grow(box: Box, radii: tuple[int, ...], shape: tuple[int, ...]) -> tuple[Box, Box]:
    """`box` widened by `radii` within `shape`, and the place of `box` in the wider one."""
    wide = tuple(
        slice(max(span.start - radius, 0), min(span.stop + radius, length))
        for span, radius, length in zip(box, radii, shape, strict=True)
    )
    inner = tuple(
        slice(span.start - outer.start, span.stop - outer.start)
        for span, outer in zip(box, wide, strict=True)
    )
    return wide, inner


def total_reach(*reaches: tuple[int, ...]) -> tuple[int, ...]:
    """The reach of steps that follow one another."""
    return tuple(map(sum, zip(*reaches, strict=True)))


def slabs(shape: tuple[int, ...]) -> list[slice]:
    """Cut a (T, Z, Y, X) shape along Z, so that temporary arrays stay small."""
    planes = max(_SLAB_VOXELS * shape[1] // math.prod(shape), 1)
    return [slice(z, min(z + planes, shape[1])) for z in range(0, shape[1], planes)]


@dataclass(frozen=True)
class Geometry:
    """The image that blocks are cut from. Every tuple is ordered (Z, Y, X).

    `steps` is the voxel size as multiples of the finest axis. `autocorrelation` is that of the
    noise along each axis, from lag 0. `named` gives, for each spatial axis in the order in which
    the user's image has them, its slot here, or None if its length is one. The other fields
    are the noise model's; `dark` is its `stabilized_dark`.
    """

    shape: tuple[int, ...]
    steps: tuple[float, ...] = (1.0, 1.0, 1.0)
    time_radius: int = 0
    autocorrelation: tuple[tuple[float, ...], ...] = ((1.0,), (1.0,), (1.0,))
    named: tuple[int | None, ...] = (1, 2)
    adaptive: bool = False
    unbiased: bool = True
    dark: float | None = None
    noisy_pixels: bool = False
    interpolated: bool = False

    @property
    def ndim(self) -> int:
        """How many axes are longer than one."""
        return sum(length > 1 for length in self.shape)

    def radii(self, size: Size, name: str = "size") -> tuple[int, ...]:
        """The radius along each axis of an odd width, or of one width for each axis."""
        if isinstance(size, int):
            return tuple(
                int(size // 2 / step + 0.5) if length > 1 else 0
                for length, step in zip(self.shape, self.steps, strict=True)
            )
        if len(size) != len(self.named):
            raise InputError(
                f"{name}={size} has {len(size)} widths, but {len(self.named)} axes are filtered; "
                "give one width, or one for each of the axes Z, Y and X that axes names."
            )
        widths = dict(zip(self.named, size, strict=True))
        return tuple(widths.get(slot, 1) // 2 for slot in range(3))

    def correlation_at(self, shifts: np.ndarray) -> np.ndarray:
        """The noise's correlation between pixels (..., 4) `shifts` apart in (T, Z, Y, X)."""
        result = 1.0 * (shifts[..., 0] == 0)
        for axis, lags in enumerate(self.autocorrelation, start=1):
            result *= np.append(lags, 0)[np.minimum(np.abs(shifts[..., axis]), len(lags))]
        return result


@dataclass(frozen=True)
class Block:
    """A tile with its halo: C-ordered (T, Z, Y, X) float32 arrays whose noise is 1.

    The halo stops at the image's border, where the method pads as it needs. Missing pixels hold a
    mirror image of their valid neighbours; what a method returns for them is discarded.

    Attributes
    ----------
    values, sigma, compared, precision
        As in `Domain`. To spare float32's digits, `values` lacks the constant `level`, and
        `compared` lacks `compared_level`.
    frame, core
        The frame and the (Z, Y, X) box whose result is wanted.
    origin
        Where the block starts in the image, for methods that work on a grid.
    valid
        False where pixels are missing or masked; None if none is.
    labels
        The user's phases, as integers.
    checkpoint
        Raises if the run was cancelled. Call it at least a few times a second, if you like with
        the share of the block's work that was done since the last call.
    map
        Like `map`, on the threads that this block has been given.
    """

    values: np.ndarray
    geometry: Geometry
    frame: int
    core: Box
    origin: tuple[int, ...] = (0, 0, 0)
    level: float = 0.0
    compared_level: float = 0.0
    valid: np.ndarray | None = None
    labels: np.ndarray | None = None
    sigma: np.ndarray | None = None
    compared: np.ndarray | None = None
    precision: np.ndarray | None = None
    checkpoint: Callable[..., None] = lambda share=0.0: None
    map: Callable[..., Iterator[Any]] = map

    def grown_core(self, radii: tuple[int, ...]) -> tuple[Box, Box]:
        """The core widened by `radii` as far as the block goes, and the core's place in that."""
        return grow(self.core, radii, self.values.shape[1:])

    def most_uniform(self) -> tuple[np.ndarray, float, np.ndarray | None]:
        """The array whose noise is most uniform, the level that it lacks, and its `sigma`."""
        if self.compared is None:
            return self.values, self.level, self.sigma
        return self.compared, self.compared_level, None if self.precision is None else self.sigma


@dataclass(frozen=True)
class Channel:
    """One channel of the image, for a method that has choices to make.

    `samples(reach, voxels)` yields blocks with a halo of `reach`. Their cores cover the channel if
    it has at most `voxels` voxels, and are otherwise spread over it and hold about that many. They
    depend on the image's shape alone, never on its chunks.
    """

    geometry: Geometry
    has_labels: bool
    samples: Callable[[tuple[int, ...], int], Iterator[Block]]


@dataclass(frozen=True)
class BlockFilter(ABC):
    """A function of blocks whose noise is 1: a method, a guide or a segmentation."""

    #: Whether results are weighted means, so that a noise model may choose what is averaged.
    averages: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def kept_share(self) -> float:
        """The share of what was removed that is put back, in the image's own units."""
        return 0.0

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

    def threads_per_tile(self, geometry: Geometry) -> int:
        """How many threads one call of `filter` can keep busy through `Block.map`."""
        return 1

    @abstractmethod
    def filter(self, block: Block) -> np.ndarray:
        """Return the (Z, Y, X) denoised `block.values[block.frame][block.core]`."""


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
