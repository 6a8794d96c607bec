"""The docstrings' examples run, and the manual's links lead somewhere."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest
from files import run

import napari_nonlocal as nl
from napari_nonlocal.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
IDENTIFIER = r"https://doi\.org/10\.\S+|arXiv:\d{4}\.\d+\."
PUBLIC = {name: getattr(nl, name) for name in nl.__all__ if callable(getattr(nl, name))} | {
    f"samples.{name}": function
    for name, function in inspect.getmembers(nl.samples, inspect.isfunction)
    # The functions that make layers are napari's entry points.
    if function.__module__ == nl.samples.__name__ and not re.search("^_|_layers$", name)
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:|#)([^)#"]+)', page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_documented_recipe_format_is_the_real_one():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    recipe = nl.Recipe.from_json(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    assert recipe == nl.Recipe((nl.NLM(0.8),), (nl.PoissonGaussian(2, 100),), "YX")
    table = page[page.index("### The stored format") :]
    assert [field for field in recipe.to_dict() if f"`{field}`" not in table] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name):
    # Not `inspect.getdoc`, with which a base class's example would do.
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, 0)
    example.globs["__name__"] = __name__
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("name", [n for n in PUBLIC if getattr(PUBLIC[n], "references", ())])
def test_references_are_complete_and_agree_with_the_docstring(name):
    public = PUBLIC[name]
    complete = rf'.+, ".+", .+, \d{{4}}\. ({IDENTIFIER})'
    assert [work for work in public.references if not re.fullmatch(complete, work)] == []
    documented = set(re.findall(IDENTIFIER, public.__doc__))
    assert documented & {work.split()[-1] for work in public.references}


def test_the_site_builds_and_lists_every_public_name_and_command():
    pytest.importorskip("zensical")
    command = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", check=False)
    said = built.stdout + built.stderr
    assert built.returncode == 0, said
    # Zensical prints what is wrong with a docstring, but does not fail on it.
    assert not re.search(r"griffe|mkdocstrings|markdown.exec", said), said
    python, commands = (
        (ROOT / f"build/site/reference/{page}.html").read_text("utf-8")
        for page in ("python", "commands")
    )
    assert [name for name in PUBLIC if f'id="napari_nonlocal.{name}"' not in python] == []
    assert "maximum=10" not in re.sub("<[^>]*>", "", python)  # Defaults, not `setting(...)`.
    for name in main.list_commands(click.Context(main)):
        assert f'id="napari-nonlocal-{name}"' in commands
        options = re.findall(r"^  (?:-\w, )?(--[a-z-]+)", run(name, "--help"), re.MULTILINE)
        assert [option for option in options if option not in commands] == []
