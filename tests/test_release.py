"""The script that prepares a release, on a copy of the project's own files."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import napari_nonlocal as nl

ROOT = Path(__file__).parents[1]
FILES = ("README.md", "pyproject.toml", "CITATION.cff", "src/napari_nonlocal/_version.py")
REPOSITORY, TAG = "https://example.org/lab/plugin", f"v{nl.__version__}"
BLOB, RAW = f"{REPOSITORY}/blob/{TAG}", f"{REPOSITORY}/raw/{TAG}"


@pytest.fixture(autouse=True)
def _checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in FILES:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, name)


def prepare(repository=REPOSITORY, tag=TAG):
    command = [sys.executable, ROOT / "scripts/prepare_release.py", repository, tag]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def contents():
    return {name: Path(name).read_text("utf-8") for name in FILES}


def test_the_project_gets_its_address():
    before = tomllib.loads(contents()["pyproject.toml"])
    assert prepare(REPOSITORY + "/").returncode == 0
    prepared = contents()
    after = tomllib.loads(prepared["pyproject.toml"])
    urls = after["project"].pop("urls")
    assert after == before
    assert urls["Source Code"] == REPOSITORY
    assert (ROOT / urls["Documentation"].removeprefix(f"{BLOB}/")).is_file()
    assert f'src="{RAW}/docs/images/' in prepared["README.md"]
    assert re.findall(r'(?:\]\(|src=")(?!https://).*', prepared["README.md"]) == []
    assert prepare().returncode == 0
    assert contents() == prepared


def test_each_kind_of_link():
    cases = {
        "[a](docs/a.md#b)": f"[a]({BLOB}/docs/a.md#b)",
        "[`a`](./LICENSE)": f"[`a`]({BLOB}/LICENSE)",
        "[a](#limits)": f"[a]({BLOB}/README.md#limits)",
        '[![a](/a.GIF "σ")](b.md)': f'[![a]({RAW}/a.GIF "σ")]({BLOB}/b.md)',
        '<img src="a.png" width="9">': f'<img src="{RAW}/a.png" width="9">',
        "[a]: docs/a.md": f"[a]: {BLOB}/docs/a.md",
    }
    kept = ["[a](https://example.org/a.png)", "`f[0](x)`", "```\nf[0](x)\n```", "[^1]: A note."]
    Path("README.md").write_text("\n".join([*kept, *cases]), "utf-8")
    assert prepare().returncode == 0
    assert contents()["README.md"] == "\n".join([*kept, *cases.values()])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"tag": "v99.0"}, "_version.py"), ({"repository": "lab/plugin"}, "https address")],
)
def test_a_wrong_argument_changes_nothing(arguments, cause):
    before = contents()
    result = prepare(**arguments)
    assert result.returncode != 0
    assert cause in result.stderr
    assert contents() == before


def test_a_stale_citation_stops_the_release():
    Path("CITATION.cff").write_text("cff-version: 1.2.0\nversion: 0.0.1\n")
    result = prepare()
    assert result.returncode != 0
    assert "CITATION.cff is 0.0.1" in result.stderr
