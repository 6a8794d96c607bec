"""The options that several widgets offer in the same words."""

from typing import Any

from magicgui.widgets import CheckBox

from napari_nonlocal.noise import MODELS, UNEVEN
from napari_nonlocal.pipeline.recipe import HOT_PIXELS, REMOVE_STRIPES
from napari_nonlocal.widgets.controls.messages import Action, Fix
from napari_nonlocal.widgets.controls.settings_form import control_for

#: The field of a recipe that deals with each kind of warning about a defect.
REPAIRED_BY = {"hot-pixels": "hot_pixels", "stripes": "remove_stripes"}
_REPAIRS = {"hot_pixels": HOT_PIXELS, "remove_stripes": REMOVE_STRIPES}
_NOISE_TITLES = {"auto": "Automatic", UNEVEN: "Uneven Gaussian"}


def time_switch(text: str = "Use neighbouring frames") -> CheckBox:
    return CheckBox(
        value=True,
        text=text,
        tooltip="Much cleaner than frame by frame. Switch it off for fluctuation methods (SOFI, "
        "N&B, FCS) and single-molecule localisation, which need independent frames.",
    )


def joint_switch(text: str = "Denoise channels jointly", *, value: bool = False) -> CheckBox:
    return CheckBox(
        value=value,
        text=text,
        tooltip="Use the structure that channels share, which suits RGB and spectral images. "
        "Switch it off before you measure colocalisation.",
    )


def repair_switches() -> dict[str, CheckBox]:
    """A check box for each defect that a recipe can repair first, by the name of its field."""
    return {name: control_for(name, False, description) for name, description in _REPAIRS.items()}


def repair_fixes(switches: dict[str, CheckBox], then: Action = lambda: None) -> dict[str, Any]:
    """For each kind of warning about a defect, a button that ticks one of the `repair_switches`."""
    return {
        kind: [Fix.setting(switches[name].text, switches[name], True, then)]
        for kind, name in REPAIRED_BY.items()
    }


def noise_title(name: str) -> str:
    """What the widgets call a kind of noise."""
    title = MODELS[name].title if name in MODELS else _NOISE_TITLES.get(name)
    return title or name[0].upper() + name[1:]
