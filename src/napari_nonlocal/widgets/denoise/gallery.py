"""Shows the current view denoised with each main method, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QLabel, QToolButton, QWidget

from napari_nonlocal.errors import InputError
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.methods.nlm import NLM
from napari_nonlocal.methods.snl import SNL
from napari_nonlocal.methods.tnl import TNL
from napari_nonlocal.pipeline.image.axes import Layout, within
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.widgets.controls.runner import Run
from napari_nonlocal.widgets.layers import view
from napari_nonlocal.widgets.layers.channels import stacked_box, unstacked
from napari_nonlocal.widgets.layers.picture import picture
from napari_nonlocal.widgets.layers.request import Denoised, DenoiseRequest

COMPARED = (Auto, NLM, SNL, TNL)
#: The side of a picture on the screen. Two rows of them fit a laptop's.
_SIDE = 280
#: The improvement is estimated with these many planes on each side; one alone would understate it.
_PLANES_AROUND, _FRAMES_AROUND = 4, 8


def compare_methods(
    viewer: ViewerModel,
    parent: QWidget,
    sources: Sequence[Image],
    request: DenoiseRequest,
    adopt: Callable[[type[Method]], None],
) -> Run:
    """Denoise the view with each method, then open a window in which a click calls `adopt`.

    The method of `request` keeps its settings, and the others are tuned.
    """
    seen = view.required_view(viewer, sources[0])
    part = view.middle(seen, _SIDE)
    box, shown = stacked_box(part, len(sources)), view.displayed_axes(viewer, sources[0])
    if len(shown) < 2:
        raise InputError(f"“{sources[0].name}” has no plane in this view.")
    own = request.method[0] if isinstance(request.method, tuple) else request.method
    layout = Layout(request.image.data.shape, request.image.axes)
    reach = {"Z": _PLANES_AROUND, "T": _FRAMES_AROUND * ("time_radius" in request.options)}
    around = view.with_all_channels(view.with_neighbours(box, layout, reach), layout)
    tuned = replace(request, options=request.options | {"tune": True}, inputs={})
    requests = {
        kind: request if type(own) is kind else replace(tuned, method=kind()) for kind in COMPARED
    }

    def work(progress: Progress) -> tuple[np.ndarray, list[Denoised]]:
        runs = [
            one.run(around, part_of(progress, number, len(requests)))
            for number, one in enumerate(requests.values())
        ]
        return np.asarray(request.image.data[box]), runs

    def pixmap(data: np.ndarray) -> QPixmap:
        planes = [np.moveaxis(one, shown, (0, 1)) for one in unstacked(data, len(sources))]
        colors = picture(sources, [one.reshape(*one.shape[:2], -1) for one in planes])
        height, width = colors.shape[:2]
        image = QImage(colors.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888)
        return QPixmap.fromImage(image.copy()).scaled(
            _SIDE, _SIDE, Qt.AspectRatioMode.KeepAspectRatio
        )

    def done(answer: tuple[np.ndarray, list[Denoised]]) -> None:
        gallery = Gallery(parent, is_cut=part != seen)
        gallery.add("Original", pixmap(answer[0]), lambda: None)
        for method, run in zip(requests, answer[1], strict=True):
            assert run.check is not None
            text = f"{method.__name__}: improvement {run.check.gain_db:.1f} dB"
            tooltip = " ".join([f"Use {method.title}.", *run.check.problems])
            result = pixmap(run.data[within(box, around)])
            gallery.add(text, result, partial(adopt, method), tooltip)
        gallery.show()

    return Run(work, done, sources)


class Gallery(QDialog):
    """Pictures that are buttons, three to a row. A click on any closes the window."""

    def __init__(self, parent: QWidget, *, is_cut: bool) -> None:
        for earlier in parent.findChildren(Gallery):
            earlier.close()
        super().__init__(parent)
        self.setWindowTitle("Compare methods")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.buttons: list[QToolButton] = []
        hint = QLabel(
            "Click a picture to use its method.\n\nA larger improvement means closer to the "
            "noise-free image: 6 dB is half the error. It is an estimate, so trust your eyes too."
            + f"\n\nThese are the middle {_SIDE} pixels of the view."
            * is_cut
        )
        hint.setWordWrap(True)
        hint.setFixedWidth(_SIDE)
        self._grid = QGridLayout(self)
        self._grid.addWidget(hint, 1, 2)

    def add(
        self, text: str, pixmap: QPixmap, action: Callable[[], None], tooltip: str = ""
    ) -> None:
        button = QToolButton()
        button.setText(text)
        button.setToolTip(tooltip)
        button.setIcon(QIcon(pixmap))
        button.setIconSize(QSize(_SIDE, pixmap.height()))
        button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
        button.clicked.connect(lambda: action())
        button.clicked.connect(self.close)
        self._grid.addWidget(button, *divmod(len(self.buttons), 3))
        self.buttons.append(button)
