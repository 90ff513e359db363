"""Make Numba's disk cache safe to trust.

Numba notices a change to a kernel's own file, but not to what it inlines from others, and it runs
whatever bytes it finds. It names its files after the function, so a kernel is compiled under a
name that holds one digest of all the kernels' sources. A checksum beside the files vouches for
them. Each Python, Numba and processor has names of its own, so that they can share one folder.
"""

import contextlib
import hashlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba

from . import target

_DIGITS = 12  # Of a digest. Windows limits the length of a path.
_COMPILED_CODE = re.compile(rb"\n(@kernel|@helper|@intrinsic|import numba|from numba)\b")
_CONSTANT = re.compile(rb"\b[A-Z][A-Z\d_]+\b")  # A public one, which other files may import.
_ASSIGNED = re.compile(rb"\n(\w[\w, ]*)[:=]")  # The names that a line of a module assigns to.


def _read_sources(package: Path) -> dict[Path, bytes]:
    """Return the files with compiled code, and in turn those that define constants which they name.

    The whole package would serve too, but every edit to it would then recompile every kernel.
    """
    texts = {path: path.read_bytes() for path in sorted(package.rglob("[!.]*.py"))}
    defined = {
        path: set(_CONSTANT.findall(b" ".join(_ASSIGNED.findall(text))))
        for path, text in texts.items()
    }
    sources: dict[Path, bytes] = {}
    found = [path for path, text in texts.items() if _COMPILED_CODE.search(text)]
    while found:
        sources |= {path: texts.pop(path) for path in found}
        named = set(_CONSTANT.findall(b" ".join(sources[path] for path in found)))
        found = [path for path in texts if defined[path] & named]
    return sources


# They are read on import, since the package may be upgraded while a process runs its old code.
_SOURCES = _read_sources(Path(__file__).parents[1])


def renamed(function: Callable[..., Any], settings: object) -> FunctionType:
    """Return a copy of a kernel, named `kernel.digest of the settings.digest of the sources`.

    Raise KeyError if its source is not on disk, since nothing could then tell when it changes.
    """
    path = Path(function.__globals__["__file__"])
    source, code = _SOURCES[path], function.__code__
    if sys.flags.optimize:
        # Numba also keys its cache on the bytecode, which `python -OO` changes.
        module = compile(source, path, "exec", optimize=0)
        codes = {item.co_name: item for item in module.co_consts if isinstance(item, CodeType)}
        code = codes[code.co_name]
    copy = FunctionType(code, function.__globals__, None, function.__defaults__)
    compiler = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
    machine = sys.platform, target.name(), target.features()
    switches = repr((compiler, machine, numba.config.BOUNDSCHECK, numba.config.OPT, settings))
    digests = _digest([switches.encode()]), _digest(_SOURCES.values())
    copy.__qualname__ = ".".join([function.__name__, *digests])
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


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:_DIGITS]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
