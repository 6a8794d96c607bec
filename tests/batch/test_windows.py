"""The habits of Windows and of network shares, simulated where this system lacks them."""

import errno
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from files import counts, denoise, names_in, only, run, summary_rows, write_plate, write_tiff

import napari_nonlocal as nl
from napari_nonlocal.analysis.recipe_text import as_command
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import open_series
from napari_nonlocal.io.names import extended_length
from napari_nonlocal.io.staging import staged


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_summary_that_stays_open_in_excel_is_continued_under_another_name(monkeypatch):
    denoise(write_tiff(Path("a.tif")), "-o", "out")
    before, replace = Path("out/summary.csv").read_bytes(), Path.replace

    def locked(self, target):
        if Path(target).name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert "summary-2.csv" in denoise(write_tiff(Path("b.tif")), "-o", "out")
    assert [row["file"] for row in summary_rows("out/summary-2.csv")] == ["a.tif", "b.tif"]
    assert Path("out/summary.csv").read_bytes() == before


@pytest.mark.parametrize("file_format", ["ome-tiff", "ome-zarr"])
def test_a_long_name_in_another_script(file_format):
    source = write_tiff(Path("кл" + "細胞" * 40 + ".tif"))
    denoise(source, "-o", "out", "--format", file_format)
    assert only(next(Path("out").glob("кл細胞*"))).name == source.name


def test_an_output_beyond_260_characters_is_written_and_recognised():
    output = Path(*["a folder with a long name"] * 11)
    sources = write_plate(Path("plate.zarr")), write_tiff(Path("a.tif"), counts(20, 24))
    assert "3 denoised" in denoise(*sources, "-o", output)
    assert "3 skipped" in denoise(*sources, "-o", output)
    assert len(open_series(output / "plate_denoised.ome.zarr")) == 2


@pytest.mark.parametrize(
    ("path", "extended"),
    [(r"C:\a", r"\\?\C:\a"), (r"\\lab\a", r"\\?\UNC\lab\a"), (r"\\?\C:\a", r"\\?\C:\a")],
)
def test_the_form_of_a_path_that_has_no_limit(path, extended):
    assert extended_length(path) == extended


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_share_that_refuses_flock_still_keeps_two_runs_apart(monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")

    def refuse(*_):
        raise OSError(getattr(errno, code), os.strerror(getattr(errno, code)))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with staged(Path("a.txt"), False) as new:
        new.write_text("first")
        with pytest.raises(InputError, match="Another run"), staged(Path("a.txt"), False):
            pass
    assert (names_in(Path()), Path("a.txt").read_text()) == (["a.txt"], "first")


@pytest.mark.parametrize("context", [{}, {"estimated": "auto"}])
def test_the_copied_command_has_no_quotes_that_a_windows_shell_would_drop(monkeypatch, context):
    image = counts(4, 20, 24)
    recipe = nl.plan(image, nl.NLM(0.8, (1, 3, 3), 3), axes="ZYX", spacing=(2, 1, 1))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        command = as_command(recipe, context)
    # PowerShell and the Command Prompt agree on plain words, and on such text in double quotes.
    word = r'([\w-]+)|"([^"$`%\\]+)"'
    assert re.fullmatch(f"(?:(?:{word})(?: |$))+", command)
    names = {"INPUT": write_tiff(Path("a.tif"), image), "OUTPUT": "b.tif"}
    run(*(names.get(bare, bare or quoted) for bare, quoted in re.findall(word, command)[1:]))
    np.testing.assert_allclose(only("b.tif").data, recipe.apply(image), atol=0.01)
