"""Compile every kernel into the cache: `python -m sksqr.warmup`.

Run it while an image is built or a cluster starts, and no later call has to compile anything.
"""

import argparse
import importlib
import multiprocessing
import pkgutil
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ._runtime import jit, memory, threads
from ._runtime.log import Log

_BYTES_PER_PROCESS = 500e6  # Python with scikit-learn, and the compiler at its peak.


def _all_kernels() -> dict[str, jit.LazyKernel]:
    """Import every module of the package, so that each of its kernels makes itself known."""
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], "sksqr."):
        try:
            importlib.import_module(module.name)
        except ModuleNotFoundError as error:
            if error.name not in ("dask", "distributed"):  # Only these are optional.
                raise
    return {name: kernel for name, kernel in jit.KERNELS.items() if name.startswith("sksqr.")}


def _compile(names: list[str], log: Log) -> None:
    room = memory.available() / _BYTES_PER_PROCESS
    count = max(1, int(min(threads.thread_count(sys.maxsize), len(names), room)))
    log.say(f"compiling {len(names)} kernels in {count} process{'es' if count > 1 else ''}")
    # The count is within joblib's, which is 1 on a system without the semaphores that a pool needs,
    # and at most the 61 processes that Windows can wait for.
    compiled = map(jit.load_kernel, names) if count == 1 else _in_processes(names, count)
    for done, name in enumerate(compiled, 1):
        log.say(f"{done}/{len(names)} {name}")


def _in_processes(names: list[str], count: int) -> Iterator[str]:
    """Yield each name once it is compiled. Numba compiles one function at a time in a process."""
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(jit.load_kernel, names)


def _warm_up(kernels: dict[str, jit.LazyKernel]) -> None:
    jit.require_compiler()
    log = Log(verbose=1, name="sksqr.warmup")
    if any(kernel.cache_folder() is None for kernel in kernels.values()):
        sys.exit("No cache folder is writable. Set NUMBA_CACHE_DIR to one that is.")
    if missing := [name for name, kernel in kernels.items() if not kernel.is_cached()]:
        _compile(missing, log)
    for name, kernel in kernels.items():
        kernel.load()  # Numba has the last word on whether it can use a file, and else replaces it.
        if not kernel.is_cached():
            sys.exit(
                f"{name} could not be stored in {kernel.cache_folder()}. If that disk is full, "
                "set NUMBA_CACHE_DIR to a folder on another."
            )
    log.say(f"all {len(kernels)} kernels of {Path(__file__).parent} are in the cache")


if __name__ == "__main__":
    argparse.ArgumentParser("python -m sksqr.warmup", description=__doc__).parse_args()
    _warm_up(_all_kernels())
