"""Timing, peak memory and tables."""

import ctypes
import gc
import re
import time
from pathlib import Path


def race(*calls, rounds=5, budget=8.0):
    """Return each call's best time, and its last result. The calls take turns.

    A call drops out after two rounds once it has used `budget` seconds, or after one if that alone
    took three times as long. The pause lets the previous call's BLAS threads go to sleep.
    """
    times, results = [[] for _ in calls], [None] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            pause = 0.15 * (min(times[i], default=1) > 0.01)
            if sum(times[i]) + pause * len(times[i]) < budget * (3 if len(times[i]) < 2 else 1):
                results[i] = None
                time.sleep(pause)
                start = time.perf_counter()
                results[i] = call()
                times[i].append(time.perf_counter() - start)
    return [min(each) for each in times], results


def megabytes(field):
    """Read VmRSS (now) or VmHWM (the peak) for this process. Linux only."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3


def peak_megabytes(call):
    """Return how far the process's resident memory rises during a call. Linux only."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise memory freed earlier would be reused unseen.
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    call()
    return megabytes("VmHWM") - before


def header(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
