"""Refuse work that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

BYTES_PER_ENTRY_OF_R = 200  # The direct method's peak: a dozen n×n double-double arrays.

_ALWAYS_AVAILABLE = 32e6  # Less than this is not worth the system calls.
_NO_LIMIT = 2**62  # Version 1 of control groups writes a larger number where there is none.
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def has_room(needed: float) -> bool:
    """Say whether this many bytes are available."""
    return needed <= _ALWAYS_AVAILABLE or needed <= available()


def require(needed: float, cause: str, way_out: str) -> None:
    """Raise MemoryError unless `needed` bytes are available. `cause` says what needs them."""
    if needed > _ALWAYS_AVAILABLE and needed > (free := available()):
        raise MemoryError(
            f"{cause} needs about {_size(needed)} and {_size(free)} is available. {way_out}"
        )


@contextlib.contextmanager
def advising(advice: str) -> Iterator[None]:
    """Add a way out to any refusal. Only the outermost caller knows what the user has tried."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{error} {advice}".strip()) from None


def require_dense_factor(n_features: int, way_out: str = "Reduce the columns.") -> None:
    require(
        BYTES_PER_ENTRY_OF_R * float(n_features) ** 2,
        f"X has {n_features:,} columns, so its dense R factor",
        way_out,
    )


def require_dense_output(name: str, rows: int, columns: int, itemsize: int, way_out: str) -> None:
    require(
        float(rows) * columns * itemsize,
        f"{name} is a dense {rows:,}×{columns:,} array, which",
        way_out,
    )


def available() -> float:
    """Return the bytes that this process can still take; infinity if the system does not say."""
    return max(0.0, min([*_machine(), *_container(), *_process()], default=math.inf))


def _machine() -> Iterator[float]:
    if (kilobytes := _number(_PROC / "meminfo", "MemAvailable:")) is not None:
        yield 1024 * kilobytes
    else:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _container() -> Iterator[float]:
    """Yield the room in this process's control group and in each one around it.

    Its usage includes caches that the kernel gives up on demand. Files in shared memory or on a
    tmpfs cannot be given up, and are not among them.
    """
    for line in _read(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2.
            root, names = _CGROUPS, ("max", "current")
            caches = ["active_file", "inactive_file", "slab_reclaimable"]
        elif "memory" in controllers.split(","):
            root, names = _CGROUPS / "memory", ("limit_in_bytes", "usage_in_bytes")
            caches = ["total_active_file", "total_inactive_file"]
        else:
            continue
        inner = Path(group.lstrip("/"))
        for folder in (root / level for level in (inner, *inner.parents)):
            limit = _number(folder / f"memory.{names[0]}")
            if limit is not None and limit < _NO_LIMIT:
                used = _number(folder / f"memory.{names[1]}") or 0
                cached = sum(_number(folder / "memory.stat", cache) or 0 for cache in caches)
                yield limit - max(used - cached, 0)


def _process() -> Iterator[float]:
    for name, usage in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        if (limit := _number(_PROC / "self/limits", name)) is not None:
            yield limit - 1024 * (_number(_PROC / "self/status", usage) or 0)


def _number(path: Path, label: str = "") -> int | None:
    """Return the number after a label that starts a line, unless it is absent or "unlimited"."""
    match = re.search(rf"^{label}\s*(\d+)", _read(path), re.MULTILINE)
    return int(match[1]) if match else None


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
