"""Sets everything up on a fresh machine, in the folder .venv, with nothing but Python.

python dev.py demo [--save FIGURE.png]   install the plugin and open napari on a sample
python dev.py test [PYTEST OPTIONS]      run ruff, mypy, the import rules and the tests
python dev.py files [PYTEST OPTIONS]     test files, batches and the command on Python 3.13
python dev.py wine [PYTEST OPTIONS]      run the tests on Windows' Python, under Wine (Debian)
python dev.py docs [build]               serve the manual, or write it to build/site

On Debian and Ubuntu, these also install the system libraries that they lack.
"""

import os
import shutil
import subprocess
import sys
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Seconds between signs of life: pip and tox can work for minutes without a word.
PROGRESS_INTERVAL = 20
QT_PACKAGES = """
    fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglib2.0-0
    libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0
    libxcb-shape0 libxcb-xfixes0 libxcb-xinerama0 libxkbcommon-x11-0
"""
# The tests open results in ImageJ itself, with a Java program that runs from its source.
IMAGEJ_PACKAGES = ("libij-java", "default-jdk-headless")
WINE_PACKAGES = ("wine", "wine64", "gcc-mingw-w64-x86-64-win32")


def run(*command: object) -> None:
    status = subprocess.run([str(part) for part in command], check=False).returncode
    if status:
        sys.exit(status)


def run_installer(*command: object) -> None:
    """Like `run`, and say at intervals that it is still at work."""
    start = time.monotonic()
    with subprocess.Popen([str(part) for part in command]) as installer:
        while installer.returncode is None:
            try:
                installer.wait(PROGRESS_INTERVAL)
            except subprocess.TimeoutExpired:
                print(f"Still installing ({time.monotonic() - start:.0f} s)...", flush=True)
    if installer.returncode:
        sys.exit(installer.returncode)


def install_system_packages(*more: str) -> None:
    """On Debian and its kin, install what Qt needs, and more, unless it is there."""
    if not shutil.which("apt-get"):
        return
    wanted = [*QT_PACKAGES.split(), *more]
    listing = ["dpkg-query", "--show", "--showformat", "${db:Status-Status} ${Package}\n"]
    present = subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split("\n")
    # Newer releases renamed some libraries with the suffix t64.
    missing = [n for n in wanted if not {f"installed {n}", f"installed {n}t64"} & set(present)]
    if missing:
        print("These system packages are missing:", *missing)
        print("apt-get will now install them for the whole computer.", flush=True)
        if os.geteuid():
            print("sudo may ask for your password. Press Ctrl+C to stop instead.", flush=True)
        apt = [
            *(["sudo"] if os.geteuid() else []),
            "env",
            "DEBIAN_FRONTEND=noninteractive",
            "apt-get",
        ]
        run(*apt, "update")
        run(*apt, "install", "--yes", "--no-install-recommends", *missing)


def install(*requirements: object) -> None:
    # Once the plugin is there, pip would only list all that it need not do.
    quiet = ["--quiet"] if shutil.which("napari-nonlocal", path=PYTHON.parent) else []
    if not PYTHON.exists():
        print(f"Making a Python environment in {ROOT / '.venv'}.", flush=True)
        venv.create(ROOT / ".venv", with_pip=True, symlinks=os.name != "nt")
    run_installer(PYTHON, "-m", "pip", "install", *quiet, *requirements)


def newer_python() -> str:
    """Python 3.13. pyenv's launcher is on the path even for a version that it has not selected."""
    pyenv = Path(os.getenv("PYENV_ROOT") or Path.home() / ".pyenv")
    found = [*pyenv.glob("versions/3.13.*/bin/python3.13"), shutil.which("python3.13")]
    return str(found[0] or "python3.13")


def main(command: str = "", *options: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("napari-nonlocal needs Python 3.11 or newer.")
    headless = sys.platform == "linux" and not (
        os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    )
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"] * headless
    screen_packages = ["xvfb", "xauth"] * headless
    if command == "demo":
        if headless and not options:
            print("There is no display, so the demo is saved as a picture.", flush=True)
            options = ("--save", "demo.png")
        if not headless:
            install_system_packages()
        print("Installing napari and the plugin; the first time takes a few minutes.", flush=True)
        install("--editable", f"{ROOT}[all]")
        run(PYTHON.with_name("napari-nonlocal"), "demo", *options)
    elif command in ("test", "files"):
        install_system_packages(*IMAGEJ_PACKAGES, *screen_packages)
        install("tox")
        chosen = ["all"] if command == "test" else ["files", "--discover", newer_python()]
        tox = [PYTHON, "-m", "tox", "run", "-c", ROOT, "-e", *chosen]
        run_installer(*tox, "--notest")
        run(*screen, *tox, "--skip-pkg-install", "--", *options)
    elif command == "wine":
        install_system_packages(*WINE_PACKAGES, *screen_packages)
        install("uv")
        run(*screen, PYTHON, ROOT / "scripts/wine.py", *options)
    elif command == "docs" and options in ((), ("build",)):
        install("--editable", f"{ROOT}[docs]")
        action = ("build", "--strict", "--clean") if options else ("serve",)
        run(PYTHON.with_name("zensical"), *action, "--config-file", ROOT / "mkdocs.yml")
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
