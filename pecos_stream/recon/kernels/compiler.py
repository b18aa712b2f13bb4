"""How kernels are compiled and cached, so that neither a first run nor a later one waits longer than it must."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from .cores import checkpoint

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("pecos_stream.compiling")  # the command line listens, to explain the wait
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's own imports the whole compiler, and SciPy's linear algebra, even when there is nothing to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a damaged cache, or another numba's ways: the call below decides
            rtsys.initialize(context)
            if (found := self._load_overload(signature, context)) is not None:
                return found
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run time, not this one its image
            super().save_overload(signature, compiled)


class _Part(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, kinds: Any, named: Any) -> Any:
        """Compile once for all constant arguments, and not once for each: LLVM folds them when it inlines the part."""
        return super().get_call_template(tuple(map(types.unliteral, kinds)), named)

    def __call__(self, *arguments: Any) -> Any:
        """No entry from Python is compiled, so Python gets the plain function."""
        return self.py_func(*arguments)


@cache
def _source(file: str) -> bytes:
    return Path(file).read_bytes()


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """Compile a function that allocates nothing, to run without the GIL; cached for each kind of processor."""
    # numba's cache watches the function's own file alone, though code from these and from its parts' goes into it.
    parts = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    files = sorted({__file__, str(Path(__file__).with_name("simd.py")), *(part.__code__.co_filename for part in parts)})
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(_source, files))):08x}"
    dispatcher = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder that the cache could be written to
        dispatcher._cache = _Cache(function)
    compile_anew = dispatcher._compiler.compile

    def announced(*signature: Any) -> Any:
        checkpoint()
        _log.debug("%s", function.__name__.lstrip("_"))
        return compile_anew(*signature)

    dispatcher._compiler.compile = announced
    return cast(Function, dispatcher)


def brief_kernel(function: Function) -> Function:
    """A `kernel` for one readout. It keeps the GIL, since handing that over would take longer than its work."""
    return kernel(function, nogil=False)


def inline(function: Function) -> Function:
    """Compile a part of a `kernel`, which must import it by name."""
    options = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Function, _Part(function, locals={}, targetoptions=options))
