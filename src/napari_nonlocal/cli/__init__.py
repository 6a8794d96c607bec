"""The `napari-nonlocal` command. Each subcommand is the `command` of one module here."""

import importlib
import sys
from typing import Any

import click

from napari_nonlocal._version import __version__

_COMMANDS = ("denoise", "check", "noise", "calibrate", "convert", "segment", "recipe", "demo")


class _Commands(click.Group):
    """Imports a subcommand only when it is used, and prints bad input as one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        from napari_nonlocal.cli.remedies import with_remedy
        from napari_nonlocal.io.errors import USER_ERRORS, notice_of

        for stream in (sys.stdout, sys.stderr):
            # A terminal or a pipe in a legacy code page cannot show σ, nor every file name.
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on this
        except USER_ERRORS as error:
            raise click.ClickException(with_remedy(notice_of(error))) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="napari-nonlocal")
def main() -> None:
    """Denoise microscopy images with non-local methods."""
