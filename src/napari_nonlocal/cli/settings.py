"""Options that are derived from the settings of methods and noise models."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_nonlocal._settings import Setting, settings_of
from napari_nonlocal.batch.options import read_aligned
from napari_nonlocal.cli.options import chosen_noise
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.noise import MODELS, NoiseModel

_METAVARS = {"float": "NUMBER", "int": "N", "size": "WIDTH[,..]"}


class SectionOption(click.Option):
    """An option that the help lists under a heading of its own."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class MethodOption(SectionOption):
    """The option for a field of some methods. Its parameter name is unique in the command."""

    def __init__(self, text: str, field: str, owners: list[str]) -> None:
        self.field, self.owners = field, owners
        variants = [_offered(METHODS[name])[field] for name in owners]
        default, setting = variants[0]
        about = setting.help
        if choices := dict.fromkeys(choice for _, s in variants for choice in s.choices):
            about += f" One of: {', '.join(choices)}."
        if per_phase := [n for n, (_, s) in zip(owners, variants, strict=True) if s.per_phase]:
            about += f" With {' and '.join(per_phase)}, a comma-separated list gives one per phase."
        if default not in (None, dataclasses.MISSING) and all(d == default for d, _ in variants):
            about += f" [default: {default}]"
        is_switch = setting.kind == "bool"
        flags = f"{text}/--no-{text[2:]}" if is_switch else text
        super().__init__(
            [flags, "setting" + re.sub(r"\W", "_", text)],
            default=None,
            metavar=None if is_switch else _METAVARS.get(setting.kind, "NAME"),
            help=about,
            section=f"Settings of --method {', '.join(owners)}",
        )


class SectionedCommand(click.Command):
    """A command with options for the methods known when it runs, and help that groups them."""

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        own = [p for p in self.params if not isinstance(p, SectionOption)] + noise_options()
        taken = {"--help", "--method", *(name for param in own for name in param.opts)}
        self.params = own + method_options(taken)
        return super().make_context(*args, **kwargs)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def flag(name: str) -> str:
    """The option for a field."""
    return "--" + name.replace("_", "-")


def _offered(owner: Any) -> dict[str, tuple[Any, Setting]]:
    return {name: (default, s) for name, default, s in settings_of(owner) if not s.measured}


def _model_fields() -> dict[str, list[str]]:
    """For each value of a noise model, the names of the models that have it."""
    owners: dict[str, list[str]] = {}
    for name, model in MODELS.items():
        for field in _offered(model):
            owners.setdefault(field, []).append(name)
    return owners


def method_options(taken: Collection[str]) -> list[click.Option]:
    """An option for each setting of any method. A flag that is taken gets a method prefix."""
    owners: dict[tuple[str, str], list[str]] = {}
    switches: dict[str, bool] = {}
    for name, method in METHODS.items():
        for field, (_, setting) in _offered(method).items():
            is_switch = setting.kind == "bool"
            clashes = flag(field) in taken or switches.setdefault(field, is_switch) != is_switch
            text = flag(f"{name}_{field}" if clashes else field)
            owners.setdefault((text, field), []).append(name)
    options = [MethodOption(*key, names) for key, names in owners.items()]
    choice = SectionOption(
        ["--method"],
        type=click.Choice(list(METHODS), case_sensitive=False),
        default="auto",
        help="The denoising method. [default: auto]",
        section="Method",
    )
    return [choice, *sorted(options, key=lambda option: -len(option.owners))]


def noise_options() -> list[click.Option]:
    """An option for each value of any noise model."""
    section = "Known noise (repeat an option to give each channel its own value)"
    option = partial(SectionOption, multiple=True, section=section)
    options: list[click.Option] = []
    for field, names in _model_fields().items():
        text = f"{_offered(MODELS[names[0]])[field][1].help} [{', '.join(names)}]"
        options.append(option([flag(field), field], metavar="NUMBER|MAP", help=text))
    text = "The noise correlation between neighbouring pixels: one number, or Y,X or Z,Y,X."
    return [*options, option(["--correlation"], metavar="NUMBER[,..]", help=text)]


