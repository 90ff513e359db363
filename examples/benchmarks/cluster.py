"""Dask on a local cluster of worker processes."""

import pickle
import time

import dask
import dask.array as da
import numpy as np
from distributed import Client, wait
from threadpoolctl import threadpool_limits

from sksqr import ShiftedCholeskyQR
from sksqr._rows.local import LocalRows
from sksqr._rows.reader import Reader

import measure
import workloads
from exact import relative_error

CHUNK, COLUMNS = 1_000_000, 200


def generated(rows):
    """Return a lazy matrix like "tall", whose chunks are made as they are needed."""
    make = dask.delayed(workloads.scattered)
    chunks = [make(CHUNK, COLUMNS, 8, seed) for seed in range(rows // CHUNK)]
    return da.concatenate([da.from_delayed(chunk, (CHUNK, COLUMNS), float) for chunk in chunks])


def squares_along(X, v):
    return np.square(X @ v).sum().reshape(1, 1)


def bytes_sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def run():
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with Client(n_workers=2, host="127.0.0.1", **options) as client:
        ShiftedCholeskyQR().fit(generated(4 * CHUNK))  # Load the kernels.
        X = workloads.scattered(CHUNK, COLUMNS, 8)
        with threadpool_limits(1):
            (reading,), (moments,) = measure.race(LocalRows(Reader(X)).moments)
        size = len(pickle.dumps(moments))
        print(
            f"\nOne thread reads a chunk in {reading:.3f} s. Its Gram matrix takes {size:,} bytes."
        )

        columns = (
            "rows",
            "`fit` (s)",
            "making the chunks (s)",
            "predicted",
            "MB between workers",
            "at most",
        )
        measure.header("Sparse chunks on two workers", *columns, "worker's peak (MB)", "error")
        for rows in (10 * CHUNK, 100 * CHUNK):
            before, start = sum(client.run(bytes_sent).values()), time.perf_counter()
            model = ShiftedCholeskyQR().fit(generated(rows))
            seconds = time.perf_counter() - start
            moved = sum(client.run(bytes_sent).values()) - before
            peak = max(client.run(measure.megabytes, "VmHWM").values())
            count, v = rows // CHUNK, np.ones(COLUMNS)
            sums = generated(rows).map_blocks(squares_along, v, chunks=(1, 1), dtype=float)
            start, squares = time.perf_counter(), sums.sum().compute()
            making = time.perf_counter() - start
            error = f"{abs(np.square(model.R_ @ v).sum() / squares - 1):.0e}"
            predicted = making + count * reading / 2
            cells = seconds, making, predicted, moved / 1e6, count * size / 1e6, round(peak), error
            measure.row(f"{rows:,}", *cells)

    with Client(n_workers=2, host="127.0.0.1", **options | {"memory_limit": 0}) as client:
        X = da.random.default_rng(0).standard_normal((2_000_000, 100), chunks=(100_000, 100))
        wait(X := X.persist())
        G = (X.T @ X).compute()
        calls = lambda: ShiftedCholeskyQR().fit(X).R_, lambda: da.linalg.tsqr(X)[1].compute()
        times, results = measure.race(*calls, budget=15.0)
        columns = "`fit` (s)", "`tsqr`, R alone (s)", "times faster", "our error", "its error"
        measure.header("Dense 2,000,000×100 in the workers' memory", *columns)
        errors = (f"{relative_error(R.T @ R, G):.0e}" for R in results)
        measure.row(*times, times[1] / times[0], *errors)
