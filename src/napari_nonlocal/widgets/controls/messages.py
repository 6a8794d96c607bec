"""How the widgets word errors, notices and their remedies."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from napari_nonlocal.errors import Notice
from napari_nonlocal.io.errors import notice_of

#: What to do about each kind of error or notice, where the widget has no button for it.
REMEDIES = {
    "behind-blur": "Use tuning, or the method Auto.",
    "bug": "This is a bug in napari-nonlocal, not a fault of your data; please report it.",
    "changed-objects": "Measure those on the raw image.",
    "dtype": "Choose another result type or format.",
    "exists": "Choose another name.",
    "false-structure": "Use tuning, or the method Auto.",
    "hot-pixels": "The option “Repair hot pixels” replaces them.",
    "light": "Tuning restores it. Both images must have the same units.",
    "lost-along-depth": "Denoise in 3D, or less strongly.",
    "lost-along-time": "Use neighbouring frames, or denoise less strongly.",
    "lost-pixels": "No harm is done if they are hot pixels; otherwise denoise less strongly.",
    "lost-spots": "Use tuning, or denoise less strongly.",
    "lost-structure": "Use tuning, or denoise less strongly.",
    "memory": "Work on one slice, or use the Batch widget.",
    "missing": "Do not measure on this result.",
    "needs-guide": "Choose it under “Guide from”.",
    "needs-labels": "Choose them under “Phases from”.",
    "no-model": "Choose it as the camera profile, or in the Noise model widget under “Restore as”.",
    "no-offset": "Type the offset, or use a camera profile.",
    "noise-left": "Use tuning, or denoise more strongly.",
    "noise-misfit": "Check the noise model.",
    "poor-fit": "Use the raw data, or try another noise model.",
    "processed": "Use the raw file if you have it.",
    "recipe-axes": "Use another recipe.",
    "stripes": "The option “Remove stripes” removes them.",
    "worse": "Keep the raw image, or use tuning.",
}

_log = logging.getLogger("napari_nonlocal")

Action = Callable[[], object]


class Fix(NamedTuple):
    """A button that applies a remedy."""

    label: str
    action: Action

    @classmethod
    def setting(cls, label: str, control: Any, value: Any, then: Action = lambda: None) -> "Fix":
        """A button that gives a control a value, and `then` goes on."""

        def apply() -> None:
            control.value = value
            then()

        return cls(label, apply)


#: The buttons that a widget offers for each kind of error or notice.
Fixes = Mapping[str, Sequence[Fix]]


def with_remedy(notice: Notice) -> str:
    """The cause, and what to do about it if that is known."""
    return f"{notice.text} {REMEDIES.get(notice.kind, '')}".strip()


def error_notice(error: Exception) -> Notice:
    """Why something failed. The traceback of a bug goes to the log."""
    notice = notice_of(error)
    if notice.kind == "bug":
        _log.error("Unexpected error", exc_info=error)
    return notice


def error_text(error: Exception) -> str:
    """An error as one line for the user."""
    return with_remedy(error_notice(error))


def duration(seconds: float) -> str:
    """Format a duration in seconds, minutes or hours."""
    if seconds < 90:
        return f"{max(round(seconds, 1), 0.1):.2g} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
