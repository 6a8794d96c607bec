"""A recipe as Python, as a command line and as prose."""

import dataclasses
import json
import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from napari_nonlocal._references import RAMANI
from napari_nonlocal._settings import settings_of
from napari_nonlocal._version import __version__
from napari_nonlocal.errors import InputError
from napari_nonlocal.methods import Method
from napari_nonlocal.pipeline.recipe import Recipe

#: Code and commands state what tuning chose, so they must not tune again.
_NO_KEYWORDS = ("methods", "noise", "mixing", "tune")
_LAYERS_IN_PROSE = {
    "mask": "within a mask",
    "labels": "with given phases",
    "guide": "guided by another image",
}
_OPTIONS_IN_PROSE = {
    "joint_channels": "Related channels were denoised jointly.",
    "hot_pixels": "Hot pixels were replaced by the median of their neighbours first.",
    "remove_stripes": "Row and column offsets were subtracted first.",
    "keep_intensity": "Local sums of intensity and the flux of detectable spots were restored.",
}

#: What is known of a result's record: `mask`, `labels`, `guide`, `region`, `version`, and the
#: name of the noise model if that was `estimated`.
Context = Mapping[str, Any]


def as_python(recipe: Recipe, context: Context) -> str:
    """Code that repeats the run on the array `image`."""
    arrays = [f"{role}={role}" for role in _LAYERS_IN_PROSE if role in context]
    if len(set(recipe.methods)) == 1 and not _has_maps(recipe):
        settings = ", ".join(f"{name}={value!r}" for name, value in _stated(recipe.method).items())
        models = [f"nl.{model!r}" for model in recipe.noise]
        noise = models[0] if len(models) == 1 else f"[{', '.join(models)}]"
        arguments = ["image", f"nl.{type(recipe.method).__name__}({settings})", f"noise={noise}"]
        arguments += [f"{name}={value!r}" for name, value in _options(recipe).items()]
        code = "denoised = nl.denoise(\n" + "".join(f"    {a},\n" for a in arguments + arrays) + ")"
    else:
        code = f"recipe = nl.Recipe.from_json('''{recipe.to_json()}''')\n"
        code += f"denoised = recipe.apply({', '.join(['image', *arrays])})"
    if "region" in context:
        code += f"[{', '.join(f'{start}:{stop}' for start, stop in context['region'])}]"
    return f"import napari_nonlocal as nl\n\n{code}\n"


def as_command(recipe: Recipe, context: Context) -> str:
    """A command that repeats the run on a file. It estimates the noise again if it was."""
    words = ["napari-nonlocal", "denoise", "INPUT", "-o", "OUTPUT"]
    for role in _LAYERS_IN_PROSE:
        words += [f"--{role}", role.upper()] * (role in context)
    choices = [_stated(method, measured=False) for method in recipe.methods]
    if "estimated" in context and all(choice == choices[0] for choice in choices):
        given = {"method": recipe.method.name, **choices[0], "noise": context["estimated"]}
        for name, value in (given | _options(recipe)).items():
            flag = "--" + "no-" * (value is False) + name.replace("_", "-")
            words += [flag] if isinstance(value, bool) else [flag, _argument(value)]
    elif _has_maps(recipe):
        raise InputError(
            "The noise maps are too long for a command line; save the recipe, and pass "
            "--recipe FILE."
        )
    else:
        words += ["--recipe", json.dumps(recipe.to_dict(), separators=(",", ":"))]
    return " ".join(map(_for_windows if sys.platform == "win32" else shlex.quote, words))


def _for_windows(word: str) -> str:
    """Quoted for the Command Prompt and for PowerShell 5 and 7 alike.

    Each escapes a double quote differently, so JSON gets single ones, which `--recipe` accepts.
    """
    return word if re.fullmatch(r"[\w-]+", word) else '"' + word.replace('"', "'") + '"'


def as_prose(recipe: Recipe, context: Context) -> str:
    """What a paper's methods section should say, and the works to cite."""
    text, cited = methods_paragraph(recipe, context)
    references = "\n".join(f"[{number}] {work}" for number, work in enumerate(cited, 1))
    return f"{text}\n\n{references}".strip()


def methods_paragraph(recipe: Recipe, context: Context) -> tuple[str, list[str]]:
    """A paragraph for a methods section, and the references that its numbers point to."""
    method, options = recipe.method, _options(recipe)
    for_noise = [work for model in recipe.noise for work in model.references]
    cited = list(dict.fromkeys((*method.references, *[RAMANI] * recipe.tune, *for_noise)))

    def numbers(works: Iterable[str]) -> str:
        found = sorted({cited.index(work) + 1 for work in works})
        return f" [{', '.join(map(str, found))}]" if found else ""

    each_channel = [_in_words(one) for one in recipe.methods]
    if len(set(each_channel)) == 1:
        settings = each_channel[0]
    else:
        settings = "; ".join(f"channel {n}: {text}" for n, text in enumerate(each_channel, 1))
    how = ["in 3D" if set("ZYX") <= set(recipe.axes) else "plane by plane"]
    how += [text for role, text in _LAYERS_IN_PROSE.items() if role in context]
    sentences = [
        f"Images were denoised with napari-nonlocal {context.get('version', __version__)}, using "
        f"the method “{method.title}”{numbers(method.references)}"
        f"{f' ({settings})' * bool(settings)}, {', '.join(how)}."
    ]
    if recipe.tune:
        sentences.append(
            "Settings that were not fixed beforehand were chosen from the noisy image by Monte "
            f"Carlo estimation of Stein's unbiased risk (SURE){numbers([RAMANI])}."
        )
    if options.get("time_radius") == "auto":
        sentences.append("All frames of each movie were used together.")
    elif recipe.time_radius:
        sentences.append(f"Similar patches were searched within ±{recipe.time_radius} frames.")
    sentences += [text for name, text in _OPTIONS_IN_PROSE.items() if options.get(name)]
    source = "estimated from the image" if "estimated" in context else "modelled"
    models = "; ".join(model.describe() for model in recipe.noise)
    each = " for each channel" * (len(recipe.noise) > 1)
    sentences.append(f"The noise was {source}{each} as: {models}{numbers(for_noise)}.")
    return " ".join(sentences), cited


def _in_words(method: Method) -> str:
    """The main settings, and the others where they are not at their default."""
    return ", ".join(
        f"{name.replace('_', ' ')} {_rounded(getattr(method, name))}"
        for name, default, description in settings_of(method)
        if not description.measured
        and getattr(method, name) is not None
        and (getattr(method, name) != default or not description.advanced or description.choices)
    )


def _stated(method: Method, *, measured: bool = True) -> dict[str, Any]:
    return {
        name: getattr(method, name)
        for name, default, description in settings_of(method)
        if getattr(method, name) != default and (measured or not description.measured)
    }


def _options(recipe: Recipe) -> dict[str, Any]:
    """The axes, and the other keywords of `denoise` that differ from their default."""
    defaults = {f.name: f.default for f in dataclasses.fields(recipe) if f.name not in _NO_KEYWORDS}
    values = {name: getattr(recipe, name) for name in defaults}
    return {name: value for name, value in values.items() if value != defaults[name]}


def _has_maps(recipe: Recipe) -> bool:
    return any(model.has_maps for model in recipe.noise)


def _argument(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{letter}={step}" for letter, step in value.items())
    return ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)


def _rounded(value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(map(_rounded, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