def build_method(ctx: click.Context) -> Method:
    """The chosen method, with the settings that were given."""
    name, given = ctx.params["method"], {}
    offered = _offered(METHODS[name])
    for option in (param for param in ctx.command.params if isinstance(param, MethodOption)):
        text, is_own = ctx.params[str(option.name)], name in option.owners
        if text is not None and not is_own:
            others = " or ".join(option.owners)
            raise click.UsageError(
                f"{option.opts[0]} is not a setting of {name}; pass --method {others}."
            )
        if text is not None:
            given[option.field] = _parsed(option.opts[0], text, *offered[option.field])
        elif is_own and offered[option.field][0] is dataclasses.MISSING:
            raise click.MissingParameter(ctx=ctx, param=option)
    return METHODS[name](**given)


def build_noise(values: Mapping[str, Any]) -> str | tuple[NoiseModel, ...]:
    """The models of a file or of the values that were given, or else the name to estimate."""
    given = {field: values[field] for field in (*_model_fields(), "correlation") if values[field]}
    name, chosen = values["noise"], chosen_noise(values["noise"], values["corner"])
    if not given:
        return chosen
    if isinstance(name, Path):
        raise click.UsageError(f"{_flags(given)} cannot be used with --noise FILE; leave one out.")
    model = _model_with(name, given.keys() - {"correlation"})
    for field, (default, _) in _offered(model).items():
        if default is dataclasses.MISSING and field not in given:
            raise click.UsageError(
                f"{_flags(given)} also needs {flag(field)}; or leave all out to estimate them."
            )
    count = max(map(len, given.values()))
    if any(len(texts) not in (1, count) for texts in given.values()):
        raise click.UsageError(f"Give each of {_flags(given)} once, or once for each channel.")
    parsed = {f: [_noise_value(f, text) for text in texts] for f, texts in given.items()}
    return tuple(model(**{f: v[at % len(v)] for f, v in parsed.items()}) for at in range(count))


def noise_files(values: Mapping[str, Any]) -> list[Path]:
    """The files that were given as the noise, or as its maps."""
    maps = [Path(t) for field in _model_fields() for t in values[field] if Path(t).exists()]
    return maps + [values["noise"]] * isinstance(values["noise"], Path)


def _model_with(name: str, fields: set[str]) -> Any:
    fitting = [known for known, model in MODELS.items() if fields <= _offered(model).keys()]
    if not fitting:
        raise click.UsageError(f"{_flags(fields)} belong to different noise models.")
    if name != "auto" and name not in fitting:
        raise click.UsageError(
            f"--noise {name} does not take these values; pass --noise {' or '.join(fitting)}."
        )
    return MODELS[fitting[0] if name == "auto" else name]


def _flags(fields: Iterable[str]) -> str:
    return " and ".join(map(flag, sorted(fields)))


def _noise_value(field: str, text: str) -> Any:
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        if field != "correlation" and Path(text).exists():
            return read_aligned(Path(text), flag(field))[...]
        numbers = ()
    if not numbers or (len(numbers) > 1 and field != "correlation"):
        raise click.BadParameter(
            f"{text!r} is neither a number, such as 0.5, nor an image file.", param_hint=flag(field)
        )
    return numbers if len(numbers) > 1 else numbers[0]


def _parsed(hint: str, text: Any, default: Any, setting: Setting) -> Any:
    if setting.kind == "bool":
        return text
    if default is None and text == "auto":
        return None
    convert = {"float": float, "choice": str.lower}.get(setting.kind, int)
    items = text.split(",") if setting.kind == "size" or setting.per_phase else [text]
    try:
        parsed = tuple(convert(item.strip()) for item in items)
    except ValueError:
        wanted = "a number, such as 0.8" if setting.kind == "float" else "a whole number"
        raise click.BadParameter(f"{text!r} is not {wanted}.", param_hint=hint) from None
    return parsed if len(parsed) > 1 else parsed[0]
