"""The one home of compiler flags, and of the fallback to plain `njit`.

`internals` makes compiling short and keeps its results, with private parts of Numba. If a release
of Numba lacks them, or they raise, kernels are compiled with its public interface alone. They
then give the same results, but each new process has to compile them.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

try:
    from napari_nonlocal.kernels.support import internals
except Exception:
    internals = None  # type: ignore[assignment]

# No flag here assumes finite values or reorders sums, so a pixel's result does not depend on
# where a tile starts.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


class _Kernel:
    """It has the attributes of Numba's dispatcher, so other kernels can call it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func, self.targetoptions = function, _FLAGS
        self._dispatcher: Any = None
        with contextlib.suppress(Exception):
            self._dispatcher = internals.cached(function, _FLAGS)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dispatcher, name)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._dispatcher(*arguments)
        except MemoryError:  # Once a kernel runs, it raises nothing else.
            raise
        except Exception:
            result = _plain(self)(*arguments)
        self._dispatcher = _plain(self)
        _say_plain()
        return result


def _helper(function: Any, **options: bool) -> Any:
    helper = function
    with contextlib.suppress(Exception):
        helper = internals.linked(function, _FLAGS | options)
    helper.py_func, helper.targetoptions = function, _FLAGS | options
    return helper


@functools.cache
def _plain(compiled: Any) -> Any:
    """A kernel or a helper anew, from a copy that calls the plain versions of its own helpers."""

    def plain(value: Any) -> Any:
        return _plain(value) if hasattr(value, "targetoptions") else value

    own, code = compiled.py_func, compiled.py_func.__code__
    used = {name: plain(own.__globals__[name]) for name in code.co_names & own.__globals__.keys()}
    cells = tuple(CellType(plain(cell.cell_contents)) for cell in own.__closure__ or ())
    copy = FunctionType(code, own.__globals__ | used, None, own.__defaults__, cells)
    decorator: Any = numba.njit if isinstance(compiled, _Kernel) else register_jitable
    return decorator(**compiled.targetoptions)(copy)


@functools.cache
def _say_plain() -> None:
    warnings.warn(
        f"With Numba {numba.__version__}, napari-nonlocal has to compile its filters in each new "
        "session, which takes a while. The results are the same. An update should mend this.",
        stacklevel=2,
    )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk where that is possible."""
    return _Kernel(function)


def specialized(*constants: object) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `kernel`, for a closure over compile-time constants, which give it its name."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function.__qualname__ = "_".join(map(str, (function.__name__, *constants)))
        return kernel(function)

    return decorate


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, and that melts into their loops."""
    return _helper(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and that allocates nothing."""
    return _helper(function)
