"""Make Numba's disk cache safe to trust.

Numba notices a change to a kernel's own file, but not to what it inlines from others, and it runs
whatever bytes it finds. It names its files after the function, so a kernel is compiled under a
name that holds a digest of all that goes into it. A checksum beside the files vouches for them.
Each Python, Numba and processor has names of its own, so that they can share one folder.
"""

import contextlib
import hashlib
import inspect
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from . import target

_DIGITS = 12  # Of a digest. Windows limits the length of a path.


def renamed(function: Callable[..., Any], settings: object) -> FunctionType:
    """Return a copy of a kernel, named `kernel.digest of the settings.digest of the code`."""
    assert isinstance(function, FunctionType)
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    compiler = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
    machine = sys.platform, target.name(), target.features()
    switches = repr((compiler, machine, numba.config.BOUNDSCHECK, numba.config.OPT, settings))
    code = _ingredients(function, function.__module__.partition(".")[0], (), set())
    copy.__qualname__ = f"{function.__name__}.{_digest([switches.encode()])}.{_digest(code)}"
    return copy


def is_sound(folder: Path, function: FunctionType) -> bool:
    """Whether the folder has a renamed kernel's files, as they were written."""
    return _read(_checksum_file(folder, function)) == _checksum(folder, function)


@contextlib.contextmanager
def verified(folder: Path, function: FunctionType) -> Iterator[None]:
    """Delete a renamed kernel's files if damaged or outdated, and vouch for those written next."""
    if not is_sound(folder, function):
        _copy_installed(folder, function)
    if not is_sound(folder, function):
        of_any_code = _stem(function)[:-_DIGITS]
        for path in folder.glob(f"{of_any_code}*"):
            path.unlink(missing_ok=True)
    yield
    if not is_sound(folder, function):
        with contextlib.suppress(OSError):
            _checksum_file(folder, function).write_bytes(_checksum(folder, function))


def _copy_installed(folder: Path, function: FunctionType) -> None:
    """Take a kernel from beside a read-only package. Numba reads no folder that it cannot write."""
    installed = Path(function.__code__.co_filename).parent / "__pycache__"
    if not os.access(installed, os.W_OK):
        with contextlib.suppress(OSError):
            for path in installed.glob(f"{_stem(function)}*"):
                # Another process may be reading the folder, so each file appears all at once.
                unfinished = folder / f"{path.name}.{uuid.uuid4().hex[:_DIGITS]}"
                shutil.copyfile(path, unfinished)
                unfinished.replace(folder / path.name)


def _stem(function: FunctionType) -> str:
    return f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"


def _checksum_file(folder: Path, function: FunctionType) -> Path:
    return folder / f"{_stem(function)}.sum"


def _checksum(folder: Path, function: FunctionType) -> bytes:
    return _digest(map(_read, sorted(folder.glob(f"{_stem(function)}-*.nb[ic]")))).encode()


def _ingredients(
    value: Any, package: str, names: tuple[str, ...], seen: set[object]
) -> Iterator[bytes]:
    """Yield what a global gives to a kernel whose code uses `names`, and all that it inlines."""
    value = inspect.unwrap(value) if callable(value) else value  # Helpers and intrinsics.
    if isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, int | float | str | np.generic):
        yield repr(value).encode()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, package, names, seen)
    elif not _is_in(package, value) or (value, names) in seen:
        return
    elif isinstance(value, ModuleType):
        seen.add((value, names))
        yield from _ingredients(tuple(map(vars(value).get, names)), package, names, seen)
    else:
        seen.add((value, names))
        yield _read(Path(value.__code__.co_filename))
        # The file may have been upgraded since it was imported, so what runs counts too.
        for code in _nested(value.__code__):
            yield code.co_code
            used = (code.co_consts, value.__defaults__, *map(value.__globals__.get, code.co_names))
            yield from _ingredients(used, package, code.co_names, seen)


def _is_in(package: str, value: Any) -> bool:
    if isinstance(value, FunctionType):
        return value.__module__.partition(".")[0] == package
    return isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:_DIGITS]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
