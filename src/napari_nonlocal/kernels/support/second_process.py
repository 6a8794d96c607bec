"""Compiles a kernel on a second core. Within one process, Numba compiles one at a time."""

import contextlib
import functools
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

_PATIENCE_SECONDS = 60


def compile_alongside(first: Any, later: Any, example: Callable[[], object]) -> None:
    """If the kernel `first` has to be compiled, have another process fill the cache for `later`.

    That process imports and calls `example`. If it fails, `later` is compiled here as usual.
    """

    @functools.cache
    def start() -> None:
        # In an application that embeds Python, the executable is that application.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if is_python and not getattr(sys, "frozen", False) and (os.cpu_count() or 1) > 1:
            waiter = threading.Thread(target=_call_in_process, args=(example,), daemon=True)
            waiter.start()
            later._cache.before_load = waiter.join

    with contextlib.suppress(AttributeError):  # Plain `njit` has no cache to fill.
        first._cache.before_compile = start


def _call_in_process(function: Callable[[], object]) -> None:
    script = f"from {function.__module__} import {function.__name__} as call; call()"
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        subprocess.run(
            [sys.executable, "-P", "-c", script],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE_SECONDS,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            check=False,
        )
