"""Share the compiling of a first sparse fit with a second process.

Numba compiles one function at a time in a process, so the other cores would idle meanwhile. The
second process only writes to the cache. Nothing waits for it: a kernel that is not there in time is
compiled as usual.
"""

import atexit
import contextlib
import functools
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

from . import jit, memory, threads

BYTES_PER_PROCESS = 500e6  # Python with scikit-learn, and the compiler at its peak.

# The later half of what a fit by sparse elimination compiles. The slowest come first, and the rest
# from the last one back, so that where the two processes meet only a quick one is compiled twice.
LATER_KERNELS = (
    "sksqr._sparse.elimination._factor",
    "sksqr._sparse.substitution.solve",
    "sksqr._solve.refinement._allow_for_G",
    "sksqr._kernels.dd._entrywise",
    "sksqr._kernels.dd._dots",
    "sksqr._solve.refinement._judge",
)

# The package's own __init__ is passed over. It imports scikit-learn, which no kernel needs.
_PROGRAM = """
import sys
sys.path[:] = {path!r}
package = sys.modules["sksqr"] = type(sys)("sksqr")
package.__path__ = [{folder!r}]
from sksqr._runtime import jit
for name in {names!r}:
    jit.load_kernel(name)
"""


@functools.cache  # Once in a process is enough.
def start_compiling() -> None:
    """Start the second process if any of its kernels is missing, and a core is free for it."""
    if not _may_start_process():
        return
    kernels = {name: jit.KERNELS[name] for name in LATER_KERNELS if name in jit.KERNELS}
    missing = [
        name
        for name, kernel in kernels.items()
        if kernel.compiled is None and not kernel.is_cached() and kernel.cache_folder()
    ]
    if not missing or memory.available() < 2 * BYTES_PER_PROCESS:
        return
    folder = str(Path(__file__).parents[1])
    program = _PROGRAM.format(path=list(map(str, sys.path)), folder=folder, names=missing)
    with contextlib.suppress(OSError):
        nowhere = subprocess.DEVNULL
        process = subprocess.Popen(
            [sys.executable, "-c", program], stdin=nowhere, stdout=nowhere, stderr=nowhere
        )
        atexit.register(_stop, process, os.getpid())


def _may_start_process() -> bool:
    # In a frozen or embedded Python, the executable is the application itself.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    is_worker = multiprocessing.parent_process() is not None  # Its siblings use the other cores.
    has_core = threads.thread_count(sys.maxsize) > 1
    return is_python and not hasattr(sys, "frozen") and not is_worker and has_core


def _stop(process: "subprocess.Popen[bytes]", parent: int) -> None:
    if os.getpid() == parent:  # A forked child inherits this exit handler.
        process.kill()
        process.wait()
