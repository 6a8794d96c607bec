"""The sizes and the h that non-local means takes when none is given."""

from napari_nonlocal.methods.base import Geometry, Size


def default_sizes(geometry: Geometry) -> tuple[int, int]:
    """The widths of the patch and of the search window."""
    return (3, 7) if geometry.ndim == 3 else (7, 15)


def default_h(geometry: Geometry, patch: Size, search: Size, weight: str, center: str) -> float:
    """The h that suits these settings."""
    return {"quadratic": 1.7, "tukey": 1.9}.get(weight, 0.9)
