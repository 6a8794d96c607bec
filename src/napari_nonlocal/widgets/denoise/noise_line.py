"""The line that says how noisy an image is, and the warnings about it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from napari_nonlocal.errors import Notice
from napari_nonlocal.noise.models.maps import in_words
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.pipeline.planning import notices_of
from napari_nonlocal.pipeline.profiles import misfits, pattern_notices, typical_sigma
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.messages import Fixes, error_notice
from napari_nonlocal.widgets.controls.note import Advice, Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.request import NoisyImage

_MOST_CHANNELS = 4
_TOOLTIP = "The standard deviation of the noise in a pixel of average brightness."


@dataclass(frozen=True)
class _NoiseSummary:
    line: str
    details: str = ""
    notices: tuple[Notice, ...] = ()


class NoiseLine(Column):
    """The noise of each channel, and the most serious warnings with buttons that fix them.

    `applied()` gives the kinds of warning that are already dealt with.
    """

    def __init__(self, panel: Panel, fixes: Fixes, applied: Callable[[], Collection[str]]) -> None:
        self.line = Note(panel, label="Noise", tooltip=_TOOLTIP)
        self.warning = Advice(panel)
        super().__init__(Form(self.line), self.warning)
        self._background = Background(panel)
        self._summary, self._fixes, self._applied = _NoiseSummary(""), fixes, applied

    def measure(self, image: NoisyImage | None, origin: str) -> None:
        """Measure off the GUI thread. `origin` says where models that were given come from."""
        self._background.cancel()
        self._show(_NoiseSummary("–" if image is None else "Measuring…"))
        if image is not None:
            self._background.start(lambda _: _summary(image, origin), self._show, self.fail)

    def fail(self, error: Exception) -> None:
        """Say why there is no measurement."""
        self._background.cancel()
        self._show(_NoiseSummary("Not measured", notices=(error_notice(error),)))

    def refresh(self) -> None:
        """Leave out the advice that has been taken."""
        notices = [one for one in self._summary.notices if one.kind not in self._applied()]
        self.warning.tell(notices, self._fixes)

    def _show(self, summary: _NoiseSummary) -> None:
        self._summary = summary
        self.line.say(summary.line)
        self.line.tooltip = f"{_TOOLTIP}\n{summary.details}".strip()
        self.refresh()


def _summary(image: NoisyImage, origin: str) -> _NoiseSummary:
    models, findings = image.models(), image.findings()
    names = channel_names(image.source().layout, image.names)
    sigmas = [typical_sigma(model, found) for model, found in zip(models, findings, strict=True)]
    amounts = [f"±{in_words(sigma)}" if sigma else "none" for sigma in sigmas]
    lines = [f"{amount} in {name}" for name, amount in zip(names, amounts, strict=True)]
    details = "\n".join(f"{n}: {m.describe()}" for n, m in zip(names, models, strict=True))
    if len(models) == 1:
        lines, details = [f"{amounts[0]} per pixel" if sigmas[0] else "None"], models[0].describe()
    if len(lines) > _MOST_CHANNELS:
        lines[_MOST_CHANNELS:] = [f"and {len(lines) - _MOST_CHANNELS} more"]
    if not any(image.given):
        notices = notices_of(findings, names)
        if any(found.is_uneven for found in findings):
            notices.append(Notice("uneven", "The noise is uneven, and only Auto adapts to that."))
        return _NoiseSummary("\n".join(lines), details, tuple(notices))
    unfit = misfits(models, image.source(), origin)
    lines += [f"({origin})", *(notice.text for notice in pattern_notices(models))]
    return _NoiseSummary("\n".join(lines), details, tuple(unfit))
