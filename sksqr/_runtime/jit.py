"""Compile kernels lazily, once each, for the array types that their annotations name."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event
from numpy.typing import NDArray

from . import log, threads
from .cache import is_sound, renamed, verified

P = ParamSpec("P")
R = TypeVar("R")

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# Numba would compile again for every layout and for read-only arrays. Declaring an input as
# read-only admits writable arrays too, and the strided layout "A" admits every other.
In1: TypeAlias = Annotated[Floats, types.Array(types.float64, 1, "C", readonly=True)]
In2: TypeAlias = Annotated[Floats, types.Array(types.float64, 2, "C", readonly=True)]
In3: TypeAlias = Annotated[Floats, types.Array(types.float64, 3, "C", readonly=True)]
In4: TypeAlias = Annotated[Floats, types.Array(types.float64, 4, "C", readonly=True)]
Strided3: TypeAlias = Annotated[Floats, types.Array(types.float64, 3, "A", readonly=True)]
Out1: TypeAlias = Annotated[Floats, types.float64[::1]]
Out2: TypeAlias = Annotated[Floats, types.float64[:, ::1]]
Out3: TypeAlias = Annotated[Floats, types.float64[:, :, ::1]]
Out4: TypeAlias = Annotated[Floats, types.float64[:, :, :, ::1]]
InInts1: TypeAlias = Annotated[Integers, types.Array(types.int64, 1, "C", readonly=True)]
InInts2: TypeAlias = Annotated[Integers, types.Array(types.int64, 2, "C", readonly=True)]
InMask: TypeAlias = Annotated[Mask, types.Array(types.boolean, 1, "C", readonly=True)]
OutMask: TypeAlias = Annotated[Mask, types.boolean[::1]]
OutInts1: TypeAlias = Annotated[Integers, types.int64[::1]]
OutInts2: TypeAlias = Annotated[Integers, types.int64[:, ::1]]
OutBits: TypeAlias = Annotated[NDArray[np.uint64], types.uint64[::1]]
# Unsigned indices spare the kernels Numba's check for negative ones.
InIndex: TypeAlias = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C", readonly=True)]
OutIndex: TypeAlias = Annotated[NDArray[np.uint32], types.uint32[::1]]

# In a kernel, gives an index or a literal the one type that helpers are compiled for.
signed = cast(Callable[[Any], int], np.int64)

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Reassociation (fastmath) would erase the error terms that the arithmetic keeps.
_OPTIONS = {"nogil": True, "fastmath": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function callable from kernels, which inline it."""
    compiled = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return cast(Callable[P, R], compiled)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Make a serial kernel that releases the GIL, to be called from Python."""
    lazy = KERNELS[f"{function.__module__}.{function.__name__}"] = LazyKernel(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        result: R = (lazy.compiled or lazy.load_aloud())(*args, **kwargs)
        return result

    return call


class _Announcer(event.Listener):  # type: ignore[misc]
    """Hears from Numba when it starts to compile, which it does only if the cache has failed it."""

    def on_start(self, _: object) -> None:
        log.announce_compiling()

    def on_end(self, _: object) -> None:
        pass


class LazyKernel:
    """A kernel that is compiled, or read from the cache, when it is first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: Any = None

    def load(self) -> Any:
        with threads.NO_FORK:
            if self.compiled is None:
                self.compiled = compile_kernel(self.function)
        return self.compiled

    def load_aloud(self) -> Any:
        """Load the kernel for a caller who waits, and who should be told if it is compiled."""
        with threads.NO_FORK, event.install_listener("numba:compile", _Announcer()):
            return self.load()

    def cache_folder(self) -> Path | None:
        """Return the folder that Numba caches this kernel in, if any is writable."""
        try:
            return _folder_of(self.function)
        except RuntimeError:
            return None

    def is_cached(self) -> bool:
        folder = self.cache_folder()
        return folder is not None and is_sound(folder, renamed(self.function, _OPTIONS))


KERNELS: dict[str, LazyKernel] = {}  # Those of the modules imported so far, by their full names.


def load_kernel(name: str) -> str:
    """Compile a kernel, which this process may not have imported yet, and return its name."""
    importlib.import_module(name.rpartition(".")[0])
    KERNELS[name].load()
    return name


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "sksqr cannot run with NUMBA_DISABLE_JIT=1: its kernels use vector and fused "
            "multiply-add instructions that exist only in compiled code. Unset NUMBA_DISABLE_JIT."
        )


def _folder_of(function: Callable[..., Any]) -> Path:
    return Path(numba.njit(cache=True)(function).stats.cache_path)


def compile_kernel(function: Callable[..., Any], *, cache: bool = True) -> Any:
    """Return Numba's dispatcher for the one signature that the annotations give."""
    require_compiler()
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
    if cache:
        # No folder may be writable, or the disk full. A fault in the kernel is raised again below.
        with contextlib.suppress(Exception):
            copy = renamed(function, _OPTIONS)
            with verified(_folder_of(function), copy):
                return numba.njit(signature, cache=True, **_OPTIONS)(copy)
    return numba.njit(signature, **_OPTIONS)(function)
