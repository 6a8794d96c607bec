"""Runs the tests on Windows' own Python and wheels, under Wine. Start it with `python dev.py wine`.

Wine is not Windows: it locks files and limits paths differently. So the tests also simulate those
habits, and the public workflow runs on real Windows.

Everything is kept in build/wine, or in the folder that NAPARI_NONLOCAL_WINE names. The first run
makes it; later ones only reinstall the plugin.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOME = Path(os.getenv("NAPARI_NONLOCAL_WINE") or ROOT / "build/wine").resolve()
PYTHON, PREFIX = HOME / "python", HOME / "prefix"
#: On earlier versions, Dask's timer needs the coarse clock of Windows, which Wine lacks.
VERSION = "3.13"
#: Debian's launcher asks for the 32-bit half of Wine, which is not needed.
WINE, WINESERVER = "/usr/lib/wine/wine64", "/usr/lib/wine/wineserver64"
#: Wheels that are built with Rust, such as pydantic's, call this function, which Wine 8 lacks.
PROCESS_PRNG = """
int __stdcall SystemFunction036(void *buffer, unsigned long length);
__declspec(dllexport) int ProcessPrng(void *buffer, unsigned long long length) {
    return SystemFunction036(buffer, (unsigned long) length) & 0xFF;
}
"""
#: A pytest plugin for more gaps of Wine 8. Qt would crash on asking for the desktop's colours, the
#: real path of a file must be shorter than 260 characters, and Dask's local cluster hangs.
PLUGIN = """
import ntpath, pytest
from PyQt6.QtGui import QGuiApplication
QGuiApplication.setDesktopSettingsAware(False)
realpath = ntpath.realpath
ntpath.realpath = lambda path, **more: (
    realpath(path, **more) if len(ntpath.abspath(path)) < 250 else ntpath.abspath(path)
)
def pytest_runtest_setup(item):
    if "cluster" in item.nodeid:
        pytest.skip("Dask's local cluster hangs under Wine")
"""


def run(*command: object, **options: object) -> None:
    if status := subprocess.run(list(map(str, command)), check=False, **options).returncode:
        sys.exit(status)


def wine(*command: object) -> None:
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHON", "NUMBA_CACHE", "VIRTUAL_ENV"))
    } | {
        "WINEPREFIX": str(PREFIX),
        "WINEDEBUG": os.getenv("WINEDEBUG", "-all"),
        "WINEPATH": "Z:" + str(PYTHON / "Library/bin").replace("/", "\\"),
        # Without the first two, Wine would download Mono and Gecko. The C runtime is Microsoft's.
        "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b",
        "LC_ALL": "C.UTF-8",  # Wine encodes file names by the locale.
    }
    # Windows' Python cannot start with a Unix file or terminal as its standard output.
    arguments, pipe = [WINE, *map(str, command)], subprocess.PIPE
    with subprocess.Popen(
        arguments, env=environment, cwd=ROOT, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT
    ) as process:
        process.stdin.close()
        try:
            while output := process.stdout.read1():
                sys.stdout.buffer.write(output)
                sys.stdout.flush()
        finally:
            subprocess.run([WINESERVER, "--kill"], env=environment, check=False)  # this prefix's
    if process.returncode:
        sys.exit(process.returncode)


def set_up() -> None:
    if not (PYTHON / "python.exe").exists():
        if not shutil.which("micromamba"):
            sys.exit("Windows' Python is unpacked with micromamba; install that first.")
        channel = ("--platform", "win-64", "--channel", "conda-forge")
        run("micromamba", "create", "--yes", "--prefix", PYTHON, *channel, f"python={VERSION}")
    (PYTHON / "DLLs/_wmi.pyd").unlink(missing_ok=True)  # It calls a function that Wine 8 lacks.
    library = PREFIX / "drive_c/windows/system32/bcryptprimitives.dll"
    if not library.exists():
        wine("wineboot", "--init")
        wine("winecfg", "-v", "win10")
        compiler = ("x86_64-w64-mingw32-gcc", "-shared", "-x", "c", "-", "-ladvapi32")
        run(*compiler, "-o", library, input=PROCESS_PRNG, text=True)
    run(
        *(sys.executable, "-m", "uv", "pip", "install", "--quiet"),
        *("--python-platform", "x86_64-pc-windows-msvc", "--python-version", VERSION),
        *("--target", PYTHON / "Lib/site-packages", "--reinstall-package", "napari-nonlocal"),
        # Later versions of Qt need Windows' own Unicode library, which Wine 8 lacks.
        *(f"{ROOT}[all,formats,test]", "pyqt6<6.10"),
    )
    (PYTHON / "Lib/site-packages/wine_gaps.py").write_text(PLUGIN)


if __name__ == "__main__":
    set_up()
    wine(PYTHON / "python.exe", "-m", "pytest", "-p", "wine_gaps", "-rfEs", *sys.argv[1:])
