"""Run the benchmarks of docs/benchmarks.md and docs/performance.md, and print Markdown tables."""

import argparse
import importlib.util
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from unittest import mock

from threadpoolctl import threadpool_info

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The helpers shared with the examples.

import clustered
import eliminating
import leave_one_out
import many_columns
import peers
import resources
import reuse
import scattered
import sparse_q
import support
import wide


def cluster():
    if importlib.util.find_spec("distributed"):
        with mock.patch.dict(os.environ):  # Dask sets OMP_NUM_THREADS=1 for later processes.
            importlib.import_module("cluster").run()
    else:
        print("\nSkipped Dask: distributed is not installed.")


SECTIONS = {
    "direct": peers.run,
    "sparse-q": sparse_q.run,
    "elimination": eliminating.run,
    "scattered": scattered.run,
    "wide": wide.run,
    "many-columns": many_columns.run,
    "inference": clustered.run,
    "reuse": reuse.run,
    "support": support.run,
    "leave-one-out": leave_one_out.run,
    "growth": eliminating.scaling,
    "batches": eliminating.batches,
    "memory": resources.memory,
    "scaling": resources.scaling,
    "start-up": resources.start_up,
    "routes": resources.routes_sweep,
    "kernels": resources.kernels,
    "dask": cluster,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(*(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn", "numba")))
    print("BLAS kernels:", *{pool.get("architecture") for pool in threadpool_info()} - {None})
    ratios = {}
    for name in names:
        ratios |= SECTIONS[name]() or {}
    if ratios:
        peers.plot(ratios, "speed.png")
