"""Shortens compiling with private parts of Numba. `jit` does without them if they fail."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils, compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from napari_nonlocal.kernels.support.cache import KernelCache

_LEAN: dict[str, Any] = {"nopython": True, "no_cfunc_wrapper": True, "no_rewrites": True}


class _HelperLibrary(JITCodeLibrary):
    """Stays LLVM code, for a kernel to link in.

    Numba would optimise each helper and make machine code of it, and then again in each caller.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def cached(function: Callable[..., Any], flags: dict[str, Any]) -> Any:
    """Numba's dispatcher, with the cache of this package."""
    dispatcher: Any = numba.jit(function, **(_LEAN | flags))
    dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def linked(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A helper that is typed once, and optimised only as a part of each kernel that calls it."""

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), _LEAN | options)
        flags.no_compile = flags.no_cpython_wrapper = True
        flags.nrt = False
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _HelperLibrary(contexts[1].codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    def typed(_: Any, *arguments: Any) -> Any:
        result = compiled(tuple(map(types.unliteral, arguments)))

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return context.call_internal(builder, result.fndesc, result.signature, unpacked)

        packed = types.StarArgTuple.from_types(result.signature.args)
        return result.signature.return_type(packed), generate

    typed.__name__ = function.__name__
    return intrinsic(typed)
